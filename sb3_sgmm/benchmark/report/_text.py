"""What all tables share: their layout, their numbers and their notes."""

import re
from collections.abc import Sequence

from sb3_sgmm.benchmark.report._outcomes import CellOutcome, SuiteOutcome

NOT_RUN = "not run"


def escape(text: str) -> str:
    """Make a user's text show as written."""
    return re.sub(r"([\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table that also lines up as plain text. Columns with nothing in them are left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    widths = [max(3, *map(len, column)) for column in columns]
    lines = list(zip(*columns, strict=True))
    lines.insert(1, tuple("-" * width for width in widths))
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def score_text(value: float) -> str:
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def seeds_text(cell: CellOutcome) -> str:
    return f"{len(cell.runs)} of {len(cell.seeds)}" if cell.missing_seeds else str(len(cell.runs))


def table_notes(suite: SuiteOutcome) -> str:
    """What a reader of any table of scores must know besides."""
    notes = ""
    if by_success := [name for name, task in suite.tasks.items() if task.get("score") == "success"]:
        notes += f" Scored by the share of episodes that succeed: {escape(', '.join(by_success))}."
    if earlier := dict.fromkeys(cell.label for cell in suite.finished() if cell.is_earlier):
        notes += (
            f" Run, on some tasks or all, with settings or defaults that have since changed: {escape('; '.join(earlier))}."
        )
    return notes
