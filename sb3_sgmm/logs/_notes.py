"""Tell the user what reading did to a log, and what looks wrong in it."""

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path

from sb3_sgmm.model._names import printable

_PACKAGE = str(Path(__file__).parent.parent)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call."""
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=depth)


def quoted(names: Sequence[str]) -> str:
    return " and ".join(f"'{printable(name)}'" for name in names)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


class Notes:
    """Sentences for ``print(log)``. Those on steps that were moved, cut apart or left out are also a warning."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.changes: list[str] = []

    def add(self, line: str) -> None:
        self.lines.append(line)

    def add_change(self, line: str) -> None:
        self.lines.append(line)
        self.changes.append(line)
