"""Numbers and tables as text."""

import math
from collections.abc import Sequence

from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

VALUE_CAVEAT = "With advantage learning, only the chosen action's value estimates a return."
#: The measurements that a table of one decision shows
N_ROWS = 8


def output_name(mixture: MixtureData) -> str:
    """What to call the number that a mixture gives an action."""
    return "preference" if mixture.preferences else "value"


def caveat(mixture: MixtureData) -> str:
    """How to read the mixture's outputs."""
    if mixture.actuators.is_continuous:
        return "Gains are local: they hold for small changes from this state."
    return "Preferences rank the actions, and estimate no return." if mixture.preferences else VALUE_CAVEAT


def number(value: float, scale: float | None = None, digits: int = 3) -> str:
    """Write ``value`` down to the decimal place of the last of ``digits`` significant digits of ``scale``."""
    scale = abs(value if scale is None else scale)
    if not (0 < scale < math.inf and math.isfinite(value)):
        return f"{value + 0.0:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(scale))
    rounded = round(float(value), decimals) + 0.0
    return f"{rounded:.{max(decimals, 0)}f}" if -5 <= decimals <= 7 else f"{rounded:.12g}"


def signed(value: float, scale: float | None = None, digits: int = 3) -> str:
    """:func:`number`, with a plus before what is positive."""
    text = number(value, scale, digits)
    return f"+{text}" if float(text) > 0 else text


def with_unit(text: str, name: str) -> str:
    """A number, followed by the unit of a name such as "torque (N·m)"."""
    return f"{text} {split_unit(name)[1]}".strip()


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str], most: int = 4) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows)
