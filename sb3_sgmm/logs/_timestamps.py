"""A column of timestamps, in any usual form and language, as seconds."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.logs._cells import matches, pd, tidy
from sb3_sgmm.logs._table import Table, loosely

HOUR = 3600.0
DAY = 86_400.0
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ t](?:[01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?"
#: Other ways to write a time of day, and how each becomes 10:50:00.
_RESPELLINGS = {
    r"^(\d{4})-?(\d\d)-?(\d\d)[t _-]?(\d\d)(\d\d)(?:(\d\d)|(?![\d:]))": r"\1-\2-\3 \4:\5:\6",
    r"^(\d{4})[:_](\d\d)[:_](\d\d)(?=\D)": r"\1-\2-\3",
    r"^(\d{4})(\d\d)(\d\d)(?=\D)": r"\1-\2-\3",
    r"(?<=[a-z]{3}\d\d):(?=\d\d:\d\d:\d\d)": " ",
    r"(?<!\d)(\d\d?) ?[h時时시] ?(\d\d?) ?(?:min|[m分분])?(?: ?(\d\d?) ?[s秒초])?": r"\1:\2:\3",
    r"^([^:]*\d[^:\d]+\d{1,4}[^:\d]*?[ t_-])(\d\d?)([._-])(\d\d)\3(\d\d)(?=(?:[.,]\d+)?\D*$)": r"\1\2:\4:\5",
    r"^([^:]*\d{4}[^:]*? )(\d\d?)\.(\d\d)$": r"\1\2:\3",
    r"(?<=\d):(?!\d)": "",
}
_MORNING = r"(?<![^\W\d])(?:a\.? ?m|vorm|π\.?μ|öö|ص)(?![^\W\d])\.?|上午|午前|오전"
_AFTERNOON = r"(?<![^\W\d])(?:p\.? ?m|nachm|μ\.?μ|ös|م)(?![^\W\d])\.?|下午|午後|오후"
_STAMP = re.compile(
    r"^(?P<before>.*?)(?<!\d)(?P<hour>^\d{4}(?=:\d\d:\d\d)|\d{1,3}):(?P<minute>[0-5]?\d)(?::(?P<second>[0-6]?\d))?"
    r"(?:[.,:](?P<fraction>\d+))?(?!\d)(?P<after>.*)$"
)
_OFFSET = re.compile(r"^[a-z. ]*(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?![\d/.-])")
#: Hours east of Greenwich. Any other name is taken for local time.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
#: Those in which the names of months are looked up.
_LANGUAGES = (
    "en de fr es pt it nl sv da nb fi is pl cs sk sl hr sr sr_Latn hu ro bg ru uk el tr et lv lt ca eu gl id ms af he ar"
)
_UNITS = {"ns|nanos(?:econds)?": 1e-9, "[uμ]s|usec|micros(?:econds)?": 1e-6, "ms|msec|millis(?:econds)?": 1e-3}
_UNITS |= {"s|secs?|seconds?": 1.0, "min|mins|minutes?": 60.0, "h|hrs?|hours?": HOUR, "d|days?": DAY}
#: Between 1990 and 2100, in seconds since 1970 and in Excel's days.
_EPOCH_SECONDS = (6.3e8, 4.1e9)
_EXCEL_DAYS = (32_874, 73_051)
_EXCEL_1970 = 25_569


class Timestamps(NamedTuple):
    """
    :param seconds: One number for each row, and NaN where a cell is no time
    :param kind: "local" or "utc" for seconds since 1970, "yearless" for the same in an assumed year, "clock" for seconds
        since midnight, "minutes" for those since the full hour, "elapsed" for those since any start, and "count" for
        numbers in an unknown unit
    :param remark: How dates that could be read in two ways were read
    :param offset: How many seconds the written time of day is ahead of UTC, for all rows or for each
    """

    seconds: np.ndarray
    kind: str
    remark: str = ""
    offset: np.ndarray | float = 0.0

    @property
    def is_dated(self) -> bool:
        """Whether the stamps name moments, and so prove the order of any two rows."""
        return self.kind in ("local", "utc")

    def take(self, rows: np.ndarray) -> "Timestamps":
        return self._replace(seconds=self.seconds[rows], offset=np.broadcast_to(self.offset, self.seconds.shape)[rows])

    def as_written(self) -> Any:
        """pandas' datetimes, with the time of day that the table shows."""
        return pd.Series(pd.to_datetime(((self.seconds + self.offset) * 1e6).round(), unit="us"))


def read_timestamps(table: Table, names: Sequence[str]) -> Timestamps:
    """The times in one column, or in a column of dates and one of the time of day."""
    parts = [_read_column(table, name) for name in names]
    if len(parts) == 1:
        return parts[0]
    if not is_date_and_time(parts):
        raise ValueError(f"time must be one column, or one of dates and one of the time of day, which {list(names)} are not.")
    dates, times = parts if parts[0].kind in ("local", "yearless") else parts[::-1]
    return dates._replace(seconds=dates.seconds + times.seconds)


def is_date_and_time(parts: Sequence[Timestamps]) -> bool:
    kinds = {part.kind for part in parts}
    return len(parts) == 2 and bool(kinds & {"local", "yearless"}) and bool(kinds & {"clock", "elapsed"})


def _read_column(table: Table, name: str) -> Timestamps:
    cells = table.column(name)
    if pd.api.types.is_timedelta64_dtype(cells.dtype):
        return Timestamps(cells.dt.total_seconds().to_numpy(np.float64), "elapsed")
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        seconds = _since_1970(cells)
        if cells.dt.tz is None:
            return Timestamps(seconds, "local")
        return Timestamps(seconds, "utc", offset=(_since_1970(cells.dt.tz_localize(None)) - seconds).round())
    numbers = table.numbers(name, False)
    if 2 * np.isfinite(numbers).sum() > (~table.parsed(name).is_missing).sum():
        return _from_numbers(numbers, name)
    codes, texts = pd.factorize(tidy(cells))
    return _from_text(pd.Series(texts, dtype="string")).take(codes)


def _since_1970(moments: Any) -> np.ndarray:
    return (pd.to_datetime(moments, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(np.float64)


def _from_numbers(numbers: np.ndarray, name: str) -> Timestamps:
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    known = np.unique(numbers[~np.isnan(numbers)])
    typical = np.median(known)
    for layout in ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        n_digits = len(layout) + 2
        if 1990 <= typical / 10 ** (n_digits - 4) < 2100:
            moments = pd.to_datetime(pd.Series(numbers).map("{:.0f}".format), format=layout, errors="coerce")
            if moments.count() == np.isfinite(numbers).sum():
                return Timestamps(_since_1970(moments), "local")
    # As in "time (ms)", "time_ms" or "TimeUS".
    words = loosely(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    stated = [unit for pattern, unit in _UNITS.items() if re.search(rf"(?:^|[\W_])(?:{pattern})\W*$", words)]
    is_uptime = re.search("boot|uptime|tick|elapsed|^millis$|^micros$", words)
    step = np.median(np.diff(known)) if len(known) > 1 else 0.0
    for unit in () if is_uptime else stated or (1, 1e-3, 1e-6, 1e-9):
        if _EPOCH_SECONDS[0] < typical * unit < _EPOCH_SECONDS[1] and _suits_a_calendar(step * unit):
            return Timestamps(numbers * unit, "utc")
    if stated:
        return Timestamps(numbers * stated[0], "elapsed")
    # Seconds could be as large, but would be round in milliseconds, or spread further than a year's days.
    is_round = np.allclose(known, known.round(3), rtol=0, atol=1e-8)
    if _EXCEL_DAYS[0] < known.min() <= known.max() < min(_EXCEL_DAYS[1], known.min() + 366) and not is_round:
        return Timestamps(((numbers - _EXCEL_1970) * DAY).round(3), "local")
    return Timestamps(numbers, "count")


def _suits_a_calendar(step: float) -> bool:
    """A counter since boot soon grows as large as Unix time, but its steps, such as 10,000, would make an odd period."""
    if step < 95:
        return True
    if step > 1.02 * HOUR:
        return any(abs(step / (hours * HOUR) - 1) < 0.01 for hours in (2, 3, 4, 6, 8, 12, 24, 48, 168))
    return not any(abs(step / decimal - 1) < 0.03 for decimal in (100, 200, 250, 400, 500, 1000, 2000, 2500))


def _from_text(text: Any) -> Timestamps:
    """Each of these different texts, in the table's order."""
    is_figure = matches(text, ".*[0-9].*")
    for zone, kind in (("", "local"), ("z", "utc")):
        is_iso = matches(text, _ISO + zone)
        if (is_iso | ~is_figure).all():
            return Timestamps(
                _since_1970(pd.to_datetime(text.str.upper().where(is_iso), format="ISO8601", errors="coerce")), kind
            )
    if matches(text, "[0-9]+ days?.*").any():
        return Timestamps(pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy(np.float64), "elapsed")

    parts = _parts(text.astype(object))
    # Far fewer dates differ than times, so each is read once.
    codes, rests = pd.factorize(parts["before"].fillna(text.astype(object)) + "|" + parts["after"].fillna(""))
    dates, offsets, halves = (np.array(each) for each in zip(*map(_date_zone_and_half, rests), strict=True))
    clock, lacks_hours = _clock_seconds(parts, halves[codes])
    has_date = matches(pd.Series(dates, dtype=object), ".*[0-9].*")[codes]
    if 2 * has_date.sum() <= np.isfinite(clock).sum():
        return Timestamps(np.where(has_date, np.nan, clock), "minutes" if lacks_hours else "clock")

    # Spreadsheets leave out the time at midnight.
    clock = np.where(parts["hour"].isna(), 0, np.where(clock < DAY + 1, clock, np.nan))
    days, has_year, remark = _days(dates.tolist())
    seconds, offsets = days[codes] + clock, offsets[codes]
    if has_year and not np.isnan(offsets[np.isfinite(seconds)]).any():
        return Timestamps(seconds - offsets, "utc", remark, offsets)
    return Timestamps(seconds, "local" if has_year else "yearless", remark)


def _parts(text: Any) -> Any:
    """The fields of each text's time of day, and what stands before and after it."""
    sample = text.iloc[:: len(text) // 200 + 1]
    for pattern, spelling in _RESPELLINGS.items():
        respelt = sample.str.replace(re.compile(pattern), spelling, regex=True)
        if not respelt.equals(sample):
            text, sample = text.str.replace(re.compile(pattern), spelling, regex=True), respelt
    return text.str.extract(_STAMP)


def _date_zone_and_half(rest: str) -> tuple[str, float, float]:
    """From "before|after": the date's text, the seconds ahead of UTC, and 0 for a.m. or 1 for p.m. NaN if there is none."""
    half = 1.0 if re.search(_AFTERNOON, rest) else 0.0 if re.search(_MORNING, rest) else np.nan
    before, _, after = re.sub(rf"{_AFTERNOON}|{_MORNING}|\(.*\)|\[[a-z]+/.*\]", " ", rest).partition("|")
    if found := _OFFSET.match(after):
        offset = (HOUR * int(found["hours"]) + 60 * int(found["minutes"] or 0)) * (-1 if found["sign"] == "-" else 1)
        return f"{before} {after[found.end() :]}".strip(), offset, half
    zone = next(iter(re.findall("[a-z]+", after)), "")
    return f"{before} {after}".strip(), HOUR * _ZONES.get(zone, np.nan), half


def _clock_seconds(parts: Any, halves: np.ndarray) -> tuple[np.ndarray, bool]:
    """The seconds since midnight, and whether the times have only minutes and seconds."""
    hour, minute, second = (parts[name].to_numpy(np.float64) for name in ("hour", "minute", "second"))
    fraction = ("0." + parts["fraction"].astype("string").fillna("0")).to_numpy(object).astype(np.float64)
    if not (hour > 12).any():
        hour = np.where(np.isnan(halves), hour, hour % 12 + 12 * halves)
    # 12:34.5 has no hours, and neither has a clock that goes from 59:58 to 00:00.
    if np.isnan(second).all() and (parts["fraction"].notna().any() or (np.diff(hour) < -50).any()):
        return 60 * hour + minute + fraction, True
    return HOUR * hour + 60 * minute + np.nan_to_num(second) + fraction, False


def _days(dates: Sequence[str]) -> tuple[np.ndarray, bool, str]:
    """
    Each date's midnight, whether the dates have a year, and a remark if they could have been read otherwise.

    Of all languages and orders of day, month and year, the one is taken that reads most dates, then evenly, then moving least.
    """
    numbers = [re.findall(r"\d+", date) for date in dates]
    readings: dict[tuple[Any, ...], tuple[np.ndarray, str]] = {}
    for months in _month_readings(dates, numbers):
        n_fields = [len(fields) + bool(month) for fields, month in zip(numbers, months, strict=True) if fields]
        has_year = bool(n_fields) and np.median(n_fields) > 2
        for order in ("dmy", "mdy", "ymd") if has_year else ("dm", "md"):
            days = _midnights(numbers, months, order)
            known = days[~np.isnan(days)]
            moves = np.abs(np.diff(known))
            moves = moves[moves > 0]
            is_uneven = len(moves) > 0 and bool(moves.max() > 1.5 * moves.min())
            readings[-len(known), (is_uneven, float(moves.sum())), len(readings)] = days, order
    best, second, *_ = sorted(readings)
    days, order = readings[best]
    is_open = best[0] == second[0] and best[1] != second[1] and len(numbers[0]) == len(order)
    first = {"d": "day", "m": "month", "y": "year"}[order[0]]
    return days, "y" in order, f"Dates such as {dates[0]} were read with the {first} first." if is_open else ""


def _month_readings(dates: Sequence[str], numbers: Sequence[list[str]]) -> Iterator[list[int]]:
    """For each language that may be meant, the month that each date names, or 0."""
    words = [
        re.findall(r"[^\W\d_]{3,}", _plain(date)) if 0 < len(each) < 3 else []
        for date, each in zip(dates, numbers, strict=True)
    ]
    for language in _LANGUAGES.split():
        # The weekday comes first, and may look like a month: "mar. 7 avr."
        months = [next(filter(None, (_month(word, language) for word in each[::-1])), 0) for each in words]
        yield months
        if language == "en" and all(month or not each for month, each in zip(months, words, strict=True)):
            if not any(word == "mar" for each in words for word in each[:-1]):
                return


def _plain(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(letter))


@functools.lru_cache(1000)
def _month(word: str, language: str) -> int:
    """The one month that a word names, starts or abbreviates, as "mrz" does "März". 0 if there is none."""
    names = _month_names(language)
    for pattern in (f"{word}$", word, *([] if language == "en" else [".*".join(word)])):
        found = {month for name, month in names if re.match(pattern, name)}
        if len(found) == 1:
            return found.pop()
    return 0


@functools.cache
def _month_names(language: str) -> set[tuple[str, int]]:
    months = require("babel", "logs").Locale.parse(language).months
    return {
        (_plain(months[context][width][month]).strip(".").split()[-1], month)
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for month in range(1, 13)
    }


def _midnights(numbers: Sequence[list[str]], months: Sequence[int], order: str) -> np.ndarray:
    dates = [_date(fields, month, order) for fields, month in zip(numbers, months, strict=True)]
    # Dates without a year get a leap year only if they need one, and pass into another at New Year.
    year = 2004 if any(date.get("m") == 2 and date.get("d") == 29 for date in dates) else 2002
    turns = np.zeros(len(dates), int)
    if known := [index for index, date in enumerate(dates) if date]:
        turns[known[1:]] = -np.cumsum(np.round(np.diff([dates[index]["m"] for index in known]) / 12.5))
        turns -= next((turns[index] for index in known if dates[index]["m"] == 2), 0)
    days = np.full(len(dates), np.nan)
    for index in known:
        date = dates[index]
        try:
            days[index] = (datetime(date.get("y", year + turns[index]), date["m"], date["d"]) - datetime(1970, 1, 1)).days
        except (ValueError, OverflowError):
            continue
    return days * DAY


def _date(fields: list[str], month: int, order: str) -> dict[str, int]:
    """The numbers under "d", "m" and "y", or nothing if they are too few or too many."""
    letters = "ymd" if fields and len(fields[0]) == 4 and "y" in order else order
    letters = letters.replace("m", "") if month else letters
    if len(fields) != len(letters) or any(len(field) > 4 for field in fields):
        return {}
    date = {"m": month} | dict(zip(letters, map(int, fields), strict=True))
    if date.get("y", 100) < 100:
        date["y"] += 2000 if date["y"] < 70 else 1900
    return date
