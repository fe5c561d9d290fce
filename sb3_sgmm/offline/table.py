"""A table's cells as numbers and labels, with errors that name the row and the column."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sb3_sgmm.common.extras import require
from sb3_sgmm.common.spelling import suggestion
from sb3_sgmm.portable.names import printable

pd = require("pandas", "logs")

#: A spreadsheet takes text that starts so for a formula, unless an apostrophe comes first.
FORMULA_START = r"(?='*[=+\-@\t\r])"
_SWITCHES = {"true": 1, "yes": 1, "on": 1, "wahr": 1, "false": 0, "no": 0, "off": 0, "falsch": 0}
_MISSING = r"|nan|na|n/a|null|#n/a|#[a-z/0]+[!?]|<na>"
_EXPONENT = r"(?:e[+-]?[0-9]+)?"
_SUMMARY = r"(?:grand )?(?:totals?|sum|summe|average|mean):?"


def _number_pattern(decimal: str) -> str:
    thousands = "," if decimal == "." else r"\."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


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


def _tidy(cells: Any) -> Any:
    """Cells as lower-case text, with one kind of space, minus and apostrophe."""
    text = cells.astype("string").fillna("").str.strip().str.lower()
    for odd, usual in (("[\u00a0\u202f\u2009]", " "), ("[\u2212\u2013]", "-"), ("\u2019", "'"), ("^'", "")):
        text = text.str.replace(odd, usual, regex=True)
    return text


def _stored_numbers(cells: Any) -> np.ndarray:
    """Which cells the source holds as numbers, not as text."""
    if cells.dtype != object:
        return np.full(len(cells), pd.api.types.is_numeric_dtype(cells.dtype))
    return np.array([isinstance(cell, int | float | np.number | np.bool_) for cell in cells], bool)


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
        self.header, self.place, self.decimal, self.prefers_point = list(header), place, decimal, prefers_point
        empty = np.arange(len(cells))
        for index in range(len(self.header)):
            column = cells.iloc[empty, index]
            is_text = not pd.api.types.is_numeric_dtype(column.dtype)
            empty = empty[(_tidy(column) == "" if is_text else column.isna()).to_numpy(bool)]
        self.cells = cells.iloc[np.delete(np.arange(len(cells)), empty)] if len(empty) else cells

    def __len__(self) -> int:
        return len(self.cells)

    def has(self, name: str) -> bool:
        return loosely(name) in map(loosely, self.header)

    def column(self, name: str) -> Any:
        for spelling in (unescaped, loosely):
            places = [index for index, cell in enumerate(self.header) if spelling(cell) == spelling(name)]
            if len(places) > 1:
                raise ValueError(f"{len(places)} columns of {self.place} are called '{printable(name)}'. Rename all but one.")
            if places:
                return self.cells.iloc[:, places[0]]
        raise missing_column(name, self.header, self.place)

    def row_name(self, row: int) -> str:
        return f"Row {self.cells.index[row]} of {self.place}"

    def refuse(self, faulty: np.ndarray, name: str, fault: str) -> None:
        """Raise ``ValueError`` for the first of a column's ``faulty`` cells, if there is one."""
        if faulty.any():
            row, count = int(faulty.argmax()), int(faulty.sum())
            cell = self.column(name).iloc[row : row + 1]
            problem = (
                "is empty. Fill it in, or remove the row and start a new episode after it."
                if _tidy(cell).iloc[0] == ""
                else f"holds '{printable(str(cell.iloc[0])):.60}', {fault}"
            )
            others = f" The column has {count:,} such cells." if count > 1 else ""
            raise ValueError(f"{self.row_name(row)}, column '{printable(name)}', {problem}{others}")

    def refuse_summary_row(self) -> None:
        """Totals under the last step would pass for one more step."""
        for name, cells in zip(
            self.header, (self.cells.iloc[-1000:, index] for index in range(len(self.header))), strict=True
        ):
            is_summary = _tidy(cells).str.fullmatch(_SUMMARY).to_numpy(bool)
            if is_summary[-1] and is_summary.sum() == 1:
                where = f"{self.row_name(-1)}, column '{printable(str(name))}'"
                raise ValueError(
                    f"{where}, holds '{cells.iloc[-1]}', so it sums up the steps and is not one. Remove that row."
                )

    def is_empty(self, name: str) -> np.ndarray:
        cells = self.column(name)
        return (cells.isna() if pd.api.types.is_numeric_dtype(cells.dtype) else _tidy(cells) == "").to_numpy(bool)

    def is_text(self, name: str) -> bool:
        """Whether most of a column's first cells are no numbers."""
        text = _tidy(self.column(name).iloc[:1000])
        text = text[~text.str.fullmatch(_MISSING)]
        return 2 * text.str.fullmatch(f"{_number_pattern('.')}|{_number_pattern(',')}").sum() < len(text)

    def labels(self, name: str, needed: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each needed cell as a place in a sorted list of labels, and that list. Case and spacing do not count."""
        codes, spellings = pd.factorize(self.column(name).astype("string").fillna(""))
        keys = [label_key(spelling) for spelling in spellings]
        is_missing = np.array([bool(re.fullmatch(_MISSING, key)) for key in keys])
        self.refuse(is_missing[codes] & needed, name, "which stands for a missing value. Fill it in.")
        uses = np.bincount(codes[needed], minlength=len(keys))
        # The commonest spelling comes last, and stays.
        shown = {keys[code]: unescaped(spellings[code]).strip() for code in uses.argsort(kind="stable") if uses[code]}
        places = {key: place for place, key in enumerate(sorted(shown))}
        return np.array([places.get(key, -1) for key in keys])[codes], [shown[key] for key in places]

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """A column as float64. A cell that is no finite number is an error if it is ``needed``, and else NaN."""
        cells = self.column(name)
        is_stored, values = _stored_numbers(cells), np.full(len(cells), np.nan)
        if is_stored.any():
            values[is_stored] = cells[is_stored].to_numpy(np.float64, na_value=np.nan)
        if not is_stored.all():
            is_ambiguous = np.zeros(len(cells), bool)
            values[~is_stored], is_ambiguous[~is_stored] = self._parse(_tidy(cells[~is_stored]))
            self.refuse(
                is_ambiguous & needed, name, "whose mark may stand for decimals or thousands. Pass decimal=',' or '.'."
            )
        marked = f" with the decimal mark '{self.decimal}'" if self.decimal else ""
        self.refuse(~np.isfinite(values) & needed, name, f"which is not a finite number{marked}. Correct it.")
        return values

    def _parse(self, text: Any) -> tuple[np.ndarray, np.ndarray]:
        """The numbers in tidy text, and which of them could be read in two ways."""
        fits = _fits(text)
        either = fits["."] & fits[","] & text.str.contains("[.,]").to_numpy(bool)
        decimal = self.decimal
        if decimal is None and either.any():
            shown = _marks_shown(fits) or self._marks_in_all_columns
            if not shown and self.prefers_point and not text.str.contains(",").any():
                shown = {"."}
            decimal = next(iter(shown)) if len(shown) == 1 else None
        values = np.full(len(text), np.nan)
        for mark, other in (".,", ",."):
            chosen = fits[mark] & (decimal == mark if self.decimal else ~either | (decimal == mark))
            plain = text[chosen].str.replace(f"[{other} ']", "", regex=True).str.replace(",", ".")
            values[chosen] = plain.to_numpy(object).astype(np.float64)
        for word, digit in _SWITCHES.items():
            values[(text == word).to_numpy(bool)] = digit
        return values, either & (decimal is None)

    @cached_property
    def _marks_in_all_columns(self) -> set[str]:
        """The decimal marks of the table's first numbers that can be read in one way only."""
        columns = (self.cells.iloc[:10_000, index] for index in range(len(self.header)))
        return set().union(*(_marks_shown(_fits(_tidy(cells[~_stored_numbers(cells)]))) for cells in columns))


def _fits(text: Any) -> dict[str, np.ndarray]:
    """For each decimal mark, the cells that are numbers under it."""
    return {mark: text.str.fullmatch(_number_pattern(mark)).to_numpy(bool) for mark in ".,"}


def _marks_shown(fits: dict[str, np.ndarray]) -> set[str]:
    return {mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()}
