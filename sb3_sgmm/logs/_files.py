"""Find the table in a file as people save it: packed or not, in any encoding, with any separator, under a title."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.logs._cells import UNCOMPUTED
from sb3_sgmm.logs._data import check_growth, check_size
from sb3_sgmm.logs._table import (
    HEADER_ROWS,
    Table,
    best_header,
    find_tag_column,
    is_complete,
    long_header,
    loosely,
    no_header,
    pd,
)
from sb3_sgmm.logs._text import from_text

_PIECE_BYTES = 2**20
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
#: zipfile raises RuntimeError for a password, or for a method that it lacks.
_UNPACKING_ERRORS = (EOFError, OSError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
#: Yields a sheet's rows from its first, each with the cells of the given columns, or of all.
Sheet = Callable[[Sequence[int] | None], Iterator[list[Any]]]


def open_table(source: Any, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    """The table that has the columns or the tags ``names``. A file's kind is told from its contents."""
    table = _open(source, names, sheet, decimal)
    if lacking := [name for name in names if not table.has(name)]:
        table.tag_column = find_tag_column(table, lacking)
        if table.tag_column is None:
            raise no_header(table.header, names, table.place, is_file=not isinstance(source, pd.DataFrame))
    for name in set(names) - set(lacking):
        table.index_of(name)
    table.named = names
    return table


def _open(source: Any, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        _refuse_sheet(sheet, "a DataFrame")
        return from_frame(source, "the table", decimal)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"A log is read from a path or a pandas DataFrame, not from {type(source).__name__}.")
    path = Path(source).expanduser()
    check_size(path.name, n_bytes=path.stat().st_size)
    data = unpacked(path.read_bytes(), path.name)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return from_workbook(data, path.name, names, sheet, decimal)
    _refuse_sheet(sheet, path.name)
    if data.startswith(b"PAR1"):
        return from_parquet(data, path.name, decimal)
    return from_text(data, path.name, names, decimal)


def _refuse_sheet(sheet: str | None, place: str) -> None:
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {place} is not a workbook. Leave it out.")


def damaged(place: str, error: Exception) -> ValueError:
    return ValueError(f"{place} is damaged or incomplete ({str(error).strip():.200}). Save it again.")


def unpacked(data: bytes, place: str) -> bytes:
    """The file in an archive. A workbook, or a file that is not packed, as it is."""
    n_stored = len(data)
    try:
        for start, opener in _OPENERS.items():
            if re.match(start, data):
                data = _read(opener(io.BytesIO(data)), place, n_stored)
        # Twice, since a zip file may hold a workbook, which is one too.
        for _ in range(2):
            if data.startswith(b"PK\x03\x04"):
                data = _unzipped(data, place, n_stored)
    except _UNPACKING_ERRORS as error:
        raise damaged(place, error) from error
    if data[257:262] == b"ustar":
        raise ValueError(f"{place} is a tar archive. Unpack it, and read the table in it.")
    return data


def _unzipped(data: bytes, place: str, n_stored: int) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_growth(place, n_stored, sum(member.file_size for member in archive.infolist()))
    # macOS adds hidden files of its own.
    names = [name for name in archive.namelist() if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if "[Content_Types].xml" in names:
        return data
    if "mimetype" in names:
        raise ValueError(f"{place} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(names) != 1:
        raise ValueError(f"{place} holds {len(names)} files, {names!s:.200}. Unpack it, and read one of them.")
    return _read(archive.open(names[0]), place, n_stored)


def _read(stream: Any, place: str, n_stored: int) -> bytes:
    contents = io.BytesIO()
    with stream:
        while piece := stream.read(_PIECE_BYTES):
            contents.write(piece)
            check_growth(place, n_stored, contents.tell())
    return contents.getvalue()


def from_frame(frame: Any, place: str, decimal: str | None) -> Table:
    """The levels of the index that have a name count as columns. Timestamps without one are the column "index"."""
    check_size(place, n_rows=len(frame))
    labels = frame.index
    if labels.name is None and isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis("")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=levels)
    frame = frame.set_axis(labels.to_flat_index())
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSV" and not isinstance(dtype, pd.StringDtype):
            if any(isinstance(cell, bytes | list | tuple | dict | set | np.ndarray) for cell in frame.iloc[:, index]):
                frame.isetitem(index, frame.iloc[:, index].astype(object).map(_as_text, na_action="ignore"))
    return Table(frame, list(frame.columns), place, decimal)


def _as_text(cell: Any) -> Any:
    """Raw bytes and nested values are no readings, but must not keep the other columns from being read."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return f"<{type(cell).__name__}>" if isinstance(cell, list | tuple | dict | set | np.ndarray) else cell


def from_parquet(data: bytes, place: str, decimal: str | None) -> Table:
    arrow = require("pyarrow", "logs")
    parquet = require("pyarrow.parquet", "logs")
    try:
        shape = parquet.read_metadata(io.BytesIO(data))
        check_size(place, n_rows=shape.num_rows)
        groups = map(shape.row_group, range(shape.num_row_groups))
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        check_growth(place, len(data), sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks))
        texts = [chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        check_growth(place, len(data), _text_bytes(parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts)))
        frame = pd.read_parquet(io.BytesIO(data))
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise damaged(place, error) from error
    return from_frame(frame, place, decimal)


def _text_bytes(file: Any) -> int:
    """The size of a Parquet file's text, which stores a cell that repeats only once."""
    texts = [field.name for field in file.schema_arrow if hasattr(field.type, "index_type")]
    total = 0
    for column in file.read(texts).columns:
        for chunk in column.chunks:
            lengths = np.array([len(str(text)) for text in chunk.dictionary.to_pylist()], np.int64)
            total += int(lengths[chunk.indices.drop_null().to_numpy()].sum())
    return total


def from_workbook(data: bytes, place: str, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    is_zipped = data.startswith(b"PK")
    engine = require("openpyxl" if is_zipped else "xlrd", "logs")
    sheets = _guarded(place, lambda: _xlsx_sheets(engine, data) if is_zipped else _xls_sheets(engine, data))
    if not sheets:
        raise ValueError(f"{place} has no sheet that can be read. If it is Strict Open XML, save it as a plain .xlsx or CSV.")
    titles = [title for title in sheets if sheet is None or loosely(title) == loosely(sheet)]
    if not titles:
        raise ValueError(f"{place} has no sheet '{sheet}'. Its sheets are {list(sheets)}.")
    heads = {title: _guarded(place, partial(_first_rows, sheets[title])) for title in titles}
    title, top = _sheet_and_header(heads, names, place)
    header = heads[title][top]
    # A stray cell far to the right must not widen every row. The first column may label rows without having a name.
    columns = [index for index, name in enumerate(header) if name != "" or index == 0]
    numbered = itertools.islice(enumerate(sheets[title](columns), start=1), top + 1, None)
    rows = {}
    while batch := _guarded(place, lambda: list(itertools.islice(numbered, 1000))):
        rows.update({number: row for number, row in batch if row.count("") < len(row)})
        check_size(place, n_rows=batch[-1][0])
        check_growth(place, len(data), 8 * len(rows) * len(columns))
    cells = pd.DataFrame(list(rows.values()), list(rows), range(len(columns)), dtype=object)
    for index in cells.columns:
        _settle_zeros(cells, index)
    return Table(cells, [header[index] for index in columns], place, decimal)


def _sheet_and_header(heads: dict[str, list[list[Any]]], names: Sequence[str], place: str) -> tuple[str, int]:
    """From each sheet's first rows: the sheet with the names, as columns or else as tags, and the place of its header."""
    headers = {title: best_header(rows, names) for title, rows in heads.items()}
    fitting = {title: header.row for title, header in headers.items() if is_complete(header, names)}
    if not fitting:
        longs = {title: found for title, rows in heads.items() if (found := long_header(rows, names))}
        fitting = {title: row for title, (score, row) in longs.items() if score == max(longs.values())[0] and score}
    if len(fitting) > 1:
        raise ValueError(f"The sheets {list(fitting)} of {place} all have these columns. Choose one with sheet=.")
    if not fitting:
        title = max(heads, key=lambda title: headers[title][:2])
        raise no_header(heads[title][headers[title].row] if heads[title] else [], names, place, is_file=True)
    return fitting.popitem()


class _UnconfirmedZero(int):
    """A formula's stored 0, in a workbook that asks to be computed when it is opened."""


def _settle_zeros(cells: Any, index: int) -> None:
    """XlsxWriter stores 0 for a formula that it was given no value for. Among other results, a few zeros are true."""
    is_zero = np.array([isinstance(cell, _UnconfirmedZero) for cell in cells[index]], bool)
    if is_zero.any() and 2 * is_zero.sum() > (cells[index] != "").sum():
        cells.loc[is_zero, index] = UNCOMPUTED


def _guarded(place: str, read: Callable[[], Any]) -> Any:
    try:
        # openpyxl warns of styles and extensions, which hold no cells.
        with warnings.catch_warnings(action="ignore"):
            return read()
    except Exception as error:  # Each engine has errors of its own.
        raise ValueError(f"{place} is damaged, or no Excel workbook ({error}). Save it again, as .xlsx or CSV.") from error


def _first_rows(sheet: Sheet) -> list[list[Any]]:
    return list(itertools.islice(sheet(None), HEADER_ROWS))


def _picked(row: Sequence[Any], columns: Sequence[int] | None, value_of: Callable[[Any], Any]) -> list[Any]:
    if columns is None:
        return [value_of(cell) for cell in row]
    return [value_of(row[index]) if index < len(row) else "" for index in columns]


def _xlsx_sheets(openpyxl: Any, data: bytes) -> dict[str, Sheet]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = archive.namelist()
    has_formulas = any(re.search(rb"<(?:\w+:)?f[ >/]", archive.read(name)) for name in parts if "worksheets/" in name)
    is_stale = any(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(name)) for name in parts if "workbook.xml" in name)
    # openpyxl gives either the formulas or their stored results.
    results, *formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
        for data_only in ((True, False) if has_formulas else (True,))
    )

    def value_of(cells: Sequence[Any]) -> Any:
        value = cells[0].value
        if cells[-1].data_type == "f" and value is None and cells[0].data_type == "n":
            return UNCOMPUTED
        if cells[-1].data_type == "f" and value == 0 and is_stale:
            return _UnconfirmedZero()
        return "" if value is None else value

    def rows(title: str, columns: Sequence[int] | None) -> Iterator[list[Any]]:
        sheets = [book[title] for book in (results, *formulas)]
        for sheet in sheets:
            # The size that a sheet states of itself may be wrong.
            sheet.reset_dimensions()
        for versions in zip(*(sheet.iter_rows() for sheet in sheets), strict=True):
            yield _picked(list(zip(*versions, strict=True)), columns, value_of)

    return {sheet.title: partial(rows, sheet.title) for sheet in results.worksheets}


def _xls_sheets(xlrd: Any, data: bytes) -> dict[str, Sheet]:
    book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value >= 1 else moment.time()
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if is_whole else cell.value

    def rows(sheet: Any, columns: Sequence[int] | None) -> Iterator[list[Any]]:
        return (_picked(row, columns, value_of) for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
