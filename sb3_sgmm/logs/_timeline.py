"""``time=``: put a table's rows in order, drop those that repeat, and find the gaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_sgmm.logs._cells import pd
from sb3_sgmm.logs._notes import Notes, counted, quoted, warn
from sb3_sgmm.logs._sampling import HOUR, rows_agree, sampling_period, steady_seconds, uneven_steps
from sb3_sgmm.logs._table import Table
from sb3_sgmm.logs._timestamps import DAY, Timestamps, read_timestamps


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
