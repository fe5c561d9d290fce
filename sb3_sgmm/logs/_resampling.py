"""Make evenly spaced rows of tags that have their own times, by holding each value until the next."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from sb3_sgmm.common._wording import counted
from sb3_sgmm.logs._cells import pd
from sb3_sgmm.logs._clocks import duration, sampling_period, uneven_steps, unrounded
from sb3_sgmm.logs._data import MAX_ROWS, check_size
from sb3_sgmm.logs._table import Notes, Table, loosely
from sb3_sgmm.logs._timeline import Timeline, with_gaps
from sb3_sgmm.logs._timestamps import DAY, HOUR, Timestamps
from sb3_sgmm.model._names import printable

#: The periods to choose from where the samples suggest none.
_ROUND_PERIODS = [*(digit * 10.0**power for power in range(-6, 1) for digit in (1, 2, 5)), 10, 15, 30, 60, 120, 300, 600]
_ROUND_PERIODS += [900, 1800, HOUR, 6 * HOUR, DAY]
_MAX_CELLS = 2**27


@dataclasses.dataclass(frozen=True)
class Tag:
    """
    One signal, with an entry for each sample in every array.

    :param kind: That of its ``Timestamps``
    :param seconds: A steady clock, which rises within each run
    :param shifts: What the table's own clock showed, less ``seconds``
    :param values: The cells, as a pandas Series
    :param is_bad: Which samples have a bad quality
    :param runs: The number of each sample's episode if each has its own clock, and else 0
    :param rows: The samples' places in the table
    :param unknown: Spans of time in which the value is not known
    """

    name: str
    kind: str
    seconds: np.ndarray
    shifts: np.ndarray
    values: Any
    is_bad: np.ndarray
    runs: np.ndarray
    rows: np.ndarray
    unknown: Sequence[tuple[float, float]] = ()

    def of_run(self, run: int) -> "Tag":
        part = slice(*np.searchsorted(self.runs, [run, run + 1]))
        arrays = {name: getattr(self, name)[part] for name in ("seconds", "shifts", "is_bad", "runs", "rows")}
        return dataclasses.replace(self, values=self.values.iloc[part], **arrays)

    @functools.cached_property
    def steps(self) -> np.ndarray:
        return np.diff(unrounded(self.seconds))


def period_in_seconds(given: Any) -> float | None:
    """``period=`` as a number. It may also be a ``timedelta``, or a text such as "10s"."""
    if given is None:
        return None
    try:
        is_duration = isinstance(given, timedelta | np.timedelta64) or (isinstance(given, str) and given[-1:].isalpha())
        seconds = pd.Timedelta(given).total_seconds() if is_duration else float(given)
    except (TypeError, ValueError):
        seconds = np.nan
    if isinstance(given, bool) or not 0 < seconds < np.inf:
        raise ValueError(f"period must be a positive number of seconds, or a text such as '5min', but is {given!r}.")
    return seconds


def resampled(
    source: Table, tags: Sequence[Tag], needed: Sequence[str], time_name: str, period: float | None, notes: Notes
) -> Timeline:
    """
    A table with a column for each tag, and a row for each period in which all ``needed`` tags have a good value.

    :param needed: The observed tags first, then the actions and the reward
    :param period: None takes that of the needed tag with the most samples
    """
    places = {loosely(tag.name): place for place, tag in enumerate(tags)} | {tag.name: place for place, tag in enumerate(tags)}
    indices = [places.get(name, places.get(loosely(name), -1)) for name in needed]
    for name, index in zip(needed, indices, strict=True):
        if index < 0 or not len(tags[index].seconds):
            raise ValueError(f"'{printable(name)}' has no value with a time in {source.place}.")
    tally: Counter[tuple[str, str]] = Counter()
    runs = [
        _sample([tag.of_run(run) for tag in tags], indices, period, tally, notes) for run in np.unique(tags[indices[0]].runs)
    ]
    seconds, shifts = (np.concatenate([run[place] for run in runs]) for place in (0, 1))
    cells = pd.concat([run[2] for run in runs], ignore_index=True)
    _report(tally, period is None, notes)
    if len(cells) < 2:
        raise ValueError(
            f"In {source.place}, fewer than two times have a value of each of {list(needed)}. {' '.join(notes.changes)}"
        )

    kind = tags[indices[0]].kind
    stamps = Timestamps(seconds + shifts, kind)
    times = stamps.as_written() if stamps.is_dated else pd.Series(stamps.seconds)
    cells.insert(0, -1, times)
    labels = times.dt.round("ms").astype(str) if stamps.is_dated else "at " + times.round(6).astype(str)
    table = source.with_cells(cells.set_axis(labels), [time_name, *(tag.name for tag in tags)])
    return with_gaps(table, seconds, np.repeat(np.arange(len(runs)), [len(run[0]) for run in runs]), kind, notes)


def _sample(
    tags: Sequence[Tag], needed: Sequence[int], period: float | None, tally: Counter[tuple[str, str]], notes: Notes
) -> tuple[np.ndarray, np.ndarray, Any]:
    """One run's times, their shifts, and its cells. What became of each needed tag is counted in ``tally``."""
    signals = [tags[index] for index in needed]
    leader = max(signals, key=lambda tag: len(tag.seconds))
    if min(len(tag.seconds) for tag in signals) == 0:
        tally["missing", min(signals, key=lambda tag: len(tag.seconds)).name] += len(leader.seconds)
        return np.zeros(0), np.zeros(0), pd.DataFrame(columns=range(len(tags)))
    scan = _scan_period(leader)
    are_together = period is None and all(np.array_equal(tag.seconds, leader.seconds) for tag in signals)
    if period is None and scan is None and not are_together:
        period = max((each for each in _ROUND_PERIODS if each <= np.median(leader.steps)), default=_ROUND_PERIODS[0])
        notes.add_change(
            f"The samples come at no fixed period, so rows are {duration(period, leader.kind)} apart. Set it with period=."
        )
    outages = _outages(signals)
    scans = leader.seconds if are_together else None if scan is None else _scans(leader, signals, scan, outages)
    if scans is not None and (period is None or abs(period / (scan or np.inf) - 1) < 0.02):
        times = scans
    else:
        assert period is not None
        times = _grid(signals, period, scans)
    step = period or scan or 0.0
    times = times[~_within(times, outages + np.array([step, -step]) / 2)]
    check_size("the resampled table", n_rows=len(times) * max(1, round(len(tags) * MAX_ROWS / _MAX_CELLS)))

    is_on_change = any(len(tag.seconds) < 0.8 * len(leader.seconds) and not _repeats_values(tag) for tag in signals)
    is_kept = np.ones(len(times), bool)
    columns = {}
    for index, tag in enumerate(tags):
        moments = _snapped(tag.seconds, scans, scan)
        picks = np.searchsorted(moments, times + 1e-3 * step, side="right") - 1
        picks[_within(times, np.reshape(tag.unknown, (-1, 2)) - step / 2)] = -1
        if index in needed and not are_together and _is_polled(tag, scan, is_on_change):
            picks[_is_overdue(tag, times - moments[picks], picks, step)] = -1
        is_bad = np.append(tag.is_bad, False)[picks]
        if index in needed:
            is_kept &= (picks >= 0) & ~is_bad
            tally["missing", tag.name] += int((picks < 0).sum())
            tally["bad", tag.name] += int(is_bad.sum())
            tally["held", tag.name] += int(((np.diff(picks) == 0) & (picks[1:] >= 0)).sum())
        values = tag.values.reset_index(drop=True).reindex(picks).reset_index(drop=True)
        columns[index] = values.astype(object).mask(is_bad, "Bad") if is_bad.any() and index not in needed else values
    shifts = leader.shifts[(np.searchsorted(leader.seconds, times + step / 2) - 1).clip(0)]
    return unrounded(times)[is_kept], shifts[is_kept] + (times - unrounded(times))[is_kept], pd.DataFrame(columns)[is_kept]


def _scan_period(tag: Tag) -> float | None:
    """How often the tag was looked at: the period of which nearly all its steps are a multiple. None if there is none."""
    steps = tag.steps
    if not len(steps):
        return 1.0
    for period in (sampling_period(steps[steps <= 1.5 * np.quantile(steps, 0.1)]), sampling_period(steps)):
        multiples = steps[steps < 10 * period] / period if period else np.zeros(1)
        if (np.abs(multiples - multiples.round().clip(1)) < 0.3).mean() >= 0.9:
            return period
    return None


def _outages(tags: Sequence[Tag]) -> np.ndarray:
    """(n, 2) the starts and ends of the few silences of all tags that are five times as long as any other."""
    seconds = np.unique(np.concatenate([tag.seconds for tag in tags]))
    silences = np.diff(seconds)
    longest = np.argsort(-silences)[: min(len(silences) // 20, 50) + 1]
    breaks = np.flatnonzero(silences[longest[:-1]] > 5 * silences[longest[1:]])
    rows = np.sort(longest[: breaks[-1] + 1]) if len(breaks) else np.zeros(0, int)
    return np.column_stack([seconds[rows], seconds[rows + 1]])


def _within(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return np.any([np.zeros(len(times), bool), *((start < times) & (times < end) for start, end in spans)], axis=0)


def _scans(leader: Tag, tags: Sequence[Tag], scan: float, outages: np.ndarray) -> np.ndarray:
    """The leader's own times, so that a logger's drift does not matter, and evenly spaced ones wherever it is silent."""
    n_before = np.floor((leader.seconds[0] - min(tag.seconds[0] for tag in tags)) / scan + 0.4)
    n_after = np.floor((max(tag.seconds[-1] for tag in tags) - leader.seconds[-1]) / scan + 0.4)
    counts = np.concatenate([[n_before], (leader.steps / scan).round().clip(1), [n_after]])
    # A sample that is merely late is followed by one that seems early.
    counts[1:-1][~uneven_steps(leader.steps, scan)[0]] = 1
    known = np.concatenate([leader.seconds[:1] - n_before * scan, leader.seconds, leader.seconds[-1:] + n_after * scan])
    for start, end in outages:
        counts[(np.abs(known[:-1] - start) < scan) & (np.abs(known[1:] - end) < scan)] = 1
    check_size(f"a row every {duration(scan, leader.kind)}", n_rows=int(counts.sum()))
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), known)


def _grid(tags: Sequence[Tag], period: float, scans: np.ndarray | None) -> np.ndarray:
    """Times from the first at which every tag has a value."""
    first = max(tag.seconds[0] for tag in tags)
    first = np.ceil(first / period - 1e-6) * period if scans is None else scans[np.abs(scans - first).argmin()]
    n_rows = int((max(tag.seconds[-1] for tag in tags) - first) / period + 1e-6) + 1
    check_size(f"a row every {duration(period, tags[0].kind)}", n_rows=n_rows)
    return first + period * np.arange(n_rows)


def _snapped(seconds: np.ndarray, scans: np.ndarray | None, scan: float | None) -> np.ndarray:
    """Move each sample to the time of its scan, if the tag is stamped a steady moment before or after those."""
    if scans is None or scan is None or len(scans) < 2 or not len(seconds):
        return seconds

    def nearest(times: np.ndarray) -> np.ndarray:
        return scans[np.searchsorted((scans[1:] + scans[:-1]) / 2, times)]

    mean = np.exp(2j * np.pi * (seconds - nearest(seconds)) / scan).mean()
    lag = np.angle(mean) / (2 * np.pi) * scan
    # A few samples agree by chance, so they must be close.
    if abs(mean) < np.clip(2 / np.sqrt(len(seconds)), 0.35, 0.9) or (len(seconds) < 5 and abs(lag) > scan / 5):
        lag, reach = 0.0, scan / 20
    else:
        reach = scan / 2
    snapped = nearest(seconds - lag)
    return np.maximum.accumulate(np.where(np.abs(seconds - lag - snapped) <= reach, snapped, seconds))


def _repeats_values(tag: Tag) -> bool:
    """Whether a tag is stored at fixed times even if its value is the same, and so not on change."""
    steps = tag.steps
    period = sampling_period(steps)
    if period is None:
        return False
    is_usual = np.abs(steps - period) < period / 2
    values = tag.values.astype("string").fillna("").to_numpy(object)
    return bool(is_usual.mean() >= 0.8 and ((values[1:] == values[:-1]) & is_usual).sum() >= 3)


def _is_polled(tag: Tag, scan: float | None, others_are_on_change: bool) -> bool:
    """Whether a silence of the tag means that samples were lost, and not that its value stayed the same."""
    if _repeats_values(tag):
        return True
    if others_are_on_change or scan is None or len(tag.seconds) < 20:
        return False
    # An actuator that rests at a limit is silent too.
    numbers = pd.to_numeric(tag.values, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    is_silent = uneven_steps(tag.steps, scan)[0]
    is_at_limit = np.isin(numbers[:-1], [np.fmin.reduce(numbers), np.fmax.reduce(numbers)])
    return bool(is_silent.sum() <= max(2, len(is_silent) / 100) and not (is_silent & is_at_limit).any())


def _is_overdue(tag: Tag, ages: np.ndarray, picks: np.ndarray, step: float) -> np.ndarray:
    """At which times a polled tag should have had a newer sample than the one picked."""
    period = sampling_period(tag.steps) or step
    precedes_gap = np.append(uneven_steps(tag.steps, period)[0], True)
    return precedes_gap[picks] & (ages > max(period - step / 2, step / 2))


def _report(tally: Counter[tuple[str, str]], is_unasked: bool, notes: Notes) -> None:
    def of(outcome: str) -> str:
        counts = [(name, count) for (kind, name), count in tally.items() if kind == outcome and count]
        return ", ".join(f"'{printable(name)}' in {counted(count, 'row')}" for name, count in counts)

    if of("missing"):
        notes.add_change(f"Left out for want of a sample: {of('missing')}.")
    if of("bad"):
        notes.add_change(f"Left out for a bad quality: {of('bad')}.")
    if of("held") and is_unasked:
        notes.add_change(f"The last value was held, as if stored on change: {of('held')}. Confirm with period=.")
    elif of("held"):
        notes.add(f"The last value was held: {of('held')}.")
