"""Put a table's rows in order of time and find the gaps, or warn that nobody asked for that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._cells import matches, pd, tidy
from sb3_sgmm.logs._clocks import (
    duration,
    find_clock,
    is_shuffled,
    mixed_hours,
    rows_agree,
    sampling_period,
    steady_seconds,
    uneven_steps,
)
from sb3_sgmm.logs._table import Notes, Table, quoted
from sb3_sgmm.logs._timestamps import DAY, HOUR, Timestamps, read_timestamps

_KEEP_ORDER = (
    "Correct the times, pass episode= if the rows are of different runs, or pass time=False to keep them as they are."
)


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
    stamps = checked_timestamps(table, names, splits, notes)
    rows = oldest_first(stamps.seconds)
    table = table.take(rows)
    seconds = steady_seconds(table, stamps.take(rows))
    runs = _restarts(table, seconds, stamps, notes) if runs is None else runs[rows]
    runs = _by_start(runs, seconds)
    # After a reset of the clock, rows keep their order and no step leads across.
    resets = _resets(table, seconds, runs, stamps)
    pieces = runs * len(table) + resets
    order = np.lexsort((seconds, pieces))
    is_mixed = refuse_mixed_hours(table, stamps.take(rows), seconds, runs, splits, notes)
    order = order[~is_mixed[order]]
    refuse_guessed_order(table, seconds, pieces, order, stamps.kind)
    order = order[without_repeats(table.take(order), seconds[order], pieces[order], names, splits, notes)]
    table = table.take(order)
    if (np.diff(table.positions) < 0).any():
        notes.add_change(f"The rows were put in order of {quoted(names)}.")
    timeline = with_gaps(table, seconds[order], pieces[order], stamps.kind, notes)
    is_reset = np.append((np.diff(pieces[order]) != 0) & (np.diff(runs[order]) == 0), False)
    if is_reset.any():
        notes.add_change(
            f"The clock was reset {counted(is_reset.sum(), 'time')}, first after {table.first_of(is_reset)}. "
            "An episode ends as a time-out there."
        )
    return timeline._replace(runs=runs[order], precedes_gap=timeline.precedes_gap | is_reset)


def oldest_first(seconds: np.ndarray) -> np.ndarray:
    """The rows that have a time, backwards if the table starts with the newest."""
    rows = np.flatnonzero(~np.isnan(seconds))
    return rows[::-1] if np.sign(np.diff(seconds[rows])).sum() < 0 else rows


def with_gaps(table: Table, seconds: np.ndarray, runs: np.ndarray, kind: str, notes: Notes) -> Timeline:
    steps = np.where(np.diff(runs) == 0, np.diff(seconds), np.nan)
    period = sampling_period(steps)
    if period is None:
        return Timeline(table, runs, np.zeros(len(table), bool))
    is_gap, is_early = uneven_steps(steps, period)
    spacing = f"Rows are {duration(period, kind)} apart"
    if is_gap.any():
        longest = duration(steps[is_gap].max(), kind)
        gaps = counted(is_gap.sum(), "gap")
        notes.add_change(
            f"{spacing}. An episode ends as a time-out at {gaps} of up to {longest}, the first after {table.first_of(is_gap)}."
        )
    else:
        notes.add(f"{spacing}.")
    if is_early.any():
        warn(
            f"{spacing} as a rule, but {is_early.sum():,} come much sooner, the first after {table.first_of(is_early)}. "
            "Each counts as a whole step: pass period= if the table was stored on change."
        )
    return Timeline(table, runs, np.append(is_gap, False), None if kind == "count" else period)


def checked_timestamps(table: Table, names: Sequence[str], splits: bool, notes: Notes) -> Timestamps:
    """Refuse a cell that is no time. With ``splits`` it is NaN, unless it looks like a spelling that is not understood."""
    for name in names:
        table.numbers(name, table.is_ambiguous(name))
    stamps = read_timestamps(table, names)
    is_bad = np.isnan(stamps.seconds)
    for name in names if is_bad.any() else ():
        is_unread = np.isnan(read_timestamps(table, [name]).seconds)
        is_misspelt = is_unread & matches(tidy(table.column(name)), ".*[0-9].*[^0-9].*[0-9].*")
        fault = "which is no time. Write it as 2026-03-04 10:00:00, or as a number."
        if not splits or 2 * is_bad.sum() > len(table):
            table.refuse(is_unread, name, fault)
        if is_misspelt.sum() > max(2, len(table) / 100) or (is_misspelt[1:] & is_misspelt[:-1]).sum() > 1:
            table.refuse(is_misspelt, name, fault)
    if is_bad.any():
        notes.add_change(f"Left out for want of a time: {counted(is_bad.sum(), 'row')}, the first {table.first_of(is_bad)}.")
    if stamps.remark:
        notes.add(stamps.remark)
    return stamps


def _restarts(table: Table, seconds: np.ndarray, stamps: Timestamps, notes: Notes) -> np.ndarray:
    """Number the runs of a stopwatch that is started again for each."""
    steps = np.diff(seconds)
    falls = np.flatnonzero(steps < 0) + 1
    period = sampling_period(steps)
    starts = np.zeros(len(seconds), int)
    if stamps.is_dated or period is None or not len(falls) or (seconds[falls] > seconds[0] + period / 2).any():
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


def _resets(table: Table, seconds: np.ndarray, runs: np.ndarray, stamps: Timestamps) -> np.ndarray:
    """For each row, how often the clock has fallen back to its origin before, as it does when a logger reboots."""
    steps = np.where(np.diff(runs) == 0, np.diff(seconds), np.nan)
    period = sampling_period(steps)
    is_reset = np.zeros(len(seconds), int)
    if period is None or is_shuffled(np.nancumsum(steps)):
        return is_reset
    bounds = np.flatnonzero(np.concatenate([[True], ~(steps >= 0), [True]]))
    for start, row, end in zip(bounds, bounds[1:], bounds[2:], strict=False):
        if runs[row] != runs[row - 1]:
            continue
        before, after = seconds[start:row], seconds[row:end]
        if stamps.is_dated:
            # A real-time clock that has lost its battery starts on some first of January, years ago.
            is_reset[row] = before[-1] - after[0] > 366 * DAY and pd.Timestamp(after[0], unit="s").day_of_year == 1
        elif stamps.kind != "yearless":
            # Two exports that overlap have rows in common.
            _, firsts, repeats = np.intersect1d(before, after, return_indices=True)
            is_copy = len(firsts) > 0 and rows_agree(table, start + firsts, row + repeats).all()
            is_near_start = after[0] < before[0] + max(np.ptp(before) / 10, period / 2)
            is_reset[row] = is_near_start and not is_copy and min(len(before), len(after)) > 2
    return np.cumsum(is_reset)


def refuse_mixed_hours(
    table: Table, stamps: Timestamps, steady: np.ndarray, groups: np.ndarray, splits: bool, notes: Notes
) -> np.ndarray:
    """Refuse the rows of a repeated hour whose two passes cannot be told apart, or with ``splits`` return them."""
    is_mixed = np.zeros(len(table), bool)
    if stamps.kind != "local":
        return is_mixed
    keys = pd.DataFrame({"time": stamps.seconds, "group": groups})
    is_mixed = mixed_hours(stamps.seconds)
    if is_mixed.any():
        # The passes are told apart if one was moved on by an hour, and there is only one if the rest are copies.
        cells = pd.DataFrame({index: tidy(table.column(name)).to_numpy() for index, name in enumerate(table.named)})
        is_new = ~pd.concat([keys, cells], axis=1).duplicated().to_numpy()
        is_mixed &= np.isin(stamps.seconds, stamps.seconds[is_new][mixed_hours(stamps.seconds[is_new])])
        hours = pd.Series(steady - stamps.seconds).groupby(stamps.seconds // HOUR)
        is_mixed &= (hours.transform("max") - hours.transform("min") < HOUR / 2).to_numpy()
    if is_mixed.any():
        fault = "the hour that repeats when daylight saving ends, and nothing shows to which pass each belongs"
        if not splits:
            raise ValueError(
                f"{table.row_name(int(is_mixed.argmax()))} and {is_mixed.sum() - 1:,} more have a time in {fault}. "
                "Export the times in UTC or with their offset, or pass missing='split' to leave out that hour."
            )
        notes.add_change(f"Left out: {is_mixed.sum():,} rows from {table.first_of(is_mixed)} on. They lie in {fault}.")
    return is_mixed


def refuse_guessed_order(table: Table, seconds: np.ndarray, groups: np.ndarray, order: np.ndarray, kind: str) -> None:
    """Refuse to sort the rows into this ``order`` if a fall in time is more likely the clock's fault than the rows'."""
    steps = np.where(np.diff(groups) == 0, np.diff(seconds), np.nan)
    period = sampling_period(steps)
    falls = np.flatnonzero(steps < 0)
    if period is None or not len(falls) or is_shuffled(np.nancumsum(steps)):
        return
    stretches = np.append(0, np.cumsum(steps < 0))
    moves = np.where(np.diff(groups[order]) == 0, np.diff(seconds[order]), np.nan)
    is_seam = np.diff(stretches[order]) != 0
    # Two stretches that cover the same time would be dealt into each other like cards.
    crowded = np.flatnonzero(is_seam & (moves < 0.75 * period))
    crowded = crowded[(moves[crowded] > 0) | ~rows_agree(table, order[crowded], order[crowded + 1])]
    usual_share = np.mean(steps[steps > 0] < 0.75 * period)
    if len(crowded) > max(3, 1.5 * usual_share * is_seam.sum()):
        row = falls[stretches[order[crowded[0] : crowded[0] + 2]].max() - 1]
        cause = "into the time of other rows. The clock may have been set back, have wrapped, or lack AM and PM"
    else:
        # Where the time of day runs on and sorting would open a gap, it is the date that is wrong.
        suspects = [row for row in falls.tolist() if _continues(seconds[row], seconds[row + 1], period, kind)]
        if not suspects or not (is_seam & (moves > 1.5 * period)).any():
            return
        row = suspects[0]
        cause = "but runs on otherwise. It may lack AM and PM, keep yesterday's date, or have day and month swapped"
    raise ValueError(f"{table.row_name(row + 1)} goes back in time by {duration(-steps[row], kind)}, {cause}. {_KEEP_ORDER}")


def _continues(before: float, after: float, period: float, kind: str) -> bool:
    """Whether a time would follow another if it were half a day or a day later, or if day and month were swapped in either."""
    if kind not in ("local", "utc", "yearless"):
        return False
    steps = [after - before + DAY / 2, after - before + DAY]
    steps += [second - first for first in (before, _swapped(before)) for second in (after, _swapped(after))]
    return any(abs(step - period) <= period / 2 for step in steps)


def _swapped(seconds: float) -> float:
    moment = pd.Timestamp(seconds, unit="s")
    return moment.replace(day=moment.month, month=moment.day).timestamp() if moment.day <= 12 else seconds


def without_repeats(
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


def check_order(table: Table, is_last: np.ndarray) -> float | None:
    """Without ``time=``: warn if rows are not one sample apart. Return the period in seconds, if the table shows it."""
    names = find_clock(table)
    if not names:
        return None
    stamps = read_timestamps(table, names)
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
