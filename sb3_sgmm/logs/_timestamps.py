"""A column of timestamps, in any usual form, as seconds."""

import re
import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.logs._cells import matches, pd, tidy
from sb3_sgmm.logs._table import Table, loosely

DAY = 86_400.0
_DATE = r"[0-9]{1,4}[-/. ]+(?:[0-9]{1,2}|[^\W\d]{3,9})[-/., ]+[0-9]{1,4}\.?|[a-z]{3,9}\.? [0-9]{1,2},? [0-9]{4}"
_CLOCK = (
    r"(?P<hour>[0-9]{1,4}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}))?(?:[.,:](?P<fraction>[0-9]+))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})?(?P<offset>[+-][0-9]{1,2}(?::?[0-9]{2})?)?"
)
_STAMP = re.compile(rf"^(?:[a-z]{{2,9}}[.,]* )??(?P<date>{_DATE})?[ t,_-]*(?:{_CLOCK})?$")
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ t][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?"
#: Hours east of Greenwich. Any other name is taken for local time.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_UNITS = {"ns": 1e-9, "[uμ]s": 1e-6, "ms|msec|millis(?:econds)?": 1e-3, "s|secs?|seconds?": 1.0}
_UNITS |= {"min|mins|minutes?": 60.0, "h|hrs?|hours?": 3600.0, "d|days?": DAY}
#: Between 1990 and 2100, in seconds since 1970 and in Excel's days.
_EPOCH_SECONDS = (6.3e8, 4.1e9)
_EXCEL_DAYS = (32_874, 73_051)
_EXCEL_1970 = 25_569


class Timestamps(NamedTuple):
    """
    :param seconds: One number for each row, and NaN where a cell is no time
    :param kind: "local" or "utc" for seconds since 1970, "clock" for those since midnight, "elapsed" for those since any
        start, and "count" for numbers in an unknown unit
    :param remark: How dates that could be read in two ways were read
    """

    seconds: np.ndarray
    kind: str
    remark: str = ""


def read_timestamps(table: Table, names: Sequence[str]) -> Timestamps:
    """The times in one column, or in a column of dates and one of the time of day."""
    parts = [_read_column(table, name) for name in names]
    if len(parts) == 1:
        return parts[0]
    if sorted(part.kind for part in parts) not in (["clock", "local"], ["elapsed", "local"]):
        raise ValueError(f"time must be one column, or one of dates and one of the time of day, which {list(names)} are not.")
    return Timestamps(parts[0].seconds + parts[1].seconds, "local", parts[0].remark + parts[1].remark)


def _read_column(table: Table, name: str) -> Timestamps:
    cells = table.column(name)
    if pd.api.types.is_timedelta64_dtype(cells.dtype):
        return Timestamps(cells.dt.total_seconds().to_numpy(np.float64), "elapsed")
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        return Timestamps(_since_1970(cells), "local" if cells.dt.tz is None else "utc")
    numbers = table.numbers(name, False)
    if 2 * np.isfinite(numbers).sum() > (~table.parsed(name).is_missing).sum():
        return _from_numbers(numbers, name)
    return _from_text(tidy(cells))


def _since_1970(moments: Any) -> np.ndarray:
    return (pd.to_datetime(moments, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(np.float64)


def _from_numbers(numbers: np.ndarray, name: str) -> Timestamps:
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    known = numbers[~np.isnan(numbers)]
    typical = np.median(known)
    for layout in ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        n_digits = len(layout) + 2
        if 1990 <= typical / 10 ** (n_digits - 4) < 2100:
            moments = pd.to_datetime(pd.Series(numbers).map("{:.0f}".format), format=layout, errors="coerce")
            if moments.count() == len(known):
                return Timestamps(_since_1970(moments), "local")
    for pattern, unit in _UNITS.items():
        if re.search(rf"(?:^|[\W_])(?:{pattern})\W*$", loosely(name)):
            return Timestamps(numbers * unit, "elapsed")
    for unit in (1, 1e-3, 1e-6, 1e-9):
        if _EPOCH_SECONDS[0] < typical * unit < _EPOCH_SECONDS[1]:
            return Timestamps(numbers * unit, "utc")
    # Seconds could be as large, but would be round in milliseconds, or spread further than a year's days.
    is_round = np.allclose(known, known.round(3), rtol=0, atol=1e-8)
    if _EXCEL_DAYS[0] < known.min() <= known.max() < min(_EXCEL_DAYS[1], known.min() + 366) and not is_round:
        return Timestamps(((numbers - _EXCEL_1970) * DAY).round(3), "local")
    return Timestamps(numbers, "count")


def _from_text(text: Any) -> Timestamps:
    is_iso = matches(text, _ISO)
    if (is_iso | ~matches(text, ".*[0-9].*")).all():
        return Timestamps(
            _since_1970(pd.to_datetime(text.str.upper().where(is_iso), format="ISO8601", errors="coerce")), "local"
        )
    if matches(text, "[0-9]+ days?.*").any():
        return Timestamps(pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(np.float64), "elapsed")
    parts = text.astype(object).str.extract(_STAMP)
    clock = _clock_seconds(parts)
    if 2 * parts["date"].count() <= parts["hour"].count():
        return Timestamps(clock, "clock")
    days, remark = _days(parts["date"])
    offsets = parts["offset"].map(_offset_seconds, na_action="ignore").astype(float)
    offsets = offsets.fillna(3600 * parts["zone"].map(_ZONES).astype(float))
    # Spreadsheets leave out the time at midnight.
    seconds = days + np.where(parts["hour"].isna(), 0, clock) - np.nan_to_num(offsets.to_numpy(np.float64))
    return Timestamps(seconds, "utc" if offsets.count() else "local", remark)


def _clock_seconds(parts: Any) -> np.ndarray:
    hour, minute, second = (parts[name].to_numpy(np.float64) for name in ("hour", "minute", "second"))
    fraction = ("0." + parts["fraction"].astype("string").fillna("0")).to_numpy(object).astype(np.float64)
    hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "p"))
    # 12:34.5 has no hours.
    lacks_hours = np.isnan(second) & parts["fraction"].notna().to_numpy(bool)
    return np.where(lacks_hours, 60 * hour + minute, 3600 * hour + 60 * minute + np.nan_to_num(second)) + fraction


def _offset_seconds(offset: str) -> float:
    digits = offset[1:].replace(":", "")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    return (3600 * hours + 60 * minutes) * (-1 if offset[0] == "-" else 1)


def _days(dates: Any) -> tuple[np.ndarray, str]:
    """Each date's midnight, in the order of day, month and year that reads most dates, and then spans the least time."""
    codes, texts = pd.factorize(dates)
    readings = {order: np.array([*(_midnight(text, order) for text in texts), np.nan]) for order in ("dmy", "mdy", "ymd")}

    def strain(order: str) -> tuple[int, float]:
        days = readings[order][~np.isnan(readings[order])]
        return -len(days), float(np.ptp(days)) if len(days) else 0.0

    best, second, _ = sorted(readings, key=strain)
    is_open = len(texts) > 1 and strain(best)[0] == strain(second)[0] and strain(best) != strain(second)
    first = {"d": "day", "m": "month", "y": "year"}[best[0]]
    return readings[best][codes], f"Dates such as {texts[0]} were read with the {first} first." if is_open else ""


def _midnight(date: str, order: str) -> float:
    fields = re.findall(r"[0-9]+|[^\W\d]+", date)
    try:
        if not all(field.isdigit() for field in fields):
            with warnings.catch_warnings(action="ignore"):
                return pd.to_datetime(date, dayfirst=True, utc=True).timestamp()
        if len(fields[0]) == 4:
            order = "ymd"
        year, month, day = (int(fields[order.index(letter)]) for letter in "ymd")
        return (datetime(year + 2000 * (year < 100), month, day) - datetime(1970, 1, 1)).total_seconds()
    except (ValueError, OverflowError):
        return np.nan
