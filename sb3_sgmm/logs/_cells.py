"""What a cell stands for: a number, a switch, a label, or a value that is missing."""

import re
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.common._extras import require

pd = require("pandas", "logs")

SWITCHES = {"true": 1, "yes": 1, "on": 1, "wahr": 1, "false": 0, "no": 0, "off": 0, "falsch": 0}
#: Stands in a workbook's cell whose formula has no value.
UNCOMPUTED = "#formula!"
MISSING = r"|nan|nat|na|n/a|null|#n/a|#[a-z/0]+[!?]|<na>"
#: What historians write in place of a value, and nobody calls an action.
NO_READING = (
    r"bad(?:[ _].*|quality|value)?|(?:i/?o |comm )time ?out|comm(?:s|\.)? (?:fail|failure|error)|no (?:good )?(?:data|value)"
    r"|not connect(?:ed)?|intf shut|scan off|calc failed|pt created|(?:over|under) ?range|out of range|unavailable"
)
#: With the words that may also be a label.
BAD_QUALITY = (
    rf"{NO_READING}|time ?out|err|error|invalid|missing|uncertain|offline|unknown|out of serv(?:ice)?"
    r"|--+|\?+|\*+|#+"
)
#: A number with a unit, or with a sign such as < or $ before it.
_QUANTITY = r"(?:[<>~$€£] ?)?[+-]?[.,]?[0-9][0-9.,' ]*(?:%|[$€£]|°[a-z]?|[a-zµμ][a-z0-9/²³]{0,4})?"
_ORDINAL = r"[0-9]+(?:st|nd|rd|th)"
#: Typeset spaces, minuses and apostrophes, and the wide forms of East Asian keyboards.
_USUAL_CHARACTERS = str.maketrans("\u00a0\u202f\u2009\u2212\u2013\u2019", "   --'")
_USUAL_CHARACTERS |= {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_EXPONENT = r"(?:e[+-]?[0-9]+)?"


def _number_pattern(decimal: str) -> str:
    thousands = "," if decimal == "." else r"\."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


NUMBER = f"{_number_pattern('.')}|{_number_pattern(',')}"


def tidy(cells: Any) -> Any:
    """Cells as lower-case text, with one kind of space, minus and apostrophe."""
    text = cells.astype("string").fillna("").str.strip().str.lower()
    if not matches(text, "'.*|.*[^ -~].*").any():
        return text
    return text.str.translate(_USUAL_CHARACTERS).str.removeprefix("'")


def matches(text: Any, pattern: str) -> np.ndarray:
    # pandas is faster on many cells, but compiles the pattern anew for each call.
    if len(text) < 1000:
        compiled = re.compile(pattern, re.DOTALL | re.ASCII)
        return np.array([compiled.fullmatch(cell) is not None for cell in text.tolist()], bool)
    return text.str.fullmatch(f"(?s:{pattern})").to_numpy(bool)


def is_number(cell: Any) -> bool:
    return bool(re.fullmatch(NUMBER, str(cell).strip().lower()))


class Cells(NamedTuple):
    """
    A column, with one entry for each row.

    :param by_mark: For each decimal mark, the numbers that the cells are under it, and NaN for the rest
    :param is_empty: Which cells hold nothing
    :param is_switch: Which hold a word such as "on", and so are 1 or 0
    :param is_missing: Which are empty, or hold a word such as "n/a" or "Bad"
    :param is_word: Which hold any other text than a number, with or without its unit
    """

    by_mark: dict[str, np.ndarray]
    is_empty: np.ndarray
    is_switch: np.ndarray
    is_missing: np.ndarray
    is_word: np.ndarray

    def take(self, rows: np.ndarray) -> "Cells":
        return Cells({mark: values[rows] for mark, values in self.by_mark.items()}, *(flags[rows] for flags in self[1:]))

    def put(self, rows: np.ndarray, others: "Cells") -> None:
        for ours, theirs in zip((*self.by_mark.values(), *self[1:]), (*others.by_mark.values(), *others[1:]), strict=True):
            ours[rows] = theirs

    def marks_shown(self) -> set[str]:
        """The decimal marks of the numbers that can be read in one way only."""
        fits = {mark: ~np.isnan(values) for mark, values in self.by_mark.items()}
        return {mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()}


def parse(cells: Any) -> Cells:
    is_stored = _stored_as_numbers(cells)
    stored = np.full(len(cells), np.nan)
    if is_stored.any():
        stored[is_stored] = cells[is_stored].to_numpy(np.float64, na_value=np.nan)
    parsed = _of_numbers(stored)
    if not is_stored.all():
        # Each different text is parsed once.
        codes, texts = pd.factorize(cells[~is_stored].astype("string").fillna(""))
        parsed.put(~is_stored, _parse_text(tidy(pd.Series(texts))).take(codes))
    return parsed


def _of_numbers(values: np.ndarray) -> Cells:
    is_switch, is_word = np.zeros((2, len(values)), bool)
    return Cells({".": values, ",": values.copy()}, np.isnan(values), is_switch, np.isnan(values), is_word)


def _stored_as_numbers(cells: Any) -> np.ndarray:
    if cells.dtype != object:
        return np.full(len(cells), pd.api.types.is_numeric_dtype(cells.dtype))
    return np.array([isinstance(cell, int | float | np.number | np.bool_) for cell in cells], bool)


def _parse_text(text: Any) -> Cells:
    parsed = _of_numbers(np.zeros(len(text)))
    parsed.by_mark.update(_numbers_by_mark(text))
    is_other = np.isnan(np.fmin(*parsed.by_mark.values()))
    if is_other.any():
        parsed.put(is_other, _parse_other(text[is_other]))
    return parsed


def _numbers_by_mark(text: Any) -> dict[str, np.ndarray]:
    by_mark = {}
    for mark, other in (".,", ",."):
        fits = matches(text, _number_pattern(mark))
        by_mark[mark] = np.full(len(text), np.nan)
        if fits.any():
            plain = text[fits].str.replace(f"[{other} ']", "", regex=True).str.replace(",", ".")
            by_mark[mark][fits] = plain.to_numpy(object).astype(np.float64)
    return by_mark


def _parse_other(text: Any) -> Cells:
    """Text that is not a number as it stands."""
    # Accounts write a negative number in brackets, or with its sign last.
    by_mark = _numbers_by_mark(text.str.replace(r"^(?:\(([0-9.,' ]+)\)|([0-9.,' ]+)-)$", r"-\1\2", regex=True))
    is_switch = text.isin(SWITCHES).to_numpy(bool)
    for values in by_mark.values():
        values[is_switch] = [SWITCHES[word] for word in text[is_switch]]
    is_missing = matches(text, f"{MISSING}|{BAD_QUALITY}")
    is_quantity = matches(text, _QUANTITY) & ~matches(text, _ORDINAL)
    is_word = np.isnan(np.fmin(*by_mark.values())) & ~is_missing & ~is_quantity
    return Cells(by_mark, (text == "").to_numpy(bool), is_switch, is_missing, is_word)
