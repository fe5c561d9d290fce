"""``regulate``, and the ``Regulator`` that it returns."""

from typing import TYPE_CHECKING, Any

from sb3_sgmm.regulation._regulator import Regulator

if TYPE_CHECKING:
    from sb3_sgmm.regulation._regulate import regulate

__all__ = ["Regulator", "regulate"]


def __getattr__(name: str) -> Any:
    """Designing needs PyTorch, and acting does not."""
    if name == "regulate":
        from sb3_sgmm.regulation._regulate import regulate

        return regulate
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
