"""A table's header, and its columns as numbers and labels, with errors that name the row and the column."""

import copy
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.common._wording import suggestion
from sb3_sgmm.logs._cells import MISSING, UNCOMPUTED, Cells, is_number, matches, parse, pd, tidy
from sb3_sgmm.logs._data import sentinels
from sb3_sgmm.model._names import printable

#: A spreadsheet takes text that starts so for a formula, unless an apostrophe comes first.
FORMULA_START = r"(?='*[=+\-@\t\r])"
_OR_SPLIT = "or pass missing='split' to end the episode there"
#: The header is looked for in so many rows.
HEADER_ROWS = 100
_TAG = r"(?:tag|point|signal|variable|sensor|channel|item)[ _]?(?:name|id|path)?|name"
_VALUE = r"_?(?:value|val|wert|reading)"
_TIME = r".*(?:time|date|zeit).*|ts?"
Rows = Sequence[Sequence[Any]]


def unescaped(cell: Any) -> str:
    return re.sub(f"^'{FORMULA_START}", "", str(cell))


def loosely(cell: Any) -> str:
    """A name or a label, without what differs between two ways of saving it."""
    return " ".join(unicodedata.normalize("NFKC", unescaped(cell)).casefold().replace("\ufeff", "").split())


def label_key(cell: Any) -> str:
    return re.sub(r"(?<=\w)\.$", "", loosely(cell))


def missing_column(name: str, header: Sequence[Any], place: str) -> ValueError:
    names = [printable(str(cell)) for cell in header if str(cell).strip()]
    listing = f"Its columns are: {', '.join(names):.400}."
    return ValueError(
        f"There is no column '{printable(name)}' in {place}. {suggestion(name, names)} {listing}".replace("  ", " ")
    )


def quoted(names: Sequence[str]) -> str:
    return " and ".join(f"'{printable(name)}'" for name in names)


class Notes:
    """Sentences for ``print(log)``. Those on steps that were moved, cut apart or left out are also a warning."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.changes: list[str] = []

    def add(self, line: str) -> None:
        self.lines.append(line)

    def add_change(self, line: str) -> None:
        self.lines.append(line)
        self.changes.append(line)


class Table:
    """
    The rows under a header, less the empty ones.

    :param cells: A DataFrame, whose index is what errors call each row
    :param header: Each column's name
    :param place: What errors call the table
    :param decimal: The decimal mark of numbers written as text, or None to tell it from them
    :param prefers_point: Whether 1.234 has a decimal point if no other number shows which mark the table uses
    """

    def __init__(self, cells: Any, header: Sequence[Any], place: str, decimal: str | None, prefers_point: bool = True) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
        self.header = list(header)
        #: Whether the first column is an index without a name, as pandas writes one. It is then called "index".
        self.has_index = bool(self.header) and not str(self.header[0]).strip() and "index" not in map(loosely, self.header)
        if self.has_index:
            self.header[0] = "index"
        self._places: dict[Any, list[int]] = {}
        for index, name in enumerate(self.header):
            for spelling in (unescaped, loosely):
                self._places.setdefault((spelling, spelling(name)), []).append(index)
        self.place = place
        self.decimal = decimal
        self.prefers_point = prefers_point
        #: The decimal mark that goes with a text file's separator.
        self.usual_mark: str | None = None
        #: The columns that the user named.
        self.named: Sequence[str] = ()
        #: What is wrong with a text file's rows whose cells may lie under the wrong names, by the row's number.
        self.damage: dict[int, str] = {}
        #: The number of a text file's last row, if that has no line end.
        self.unended_row: int | None = None
        empty = np.arange(len(cells))
        for index in range(len(self.header)):
            if not len(empty):
                break
            column = cells.iloc[empty, index]
            is_text = not pd.api.types.is_numeric_dtype(column.dtype)
            empty = empty[(tidy(column) == "" if is_text else column.isna()).to_numpy(bool)]
        self.cells = cells.iloc[np.delete(np.arange(len(cells)), empty)] if len(empty) else cells
        #: Where each row stood before any was taken out or moved.
        self.positions = np.arange(len(self.cells))
        self._parsed: dict[int, Cells] = {}

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of some rows, given as a mask or as their places."""
        taken = copy.copy(self)
        taken.cells = self.cells.iloc[rows]
        taken.positions = self.positions[rows]
        taken._parsed = {index: cells.take(rows) for index, cells in self._parsed.items()}
        return taken

    def has(self, name: str) -> bool:
        return (loosely, loosely(name)) in self._places

    def index_of(self, name: str) -> int:
        for spelling in (unescaped, loosely):
            places = self._places.get((spelling, spelling(name)), [])
            if len(places) > 1:
                raise ValueError(f"{len(places)} columns of {self.place} are called '{printable(name)}'. Rename all but one.")
            if places:
                return places[0]
        raise missing_column(name, self.header, self.place)

    def names(self) -> list[str]:
        """The names that pick out one column each."""
        spellings = pd.Series([unescaped(cell) for cell in self.header], dtype=object)
        return [name for name in spellings.drop_duplicates(keep=False) if name.strip()]

    def column(self, name: str) -> Any:
        return self.cells.iloc[:, self.index_of(name)]

    def parsed(self, name: str) -> Cells:
        index = self.index_of(name)
        if index not in self._parsed:
            self._parsed[index] = parse(self.cells.iloc[:, index])
        return self._parsed[index]

    def row_name(self, row: int) -> str:
        return f"Row {self.cells.index[row]} of {self.place}"

    def first_of(self, rows: np.ndarray) -> str:
        return f"row {self.cells.index[rows.argmax()]}"

    def describe(self, faulty: np.ndarray, name: str, fault: str) -> str:
        """Say where the first of a column's ``faulty`` cells is, and what it holds."""
        row = int(faulty.argmax())
        cell = self.column(name).iloc[row : row + 1]
        problem = {
            "": f"is empty. Fill it in, {_OR_SPLIT}.",
            UNCOMPUTED: "holds a formula that has no value yet. Open the workbook in a spreadsheet, and save it again.",
        }.get(tidy(cell).iloc[0], f"holds '{printable(str(cell.iloc[0])):.60}', {fault}")
        others = f" The column has {faulty.sum():,} such cells." if faulty.sum() > 1 else ""
        return f"{self.row_name(row)}, column '{printable(name)}', {problem}{others}"

    def refuse(self, faulty: np.ndarray, name: str, fault: str) -> None:
        """Raise ``ValueError`` for the first of a column's ``faulty`` cells, if there is one."""
        if faulty.any():
            raise ValueError(self.describe(faulty, name, fault))

    def is_empty(self, name: str) -> np.ndarray:
        return self.parsed(name).is_empty

    def is_text(self, name: str) -> bool:
        """Whether a column holds labels or switches, rather than numbers with words in place of some."""
        cells = self.parsed(name)
        is_label = cells.is_word | cells.is_switch
        is_numeric = ~is_label & ~cells.is_missing
        if is_label.sum() <= is_numeric.sum():
            return False
        column = self.column(name)
        return not is_numeric.any() or tidy(column[is_numeric]).nunique() < tidy(column[cells.is_word]).nunique()

    def has_no_label(self, name: str) -> np.ndarray:
        return matches(tidy(self.column(name)), MISSING)

    def labels(self, name: str, needed: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each needed cell as a place in a sorted list of labels, and that list. Case and spacing do not count."""
        self.refuse(self.has_no_label(name) & needed, name, f"which stands for a missing value. Fill it in, {_OR_SPLIT}.")
        codes, spellings = pd.factorize(self.column(name).astype("string").fillna(""))
        keys = [label_key(spelling) for spelling in spellings]
        uses = np.bincount(codes[needed], minlength=len(keys))
        # The commonest spelling comes last, and stays.
        shown = {keys[code]: unescaped(spellings[code]).strip() for code in uses.argsort(kind="stable") if uses[code]}
        places = {key: place for place, key in enumerate(sorted(shown))}
        return np.array([places.get(key, -1) for key in keys])[codes], [shown[key] for key in places]

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A column as float64. A cell that is no finite number is an error if it is ``needed``, and else NaN."""
        by_point = self.parsed(name).by_mark["."]
        by_comma = self.parsed(name).by_mark[","]
        values = np.where(np.isnan(by_point), by_comma, by_point)
        is_ambiguous = self.is_ambiguous(name)
        mark = self.decimal or (self._decimal_mark(name, is_ambiguous) if is_ambiguous.any() else None)
        if self.decimal:
            values = self.parsed(name).by_mark[self.decimal].copy()
        elif mark:
            values[is_ambiguous] = self.parsed(name).by_mark[mark][is_ambiguous]
        else:
            fault = "whose mark may stand for decimals or thousands. Pass decimal=',' or '.'."
            self.refuse(is_ambiguous & needed, name, fault)
            values[is_ambiguous] = np.nan
        marked = f" with the decimal mark '{self.decimal}'" if self.decimal else ""
        faulty = ~np.isfinite(values) & needed
        fix = "Correct it" if self.parsed(name).is_missing[faulty][:1].any() else "Write a number without any unit"
        self.refuse(faulty, name, f"which is not a finite number{marked}. {fix}, {_OR_SPLIT}.")
        return values

    def is_ambiguous(self, name: str) -> np.ndarray:
        """Which cells are one number with a decimal point, and another with a decimal comma."""
        by_point, by_comma = self.parsed(name).by_mark.values()
        return (by_point < by_comma) | (by_point > by_comma)

    def _decimal_mark(self, name: str, is_ambiguous: np.ndarray) -> str | None:
        """The mark that the column's other numbers show, or else those of the named columns, or else those of the rest."""
        text = tidy(self.column(name)[is_ambiguous])
        written = {mark for mark in ".," if text.str.contains(mark, regex=False).any()}
        shown = self.parsed(name).marks_shown() or set().union(*(self.parsed(other).marks_shown() for other in self.named))
        if not shown:
            heads = (self.cells.iloc[:10_000, index] for index in range(len(self.header)))
            shown = set().union(*(parse(cells).marks_shown() for cells in heads))
            # The rest may be no measurements, but versions such as 2.1. They can only confirm what is likely.
            shown &= {self.usual_mark} if self.usual_mark else written
        if not shown and self.prefers_point and written == {"."}:
            return "."
        return shown.pop() if len(shown) == 1 else None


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


def bad_numbers(table: Table, name: str) -> np.ndarray:
    """Which cells of a column of numbers hold none, or a sentinel."""
    # A number that can be read in two ways is not missing, and is refused here.
    values = table.numbers(name, table.is_ambiguous(name) & (table.decimal is None))
    cells = table.parsed(name)
    is_unread = np.isnan(values) & ~cells.is_missing
    # Splitting is for faults now and then, not for a column of labels or of numbers with their unit.
    if is_unread.sum() > np.isfinite(values).sum():
        table.refuse(is_unread, name, "which is no number. Leave out units, and give each category a 0/1 column.")
    return ~np.isfinite(values) | sentinels(values)
