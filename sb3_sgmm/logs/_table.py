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
#: The header is looked for in this many rows.
HEADER_ROWS = 100
_MAX_TAGS = 2**14
#: What a table with a row for each tag and time calls its values, and its tags.
VALUE_NAME = (
    r"(?:.*[\W_]|int|float|string|[sv]|var|num|real|tag|mess)?(?:value|val|wert|valeur|valor|valore|waarde|reading)"
    r"(?:[ _]?(?:\(.*|int|float|double|long|string|bool))?|state"
)
_TAG_NAME = r"_?(?:tag|point|signal|variable|var|sensor|channel|item|entity|field)[ _]?(?:name|id|path|index)?|name|path"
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
        if line not in self.changes:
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
        #: The column that names each row's tag, if the table has a row for each tag and time.
        self.tag_column: str | None = None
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

    def with_column(self, name: str, values: Any) -> "Table":
        """The table with other cells in one column."""
        changed = copy.copy(self)
        changed.cells = self.cells.copy(deep=False)
        changed.cells.isetitem(self.index_of(name), values.array)
        changed._parsed = {}
        return changed

    def with_cells(self, cells: Any, header: Sequence[str]) -> "Table":
        """Another table from the same file, whose numbers are written as these are."""
        table = Table(cells, header, self.place, self.decimal, self.prefers_point)
        table.usual_mark = self.usual_mark
        table.named = [name for name in self.named if table.has(name)]
        return table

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
        on_change = " If it is stored on change, pass time= and period=." if 10 * faulty.sum() > len(self) else ""
        problem = {
            "": f"is empty. Fill it in, {_OR_SPLIT}.{on_change}",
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


def long_header(rows: Rows, names: Sequence[str]) -> tuple[int, int] | None:
    """How sure it is that these rows start a table with a row for each tag and time, and the place of its header."""
    wanted = set(map(loosely, names))
    found = None
    for index, row in enumerate(rows):
        cells = [cell for cell in map(loosely, row) if cell]
        has_figure = any(re.match(r"[+-]?[.,]?[0-9]", cell) for cell in cells)
        if len(cells) >= 3 and has_figure and found:
            break
        # Observation and action are both tags.
        if len(cells) >= 3 and not has_figure and len(wanted - set(cells)) > 1:
            has_value = any(re.fullmatch(VALUE_NAME, cell) for cell in cells)
            has_tags = any(loosely(cell) in wanted - set(cells) for later in rows[index + 1 :] for cell in later)
            found = max(found or (0, 0), (2 * has_value + has_tags, index))
    return found


def no_header(header: Sequence[Any], names: Sequence[str], place: str, is_file: bool) -> ValueError:
    """The error for a header that lacks some of the names."""
    lacking = [name for name in names if loosely(name) not in map(loosely, header)]
    error = missing_column(lacking[0], header, place)
    if is_file and len(lacking) == len(names):
        return ValueError(f"{error} The header is looked for in the first {HEADER_ROWS} rows.")
    return error


def find_tag_column(table: Table, names: Sequence[str]) -> str | None:
    """The column whose cells are the ``names``, in a table with a row for each tag and time."""
    wanted = {loosely(name): name for name in names}
    has_values = any(re.fullmatch(VALUE_NAME, loosely(name)) for name in table.names())
    candidates = []
    for column in table.names():
        is_named_so = has_values and bool(re.fullmatch(_TAG_NAME, loosely(column)))
        if is_named_so or not pd.api.types.is_numeric_dtype(table.column(column).dtype):
            counts = table.column(column).astype("string").value_counts().iloc[:_MAX_TAGS]
            tags = {loosely(tag): str(tag) for tag in counts.index}
            if is_named_so or any(loosely(tag) in wanted and not is_number(tag) for tag in counts.index[counts > 1]):
                candidates.append((len(wanted.keys() & tags.keys()), is_named_so, column, tags))
    if not candidates:
        return None
    _, _, column, tags = max(candidates, key=lambda candidate: candidate[:2])
    for name in (name for key, name in wanted.items() if key not in tags):
        known = [printable(each) for each in (*tags.values(), *table.names())]
        raise ValueError(
            f"There is no column '{printable(name)}' in {table.place}, and no such tag in its column '{printable(column)}'. "
            f"{suggestion(name, known)} The tags are: {', '.join(known[: len(tags)]) or 'none':.400}.".replace("  ", " ")
        )
    return column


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
