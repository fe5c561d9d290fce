"""A file of separated values as a table, with the rows whose cells may lie under the wrong names."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._wording import counted
from sb3_sgmm.logs._cells import is_number, parse
from sb3_sgmm.logs._data import MAX_BYTES, check_growth, check_size
from sb3_sgmm.logs._table import HEADER_ROWS, Table, best_header, is_complete, long_header, no_header, pd

#: The header is looked for in this many bytes.
HEADER_BYTES = 2**20
_SEPARATORS = (",", ";", "\t", "|", " ")
_USUAL_MARKS = {",": ".", ";": ","}
#: As many as a spreadsheet has.
_MAX_COLUMNS = 2**14
_BATCH_CELLS = 200_000
#: UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950", "cp1255", "cp1256", "cp874"]
#: Latin-1 decodes anything.
_CODE_PAGES = ["cp1252", "cp1250", "cp1254", *_OTHER_SCRIPTS, "mac_roman", "cp850", "latin-1"]
_SAMPLE_BYTES = 2**16


class _Format(NamedTuple):
    encoding: str
    separator: str
    header: list[str]
    top: int


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    limit = csv.field_size_limit(MAX_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


@_cells_of_any_length()
def from_text(data: bytes, place: str, names: Sequence[str], decimal: str | None) -> Table:
    check_size(place, n_rows=max(data.count(b"\n"), data.count(b"\r")) - 1)
    found = _find_format(data, place, names)
    width = len(found.header)
    if width > _MAX_COLUMNS:
        raise ValueError(f"A log may have {_MAX_COLUMNS:,} columns, and {place} has {width:,}. Keep only those that you need.")
    damage: dict[int, str] = {}
    rows = _rows(data, found, place, damage)
    batches = [pd.DataFrame(columns=range(width), dtype="string")]
    lengths: list[int] = []
    while batch := dict(itertools.islice(rows, _BATCH_CELLS // width + 1)):
        lengths += map(len, batch.values())
        check_growth(place, len(data), 8 * width * len(lengths))
        padded = [row if len(row) == width else (row + [""] * width)[:width] for row in batch.values()]
        batches.append(pd.DataFrame(padded, list(batch), dtype="string"))
    cells = pd.concat(batches[1:] or batches)

    table = Table(cells, found.header, place, decimal, prefers_point=found.separator != ";")
    table.usual_mark = _USUAL_MARKS.get(found.separator)
    table.damage = _short_rows(cells, np.array(lengths), place) | damage
    if len(cells) and not data.rstrip(b"\0\x1a").endswith((b"\n", b"\r", b'"')):
        table.unended_row = cells.index[-1]
    return table


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_rows(text: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(itertools.islice(_reader(io.StringIO(text, newline=None), separator), HEADER_ROWS))
    except csv.Error:  # With the wrong separator a quotation may never end.
        pass
    return rows


def _find_format(data: bytes, place: str, names: Sequence[str]) -> _Format:
    """The first encoding and separator under which a row has all the names, or else the best for a table of tags."""
    best_score = (-1, 0)
    best: list[str] = []
    long_formats = []
    for encoding in encodings(data):
        text = data[:HEADER_BYTES].decode(encoding, errors="ignore")
        # The tags may come far below the header, and still show the encoding.
        n_tags = sum(name.encode(encoding, errors="replace") in data for name in names if not name.isascii())
        for separator in _SEPARATORS:
            rows = _first_rows(text, separator)
            header = best_header(rows, names)
            if is_complete(header, names):
                return _Format(encoding, separator, rows[header.row], header.row)
            # Spaces would split a title into more words than the header has.
            if (long := long_header(rows, names)) and (long[0] > 1 or separator != " "):
                long_formats.append(((n_tags, long[0]), _Format(encoding, separator, rows[long[1]], long[1])))
            score = (header.n_names, 0 if separator == " " else header.n_words)
            if rows and score > best_score and "\0" not in "".join(rows[header.row]):
                best_score = score
                best = rows[header.row]
    if long_formats:
        (_, certainty), found = max(long_formats, key=lambda each: each[0])
        # Without any sign of tags, a header that has more of the names is the likelier.
        if certainty or best_header([found.header], names).n_names >= best_score[0]:
            return found
    if not any(best):
        raise ValueError(f"{place} holds no table. A log is CSV, TSV, Excel or Parquet, with a header of column names.")
    raise no_header(best, names, place, is_file=True)


def _rows(data: bytes, found: _Format, place: str, damage: dict[int, str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each row under the header that has any, and enter faults in ``damage``."""
    # DOS ends a file with this character.
    text = io.BytesIO(data.rstrip(b"\x1a"))
    reader = _reader(io.TextIOWrapper(text, found.encoding, errors="replace", newline=None), found.separator)
    width = len(found.header)
    has_nul = b"\0" in data
    number = 0
    last_line = 0
    try:
        for number, row in enumerate(reader, start=1):
            if reader.line_num > last_line + 1 and number > found.top + 1 and _swallows_rows(row, found):
                raise csv.Error
            last_line = reader.line_num
            if number <= found.top + 1 or not any(row):
                continue
            if has_nul and "\0" in "".join(row):
                damage[number] = f"Row {number} of {place} holds NUL bytes, as an interrupted write leaves them."
            elif len(row) > width and "".join(row[width:]).strip():
                damage[number] = (
                    f"Row {number} of {place} has more cells than the header's {width}, so its columns cannot be told. "
                    f"Every column needs a name, and a cell that holds {found.separator!r} needs quotes."
                )
            yield number, row
    except csv.Error:
        raise ValueError(
            f"Line {last_line + 1} of {place} opens a quotation that runs on over the rows below it. "
            'Remove the quotation mark, or write it as """".'
        ) from None


def _swallows_rows(row: list[str], found: _Format) -> bool:
    """Whether a cell of several lines holds other rows, and not a note."""
    for cell in row:
        pieces = cell.replace("\n", found.separator).split(found.separator)
        if "\n" in cell and cell.count(found.separator) >= len(found.header) - 1 and sum(map(is_number, pieces)) > 1:
            return True
    return False


def _short_rows(cells: Any, lengths: np.ndarray, place: str) -> dict[int, str]:
    """The rows with fewer cells than is usual, but for those that only leave out a closing note or separator."""
    usual = int(np.bincount(lengths).argmax()) if len(lengths) else 0
    short = np.flatnonzero(lengths < usual)
    if not len(short):
        return {}
    sample = cells[lengths >= usual].iloc[:1000]
    is_numeric = [sum(map(is_number, sample[index])) > len(sample) / 2 for index in cells.columns]
    damage = {}
    for length in np.unique(lengths[short]):
        rows = cells[lengths == length]
        last = min(length, cells.shape[1]) - 1
        # Had a cell been lost further left, the note would have moved into the last column of numbers.
        final = parse(rows[last])
        has_moved = (final.is_word | final.is_missing) if is_numeric[last] else np.zeros(len(rows), bool)
        for number in rows.index[has_moved | any(is_numeric[length:])]:
            damage[number] = (
                f"Row {number} of {place} has {counted(length, 'cell')} where others have {usual}, so they may be shifted."
            )
    return damage


def encodings(data: bytes) -> Iterator[str]:
    """Those in which the whole file can be decoded, the likeliest first."""
    for encoding in _candidates(data):
        try:
            # A file that was cut off may end inside a character.
            codecs.getincrementaldecoder(encoding)().decode(data, final=False)
        except UnicodeError:
            continue
        yield encoding


def _candidates(data: bytes) -> Iterator[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            yield encoding
            return
    start = data[:4096]
    if start.count(0) > len(start) // 4:
        yield from ("utf-16-le", "utf-16-be")
    yield "utf-8"
    yield from _detected(data[:_SAMPLE_BYTES])
    yield from _CODE_PAGES


def _detected(sample: bytes) -> list[str]:
    """
    The code page of words in another script than the Latin one.

    charset-normalizer is asked about no others: with only "fermé" or "m³/h" to go by, it takes Western text for
    Central European or Japanese. And it is shown the words alone, since it samples a file and would see only digits.
    """
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)
    if not any(re.search(rb"[\x80-\xff]{4}|[\x80-\xbf].[\x80-\xff]{2}", word) for word in words):
        return []
    best = require("charset_normalizer", "logs").from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    return [] if best is None else [best.encoding]
