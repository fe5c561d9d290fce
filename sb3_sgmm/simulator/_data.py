"""A log prepared for fitting: its usable steps, its names, and the arrays that a simulator is fitted to and replays."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sb3_sgmm.logs._data import LogData
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._names import built_in_names, numbered_actions
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.simulator._regression import N_FOLDS, spread
from sb3_sgmm.training._rewards import find_outliers

#: A log with more than ``MAX_STEPS`` is sampled in evenly spread pieces of ``PIECE_STEPS``.
MAX_STEPS = 40_000
PIECE_STEPS = 2_000
#: Folds for cross-validation are made of blocks of about this length, since neighbouring steps are correlated.
BLOCK_STEPS = 400
WILD_REWARDS = (
    "outlying rewards, far beyond all others, were taken for faults and replaced by the median: {} in all. "
    "If they are real, log more such events, or make them terminal."
)


def spread_pieces(steps: np.ndarray, max_steps: int) -> np.ndarray:
    if len(steps) <= max_steps:
        return steps
    firsts = np.linspace(0, len(steps) - PIECE_STEPS, max_steps // PIECE_STEPS).astype(int)
    return steps[(firsts[:, None] + np.arange(PIECE_STEPS)).ravel()]


def ages_of(is_first: np.ndarray) -> np.ndarray:
    """For each step, how many have passed since the last one that began a stretch."""
    places = np.arange(len(is_first))
    return places - np.maximum.accumulate(places * is_first)


class Inputs:
    """Actions as a regression takes them: a continuous one standardised, and a discrete one as a flag for each choice."""

    def __init__(self, actuators: Actuators, logged: np.ndarray) -> None:
        self.is_continuous = actuators.is_continuous
        self._mean = logged.mean(axis=0)
        self._spread = spread(logged)
        #: The actuator of each input.
        self.actuators = np.arange(logged.shape[1])
        if not self.is_continuous:
            self.actuators = np.repeat(self.actuators, actuators.counts)
            spans = zip(actuators.firsts, actuators.counts, strict=True)
            self._choices = np.concatenate([first + np.arange(count) for first, count in spans])

    def __call__(self, actions: np.ndarray) -> np.ndarray:
        if self.is_continuous:
            return (actions - self._mean) / self._spread
        return (actions[..., self.actuators] == self._choices).astype(np.float64)


@dataclass(frozen=True)
class SimulatorData:
    """
    N steps, in stretches without a gap.

    :param names: The C columns: those observed, then any external ones that only the reward function reads
    :param rows: (N, C) what each step started from
    :param following: (N, C) what it led to. A terminal step that has no next row repeats its own
    :param has_following: Which steps have a next row
    :param actions: (N, H)
    :param rewards: (N,)
    :param terminated: Which steps ended in a terminal state
    :param ages: How many steps of its stretch came before each
    :param folds: The fold of each step
    :param inputs: Turns actions into a regression's inputs
    :param is_manual: Which steps an operator took, if the log says
    """

    names: tuple[str, ...]
    rows: np.ndarray
    following: np.ndarray
    has_following: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    ages: np.ndarray
    folds: np.ndarray
    inputs: Inputs
    is_manual: np.ndarray | None = None

    @classmethod
    def of(cls, log: LogData) -> "SimulatorData":
        assert log.rewards is not None
        steps = spread_pieces(np.flatnonzero(usable_steps(log)), MAX_STEPS)
        is_first = np.append(True, (np.diff(steps) != 1) | log.episode_ends[steps[:-1]])

        unobserved = {name: values for name, values in log._other_columns.items() if name in (log._external or ())}
        next_steps = steps + ~log.episode_ends[steps]
        rows = np.column_stack([log.observations[steps], *(values[steps] for values in unobserved.values())])
        following = np.column_stack([log.next_observations[steps], *(values[next_steps] for values in unobserved.values())])
        has_following = np.isfinite(following).all(axis=1)
        actions = log.actions[steps].astype(np.float64)
        n_blocks = N_FOLDS * max(len(steps) // (N_FOLDS * BLOCK_STEPS), 1)
        return cls(
            names=(*log.observation_columns, *unobserved),
            rows=rows.astype(np.float64),
            following=np.where(has_following[:, None], following, rows).astype(np.float64),
            has_following=has_following,
            actions=actions,
            rewards=log.rewards[steps].astype(np.float64),
            terminated=log.terminated[steps],
            ages=ages_of(is_first),
            folds=np.arange(len(steps)) * n_blocks // len(steps) % N_FOLDS,
            inputs=Inputs(Actuators.from_space(log.action_space), actions),
            is_manual=None if log._manual is None else log._manual[steps],
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def stretch_lengths(self) -> np.ndarray:
        return np.diff(np.flatnonzero(self.ages == 0), append=len(self))

    def past(self, steps: np.ndarray, depth: int) -> np.ndarray:
        """(n, depth) each step and those before it, the newest first. A stretch's first step stands in for earlier ones."""
        return steps[:, None] - np.minimum(np.arange(depth), self.ages[steps, None])

    def starts(self, n_steps: int) -> np.ndarray:
        """The steps at which a run of ``n_steps`` can start, without a gap and with a next row for each step."""
        lasts = np.flatnonzero((self.ages >= n_steps - 1) & self.has_following)
        return lasts - (n_steps - 1)


def without_wild_rewards(log: LogData) -> tuple[LogData, int]:
    """The log with the median in place of each outlying reward, and their number. A terminal step may earn anything."""
    if log.rewards is None:
        return log, 0
    is_wild = find_outliers(log.rewards, log.terminated) & ~log.terminated
    # Where all other rewards are equal, these few are all that there is to learn from.
    if not is_wild.any() or not np.ptp(log.rewards[~is_wild]):
        return log, 0
    return dataclasses.replace(log, rewards=np.where(is_wild, np.median(log.rewards), log.rewards)), int(is_wild.sum())


def names_of(log: LogData) -> tuple[Sequence[str], Sequence[str]]:
    """A model's axis names and action names."""
    actuators, axes, actions = Actuators.from_space(log.action_space), [], []
    categories = [each for part in layout_of(log.observation_space) for each in part.categories or [None] * part.n_entries]
    for name, span in zip(log.observation_columns, categories, strict=True):
        axes += [name] if span is None else [f"{name}={value}" for value in range(span[0], sum(span))]
    for name, choices, first, count in zip(log.action_columns, log.choices, actuators.firsts, actuators.counts, strict=True):
        for choice in choices or range(first, first + count):
            is_label = isinstance(choice, str)
            text = choice if is_label else f"{choice:.12g}"
            actions.append(str(text) if is_label and not actuators.is_vector else f"{name}={text}")
    known_axes, known_actions = built_in_names(log._env_id, len(axes), len(numbered_actions(actuators)))
    return known_axes or tuple(axes), known_actions or (log.action_columns if actuators.is_continuous else tuple(actions))


def usable_steps(log: LogData) -> np.ndarray:
    """Which steps can be learnt from. A reward says nothing without the next observation or a terminal state."""
    return log.terminated | ~np.isnan(log.next_observations[:, 0]) | (log.rewards is None)
