"""From a table's rows to steps: where episodes end and how, and what each step earned."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm.offline._reward_function import RewardFunction
from sb3_sgmm.offline.action_columns import read_actions
from sb3_sgmm.offline.entries import entry_names, outside
from sb3_sgmm.offline.files import open_table
from sb3_sgmm.offline.table import Table, loosely, pd, unescaped


def read_fields(
    source: Any,
    observation: Any,
    action: Any,
    reward: Any,
    episode: str | None,
    terminated: str | bool | None,
    truncated: str | None,
    observation_space: spaces.Space | None,
    action_space: Any,
    sheet: str | None,
    decimal: str | None,
    time: str | None = None,
    missing: str = "error",
    external: Any = None,
) -> dict[str, Any]:
    """The fields of a ``Log``, from the arguments of ``Log.read``."""
    observed, acted = _names("observation", observation), _names("action", action)
    if isinstance(reward, list | tuple) or isinstance(episode, list | tuple):
        raise ValueError("reward and episode are one column each. To combine several, pass reward a function of the table.")
    if both := set(observed) & set(acted):
        raise ValueError(
            f"{sorted(both)} cannot be both observed and the action. To observe the last action, shift a copy of it."
        )
    rewarded = [] if reward is None or callable(reward) else [str(reward)]
    others = [str(name) for name in (episode, terminated, truncated) if not isinstance(name, bool | None)]
    table = open_table(source, [*observed, *acted, *rewarded, *others], sheet, decimal)
    for name in (*observed, *acted, *rewarded, *others):
        table.column(name)
    if len(table) < 2:
        raise ValueError(f"A log needs at least two rows under its header, and {table.place} has {len(table)}.")
    table.refuse_summary_row()
    taken = {loosely(name) for name in (*observed, *acted, *rewarded, *others)}
    found = [name for name in ("terminated", "terminal", "truncated") if table.has(name) and name not in taken]
    if terminated is None:
        terminated = next((name for name in found if name != "truncated"), None)
    if truncated is None and "truncated" in found:
        truncated = "truncated"

    breaks = np.zeros(len(table), bool)
    step_seconds = None
    if time is not None:
        stamps = pd.to_datetime(table.column(time)).to_numpy("datetime64[ns]").astype(np.int64) / 1e9
        stamps, order = np.unique(stamps, return_index=True)
        table.cells = table.cells.iloc[order]
        step_seconds = float(np.median(np.diff(stamps)))
        breaks = np.append(np.diff(stamps) > 1.5 * step_seconds, True)
    if missing == "split":
        is_good = np.all(
            [np.isfinite(table.numbers(n, False)) for n in (*observed, *acted, *rewarded) if not table.is_text(n)], 0
        )
        breaks = (breaks | np.append(~is_good[1:], True))[is_good]
        table.cells = table.cells.iloc[np.flatnonzero(is_good)]
    has_no_step = np.all([table.is_empty(name) for name in (*acted, *rewarded)], axis=0)
    flags = {name: _flags(table, name, ~has_no_step) for name in (terminated, truncated) if isinstance(name, str)}
    is_last = _last_rows(table, episode, list(flags.values()), has_no_step)
    is_cut = breaks & ~is_last
    is_last |= breaks
    # An episode may close with a row that holds only its last observation.
    is_step = ~(has_no_step & is_last & ~np.append(True, is_last[:-1]))
    ends = (is_last | np.append(~is_step[1:], False))[is_step]
    if isinstance(terminated, str):
        is_terminal = (flags[terminated] | np.append(flags[terminated][1:] & ~is_step[1:], False))[is_step]
    else:
        own_ends = ends & ~is_cut[is_step]
        is_terminal = _guess_terminals(own_ends, is_known=reward is None) if terminated is None else own_ends & terminated

    observations, observation_space = _observations(table, observed, observation_space)
    following = np.where(is_last[:, None], np.nan, np.roll(observations, -1, axis=0))
    actions, action_space, choices = read_actions(table, acted, is_step, action_space)
    rewards = table.numbers(rewarded[0], is_step) if rewarded else None
    function = None
    read: dict[str, np.ndarray] = {}
    if callable(reward):
        is_used = is_step.copy()
        is_used[is_step] = is_terminal | ~is_last[is_step]
        rewards, frame = _computed_rewards(table, reward, [*observed, *acted], is_used)
        own = {loosely(name): name for name in (*observed, *acted)}
        sources = {name: own.get(loosely(name), name) for name in frame}
        meanings = {name: np.array(listed) for name, listed in zip(acted, choices, strict=True) if listed}
        for name in [name for name in frame if loosely(name) not in own]:
            try:
                reward(frame.drop(columns=name))
                del sources[name]
            except Exception:
                values = frame[name].to_numpy()
                if values.dtype != np.float64:
                    meanings[name], values = np.unique(values, return_inverse=True)
                read[name] = values[is_step].astype(np.float64)
        function = RewardFunction(reward, sources, meanings)
    if external is not None:
        external = tuple([external] if isinstance(external, str) else external)
        if unknown := set(external) - {*observed, *read}:
            raise ValueError(f"external names {sorted(unknown)}, which are neither observed nor read by the reward function.")
    return {
        "observations": observations[is_step],
        "actions": actions,
        "rewards": None if rewards is None else rewards[is_step],
        "next_observations": following[is_step],
        "terminated": is_terminal,
        "episode_ends": ends,
        "observation_space": observation_space,
        "action_space": action_space,
        "observation_columns": tuple(observed),
        "action_columns": tuple(acted),
        "choices": choices,
        "_external": external,
        "_reward_function": function,
        "_other_columns": read,
        "_step_seconds": step_seconds,
    }


def _names(argument: str, given: Any) -> list[str]:
    names = [str(name) for name in ([given] if isinstance(given, str | int) else () if given is None else given)]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{argument} must name one column or several different ones, but is {given!r}.")
    return names


def _observations(table: Table, names: Sequence[str], space: spaces.Space | None) -> tuple[np.ndarray, spaces.Space]:
    for name in names:
        if table.is_text(name) and np.isnan(values := table.numbers(name, False)).any():
            table.refuse(np.isnan(values), name, "which is no number. Leave out units, and give each category a 0/1 column.")
    observations = np.column_stack([table.numbers(name) for name in names])
    if space is None:
        return observations, spaces.Box(-np.inf, np.inf, (len(names),), np.float64)
    if len(entry_names(space)) != len(names):
        raise ValueError(f"observation_space {space} has {len(entry_names(space))} entries, but the columns are {names}.")
    for name, faulty in zip(names, outside(space, observations, checks_bounds=False).T, strict=True):
        table.refuse(faulty, name, f"which lies outside the observation space {space}.")
    return observations, space


def _flags(table: Table, name: str, needed: np.ndarray) -> np.ndarray:
    values = table.numbers(name, False)
    table.refuse(~np.isin(values, (0, 1)) & needed, name, "which is neither true nor false. Write 1 or 0.")
    return values == 1


def _last_rows(table: Table, episode: str | None, flags: Sequence[np.ndarray], has_no_step: np.ndarray) -> np.ndarray:
    """Which rows are the last of an episode."""
    changes = np.append(np.zeros(len(table) - 1, bool), True)
    if episode is not None:
        labels, _ = table.labels(str(episode), np.ones(len(table), bool))
        changes[:-1] = labels[1:] != labels[:-1]
        starts = np.flatnonzero(np.append(True, changes[:-1]))
        comes_back = np.zeros(len(table), bool)
        comes_back[np.delete(starts, np.unique(labels[starts], return_index=True)[1])] = True
        fault = (
            "an episode that was interrupted by another. Sort the rows by episode and time, or give each run its own label."
        )
        table.refuse(comes_back, str(episode), fault)
    is_flagged = np.any([np.zeros(len(table), bool), *flags], axis=0)
    is_closed_by_next = is_flagged & ~changes & np.roll(has_no_step, -1)
    return changes | (is_flagged & ~is_closed_by_next) | np.roll(is_closed_by_next, 1)


def _guess_terminals(ends: np.ndarray, is_known: bool) -> np.ndarray:
    """The longest episodes met a time limit and the last was cut off. Any other stopped early, in a terminal state."""
    lasts = np.flatnonzero(ends)
    lengths = np.diff(lasts, prepend=-1)
    is_terminal = np.zeros(len(ends), bool)
    is_terminal[lasts[:-1]] = lengths[:-1] < lengths.max()
    if is_terminal.any() and not is_known:
        warnings.warn(
            f"No column says how episodes ended, so the {is_terminal.sum():,} that are shorter than the longest "
            f"({lengths.max():,} steps) are taken to end in a terminal state. Pass terminated= a column of flags, "
            "or False if the recording merely stopped, or True if every episode ended for good.",
            stacklevel=4,
        )
    return is_terminal


def _computed_rewards(table: Table, function: Callable[[Any], Any], named: Sequence[str], is_used: np.ndarray) -> Any:
    """Call the user's function on the table, whose numbers are parsed and whose columns are spelt as the user spells them."""
    spellings = {loosely(name): name for name in named}
    headers = [unescaped(name) for name in table.header]
    names = [spellings.get(loosely(name), name.strip()) for name in headers]
    columns = {
        name: table.column(header).to_numpy() if table.is_text(header) else table.numbers(header, False)
        for name, header in zip(names, headers, strict=True)
        if name and headers.count(header) == 1
    }
    frame = pd.DataFrame(columns)
    while True:
        try:
            result = function(frame)
            break
        except KeyError as error:
            asked = str(error.args[0])
            match = next((name for name in columns if loosely(name) == loosely(asked)), None)
            if match is None or asked in frame:
                table.column(asked)
                raise
            frame[asked] = columns[match]
    rewards = np.asarray(result, np.float64)
    if rewards.shape != (len(table),):
        raise ValueError(f"reward must return one number for each of the {len(table):,} rows, not shape {rewards.shape}.")
    faulty = ~np.isfinite(rewards) & is_used
    if faulty.any():
        row = int(faulty.argmax())
        gaps = [name for name, values in columns.items() if pd.isna(values[row])]
        cause = f" It has no number in the columns {gaps}." if gaps else ""
        raise ValueError(f"{table.row_name(row)} gets a reward of {rewards[row]} from the function.{cause}")
    return np.where(np.isfinite(rewards), rewards, 0.0), frame
