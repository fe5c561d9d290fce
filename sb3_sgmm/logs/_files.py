"""Find the table in a file as people save it: packed or not, in any encoding, with any separator, under a title."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sb3_sgmm.logs._formats._archives import unpacked
from sb3_sgmm.logs._formats._frames import from_frame, from_parquet
from sb3_sgmm.logs._formats._headers import HEADER_ROWS
from sb3_sgmm.logs._formats._text import HEADER_BYTES, from_text
from sb3_sgmm.logs._formats._workbooks import from_workbook
from sb3_sgmm.logs._limits import check_size
from sb3_sgmm.logs._table import Table, pd

__all__ = ["HEADER_BYTES", "HEADER_ROWS", "open_table"]


def open_table(source: Any, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    """The table that has the columns ``names``. A file's kind is told from its contents."""
    table = _open(source, names, sheet, decimal)
    for name in names:
        table.index_of(name)
    table.named = names
    return table


def _open(source: Any, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        _refuse_sheet(sheet, "a DataFrame")
        return from_frame(source, "the table", names, decimal, loading="table")
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"A log is read from a path or a pandas DataFrame, not from {type(source).__name__}.")
    path = Path(source).expanduser()
    check_size(path.name, n_bytes=path.stat().st_size)
    data = unpacked(path.read_bytes(), path.name)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return from_workbook(data, path, names, sheet, decimal)
    _refuse_sheet(sheet, path.name)
    if data.startswith(b"PAR1"):
        return from_parquet(data, path, names, decimal)
    return from_text(data, path, names, decimal)


def _refuse_sheet(sheet: str | None, place: str) -> None:
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {place} is not a workbook. Leave it out.")
