"""Find the table in a file as people save it: in any encoding, with any separator, under a title."""

import codecs
import csv
import gzip
import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sb3_sgmm.common.extras import require
from sb3_sgmm.offline.limits import MAX_BYTES, check_size
from sb3_sgmm.offline.table import Table, loosely, missing_column, pd

#: The header is looked for in so many rows, and in so many bytes of a text file.
HEADER_ROWS, HEADER_BYTES = 100, 2**20
_SEPARATORS = (",", ";", "\t", "|", " ")
#: UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: Of these, the first in which the header has the wanted names is taken. Latin-1 decodes anything.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "mac_roman", "cp850", "latin-1")


def open_table(source: Any, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    """The table that has the columns ``names``. A file's kind is told from its contents."""
    if isinstance(source, pd.DataFrame):
        _refuse_sheet(sheet, "a DataFrame")
        return _from_frame(source, "the table", decimal)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"A log is read from a path or a pandas DataFrame, not from {type(source).__name__}.")
    path = Path(source).expanduser()
    check_size(path.name, n_bytes=path.stat().st_size)
    data = path.read_bytes()
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
            check_size(path.name, n_bytes=len(data))
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _from_workbook(data, path.name, names, sheet, decimal)
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"{path.name} is damaged or incomplete ({error}). Save it again.") from error
    _refuse_sheet(sheet, path.name)
    return _from_parquet(data, path.name, decimal) if data.startswith(b"PAR1") else _from_text(data, path.name, names, decimal)


def _refuse_sheet(sheet: str | None, place: str) -> None:
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {place} is not a workbook. Leave it out.")


def _from_frame(frame: Any, place: str, decimal: str | None) -> Table:
    check_size(place, n_rows=len(frame))
    labels = frame.index
    if any(name is not None and name not in frame.columns for name in labels.names):
        frame = frame.reset_index(level=[name for name in labels.names if name is not None and name not in frame.columns])
    return Table(frame.set_axis(labels.to_flat_index()), list(frame.columns), place, decimal)


def _from_parquet(data: bytes, place: str, decimal: str | None) -> Table:
    try:
        shape = require("pyarrow.parquet", "logs").read_metadata(io.BytesIO(data))
    except (ValueError, OSError) as error:
        raise ValueError(f"{place} is damaged or incomplete ({error}). Save it again.") from error
    check_size(place, shape.num_rows, 8 * shape.num_rows * shape.num_columns)
    return _from_frame(pd.read_parquet(io.BytesIO(data)), place, decimal)


def _best_header(rows: Sequence[Sequence[Any]], names: Sequence[str]) -> tuple[tuple[int, int], int]:
    """The first of the rows most like the header: how many of the names and how many other words it has, and its place."""
    wanted = {loosely(name) for name in names}
    cells = [{loosely(cell) for cell in row} - {""} for row in rows]
    scores = [(len(wanted & row), sum(bool(re.match(r"[^\W\d]", cell)) for cell in row)) for row in cells] or [(0, 0)]
    complete = [index for index, (n_found, _) in enumerate(scores) if n_found == len(wanted)]
    index = complete[0] if complete else scores.index(max(scores))
    return scores[index], index


def _from_workbook(data: bytes, place: str, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    is_zipped = data.startswith(b"PK")
    if is_zipped:
        check_size(place, n_bytes=sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    engine = require("openpyxl" if is_zipped else "xlrd", "logs").__name__
    try:
        book = pd.ExcelFile(io.BytesIO(data), engine=engine)
    except Exception as error:  # Each engine has errors of its own.
        raise ValueError(f"{place} cannot be opened as an Excel workbook ({error}). Save it as .xlsx or CSV.") from error
    with book:
        titles = [title for title in book.sheet_names if sheet is None or loosely(title) == loosely(sheet)]
        if not titles:
            raise ValueError(f"{place} has no sheet '{sheet}'. Its sheets are {book.sheet_names}.")
        as_stored = {"header": None, "dtype": object, "na_filter": False}
        headers = {
            title: _best_header(pd.read_excel(book, title, nrows=HEADER_ROWS, **as_stored).to_numpy().tolist(), names)
            for title in titles
        }
        fitting = [title for title in titles if headers[title][0][0] == len(set(map(loosely, names)))]
        if len(fitting) > 1:
            raise ValueError(f"The sheets {fitting} of {place} all have these columns. Choose one with sheet=.")
        title = max(titles, key=lambda title: headers[title][0])
        cells, top = pd.read_excel(book, title, **as_stored), headers[title][1]
    cells.index += 1
    return Table(cells.iloc[top + 1 :], list(cells.iloc[top]) if len(cells) else [], place, decimal)


def _encodings(data: bytes) -> Iterator[str]:
    """The encodings in which the whole file can be decoded, the likeliest first."""
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    start = data[:4096]
    wide = ["utf-16-le", "utf-16-be"] if start.count(0) > len(start) // 4 else []
    for encoding in marked[:1] or (*wide, "utf-8", *_CODE_PAGES):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        yield encoding


def _first_rows(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        rows.extend(itertools.islice(reader, HEADER_ROWS))
    except csv.Error:  # With the wrong separator a quotation may never end.
        pass
    return rows


def _find_format(data: bytes, place: str, names: Sequence[str]) -> tuple[str, str, list[list[str]], int]:
    """The encoding and the separator under which a row has all the names; the first rows; and that row's place."""
    best_score, best_row = (-1, 0), []
    for encoding in _encodings(data):
        text = data[:HEADER_BYTES].decode(encoding, errors="ignore")
        for separator in _SEPARATORS:
            rows = _first_rows(text, separator)
            score, top = _best_header(rows, names)
            if score[0] == len(set(map(loosely, names))):
                return encoding, separator, rows, top
            # Spaces would split a title into more words than the header has.
            if rows and (score if separator != " " else (score[0], 0)) > best_score:
                best_score, best_row = score, rows[top]
    if not best_row or "\0" in "".join(best_row):
        raise ValueError(f"{place} holds no table. A log is CSV, TSV, Excel or Parquet, with a header that names the columns.")
    raise missing_column(next(name for name in names if loosely(name) not in map(loosely, best_row)), best_row, place)


def _from_text(data: bytes, place: str, names: Sequence[str], decimal: str | None) -> Table:
    check_size(place, n_rows=max(data.count(b"\n"), data.count(b"\r")) - 1)
    encoding, separator, rows, top = _find_format(data, place, names)
    header = rows[top]
    # One column more than was seen, so that a separator at the end of a later row is no fault.
    width = max(map(len, rows)) + 1
    text = io.TextIOWrapper(io.BytesIO(data), encoding, newline=None)
    if b"\0" in data and not encoding.startswith(("utf-16", "utf-32")):  # pandas would cut the cell short there.
        row = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"Row {row} of {place} holds NUL bytes, as an interrupted write leaves them. Remove that row.")
    try:
        options = {"header": None, "dtype": str, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
        cells = pd.read_csv(text, sep=separator, names=range(width), index_col=False, **options)
    except pd.errors.ParserError as error:
        raise ValueError(f"{place} has a row with too many cells or an open quotation: {str(error).strip()}") from error
    cells.index += 1
    cells = cells.iloc[top + 1 :]
    n_named = max(index for index, name in enumerate(header) if name.strip()) + 1
    overflows = (cells.iloc[:, len(header) :].fillna("") != "").any(axis=1)
    if overflows.any():
        raise ValueError(
            f"Row {overflows.idxmax()} of {place} has more cells than the header's {n_named}, so its columns cannot be told. "
            f"Name every column, and put quotes around cells that hold {separator!r}."
        )
    return Table(cells.iloc[:, : len(header)], header, place, decimal, prefers_point=separator != ";")
