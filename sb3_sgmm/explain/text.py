"""Numbers and tables as text."""

import math
from collections.abc import Sequence

VALUE_CAVEAT = "With advantage learning, only the chosen action's value estimates a return."


def number(value: float, scale: float | None = None, digits: int = 3) -> str:
    """Write ``value`` down to the decimal place of the last of ``digits`` significant digits of ``scale``."""
    scale = abs(value if scale is None else scale)
    if not (0 < scale < math.inf and math.isfinite(value)):
        return f"{value + 0.0:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(scale))
    rounded = round(float(value), decimals) + 0.0
    return f"{rounded:.{max(decimals, 0)}f}" if -5 <= decimals <= 7 else f"{rounded:.12g}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows)
