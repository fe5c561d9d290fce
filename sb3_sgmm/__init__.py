"""Sparse Gaussian mixture Q-functions for Stable-Baselines3."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from sb3_sgmm import _compat

if TYPE_CHECKING:
    from sb3_sgmm._loading import load_json
    from sb3_sgmm._log import Log
    from sb3_sgmm._plain_mixture import PlainMixture
    from sb3_sgmm.distillation._distill import distill
    from sb3_sgmm.evaluation import compare
    from sb3_sgmm.policies import MlpPolicy, MultiInputPolicy
    from sb3_sgmm.regulation import Regulator, regulate
    from sb3_sgmm.sgmmq import SGMMQ

__version__ = "0.1.0"
__all__ = [
    "SGMMQ",
    "Log",
    "MlpPolicy",
    "MultiInputPolicy",
    "PlainMixture",
    "Regulator",
    "__version__",
    "compare",
    "distill",
    "load_json",
    "regulate",
]

# Imported at first use, so that the command line starts without PyTorch.
_HOMES = {
    "SGMMQ": "sgmmq",
    "MlpPolicy": "policies",
    "MultiInputPolicy": "policies",
    "PlainMixture": "_plain_mixture",
    "load_json": "_loading",
    "Log": "_log",
    "compare": "evaluation",
    "distill": "distillation",
    "regulate": "regulation",
    "Regulator": "regulation",
}

_compat.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
