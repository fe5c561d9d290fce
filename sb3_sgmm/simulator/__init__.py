"""A plant that is fitted to a log, its checks, and the verdict on a controller in it."""

import importlib
from typing import TYPE_CHECKING, Any

from sb3_sgmm.simulator._verdict import Verdict

if TYPE_CHECKING:
    from sb3_sgmm.simulator._envs import Simulator
    from sb3_sgmm.simulator._report import SimulatorReport

__all__ = ["Simulator", "SimulatorReport", "Verdict"]

#: These load PyTorch, which a saved verdict does not need.
_LAZY = {"Simulator": "_envs", "SimulatorReport": "_report"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
