"""Import optional dependencies, with the install command when one is missing."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, which the extra named ``extra`` installs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs '{module}', which is not installed. Install the '{extra}' extra: "
            f'pip install "sb3-sgmm[{extra}]", or in a clone, pip install ".[{extra}]"',
            name=error.name,
        ) from error
