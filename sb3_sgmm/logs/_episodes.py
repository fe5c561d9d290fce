"""Where a table's episodes end, and how."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._table import Notes, Table, loosely
from sb3_sgmm.logs._timeline import Timeline
from sb3_sgmm.model._names import printable

#: As Gymnasium, D4RL, Minari and RLDS name them.
_TERMINATED = r"terminated|terminals?|terminations?|is_terminal"
_TRUNCATED = r"(?:timelimit\.)?truncated|truncations?|time[ _]?outs?"
#: Ends of either kind.
_DONE = r"(?:is_)?dones?|is_last"
#: A plant has other uses for these names, such as a finished dose or a lost connection.
_EVERYDAY = rf"{_DONE}|time[ _]?outs?"


class Flags(NamedTuple):
    """The columns that flag ends. ``terminated`` may also say whether all ends are terminal."""

    terminated: str | bool | None
    truncated: str | None
    done: str | None

    @property
    def columns(self) -> list[str]:
        return [name for name in self if isinstance(name, str)]


class Rows(NamedTuple):
    """
    A table, with what each row is to its episode.

    :param is_step: False for a row that closes an episode with only its last observation
    :param is_last: Whether the next row belongs to another episode
    :param is_terminal: Whether the row is a step that ends in a terminal state
    :param is_cut: Whether the row is last only because the next sample is missing
    """

    table: Table
    is_step: np.ndarray
    is_last: np.ndarray
    is_terminal: np.ndarray
    is_cut: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        """Which steps are the last of their episode."""
        return (self.is_last | _next(~self.is_step))[self.is_step]

    @property
    def is_learnt_from(self) -> np.ndarray:
        return self.is_step & (self.is_terminal | ~self.is_last)

    def kept(self, is_bad: np.ndarray) -> np.ndarray:
        """The rows that are not bad, and do not merely close a step that is."""
        return ~is_bad & (self.is_step | ~_previous(is_bad))

    def without(self, is_bad: np.ndarray) -> "Rows":
        """An episode times out before each bad row, and another starts after it."""
        kept = self.kept(is_bad)
        is_cut = self.is_cut | (_next(is_bad) & ~self.is_last)
        is_last = self.is_last | is_cut
        return Rows(self.table.take(kept), self.is_step[kept], is_last[kept], self.is_terminal[kept], is_cut[kept])


def _next(flags: np.ndarray) -> np.ndarray:
    return np.append(flags[1:], False)


def _previous(flags: np.ndarray) -> np.ndarray:
    return np.append(False, flags[:-1])


def find_flags(
    timeline: Timeline, terminated: str | bool | None, truncated: str | bool | None, episode: str | None, notes: Notes
) -> Flags:
    """The columns that the user named, or else those with a usual name that hold nothing but flags."""
    table = timeline.table
    named = {table.index_of(name) for name in table.named}

    def find(pattern: str) -> str | None:
        for name in table.names():
            if re.fullmatch(pattern, loosely(name)) and table.index_of(name) not in named:
                is_flag = np.isin(table.numbers(name, False), (0, 1))
                # A column with a few faulty cells is taken, so that those are refused.
                if is_flag.sum() > 0.9 * (~table.is_empty(name)).sum() or loosely(name) in ("terminated", "truncated"):
                    return name
        return None

    flags = Flags(
        find(_TERMINATED) if terminated is None else terminated,
        find(_TRUNCATED) if truncated is None else truncated if isinstance(truncated, str) else None,
        find(_DONE) if terminated is None else None,
    )
    is_end = np.append(np.diff(timeline.runs) != 0, True)
    for role, name in flags._asdict().items():
        if not isinstance(name, str) or table.index_of(name) in named:
            continue
        numbers = table.numbers(name, False)
        # An episode's last step may be followed by a closing row, which has no flag.
        is_inside = (numbers == 1) & ~is_end & ~_next(is_end & np.isnan(numbers))
        is_everyday = re.fullmatch(_EVERYDAY, loosely(name))
        is_plain = loosely(name) in ("terminated", "terminal", "truncated")
        argument = "truncated" if role == "truncated" else "terminated"
        advice = f"Pass {argument}={name!r} if it flags the ends of episodes, or {argument}=False if not."
        if is_inside.any() and episode is not None and is_everyday:
            warn(f"The column '{printable(name)}' was ignored, as it is set within the episodes of '{episode}'. {advice}")
            flags = flags._replace(**{role: None})
        elif is_inside.any() and (len(flags.columns) == 1 if is_everyday else episode is not None and not is_plain):
            notes.add_change(f"An episode ends wherever '{printable(name)}' is set. {advice}")
        else:
            notes.add(f"The flags in '{printable(name)}' end episodes.")
    return flags


def label_runs(table: Table, episode: str, are_sorted_later: bool) -> np.ndarray:
    """A number for each row's episode."""
    labels, _ = table.labels(episode, np.ones(len(table), bool))
    if not are_sorted_later:
        starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        comes_back = np.zeros(len(table), bool)
        comes_back[np.delete(starts, np.unique(labels[starts], return_index=True)[1])] = True
        fault = "an episode that was interrupted by another. Sort the rows or pass time=, or give each run its own label."
        table.refuse(comes_back, episode, fault)
    return labels


def find_episodes(timeline: Timeline, flags: Flags, of_step: Sequence[str], splits: bool, has_reward: bool) -> Rows:
    """
    Say what each row is to its episode.

    :param of_step: The columns that a closing row leaves empty
    :param splits: Whether a flag that is neither true nor false is left to be split at, and not refused
    """
    table = timeline.table
    has_no_step = np.all([table.is_empty(name) for name in of_step], axis=0)
    terminated, truncated, done = (_flagged(table, name, ~has_no_step & (not splits)) for name in flags)
    changes = np.append(np.diff(timeline.runs) != 0, True)
    is_flagged = terminated | truncated | done
    is_closed_by_next = is_flagged & ~changes & _next(has_no_step) & ~timeline.precedes_gap
    is_own_end = changes | (is_flagged & ~is_closed_by_next) | _previous(is_closed_by_next)
    is_last = is_own_end | timeline.precedes_gap
    is_step = ~(has_no_step & is_last & ~np.append(True, is_last[:-1]))

    def of_steps(flagged: np.ndarray) -> np.ndarray:
        """A closing row's flag counts for the step before it."""
        return (flagged | _next(flagged & ~is_step)) & is_step

    ends = of_steps(is_own_end) & ~of_steps(truncated)
    if isinstance(flags.terminated, str):
        is_of_either_kind = bool(re.fullmatch(_DONE, loosely(flags.terminated)))
        is_terminal = of_steps(terminated) & (ends | (not is_of_either_kind))
    elif flags.terminated is not None:
        is_terminal = ends & flags.terminated
    elif flags.done and flags.truncated:
        is_terminal = ends & of_steps(done)
    else:
        is_terminal = _guess_terminals(of_steps(is_own_end), ends, is_step, timeline.precedes_gap, has_reward)
    return Rows(table, is_step, is_last, is_terminal, is_last & ~is_own_end)


def _flagged(table: Table, name: str | bool | None, needed: np.ndarray) -> np.ndarray:
    if not isinstance(name, str):
        return np.zeros(len(table), bool)
    values = table.numbers(name, False)
    table.refuse(~np.isin(values, (0, 1)) & needed, name, "which is neither true nor false. Write 1 or 0.")
    return values == 1


def _guess_terminals(
    ends: np.ndarray, may_be_terminal: np.ndarray, is_step: np.ndarray, precedes_gap: np.ndarray, has_reward: bool
) -> np.ndarray:
    """The longest episodes met a time limit and the last was cut off. Any other that has no gap stopped early, for good."""
    lasts = np.flatnonzero(ends)
    lengths = np.diff(np.cumsum(is_step)[lasts], prepend=0)
    has_gap = np.diff(np.cumsum(precedes_gap)[lasts], prepend=0) > 0
    is_terminal = np.zeros(len(ends), bool)
    is_terminal[lasts[:-1]] = ((lengths < lengths.max()) & ~has_gap)[:-1]
    is_terminal &= may_be_terminal
    if is_terminal.any() and has_reward:
        warn(
            f"No column says how episodes ended, so the {is_terminal.sum():,} that are shorter than the longest "
            f"({lengths.max():,} steps) are taken to end in a terminal state. Pass terminated= a column of flags, "
            "or False if the recording merely stopped, or True if every episode ended for good."
        )
    return is_terminal


def any_of(rows: Rows, bad_cells: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.any([np.zeros(len(rows.table), bool), *bad_cells.values()], axis=0)


def split(rows: Rows, bad_cells: Mapping[str, np.ndarray], notes: Notes) -> Rows:
    """Leave out the rows that have a bad cell in any of these columns, and say how many each column has."""
    table = rows.table
    is_bad = any_of(rows, bad_cells)
    if not is_bad.any():
        return rows
    counts = ", ".join(f"{bad.sum():,} in '{printable(name)}'" for name, bad in bad_cells.items() if bad.any())
    if (rows.kept(is_bad) & rows.is_step).sum() < 2:
        raise ValueError(f"Of the {len(table):,} rows of {table.place}, fewer than two have no bad cell. Bad cells: {counts}.")
    notes.add_change(
        f"Left out for bad cells ({counts}): {counted(is_bad.sum(), 'row')}, the first "
        f"{table.first_of(is_bad)}. An episode ends as a time-out before each."
    )
    return rows.without(is_bad)
