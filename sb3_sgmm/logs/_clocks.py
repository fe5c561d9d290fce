"""Find a table's clock, work out its sampling period, and undo its wraps, its rounding and the hour that repeats in autumn."""

import re
import zoneinfo
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from sb3_sgmm.logs._cells import pd, tidy
from sb3_sgmm.logs._table import Table, loosely
from sb3_sgmm.logs._timestamps import DAY, HOUR, Timestamps, read_timestamps

#: A step of more than this many sampling periods is a gap, unless a short one beside it makes up for it.
GAP = 1.5
_TIME_NAME = (
    r"_?(?:(?:unix|epoch|utc|local|elapsed|sample|log|sim)[ _]?)?"
    r"(?:time|t(?:ime)?[ _]?stamp|date[ _/]?time|date|ts|epoch[ _]m?s|elapsed|zeit|zeitstempel|datum|seconds|millis)"
    r"(?:[ _]?[(\[].*|[ _/]+(?:[mun]?s|sec|min|h|utc))?|last_(?:changed|updated)(?:_ts)?"
)
#: Where counters start again: at the end of an integer type, of the day, or of GPS's week.
_COUNTER_ENDS = [end * unit for end in (2**15, 2**16, 2**24, 2**31, 2**32, DAY, 7 * DAY) for unit in (1e-6, 1e-3, 1, 1e3)]
#: And at these, where an episode's stopwatch could as well stop.
_ROUND_ENDS = [24, 60, 256, 1440, HOUR, 60_000, 1000 * HOUR, *(10**n_digits for n_digits in range(2, 10))]


def find_clock(table: Table) -> list[str]:
    """The column without a role that tells the time most finely, after that of its dates if those stand apart."""
    head = table.take(np.arange(min(len(table), 200)))
    found = {name: read_timestamps(table, [name]) for name in table.names() if _may_be_time(head, name)}
    found = {name: stamps for name, stamps in found.items() if _is_clock(stamps)}
    if not found:
        return []
    dates = [name for name, each in found.items() if each.kind in ("local", "yearless") and not np.nansum(each.seconds % DAY)]
    # Dates count only if there is nothing finer.
    finest = max(found, key=lambda name: (name not in dates, found[name].is_dated, len(np.unique(found[name].seconds))))
    return [dates[0], finest] if dates and found[finest].kind == "clock" else [finest]


def _may_be_time(head: Table, name: str) -> bool:
    """Whether a column has no role, and the name or the cells of a clock."""
    if loosely(name) in map(loosely, head.named):
        return False
    is_named_so = name.strip() == "t" or re.fullmatch(_TIME_NAME, loosely(name))
    # Versions and serial numbers can look like dates, but not like a time of day.
    has_time_of_day = tidy(head.column(name)).str.contains("[0-9]:[0-9][0-9]").any()
    return bool(is_named_so or has_time_of_day or pd.api.types.is_datetime64_any_dtype(head.column(name).dtype))


def _is_clock(stamps: Timestamps) -> bool:
    """A column called "time" may say how long something took. A clock runs one way, or is evenly spaced once sorted."""
    if 2 * np.isfinite(stamps.seconds).sum() <= max(len(stamps.seconds), 2):
        return False
    directions = np.sign(np.diff(stamps.seconds))
    runs_one_way = 2 * abs(np.nansum(directions)) >= np.count_nonzero(directions)
    spacings = np.diff(np.sort(stamps.seconds))
    is_even = 2 * ((spacings > 0) & np.isclose(spacings, np.nanmedian(spacings), rtol=0.1, atol=0)).sum() > len(spacings)
    is_time_of_day = stamps.kind == "clock" and np.nanmax(stamps.seconds) > DAY / 2
    return bool(stamps.is_dated or is_time_of_day or runs_one_way or is_even)


def sampling_period(steps: np.ndarray) -> float | None:
    """The usual step forward, with its jitter averaged out."""
    steps = steps[steps > 0]
    if not len(steps):
        return None
    median = np.quantile(steps, 0.5, method="lower")
    return float(f"{steps[np.abs(steps - median) <= median / 2].mean():.4g}")


def uneven_steps(steps: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Which steps skip a sample, and which lead to a row between two samples. A sample that is only late does neither."""
    periods = steps / period
    padded = np.pad(np.where(periods > 0, periods, 1), 1, constant_values=1)
    with_neighbour = periods + np.minimum(np.minimum(padded[:-2], padded[2:]), 1)
    return (periods > GAP) & (with_neighbour > GAP + 1), (periods < 0.55) & (with_neighbour < 1.25)


def is_shuffled(seconds: np.ndarray) -> bool:
    """Whether time falls so often that the order of the rows says nothing."""
    return bool(4 * (np.diff(seconds) < 0).sum() > len(seconds) + 4)


def duration(length: float, kind: str) -> str:
    if kind == "count":
        return f"{length:.4g}"
    units = [(unit, size) for unit, size in (("days", DAY), ("h", HOUR), ("min", 60)) if length >= 2 * size]
    unit, size = units[0] if units else ("s", 1)
    return f"{length / size:.3g} {unit}"


def rows_agree(table: Table, rows: np.ndarray, others: np.ndarray, but_for: Sequence[str] = ()) -> np.ndarray:
    """Whether two lists of rows agree in the named columns."""
    are_equal = np.ones(len(rows), bool)
    for name in set(table.named) - set(but_for):
        numbers = table.numbers(name, False)
        texts = [tidy(table.column(name).iloc[each]).to_numpy(object) for each in (rows, others)]
        are_equal &= (numbers[rows] == numbers[others]) | (texts[0] == texts[1])
    return are_equal


def steady_seconds(table: Table, stamps: Timestamps) -> np.ndarray:
    """What a clock would have shown that neither wraps, nor is set back in autumn, nor drops fractions of a second."""
    seconds = unwrapped(stamps)
    if stamps.kind == "local":
        seconds = without_fall_backs(seconds, fall_backs(table, seconds))
    return unrounded(seconds, table)


def unwrapped(stamps: Timestamps) -> np.ndarray:
    """The seconds of a clock or a counter that does not start again when it is full."""
    seconds = stamps.seconds
    steps = np.diff(seconds)
    falls = np.flatnonzero(steps < 0)
    period = sampling_period(steps)
    if stamps.is_dated or stamps.kind == "yearless" or period is None or not len(falls) or is_shuffled(seconds):
        return seconds
    if stamps.kind in ("clock", "minutes"):
        ends = [HOUR] if stamps.kind == "minutes" else [DAY / 2, DAY]
    else:
        is_stopwatch = (np.abs(seconds[falls + 1] - seconds[0]) < period / 2).all()
        ends = _COUNTER_ENDS if is_stopwatch else _COUNTER_ENDS + _ROUND_ENDS
        ends = [end for end in ends if end > 4 * period]
    # One fall must continue the sampling exactly. The others may come with a gap.
    ends = [end for end in ends if np.nanmax(seconds) - np.nanmin(seconds) < end]
    fitting = [end for end in ends if (np.abs(steps[falls] + end - period) <= period / 2).any()]
    if fitting or (stamps.kind == "clock" and ends):
        end = fitting[0] if fitting else DAY
        return seconds + end * np.append(0, np.cumsum(steps < -end / 2))
    return seconds


def is_repeated_hour(start: float) -> bool:
    """Whether clocks somewhere in the world show this hour twice."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=start + HOUR / 2)
    if moment.hour not in (23, 0, 1, 2, 3):
        return False
    zones = map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    return any(moment.replace(tzinfo=zone).timestamp() < moment.replace(tzinfo=zone, fold=1).timestamp() for zone in zones)


def fall_backs(table: Table, seconds: np.ndarray) -> dict[float, int]:
    """For each hour that repeats when daylight saving ends, the row in which it starts again."""
    steps = np.diff(seconds)
    hours = seconds // HOUR * HOUR
    rows = np.flatnonzero((steps <= 0) & (np.diff(hours) == 0) & (steps + HOUR <= GAP * np.nanmax(steps, initial=0))) + 1
    # Time falls just once in such an hour, unless the rows were sorted by it.
    starts, counts = np.unique(hours[1:][steps <= 0], return_counts=True)
    found = {}
    for row in rows[np.isin(hours[rows], starts[counts == 1])].tolist() if not is_shuffled(seconds) else ():
        places = np.flatnonzero(hours == hours[row])
        before, after = places[places < row], places[places >= row]
        _, firsts, repeats = np.intersect1d(seconds[before], seconds[after], return_indices=True)
        is_copy = len(firsts) > 0 and rows_agree(table, before[firsts], after[repeats]).all()
        if not is_copy and is_repeated_hour(hours[row]):
            found[float(hours[row])] = row
    return found


def without_fall_backs(seconds: np.ndarray, second_starts: dict[float, int]) -> np.ndarray:
    """Add an hour to every time from each second start on."""
    steady = seconds.copy()
    for hour, row in second_starts.items():
        steady[(seconds >= hour + HOUR) | ((seconds >= hour) & (np.arange(len(seconds)) >= row))] += HOUR
    return steady


def mixed_hours(seconds: np.ndarray) -> np.ndarray:
    """Which rows lie in a repeated hour whose two passes were shuffled together, as sorting by local time does."""
    hours, places, counts = np.unique(seconds // HOUR, return_inverse=True, return_counts=True)
    padded = np.pad(counts, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    is_crowded = (counts >= 1.7 * np.maximum(neighbours, np.median(counts))) & (neighbours > 0)
    return np.isin(places, [place for place in np.flatnonzero(is_crowded) if is_repeated_hour(hours[place] * HOUR)])


def unrounded(seconds: np.ndarray, table: Table | None = None) -> np.ndarray:
    """
    Even out the steps of a logger that is a little slower or faster than its stamps' resolution.

    A row every 1.05 s, stamped in whole seconds, skips each twentieth second. Lost samples are not that regular.
    Seconds that come twice are evened out only if ``table`` shows that their rows differ.
    """
    steps = np.diff(seconds)
    tick = sampling_period(steps)
    if tick not in (0.001, 0.01, 0.1, 1, 60) or np.isnan(steps).any():
        return seconds
    ticks = steps / tick
    whole = ticks.round()
    for odd in (2,) if table is None else (2, 0):
        rows = np.flatnonzero(whole == odd)
        if len(rows) < 3 or np.abs(ticks - whole).max() > 0.01 or (odd == 0 and 3 * len(rows) > len(steps)):
            continue
        spacings = np.diff(rows)
        usual = np.median(spacings)
        is_regular = (np.abs(spacings - usual) <= max(1, 0.3 * usual)).mean() >= 0.9 and (len(rows) + 1) * 1.5 * usual > len(
            steps
        )
        if is_regular and (table is None or odd == 2 or not rows_agree(table, rows, rows + 1).all()):
            is_step = np.isin(whole, (1, odd))
            return seconds[0] + np.append(0, np.cumsum(np.where(is_step, steps[is_step].mean(), steps)))
    return seconds
