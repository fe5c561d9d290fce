"""The tables of all parts of the package as one, and how their entries are read."""

import importlib
from typing import Any

from sb3_sgmm._compat import (
    _moves_benchmark,
    _moves_evaluation,
    _moves_export,
    _moves_logs,
    _moves_plain,
    _moves_simulator,
    _moves_training,
)

PREFIX = "sb3_sgmm."
_PARTS = (_moves_benchmark, _moves_evaluation, _moves_export, _moves_logs, _moves_plain, _moves_simulator, _moves_training)
MODULES: dict[str, str] = {old: new for part in _PARTS for old, new in part.MODULES.items()}
NAMES: dict[str, str] = {old: new for part in _PARTS for old, new in part.NAMES.items()}
MEMBERS: dict[str, dict[str, str]] = {cls: members for part in _PARTS for cls, members in part.MEMBERS.items()}


def locate(entry: str) -> tuple[Any, str]:
    """The object that holds what ``module:name`` or ``module:name.attribute`` stands for, and its name there."""
    module, _, attributes = entry.partition(":")
    *way, name = attributes.split(".")
    owner: Any = importlib.import_module(PREFIX + module)
    for attribute in way:
        owner = getattr(owner, attribute)
    return owner, name
