"""From a table to the fields of a ``Log``: each stage of reading, in its order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._wording import counted, suggestion, warn
from sb3_sgmm.logs._actions import bad_actions, choices_listed, read_actions
from sb3_sgmm.logs._clocks import find_clock
from sb3_sgmm.logs._data import isolated_readings, sensor_codes
from sb3_sgmm.logs._entries import entry_names, order_in, outside
from sb3_sgmm.logs._episodes import Flags, Rows, find_episodes, find_flags, label_runs, split
from sb3_sgmm.logs._files import open_table
from sb3_sgmm.logs._resampling import period_in_seconds, resampled
from sb3_sgmm.logs._rewards import Scorer, computed_rewards
from sb3_sgmm.logs._rows import only_steps
from sb3_sgmm.logs._status import (
    StatusColumns,
    bad_quality,
    manual_rows,
    status_columns,
    warn_of_unnamed_mode,
    warn_of_unnamed_quality,
)
from sb3_sgmm.logs._table import Notes, Table, bad_numbers, loosely
from sb3_sgmm.logs._tags import has_own_times, tags_of_long_table, tags_of_wide_table
from sb3_sgmm.logs._timeline import Timeline, check_order, in_order


class _Request(NamedTuple):
    """The columns that the user named for each role. None leaves it to the reader to look for one."""

    observed: list[str]
    acted: list[str]
    rewarded: list[str]
    episode: str | None
    timed: list[str] | None
    modes: StatusColumns | None
    qualities: StatusColumns | None
    period: float | None
    #: Whether a bad cell ends an episode, and is not refused.
    splits: bool

    @property
    def of_step(self) -> list[str]:
        """The columns that an episode's closing row leaves empty."""
        return [*self.acted, *self.rewarded]

    @property
    def columns(self) -> list[str]:
        optional = ([] if self.episode is None else [self.episode], self.timed, self.modes, self.qualities)
        return [*self.observed, *self.of_step, *(name for names in optional for name in names or ())]


def read_fields(
    source: Any,
    observation: Any,
    action: Any,
    reward: Any,
    episode: str | None,
    terminated: str | bool | None,
    truncated: str | bool | None,
    observation_space: spaces.Space | None,
    action_space: Any,
    sheet: str | None,
    decimal: str | None,
    time: Any = None,
    missing: str = "error",
    external: Any = None,
    mode: Any = None,
    quality: Any = None,
    period: Any = None,
) -> dict[str, Any]:
    """The fields of a ``Log``, from the arguments of ``Log.read``."""
    _check_arguments(reward, episode, truncated, time, missing)
    request = _Request(
        observed=_in_order_of(observation_space, _names("observation", observation)),
        acted=_names("action", action),
        rewarded=[] if reward is None or callable(reward) else [str(reward)],
        episode=None if episode is None else str(episode),
        timed=None if time is None else [] if time is False else _names("time", time),
        modes=status_columns("mode", mode),
        qualities=status_columns("quality", quality),
        period=period_in_seconds(period),
        splits=missing == "split",
    )
    observed, acted, of_step, splits = request.observed, request.acted, request.of_step, request.splits
    listed = choices_listed(acted, action_space)
    flagged = [str(name) for name in (terminated, truncated) if not isinstance(name, bool | None)]

    notes = Notes()
    table = open_table(source, [*request.columns, *flagged], sheet, decimal)
    timeline, is_timed = _timeline(table, request, notes)
    _check_table(timeline.table, observed, acted)
    flags = find_flags(timeline, terminated, truncated, request.episode, notes)
    rows = find_episodes(timeline, flags, of_step, splits, has_reward=reward is not None)
    step_seconds = check_order(rows.table, rows.is_last) if time is None and not is_timed else timeline.step_seconds
    # A long table's column of quality has been applied to each sample already.
    qualities = {name: good for name, good in (request.qualities or {}).items() if rows.table.has(name)}
    rows = split(rows, {name: bad_quality(rows.table, name, good) for name, good in qualities.items()}, notes)
    if splits:
        rows = split(rows, _bad_cells(rows, observed, acted, request.rewarded, action_space, flags), notes)

    _check_numbers(rows.table, observed, [name for name in of_step if name not in listed])
    if observation_space is None:
        _warn_of_stand_ins(rows, observed)
    scorer = Scorer(rows.table, reward, [*observed, *acted], listed) if callable(reward) else None
    rewards = None
    if scorer is not None:
        rows, rewards = computed_rewards(rows, scorer, splits, notes)
    observations, observation_space = _observations(rows.table, observed, observation_space)
    following = np.where(rows.is_last[:, None], np.nan, np.roll(observations, -1, axis=0))
    actions, action_space, choices = read_actions(rows.table, acted, rows.is_step, action_space)
    if request.rewarded:
        rewards = rows.table.numbers(request.rewarded[0], rows.is_step)
    read = {name: scorer.forms[name].numbers[rows.is_step] for name in scorer.others} if scorer else {}
    external = None if external is None else _external(external, [*observed, *read])
    manual = _manual_steps(timeline.table, rows, request.modes, notes) if request.modes else None
    _warn_of_unnamed_columns(rows.table, request, [*rows.table.named, *read])
    if notes.changes:
        warn(" ".join(notes.changes))
    return {
        "observations": observations[rows.is_step],
        "actions": actions,
        "rewards": None if rewards is None else rewards[rows.is_step],
        "next_observations": following[rows.is_step],
        "terminated": rows.is_terminal[rows.is_step],
        "episode_ends": rows.ends,
        "observation_space": observation_space,
        "action_space": action_space,
        "observation_columns": tuple(observed),
        "action_columns": tuple(acted),
        "choices": choices,
        "_external": external,
        "_reward_function": scorer.kept_for_later(dict(zip(acted, choices, strict=True))) if scorer else None,
        "_other_columns": read,
        "_step_seconds": step_seconds,
        "_manual": manual,
        "_notes": tuple(notes.lines),
    }


def _names(argument: str, given: Any) -> list[str]:
    names = [str(name) for name in ([given] if isinstance(given, str | int) else () if given is None else given)]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{argument} must name one column or several different ones, but is {given!r}.")
    return names


def _in_order_of(space: spaces.Space | None, names: list[str]) -> list[str]:
    order = None if space is None else order_in(space, names)
    return names if order is None else [names[index] for index in order]


def _check_arguments(reward: Any, episode: Any, truncated: Any, time: Any, missing: Any) -> None:
    if isinstance(reward, list | tuple) or isinstance(episode, list | tuple):
        raise ValueError("reward and episode are one column each. To combine several, pass reward a function of the table.")
    if missing not in ("error", "split"):
        raise ValueError(f"missing must be 'error' or 'split', but is {missing!r}.")
    for name, value in (("truncated", truncated), ("time", time)):
        if value is True:
            raise ValueError(f"{name} must name a column, or be False to use none, but is True.")


def _check_table(table: Table, observed: Sequence[str], acted: Sequence[str]) -> None:
    if both := [name for name in acted if table.index_of(name) in map(table.index_of, observed)]:
        raise ValueError(f"{both} cannot be both observed and the action. To observe the last action, shift a copy of it.")
    if len(table) < 2:
        raise ValueError(f"A log needs at least two rows under its header, and {table.place} has {len(table)}.")


def _timeline(table: Table, request: _Request, notes: Notes) -> tuple[Timeline, bool]:
    """The table with one row for each step, and whether times have put those in order."""
    timed = request.timed or []
    if table.tag_column is not None:
        return _resampled(table, request, notes), True
    _check_table(table, request.observed, request.acted)
    table = only_steps(table, request.observed, request.of_step, bool(timed), request.splits, notes)
    if request.period is not None or (timed and (_is_sparse(table, request) or has_own_times(table, timed))):
        return _resampled(table, request, notes), True
    runs = None
    if request.episode is not None:
        has_none = table.has_no_label(request.episode)
        if request.splits and 0 < has_none.sum() < len(table) / 2:
            notes.add_change(f"Left out for want of a label in '{request.episode}': {counted(has_none.sum(), 'row')}.")
            table = table.take(~has_none)
        runs = label_runs(table, request.episode, are_sorted_later=bool(timed))
    if timed:
        return in_order(table, timed, runs, request.splits, notes), True
    runs = np.zeros(len(table), int) if runs is None else runs
    return Timeline(table, runs, precedes_gap=np.append(np.diff(table.positions) > 1, False)), False


def _is_sparse(table: Table, request: _Request) -> bool:
    """Whether few rows have all their values, as when each tag is written only when it changes."""
    are_filled = [~table.is_empty(name) for name in (*request.observed, *request.of_step)]
    return 4 * np.all(are_filled, axis=0).sum() < len(table) and all(each.any() for each in are_filled)


def _resampled(table: Table, request: _Request, notes: Notes) -> Timeline:
    if request.timed == []:
        raise ValueError(f"The rows of {table.place} are made from its times, so time=False cannot apply. Leave it out.")
    if table.tag_column is not None:
        tags, timed = tags_of_long_table(table, request.timed or [], request.episode, request.qualities, request.splits, notes)
    elif timed := request.timed or find_clock(table):
        tags = tags_of_wide_table(table, timed, request.episode, request.splits, notes)
    else:
        raise ValueError(f"period needs the times of the rows. Name that column of {table.place} with time=.")
    timeline = resampled(table, tags, [*request.observed, *request.of_step], timed[-1], request.period, notes)
    if request.episode is None:
        return timeline
    labels = label_runs(timeline.table, request.episode, are_sorted_later=True)
    changes = (np.diff(labels) != 0) | (np.diff(timeline.runs) != 0)
    return timeline._replace(runs=np.append(0, np.cumsum(changes)))


def _manual_steps(table: Table, rows: Rows, modes: StatusColumns, notes: Notes) -> np.ndarray:
    """``table`` still has the bad rows, since a change of mode may stand in one."""
    manual = manual_rows(table, modes)[np.isin(table.positions, rows.table.positions)][rows.is_step]
    notes.add(f"In manual: {counted(manual.sum(), 'step')}.")
    return manual


def _warn_of_unnamed_columns(table: Table, request: _Request, used: Sequence[str]) -> None:
    if request.modes is None:
        warn_of_unnamed_mode(table, used)
    if request.qualities is None:
        warn_of_unnamed_quality(table, used)


def _bad_cells(
    rows: Rows, observed: Sequence[str], acted: Sequence[str], rewarded: Sequence[str], action_space: Any, flags: Flags
) -> dict[str, np.ndarray]:
    table = rows.table
    bad = {name: bad_numbers(table, name) | sensor_codes(table.numbers(name, False)) for name in observed}
    bad |= {name: cells & rows.is_step for name, cells in bad_actions(table, acted, action_space).items()}
    for name in rewarded:
        # A crash may well cost 999.
        is_penalty = rows.is_terminal & np.isfinite(table.numbers(name, False))
        bad[name] = bad_numbers(table, name) & rows.is_step & ~is_penalty
    for name in flags.columns:
        bad[name] = ~np.isin(table.numbers(name, False), (0, 1)) & rows.is_step
    return bad


def _check_numbers(table: Table, observed: Sequence[str], of_step: Sequence[str]) -> None:
    for name in observed:
        if table.is_text(name):
            fault = "which is no number. Leave out units, and give each category a 0/1 column."
            table.refuse(np.isnan(table.numbers(name, False)) & ~table.parsed(name).is_missing, name, fault)
        table.numbers(name)
    for name in (*observed, *of_step):
        values = table.numbers(name, False)
        is_switch = table.parsed(name).is_switch
        if is_switch.any() and not table.is_text(name) and (np.isfinite(values) & ~np.isin(values, (0, 1))).any():
            fault = f"which is read as {values[is_switch][0]:g}. Write the number, or leave it empty if there is none."
            warn(table.describe(is_switch, name, fault))


def _warn_of_stand_ins(rows: Rows, observed: Sequence[str]) -> None:
    """Warn of a value that is no known code, but behaves like one. It is kept: a flow may well drop to exactly 0."""
    is_first = np.append(True, rows.is_last[:-1] & ~rows.is_cut[:-1])
    for name in observed:
        values = rows.table.numbers(name)
        # An episode may start from a fixed state.
        is_suspect = isolated_readings(values) & ~sensor_codes(values) & ~is_first
        for level in np.unique(values[is_suspect]):
            is_there = values == level
            recurs = is_there.sum() > 1 and np.diff(is_there).sum() > 1
            is_oddly_round = level.is_integer() and np.mean(values[~is_there] % 1 == 0) < 0.2
            if (recurs or is_oddly_round) and 2 * is_there.sum() < len(values):
                fault = "and jumps there from far away. If that is no reading, empty those cells and pass missing='split'."
                warn(rows.table.describe(is_there, name, fault))


def _observations(table: Table, names: Sequence[str], space: spaces.Space | None) -> tuple[np.ndarray, spaces.Space]:
    observations = np.column_stack([table.numbers(name) for name in names])
    if space is None:
        return observations, spaces.Box(-np.inf, np.inf, (len(names),), np.float64)
    if len(entry_names(space)) != len(names):
        raise ValueError(f"observation_space {space} has {len(entry_names(space))} entries, but the columns are {names}.")
    for name, faulty in zip(names, outside(space, observations, checks_bounds=False).T, strict=True):
        table.refuse(faulty, name, f"which lies outside the observation space {space}.")
    return observations, space


def _external(given: Any, known: Sequence[str]) -> tuple[str, ...]:
    spellings = {loosely(name): name for name in known} | {name: name for name in known}
    names = []
    for name in map(str, [given] if isinstance(given, str | int) else given):
        if name not in spellings and loosely(name) not in spellings:
            raise ValueError(
                f"external names '{name}', which is neither observed nor another column that the reward function reads. "
                + suggestion(name, known, "Those are")
            )
        names.append(spellings.get(name) or spellings[loosely(name)])
    return tuple(dict.fromkeys(names))
