"""Pieces of messages and reports: counts, lists, tables, spelling suggestions and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """``"1 step"`` or ``"1,200 steps"``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def listed(names: Sequence[str], most: int = 4) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def text_table(rows: Sequence[Sequence[str]], n_left: int = 0, gap: int = 2) -> str:
    """Columns that are aligned to the right, but for the first ``n_left``. Among wider rows, a single cell is a heading."""
    n_columns = max(map(len, rows), default=0)
    full_rows = [row for row in rows if len(row) > 1 or n_columns == 1]
    widths = [max(map(len, column)) for column in zip(*full_rows, strict=True)]
    lines = []
    for row in rows:
        n_aligned_left = n_left if len(row) == n_columns else 1
        cells = [*map(str.ljust, row[:n_aligned_left], widths), *map(str.rjust, row[n_aligned_left:], widths[n_aligned_left:])]
        lines.append((" " * gap).join(cells).rstrip())
    return "\n".join(lines)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table that also lines up as plain text. Empty columns are left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    widths = [max(3, *map(len, column)) for column in columns]
    lines = list(zip(*columns, strict=True))
    lines.insert(1, tuple("-" * width for width in widths))
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def nearest(name: Any, candidates: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The candidate that is most like ``name``, ignoring case, or None if none is close."""
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def suggestion(name: Any, candidates: Iterable[str], listing: str | None = None, cutoff: float = 0.6) -> str:
    """Ask whether the nearest candidate was meant. If none is close, list them all after the words ``listing``, if given."""
    candidates = list(candidates)
    if match := nearest(name, candidates, cutoff):
        return f"Did you mean '{match}'?"
    return "" if listing is None else f"{listing}: {', '.join(candidates)}."


def warn(message: str) -> None:
    """Issue a ``UserWarning`` at the line that called into this package, however deep the call."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "sb3_sgmm":
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
