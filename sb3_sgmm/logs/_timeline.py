"""Put a table's rows in order of time and find the gaps, or warn that nobody asked for that."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._cells import pd, tidy
from sb3_sgmm.logs._table import Notes, Table, loosely, quoted
from sb3_sgmm.logs._timestamps import DAY, Timestamps, read_timestamps

#: A step of so many sampling periods is a gap, unless a short one beside it makes up for it.
_GAP = 1.5
HOUR = 3600.0
_TIME_NAME = (
    r"_?(?:(?:unix|epoch|utc|local|elapsed|sample|log|sim)[ _]?)?(?:time|time[ _]?stamp|date[ _/]?time|date|ts|epoch[ _]m?s"
    r"|elapsed|zeit|zeitstempel|datum|seconds|millis)(?:[ _]?[(\[].*|[ _/]+(?:[mun]?s|sec|min|h|utc))?"
)
_N_SAMPLED = 200


class Timeline(NamedTuple):
    """
    :param table: The rows in order
    :param runs: For each row, a number that changes with the episode's label, or where the clock starts again
    :param precedes_gap: Which rows are not followed by the next sample
    :param step_seconds: The sampling period, if its unit is known
    """

    table: Table
    runs: np.ndarray
    precedes_gap: np.ndarray
    step_seconds: float | None = None


def in_order(table: Table, names: Sequence[str], runs: np.ndarray | None, splits: bool, notes: Notes) -> Timeline:
    """Sort each of the ``runs`` by the time in the columns ``names``, and drop the rows that repeat."""
    stamps = _checked_timestamps(table, names, splits, notes)
    rows = np.flatnonzero(~np.isnan(stamps.seconds))
    if np.sign(np.diff(stamps.seconds[rows])).sum() < 0:
        rows = rows[::-1]
    table = table.take(rows)
    seconds = steady_seconds(table, stamps._replace(seconds=stamps.seconds[rows]))
    runs = _restarts(table, seconds, stamps.kind, notes) if runs is None else runs[rows]
    runs = _by_start(runs, seconds)
    order = np.lexsort((seconds, runs))
    is_kept = _without_repeats(table.take(order), seconds[order], runs[order], names, splits, notes)
    order = order[is_kept]
    table = table.take(order)
    if (np.diff(table.positions) < 0).any():
        notes.add_change(f"The rows were put in order of {quoted(names)}.")
    return _with_gaps(table, seconds[order], runs[order], stamps.kind, notes)


def _with_gaps(table: Table, seconds: np.ndarray, runs: np.ndarray, kind: str, notes: Notes) -> Timeline:
    steps = np.where(np.diff(runs) == 0, np.diff(seconds), np.nan)
    period = sampling_period(steps)
    if period is None:
        return Timeline(table, runs, np.zeros(len(table), bool))
    is_gap, is_early = uneven_steps(steps, period)
    spacing = f"Rows are {_duration(period, kind)} apart"
    if is_gap.any():
        longest = _duration(steps[is_gap].max(), kind)
        gaps = counted(is_gap.sum(), "gap")
        notes.add_change(
            f"{spacing}. An episode ends as a time-out at {gaps} of up to {longest}, the first after {table.first_of(is_gap)}."
        )
    else:
        notes.add(f"{spacing}.")
    if is_early.any():
        warn(
            f"{spacing} as a rule, but {is_early.sum():,} come much sooner, the first after {table.first_of(is_early)}. "
            "Each counts as a whole step: resample the table if it was logged on change."
        )
    return Timeline(table, runs, np.append(is_gap, False), None if kind == "count" else period)


def _checked_timestamps(table: Table, names: Sequence[str], splits: bool, notes: Notes) -> Timestamps:
    for name in names:
        table.numbers(name, table.is_ambiguous(name))
    stamps = read_timestamps(table, names)
    is_bad = np.isnan(stamps.seconds)
    if is_bad.any() and (not splits or 2 * is_bad.sum() > len(table)):
        fault = "which is no time. Write it as 2026-03-04 10:00:00, or as a number."
        for name in names:
            table.refuse(np.isnan(read_timestamps(table, [name]).seconds), name, fault)
    if is_bad.any():
        notes.add_change(f"Left out for want of a time: {counted(is_bad.sum(), 'row')}, the first {table.first_of(is_bad)}.")
    if stamps.remark:
        notes.add(stamps.remark)
    return stamps


def _restarts(table: Table, seconds: np.ndarray, kind: str, notes: Notes) -> np.ndarray:
    """Number the runs of a stopwatch that is started again for each."""
    steps = np.diff(seconds)
    falls = np.flatnonzero(steps < 0) + 1
    period = sampling_period(steps)
    starts = np.zeros(len(seconds), int)
    if kind in ("local", "utc") or period is None or not len(falls) or (seconds[falls] > seconds[0] + period / 2).any():
        return starts
    # Two exports in the wrong order also fall to the earliest time, but do not both hold it.
    if (seconds[falls] < seconds[0] - period / 2).any() or _is_copy(table, falls):
        return starts
    starts[falls] = 1
    notes.add(f"The clock starts again {counted(len(falls), 'time')}, and a new episode with it.")
    return np.cumsum(starts)


def _is_copy(table: Table, starts: np.ndarray) -> bool:
    """Whether the rows from each of ``starts`` on only repeat the first ones."""
    lengths = np.diff(starts, prepend=0, append=len(table))
    length = lengths[:2].min()
    return bool(rows_agree(table, np.arange(length), starts[0] + np.arange(length)).all()) and len(starts) == 1


def _by_start(runs: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Number the runs in order of time if they share a clock, and else as they come."""
    runs = pd.factorize(runs)[0]
    spans = pd.Series(seconds).groupby(runs).agg(["min", "max"]).sort_values("min")
    if (spans["min"].to_numpy()[1:] < spans["max"].to_numpy()[:-1]).any():
        return runs
    return np.argsort(spans.index.to_numpy())[runs]


def _without_repeats(
    table: Table, seconds: np.ndarray, runs: np.ndarray, names: Sequence[str], splits: bool, notes: Notes
) -> np.ndarray:
    """Which of the sorted rows to keep: the first of equal ones, and none of those that differ at one time."""
    is_repeat = np.append(False, (np.diff(seconds) == 0) & (np.diff(runs) == 0))
    repeats = np.flatnonzero(is_repeat)
    differing = repeats[~rows_agree(table, repeats - 1, repeats, but_for=names)]
    moments = np.cumsum(~is_repeat)
    is_disputed = np.isin(moments, moments[differing])
    is_common = 4 * is_disputed.sum() > len(table)
    if len(differing) and (is_common or not splits):
        row = differing[0]
        fix = "Remove one, or pass missing='split' to leave out both."
        if is_common:
            fix = "If they are of different runs, pass episode=. If the times are too coarse, pass time=False."
        raise ValueError(
            f"{table.row_name(row)} has the time of row {table.cells.index[row - 1]}, but other values. "
            f"{is_disputed.sum():,} rows share a time in that way. {fix}"
        )
    if len(differing):
        notes.add_change(
            f"Left out as they differ at one time: {is_disputed.sum():,} rows, the first {table.first_of(is_disputed)}."
        )
    is_copy = is_repeat & ~is_disputed
    if is_copy.any():
        notes.add_change(f"Dropped as exact repeats: {counted(is_copy.sum(), 'row')}, the first {table.first_of(is_copy)}.")
    return ~is_repeat & ~is_disputed


def _duration(length: float, kind: str) -> str:
    if kind == "count":
        return f"{length:.4g}"
    units = [(unit, size) for unit, size in (("days", DAY), ("h", HOUR), ("min", 60)) if length >= 2 * size]
    unit, size = units[0] if units else ("s", 1)
    return f"{length / size:.3g} {unit}"


def steady_seconds(table: Table, stamps: Timestamps) -> np.ndarray:
    """The seconds of a clock that is not set back, at midnight or when daylight saving ends."""
    seconds = stamps.seconds.copy()
    steps = np.diff(seconds)
    if stamps.kind == "clock":
        is_midnight = (steps < -DAY / 2) & (seconds[:-1] < DAY)
        return seconds + DAY * np.append(0, np.cumsum(is_midnight))
    period = sampling_period(steps)
    if stamps.kind != "local" or period is None or period > HOUR or 10 * (steps < 0).sum() > len(steps) + 10:
        return seconds
    for row in np.flatnonzero((steps <= 0) & (steps > -HOUR - period / 2)) + 1:
        moment = pd.Timestamp(stamps.seconds[row], unit="s")
        hour = stamps.seconds[row] // HOUR * HOUR
        # Clocks go back on a Sunday night in autumn, which south of the equator is in March or April.
        is_the_night = moment.month in (3, 4, 10, 11) and moment.day_of_week == 6 and moment.hour in (1, 2, 3)
        is_whole_hour = abs(steps[row - 1] + HOUR - period) <= period / 2 and stamps.seconds[row] - hour < _GAP * period
        if is_the_night and is_whole_hour and not _repeats_earlier_row(table, stamps.seconds, int(row)):
            is_second_time = (stamps.seconds >= hour) & (np.arange(len(seconds)) >= row)
            seconds[is_second_time | (stamps.seconds >= hour + HOUR)] += HOUR
    return seconds


def _repeats_earlier_row(table: Table, seconds: np.ndarray, row: int) -> bool:
    earlier = np.flatnonzero(seconds[:row] == seconds[row])
    return bool(rows_agree(table, earlier, np.full(len(earlier), row)).any())


def rows_agree(table: Table, rows: np.ndarray, others: np.ndarray, but_for: Sequence[str] = ()) -> np.ndarray:
    """Whether two lists of rows agree in the named columns."""
    are_equal = np.ones(len(rows), bool)
    for name in set(table.named) - set(but_for):
        numbers = table.numbers(name, False)
        texts = [tidy(table.column(name).iloc[each]).to_numpy(object) for each in (rows, others)]
        are_equal &= (numbers[rows] == numbers[others]) | (texts[0] == texts[1])
    return are_equal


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
    return (periods > _GAP) & (with_neighbour > _GAP + 1), (periods < 0.55) & (with_neighbour < 1.25)


def check_order(table: Table, is_last: np.ndarray) -> float | None:
    """Look within each episode. Return the sampling period in seconds, if the table shows it."""
    clocks = _clocks(table)
    if not clocks:
        return None
    names = list(clocks)
    stamps = clocks[names[0]] if len(names) == 1 else read_timestamps(table, names)
    steps = np.where(is_last[:-1], np.nan, np.diff(steady_seconds(table, stamps)))
    period = sampling_period(np.abs(steps))
    if period is None:
        return None
    findings = {"falls": steps < 0}
    # Dates alone cannot tell the rows of one day apart.
    is_date = period % DAY == 0 and 2 * (steps == 0).sum() > len(steps)
    if not is_date:
        is_gap, is_early = uneven_steps(steps, period)
        findings |= {"repeats": steps == 0, "jumps": is_gap, "moves too little": is_early & (steps > 0)}
    # A step is named after the row that it leads to.
    findings = {verb: np.append(False, found) for verb, found in findings.items()}
    findings["is missing"] = np.isnan(stamps.seconds)
    said = [
        f"{verb} in {counted(rows.sum(), 'row')} (first in {table.first_of(rows)})"
        for verb, rows in findings.items()
        if rows.any()
    ]
    if said:
        argument = names[0] if len(names) == 1 else names
        warn(
            f"In {table.place}, the time in {quoted(names)} {' and '.join(said)}. Each row is still taken to follow the one "
            f"above by one step. Pass time={argument!r} to sort them, drop repeats and end episodes at gaps, or time=False."
        )
    return None if is_date or stamps.kind == "count" else period


def _clocks(table: Table) -> dict[str, Timestamps]:
    """The column that tells the time most finely, with its dates if those stand apart."""
    head = table.take(np.arange(min(len(table), _N_SAMPLED)))
    found = {name: read_timestamps(table, [name]) for name in table.names() if _may_be_time(head, name)}
    found = {name: stamps for name, stamps in found.items() if _is_clock(stamps)}
    if not found:
        return {}
    dates = [name for name, stamps in found.items() if stamps.kind == "local" and not np.nansum(stamps.seconds % DAY)]
    # Dates count only if there is nothing finer.
    finest = max(found, key=lambda name: (name not in dates, len(np.unique(found[name].seconds))))
    names = [dates[0], finest] if dates and found[finest].kind == "clock" else [finest]
    return {name: found[name] for name in names}


def _may_be_time(head: Table, name: str) -> bool:
    """Whether a column has no role, and the name or the cells of a clock."""
    if head.index_of(name) in map(head.index_of, head.named):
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
    return bool(stamps.kind in ("local", "utc") or is_time_of_day or runs_one_way or is_even)
