"""Columns that qualify a row: the controller's mode, and the quality of the readings."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sb3_sgmm.common._wording import counted, listed, warn
from sb3_sgmm.logs._cells import BAD_QUALITY, MISSING, matches, parse, pd, tidy
from sb3_sgmm.logs._table import Table, label_key, loosely
from sb3_sgmm.model._names import printable

#: For each column, the values that mean automatic or good, or None to recognise them.
StatusColumns = Mapping[str, Any]

_AUTOMATIC = r"(?:[0-9]+\W+)?(?:a|aut|auto.*|r?cas|cascade.*|remote.*|closed.?loop)"
_MANUAL = r"(?:[0-9]+\W+)?(?:m|i?man|manu.*|hand.*|rout|lo|o/s|oos|off|track.*|open.?loop)"
_MODE_NAME = r"(?:.*[\W_])?(?:mode|modus|betriebsart|(?:is|in)?_?(?:auto|automatic|manual)(?:_?mode)?|auto.?man|a/m)[0-9]*"
_GOOD = r"good(?!.*(?:bad|uncertain)).*|ok|valid|normal|gut|g"
_NOT_GOOD = rf"bad.*|uncertain.*|suspect.*|questionable|doubtful|stale|schlecht|{BAD_QUALITY}"
_QUALITY_NAME = r".*(?:quality|qualität|qstatus|validity|dataintegrity).*|(?:.*[\W_])?(?:is_?)?(?:good|valid|questionable)"
#: Only in a table of tags is a column of this name about the value beside it.
_STATUS_NAME = r"(?:.*[\W_])?status(?:.?code)?"
#: OPC DA's good qualities. Ignition and most historians use them too.
_OPC_GOOD = range(192, 220)


def status_columns(argument: str, given: Any) -> StatusColumns | None:
    """``mode=`` or ``quality=`` as a mapping."""
    if given is None:
        return None
    if given is True:
        raise ValueError(f"{argument} must name a column, or be False to use none, but is True.")
    if isinstance(given, Mapping):
        return {str(name): values for name, values in given.items()}
    names = () if given is False else [given] if isinstance(given, str | int) else given
    return dict.fromkeys(map(str, names))


def manual_rows(table: Table, columns: StatusColumns) -> np.ndarray:
    """Which rows have some loop in manual. An empty cell keeps the mode above it, and an unknown mode counts as manual."""
    is_manual = np.zeros(len(table), bool)
    for name, values in columns.items():
        is_automatic = _automatic(table, name) if values is None else _is_among(table, name, values)
        if values is not None and not is_automatic.any():
            warn(f"'{printable(name)}' is never {values!r}, so every step counts as manual. It holds {_values(table, name)}.")
        last_filled = np.maximum.accumulate(np.where(table.is_empty(name), 0, np.arange(len(table))))
        is_manual |= ~is_automatic[last_filled]
    return is_manual


def _automatic(table: Table, name: str) -> np.ndarray:
    text = tidy(table.column(name))
    is_known = ~table.parsed(name).is_missing
    is_automatic = matches(text, _AUTOMATIC)
    if not table.parsed(name).is_switch[is_known].all() and (is_automatic | matches(text, _MANUAL))[is_known].all():
        return is_automatic
    # A flag's name may say what 1 means.
    says_automatic, says_manual = (bool(re.search(word, loosely(name))) for word in ("auto", "man|hand"))
    numbers = table.numbers(name, False)
    if says_automatic != says_manual and np.isin(numbers[is_known], (0, 1)).all():
        return numbers == says_automatic
    raise _unknown_values(table, name, "mode", "automatic")


def bad_quality(table: Table, name: str, good: Any) -> np.ndarray:
    """Which rows a quality column does not call good. An empty cell reports no fault."""
    is_good = _good(table, name) if good is None else _is_among(table, name, good)
    if is_good is None:
        raise _unknown_values(table, name, "quality", "good")
    return ~is_good & ~table.is_empty(name)


def _good(table: Table, name: str) -> np.ndarray | None:
    """None if the column's words or codes leave it open."""
    cells = table.parsed(name)
    numbers = table.numbers(name, False)
    codes = numbers[np.isfinite(numbers)]
    is_good = matches(tidy(table.column(name)), _GOOD)
    if is_good.any() or not len(codes):
        return is_good if is_good.any() or cells.is_empty.any() or cells.is_missing.all() else None
    if np.isin(codes, _OPC_GOOD).any():
        return np.isin(numbers, _OPC_GOOD)
    if re.search("questionable|bad|invalid|fault|error", loosely(name)):
        return numbers == 0
    if re.search(r"good|valid|\bok\b|_ok", loosely(name)):
        return numbers == 1
    # PI, IP.21 and OPC UA write 0 for good. Among nothing but 0 and 1, either may be.
    if np.isin(codes, (0, 1)).all() and not re.fullmatch(_STATUS_NAME, loosely(name)):
        return numbers == codes[0] if np.ptp(codes) == 0 else None
    return numbers == 0 if 2 * (codes == 0).sum() > len(codes) else None


def _is_among(table: Table, name: str, values: Any) -> np.ndarray:
    values = pd.Series(list(values) if isinstance(values, list | tuple | set | range) else [values], dtype=object)
    codes, texts = pd.factorize(tidy(table.column(name)))
    keys = set(map(label_key, values))
    by_text = np.array([label_key(text) in keys for text in texts], bool)[codes]
    return by_text | np.isin(table.numbers(name, False), parse(values).by_mark["."])


def _values(table: Table, name: str) -> str:
    cells = table.column(name)[~table.is_empty(name)].astype("string")
    return listed([f"'{printable(cell):.30}'" for cell in cells.value_counts().index], most=6)


def _unknown_values(table: Table, name: str, argument: str, meaning: str) -> ValueError:
    return ValueError(
        f"The column '{printable(name)}' of {table.place} holds {_values(table, name)}. "
        f"Say which of those mean {meaning}, as {argument}={{{name!r}: [...]}}."
    )


def warn_of_unnamed_mode(table: Table, used: Collection[str]) -> None:
    """Warn of a column that is not ``used``, and shows that the controller was not always in charge."""
    for name in _unused(table, used):
        text = _distinct(table, name)
        has_manual = matches(text, _MANUAL) & (text != "off").to_numpy(bool)
        has_words = has_manual.any() and matches(text, _AUTOMATIC).any()
        has_codes = 1 < len(text) <= 8 and matches(text, r"[0-9]+(?:\.0)?|true|false|on|off|yes|no").all()
        if has_words or (re.fullmatch(_MODE_NAME, loosely(name)) and (has_codes or (has_manual & (text.str.len() > 1)).any())):
            warn(
                f"The column '{printable(name)}' of {table.place} looks like the controller's mode: it holds "
                f"{_values(table, name)}. Pass mode={name!r} to tell an operator's steps from the controller's, or mode=False."
            )


def warn_of_unnamed_quality(table: Table, used: Collection[str], is_long: bool = False) -> None:
    """Warn of a column that is not ``used``, and calls some rows bad."""
    for name in _unused(table, used):
        text = _distinct(table, name)
        is_named_so = re.fullmatch(f"{_QUALITY_NAME}|{_STATUS_NAME}" if is_long else _QUALITY_NAME, loosely(name))
        has_words = matches(text, _GOOD).any() and matches(text, _NOT_GOOD).any()
        has_codes = matches(text, r"192(?:\.0)?").any() and matches(text, r"[0-9]+(?:\.0)?").all()
        # A product's quality is a measurement, and has many values or fractions.
        is_measured = len(text) > 20 or matches(text, r"-?[0-9]*[.,][0-9]*[1-9][0-9]*").any()
        if is_measured or not (is_named_so or has_words or (has_codes and re.fullmatch(_STATUS_NAME, loosely(name)))):
            continue
        is_good = _good(table, name)
        n_bad = 0 if is_good is None else int((~is_good & ~table.is_empty(name)).sum())
        if n_bad or (is_good is None and len(text) > 1):
            finding = f"calls {counted(n_bad, 'row')} not good" if n_bad else f"holds {_values(table, name)}"
            warn(
                f"The column '{printable(name)}' of {table.place} looks like the readings' quality, and {finding}. "
                f"Pass quality={name!r} to leave out bad rows, or quality=False."
            )


def _unused(table: Table, used: Collection[str]) -> list[str]:
    taken = set(map(loosely, used))
    return [name for name in table.names() if loosely(name) not in taken]


def _distinct(table: Table, name: str) -> Any:
    """A column's different cells as tidy text, or as many as show that it is no status."""
    text = tidy(table.column(name).drop_duplicates().iloc[:50])
    return text[~matches(text, MISSING)].str.normalize("NFC").drop_duplicates()
