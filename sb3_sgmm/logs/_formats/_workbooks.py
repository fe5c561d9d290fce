"""The sheet of an Excel workbook that has the wanted columns, as a table."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from sb3_sgmm.common._extras import require
from sb3_sgmm.logs._cells import UNCOMPUTED
from sb3_sgmm.logs._formats._headers import HEADER_ROWS, best_header, is_complete, no_header
from sb3_sgmm.logs._limits import _check_growth, check_size
from sb3_sgmm.logs._table import Table, loosely, pd

#: Yields a sheet's rows from its first, each with the cells of the given columns, or of all.
Sheet = Callable[[Sequence[int] | None], Iterator[list[Any]]]


def from_workbook(data: bytes, path: Path, names: Sequence[str], sheet: str | None, decimal: str | None) -> Table:
    place = path.name
    is_zipped = data.startswith(b"PK")
    engine = require("openpyxl" if is_zipped else "xlrd", "logs")
    sheets = _guarded(place, lambda: _xlsx_sheets(engine, data) if is_zipped else _xls_sheets(engine, data))
    titles = [title for title in sheets if sheet is None or loosely(title) == loosely(sheet)]
    if not titles:
        raise ValueError(f"{place} has no sheet '{sheet}'. Its sheets are {list(sheets)}.")
    heads = {title: _guarded(place, partial(_first_rows, sheets[title])) for title in titles}
    headers = {title: best_header(rows, names) for title, rows in heads.items()}
    fitting = [title for title in titles if is_complete(headers[title], names)]
    if len(fitting) > 1:
        raise ValueError(f"The sheets {fitting} of {place} all have these columns. Choose one with sheet=.")
    title = max(titles, key=lambda title: headers[title][:2])
    if not fitting:
        raise no_header(heads[title], names, place, f"pd.read_excel({str(path)!r}, {title!r}, skiprows={{top}})")

    top = headers[title].row
    header = heads[title][top]
    # A stray cell far to the right must not widen every row. The first column may label rows without having a name.
    columns = [index for index, name in enumerate(header) if name != "" or index == 0]
    numbered = itertools.islice(enumerate(sheets[title](columns), start=1), top + 1, None)
    rows = {}
    while batch := _guarded(place, lambda: list(itertools.islice(numbered, 1000))):
        rows.update({number: row for number, row in batch if row.count("") < len(row)})
        check_size(place, n_rows=batch[-1][0])
        _check_growth(place, len(data), 8 * len(rows) * len(columns))
    cells = pd.DataFrame(list(rows.values()), list(rows), range(len(columns)), dtype=object)
    return Table(cells, [header[index] for index in columns], place, decimal)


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
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=_has_results(data), keep_links=False)

    def value_of(cell: Any) -> Any:
        if cell.data_type == "f":
            return UNCOMPUTED
        return "" if cell.value is None else cell.value

    def rows(sheet: Any, columns: Sequence[int] | None) -> Iterator[list[Any]]:
        # The size that a sheet states of itself may be wrong.
        sheet.reset_dimensions()
        return (_picked(row, columns, value_of) for row in sheet.iter_rows())

    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _has_results(data: bytes) -> bool:
    """Whether the formulas were computed. A program that only writes them stores nothing, or 0 and a request to compute."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    is_requested = any(b'fullCalcOnLoad="1"' in archive.read(name) for name in archive.namelist() if "workbook.xml" in name)
    result = rb"f>\s*<(?:\w+:)?v>(?!0?<)" if is_requested else rb"f>\s*<(?:\w+:)?v>(?!<)"
    return any(re.search(result, archive.read(name)) for name in archive.namelist() if "worksheets/" in name)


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
