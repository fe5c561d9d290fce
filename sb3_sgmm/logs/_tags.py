"""Take a historian's table apart into tags, each with its own samples in order of time."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._cells import pd, tidy
from sb3_sgmm.logs._clocks import fall_backs, find_clock, is_shuffled, unwrapped, without_fall_backs
from sb3_sgmm.logs._resampling import Tag
from sb3_sgmm.logs._rows import without_cut_line
from sb3_sgmm.logs._status import StatusColumns, bad_quality, warn_of_unnamed_quality
from sb3_sgmm.logs._table import VALUE_NAME, Notes, Table, loosely, quoted
from sb3_sgmm.logs._timeline import checked_timestamps, oldest_first, refuse_guessed_order, refuse_mixed_hours, without_repeats
from sb3_sgmm.logs._timestamps import HOUR, Timestamps, is_date_and_time, read_timestamps
from sb3_sgmm.model._names import printable


@dataclasses.dataclass
class _Samples:
    """One tag's ``rows`` of a table, oldest first, with their ``stamps`` and the ``column`` that holds their values."""

    name: str
    column: str
    rows: np.ndarray
    stamps: Timestamps
    is_checked: bool


def tags_of_long_table(
    table: Table, timed: Sequence[str], episode: str | None, qualities: StatusColumns | None, splits: bool, notes: Notes
) -> tuple[list[Tag], list[str]]:
    """
    The tags of a table with a row for each tag and time, and the names of its columns of time.

    :param qualities: None to warn of a column that looks like one
    """
    assert table.tag_column is not None
    wanted = {loosely(name): name for name in table.named if not table.has(name)}
    table = _without_damage(without_cut_line(table, notes), wanted, splits, notes)
    codes, names = _tag_codes(table, wanted)
    is_wanted = np.isin(codes, [code for code, name in enumerate(names) if name in wanted.values()])
    table.named = [name for name in table.named if table.has(name)]
    timed = list(timed) or _time_columns(table.take(is_wanted))
    table, value = _with_one_value_column(table, is_wanted, [*table.named, *timed, str(table.tag_column)])
    used = [*table.named, *timed, value, str(table.tag_column)]
    notes.add(f"Each row holds one tag, named in {quoted([str(table.tag_column)])}, and its value in {quoted([value])}.")
    if qualities is None:
        warn_of_unnamed_quality(table.take(is_wanted), used, is_long=True)
    is_bad = np.zeros(len(table), bool)
    for name, good in (qualities or {}).items():
        if table.has(name):
            is_bad |= bad_quality(table, name, good)

    checked_timestamps(table.take(is_wanted), timed, splits, notes)
    stamps = read_timestamps(table, timed)
    groups = pd.Series(codes).groupby(codes).indices
    is_by_tag = int(np.count_nonzero(np.diff(codes))) < 2 * len(groups)
    if not is_by_tag:
        stamps = _unwrapped(stamps)
    found = [_samples(names[code], value, rows, stamps, bool(is_wanted[rows[0]])) for code, rows in groups.items()]
    found = [each for each in found if len(each.rows) and each.name and not table.has(each.name)]
    tags = _in_order(table, found, _runs(table, episode, stamps), is_bad, is_by_tag, splits, notes)
    for tag in tags:
        if tag.name in wanted.values():
            _warn_of_several_sources(table, tag, used)
    columns = [name for name in table.named if name not in timed and name not in (qualities or ())]
    return tags + [
        _column_as_tag(table, name, [tag for tag in tags if tag.name in wanted.values()]) for name in columns
    ], timed


def has_own_times(table: Table, timed: Sequence[str]) -> bool:
    """Whether ``timed`` names a column of time for each tag, and not one of dates and one of the time of day."""
    return len(timed) > 1 and not is_date_and_time([read_timestamps(table, [name]) for name in timed])


def tags_of_wide_table(table: Table, timed: Sequence[str], episode: str | None, splits: bool, notes: Notes) -> list[Tag]:
    """A tag for each column, of the cells that are not empty. Of several columns of time, it takes the nearest to its left."""
    clocks = [[name] for name in sorted(timed, key=table.index_of)] if has_own_times(table, timed) else [list(timed)]
    columns = [name for name in table.names() if table.index_of(name) not in map(table.index_of, timed)]
    starts = [table.index_of(clock[0]) for clock in clocks[1:]]
    named = {table.index_of(name) for name in table.named}
    tags = []
    for place, clock in enumerate(clocks):
        own = [name for name in columns if np.searchsorted(starts, table.index_of(name)) == place]
        filled = {name: np.flatnonzero(~table.is_empty(name)) for name in own}
        needed = [rows for name, rows in filled.items() if table.index_of(name) in named]
        if not needed:
            raise ValueError(f"time names {quoted(clock)}, but none of the named columns stands to the right of it.")
        checked_timestamps(table.take(np.unique(np.concatenate(needed))), clock, splits, notes)
        stamps = _unwrapped(read_timestamps(table, clock))
        found = [_samples(name, name, rows, stamps, table.index_of(name) in named) for name, rows in filled.items()]
        tags += _in_order(table, found, _runs(table, episode, stamps), np.zeros(len(table), bool), False, splits, notes)
    if len({tag.kind for tag in tags}) > 1:
        raise ValueError(f"time must name one column, a date and a time of day, or a like column for each tag, not {timed}.")
    return tags


def _without_damage(table: Table, wanted: Collection[str], splits: bool, notes: Notes) -> Table:
    name = str(table.tag_column)
    # InfluxDB starts a block with a header of its own wherever the number of columns changes.
    if not table.damage or (tidy(table.column(name)) == loosely(name)).any():
        return table
    rows = np.flatnonzero(table.cells.index.isin(list(table.damage)))
    rows = np.array([row for row in rows if any(loosely(cell) in wanted for cell in table.cells.iloc[row])], int)
    if len(rows) and not splits:
        raise ValueError(f"{table.damage[table.cells.index[rows[0]]]} Correct the row, or pass missing='split'.")
    if len(rows):
        notes.add_change(f"Left out as damaged: {counted(len(rows), 'row')}. {table.damage[table.cells.index[rows[0]]]}")
    return table.take(np.delete(np.arange(len(table)), rows))


def _tag_codes(table: Table, wanted: dict[str, str]) -> tuple[np.ndarray, list[str]]:
    """Each row's tag as a place in a list of names, which has the user's spelling of the ``wanted`` ones."""
    codes, spellings = pd.factorize(table.column(str(table.tag_column)).astype("string").fillna(""))
    places, names = pd.factorize(pd.Series([wanted.get(loosely(each), each.strip()) for each in spellings], dtype=object))
    return places[codes], list(names)


def _time_columns(table: Table) -> list[str]:
    if names := find_clock(table):
        return names
    raise ValueError(
        f"{table.place} has a row for each tag and time. Say which of {table.names()} holds the time, with time=."
    )


def _with_one_value_column(table: Table, is_wanted: np.ndarray, used: Sequence[str]) -> tuple[Table, str]:
    """The table, and its column of values. Where each type of value has a column, the first is filled from the others."""
    others = [name for name in table.names() if table.index_of(name) not in map(table.index_of, used)]
    names = [name for name in others if re.fullmatch(VALUE_NAME, loosely(name))]
    names = [name for name in names if "state" not in loosely(name)] or names
    wanted = table.take(is_wanted)
    if not names:
        names = [name for name in others if name != "index" and len(np.unique(wanted.numbers(name, False))) > 2]
    if plain := [name for name in names if loosely(name) == "value"]:
        names = plain + [name for name in names if name not in plain]
    n_values = np.sum([~wanted.has_no_label(name) for name in names], axis=0)
    if not names or (not plain and 2 * (n_values > 1).sum() > len(wanted)):
        raise ValueError(
            f"{table.place} has a row for each tag and time, but it is not clear which of {names or others} holds the "
            "values. Rename that column to 'value'."
        )
    values = table.column(names[0])
    for name in names[1:]:
        is_gap = tidy(values).isin(["", "null", "\\n"]).to_numpy(bool) & ~table.has_no_label(name)
        values = values.astype(object).mask(is_gap, table.column(name).to_numpy(object))
    return table.with_column(names[0], values), names[0]


def _unwrapped(stamps: Timestamps) -> Timestamps:
    rows = oldest_first(stamps.seconds)
    seconds = stamps.seconds.copy()
    # Tags that share a time would hide the sampling period.
    is_new = np.diff(seconds[rows], prepend=np.nan) != 0
    seconds[rows] = unwrapped(stamps.take(rows[is_new]))[np.cumsum(is_new) - 1]
    return stamps._replace(seconds=seconds)


def _samples(name: str, column: str, rows: np.ndarray, stamps: Timestamps, is_checked: bool) -> _Samples:
    rows = rows[oldest_first(stamps.seconds[rows])]
    return _Samples(name, column, rows, stamps.take(rows), is_checked)


def _runs(table: Table, episode: str | None, stamps: Timestamps) -> np.ndarray:
    """For each row, the number of its episode if each has its own clock, and else 0."""
    if episode is None or not table.has(episode):
        return np.zeros(len(table), int)
    runs = pd.factorize(table.labels(episode, ~table.has_no_label(episode))[0])[0]
    spans = pd.Series(stamps.seconds).groupby(runs).agg(["min", "max"])
    overlap = (spans["max"] - spans["min"]).sum() > 1.05 * (spans["max"].max() - spans["min"].min())
    return runs * (overlap and not table.has_no_label(episode).any())


def _in_order(
    table: Table, found: Sequence[_Samples], runs: np.ndarray, is_bad: np.ndarray, is_by_tag: bool, splits: bool, notes: Notes
) -> list[Tag]:
    """Put all tags on one steady clock, sort each, and drop its repeats."""
    parts = {each.name: _part(table, each) for each in found if each.is_checked}
    #: For each hour that repeats, the table's row in which it starts again, and whether later rows stand below that.
    repeated: dict[float, tuple[int, bool]] = {}
    for each in found:
        if each.is_checked and each.stamps.kind == "local":
            starts = fall_backs(parts[each.name], each.stamps.seconds)
            repeated = {hour: (each.rows[row], each.rows[0] < each.rows[-1]) for hour, row in starts.items()} | repeated
    n_wraps = set()
    tags = []
    for each in found:
        seconds, unknown = _without_repeated_hours(each, repeated, is_by_tag)
        if is_by_tag and not runs.any():
            seconds = unwrapped(each.stamps._replace(seconds=seconds))
        order = np.lexsort((seconds, runs[each.rows]))
        if each.is_checked and len(order):
            n_wraps.add(0 if each.stamps.is_dated else round(seconds[-1] - each.stamps.seconds[-1]))
            part, own_runs = parts[each.name], runs[each.rows]
            _refuse_resets(part, each, seconds, own_runs, len(n_wraps) > 1)
            is_mixed = refuse_mixed_hours(part, each.stamps, seconds, own_runs, splits, notes)
            if is_mixed.any():
                unknown.append((seconds[is_mixed].min() // HOUR * HOUR, (seconds[is_mixed].max() // HOUR + 1) * HOUR))
            order = order[~is_mixed[order]]
            refuse_guessed_order(part, seconds, own_runs, order, each.stamps.kind)
            _refuse_several_sources(part.take(order), each, seconds[order], own_runs[order])
            order = order[without_repeats(part.take(order), seconds[order], own_runs[order], (), splits, notes)]
        rows = each.rows[order]
        shifts = (each.stamps.seconds + each.stamps.offset - seconds)[order]
        values = table.column(each.column).iloc[rows]
        tags.append(Tag(each.name, each.stamps.kind, seconds[order], shifts, values, is_bad[rows], runs[rows], rows, unknown))
    return tags


def _part(table: Table, samples: _Samples) -> Table:
    """A tag's rows, which count as copies of each other if their values agree."""
    part = table.take(samples.rows)
    part.named = [samples.column]
    return part


def _without_repeated_hours(
    samples: _Samples, repeated: dict[float, tuple[int, bool]], is_by_tag: bool
) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """A tag's steady seconds, and the spans in which its value depends on the pass to which a sample belongs."""
    seconds = samples.stamps.seconds
    starts = {}
    unknown = []
    for n_earlier, (hour, (row, is_downward)) in enumerate(sorted(repeated.items())):
        inside = np.flatnonzero(seconds // HOUR * HOUR == hour)
        falls = inside[1:][np.diff(seconds[inside]) <= 0]
        later = inside[(samples.rows[inside] >= row) if is_downward else (samples.rows[inside] <= row)]
        # A tag that is stored on change may not show the fall. Then only the rows around its own can tell.
        starts[hour] = int(next(iter(falls if len(falls) or is_by_tag else later), len(seconds)))
        if is_by_tag and len(inside) and not len(falls):
            unknown.append((seconds[inside[0]] + n_earlier * HOUR, seconds[inside[-1]] + (n_earlier + 1) * HOUR))
    return without_fall_backs(seconds, starts), unknown


def _refuse_resets(part: Table, samples: _Samples, seconds: np.ndarray, runs: np.ndarray, wraps_alone: bool) -> None:
    """Without a date, nothing says how the tags' samples line up after a clock starts again."""
    falls = np.flatnonzero((np.diff(seconds) < 0) & (np.diff(runs) == 0))
    if not samples.stamps.is_dated and (wraps_alone or (len(falls) and not is_shuffled(seconds))):
        where = part.row_name(int(falls[0]) + 1 if len(falls) else 0)
        raise ValueError(
            f"{where} belongs to '{printable(samples.name)}', whose time cannot be matched to the other tags', since "
            "the clock starts again. Give the times their dates, or pass episode= if the rows are of different runs."
        )


def _sources(part: Table, used: Collection[str]) -> list[str]:
    """The columns that part a tag's rows into a few large groups which take turns, as a column of devices does."""
    found = []
    for name in part.names():
        if loosely(name) not in map(loosely, used) and not re.fullmatch(VALUE_NAME, loosely(name)):
            codes, labels = pd.factorize(part.column(name).astype("string").fillna(""))
            if 1 < len(labels) <= len(part) / 10 and np.bincount(codes).max() < 0.8 * len(part):
                if 3 * np.count_nonzero(np.diff(codes)) > len(part):
                    found.append(name)
    return found


def _refuse_several_sources(part: Table, samples: _Samples, seconds: np.ndarray, runs: np.ndarray) -> None:
    is_common = 4 * ((np.diff(seconds) == 0) & (np.diff(runs) == 0)).sum() > len(seconds)
    if is_common and part.tag_column is not None and (sources := _sources(part, [samples.column])):
        raise ValueError(
            f"In {part.place}, '{printable(samples.name)}' has several values at one time, which differ in {quoted(sources)}. "
            "Keep the rows of one of those, or pass episode= if they are runs."
        )


def _warn_of_several_sources(table: Table, tag: Tag, used: Collection[str]) -> None:
    if sources := _sources(table.take(tag.rows[:1000]), used):
        warn(
            f"The rows of '{printable(tag.name)}' differ in {quoted(sources)}, and are taken for one signal. "
            "If they come from several devices, keep the rows of one."
        )


def _column_as_tag(table: Table, name: str, tags: Sequence[Tag]) -> Tag:
    """A column of a long table, such as the episode's, with a sample wherever one of ``tags`` has one and it is filled."""
    joined: dict[str, Any] = {
        field: np.concatenate([getattr(tag, field) for tag in tags]) for field in ("seconds", "shifts", "runs", "rows")
    }
    order = np.lexsort((joined["seconds"], joined["runs"]))
    order = order[~table.is_empty(name)[joined["rows"][order]]]
    fields = {field: values[order] for field, values in joined.items()}
    return Tag(name, tags[0].kind, values=table.column(name).iloc[fields["rows"]], is_bad=np.zeros(len(order), bool), **fields)
