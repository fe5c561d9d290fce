"""Find the header among a file's first rows, or say why none has the wanted names."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from sb3_sgmm.logs._cells import is_number
from sb3_sgmm.logs._table import loosely, missing_column

#: The header is looked for in so many rows.
HEADER_ROWS = 100
_TAG = r"(?:tag|point|signal|variable|sensor|channel|item)[ _]?(?:name|id|path)?|name"
_VALUE = r"_?(?:value|val|wert|reading)"
_TIME = r".*(?:time|date|zeit).*|ts?"

Rows = Sequence[Sequence[Any]]


class Header(NamedTuple):
    """How many of the wanted names a row has, how many words, and its place. The better header is the larger."""

    n_names: int
    n_words: int
    row: int


def best_header(rows: Rows, names: Sequence[str]) -> Header:
    """The first row with all the names, or else the first of those most like a header."""
    wanted = set(map(loosely, names))
    best = Header(0, 0, 0)
    for index, row in enumerate(rows):
        cells = set(map(loosely, row)) - {""}
        if cells and not loosely(row[0]):
            # The name that a table gives its first column, if that has none.
            cells |= wanted & {"index"}
        header = Header(len(wanted & cells), sum(bool(re.match(r"[^\W\d]", cell)) for cell in cells), index)
        if header.n_names == len(wanted):
            return header
        if header[:2] > best[:2]:
            best = header
    return best


def is_complete(header: Header, names: Sequence[str]) -> bool:
    return header.n_names == len(set(map(loosely, names)))


def no_header(rows: Rows, names: Sequence[str], place: str, loading: str) -> ValueError:
    """
    The error for rows of which none has all the names.

    :param loading: The line of pandas that loads this file, with ``{top}`` for the number of rows above its header
    """
    for top, row in enumerate(rows):
        if error := long_format(row, rows[top + 1 :], names, place, loading.replace("{top}", str(top))):
            return error
    header = rows[best_header(rows, names).row] if rows else []
    return missing_column(next(name for name in names if loosely(name) not in map(loosely, header)), header, place)


def long_format(header: Sequence[Any], rows: Rows, names: Sequence[str], place: str, loading: str) -> ValueError | None:
    """If this is the header of a table of time, tag and value, an error with the line that gives each tag a column."""
    if len(header) < 3 or any(map(is_number, header)) or not rows:
        return None
    columns = {str(name): [row[index] for row in rows if index < len(row)] for index, name in enumerate(header)}
    wanted = set(map(loosely, names)) - set(map(loosely, header))

    def named(pattern: str) -> list[str]:
        return [name for name in columns if re.fullmatch(pattern, loosely(name))]

    tags = [name for name, cells in columns.items() if sum(loosely(cell) in wanted for cell in cells) > 1]
    # In a file that is sorted by tag, the first rows may have none of the wanted ones.
    tags += named(_TAG) if named(_VALUE) else []
    if not tags or not tags[0].strip():
        return None
    others = [name for name in columns if name != tags[0] and name.strip()]
    if len(others) < 2:
        return None
    time = next((name for name in named(_TIME) if name in others), others[0])
    others.remove(time)
    value = next(iter(named(_VALUE)), max(others, key=lambda name: sum(map(is_number, columns[name]))))
    return ValueError(
        f"{place} has a row for each tag and time, and a log needs a column for each tag. Pass time={time!r} and this "
        f"DataFrame: {loading}.pivot_table(index={time!r}, columns={tags[0]!r}, values={value!r}, aggfunc='last')"
    )
