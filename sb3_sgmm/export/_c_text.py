"""Numbers and names as C source."""

import json
import re
import textwrap
from collections.abc import Iterable

import numpy as np


def quoted(name: str) -> str:
    """A name as a JSON string that cannot end or nest a comment, or form a trigraph."""
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name))


def literal(value: float) -> str:
    return f"{np.format_float_scientific(np.float32(value), trim='0')}f"


def table_row(numbers: Iterable[float], depth: int = 1) -> str:
    line = " ".join(f"{literal(number)}," for number in numbers)
    indent = "    " * depth
    return textwrap.fill(line, 140, initial_indent=indent, subsequent_indent=indent + "    ", break_on_hyphens=False)


def prefixed(prefix: str, lines: Iterable[str]) -> str:
    return "\n".join(prefix + line for line in lines)
