"""Play laws on a plant, on shared seeds and within a budget of steps."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sb3_sgmm.evaluation._search import Scores
from sb3_sgmm.evaluation._targets import Targets
from sb3_sgmm.model._control_law import MAX_READING, ControlLaw, stack
from sb3_sgmm.regulation._base import Base
from sb3_sgmm.regulation._plant import Plant

#: From a batch of readings to a batch of actions.
Actor = Callable[[np.ndarray], np.ndarray]
#: From the indices of the candidates that begin to play side by side, to their actor.
MakeActor = Callable[[np.ndarray], Actor]

#: Episodes are cut so that the steps pay for this many, on each variant.
MIN_EPISODES = 120


class Episode(NamedTuple):
    """
    :param readings: Shape (T + 1, N), from the reset on
    :param actions: Shape (T, A)
    :param has_tripped: Whether the plant terminated, or ran away until its numbers overflowed
    """

    readings: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    has_tripped: bool


class Player:
    """
    Counts every step of the plant, and takes none beyond ``budget``.

    Results are arrays of ``Episode``, with shape (candidates, seeds, variants).

    :param on_steps: Is told of each batch of steps
    """

    def __init__(
        self,
        plant: Plant,
        targets: Targets,
        base: Base | None,
        budget: int,
        first_seed: int,
        on_steps: Callable[[int], object],
    ) -> None:
        self.plant, self.targets, self.base, self.budget = plant, targets, base, budget
        self.seeds = itertools.count(first_seed)
        self.n_steps = 0
        self._on_steps = on_steps
        #: Episodes are cut here.
        self.horizon = max(budget // (MIN_EPISODES * plant.n_variants), 1)
        self.was_cut = False
        #: A plant that reports its time limit as a termination ends here without having tripped.
        self.time_limit: int | None = None
        self._longest = 1

    @property
    def n_steps_left(self) -> int:
        return self.budget - self.n_steps

    @property
    def episode_length(self) -> int:
        """The longest so far."""
        return self._longest

    @property
    def episode_steps(self) -> int:
        """What one candidate takes for one seed."""
        return self._longest * self.plant.n_variants

    def new_seeds(self, count: int) -> list[int]:
        return list(itertools.islice(self.seeds, count))

    def spend(self, n_steps: int) -> None:
        self.n_steps += n_steps
        self._on_steps(n_steps)

    def actor(self, law: ControlLaw, count: int) -> Actor:
        """Starts ``count`` runs of a law, or of a stack of that many."""
        state = law.reset()
        if self.base is None:
            return lambda readings: law.step(state, readings)[0]
        base = self.base.start(count)
        return lambda readings: law.step(state, readings, base(self.plant.observations(readings)))[0]

    def play(self, laws: Sequence[ControlLaw], seeds: Sequence[int], horizon: int | None = None) -> np.ndarray:
        return self.run(lambda rows: self.actor(stack([laws[row] for row in rows]), len(rows)), len(laws), seeds, horizon)

    def run(self, make_actor: MakeActor, n_candidates: int, seeds: Sequence[int], horizon: int | None = None) -> np.ndarray:
        episodes = np.empty((n_candidates, len(seeds), self.plant.n_variants), object)
        places = np.indices(episodes.shape).reshape(3, -1).T
        width = self.plant.width if self.base is None or self.base.can_be_copied else 1
        for first in range(0, len(places), width):
            batch = places[first : first + width]
            readings = self.plant.reset(np.take(seeds, batch[:, 1]), batch[:, 2])
            n_steps = min(horizon or self.horizon, self.horizon, self.n_steps_left // (len(places) - first))
            for place, episode in zip(batch, self._run_batch(make_actor(batch[:, 0]), readings, n_steps), strict=True):
                episodes[tuple(place)] = episode
        return episodes

    def _run_batch(self, act: Actor, readings: np.ndarray, n_steps: int) -> list[Episode]:
        if not (np.abs(readings) <= MAX_READING).all():
            raise ValueError(f"The first observation of an episode must be finite, but is {readings[0]}. Mend reset().")
        count = len(readings)
        shown, actions, rewards = [readings], [], []
        lengths, has_tripped = np.full(count, n_steps), np.zeros(count, bool)
        is_over, any_is_over = np.zeros(count, bool), False
        with np.errstate(over="ignore", invalid="ignore"):
            for length in range(1, n_steps + 1):
                actions.append(act(readings))
                readings, reward, terminated, truncated = step_safely(self.plant, actions[-1], readings)
                if any_is_over:
                    readings = np.where(is_over[:, None], shown[-1], readings)
                shown.append(readings)
                rewards.append(reward)
                ends = terminated | truncated
                if ends.any():
                    ends = ends & ~is_over
                    lengths[ends], has_tripped[ends] = length, terminated[ends] & (length != self.time_limit)
                    is_over, any_is_over = is_over | ends, True
                    if is_over.all():
                        break
            late_rewards = self.plant.rewards()
        self.was_cut |= n_steps == self.horizon and not is_over.all()
        self._longest = max(self._longest, int(lengths.max()))
        self.spend(int(lengths.sum()))
        all_readings, all_actions = np.array(shown), np.reshape(actions, (-1, count, len(self.plant.low)))
        all_rewards = np.reshape(rewards, (-1, count)) if late_rewards is None else late_rewards
        return [
            Episode(all_readings[: length + 1, row], all_actions[:length, row], all_rewards[:length, row], has_tripped[row])
            for row, length in enumerate(lengths)
        ]

    def violation(self, episode: Episode) -> float:
        """From 0 to 1 for crossing a limit, and from 1 to 2 for a trip: the sooner, the worse."""
        if episode.has_tripped:
            return 2 - len(episode.rewards) / self.horizon
        if not self.targets.limits:
            return 0.0
        excess = np.maximum(-self.targets.margins(episode.readings[1:]), 0).sum() / len(episode.readings)
        return float(excess / (1 + excess))

    def scores(self, episodes: np.ndarray, first_step: int = 0) -> Scores:
        """Over the variants, a seed's return is halfway between the mean and the worst."""
        returns = returns_of(episodes, first_step)
        violations = np.vectorize(self.violation, otypes=[float])(episodes).mean(axis=2)
        n_steps = sum(len(episode.rewards) for episode in episodes.flat)
        return Scores((returns.mean(axis=2) + returns.min(axis=2)) / 2, violations, n_steps)


def returns_of(episodes: np.ndarray, first_step: int = 0) -> np.ndarray:
    return np.reshape([episode.rewards[first_step:].sum() for episode in episodes.flat], episodes.shape)


def step_safely(
    plant: Plant, actions: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Step the plant. A run whose numbers overflow is terminated, and a lost reading repeats the one ``before``."""
    try:
        readings, rewards, terminated, truncated = plant.step(actions)
    except (OverflowError, FloatingPointError):
        return before, np.zeros(len(before)), np.ones(len(before), bool), np.zeros(len(before), bool)
    if not np.vdot(readings, readings) + rewards.dot(rewards) ** 0.25 <= MAX_READING**2:
        has_run_away = (np.abs(readings) > MAX_READING).any(axis=1) | ~(np.abs(rewards) <= MAX_READING**4)
        readings = np.where(np.isnan(readings) | has_run_away[:, None], before, readings)
        return readings, np.where(has_run_away, 0.0, rewards), terminated | has_run_away, truncated
    return readings, rewards, terminated, truncated
