"""Search a student's few numbers directly on the return."""

import itertools
from typing import Any

import numpy as np
from tqdm import tqdm

from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.distillation._dagger import CUTOFF, Attempt
from sb3_sgmm.distillation._gaussians import Features, Rows
from sb3_sgmm.distillation._student import Student
from sb3_sgmm.evaluation._controllers import Policy, select
from sb3_sgmm.evaluation._episodes import DivergedError, Player
from sb3_sgmm.evaluation._search import Scores, search
from sb3_sgmm.model._observations import flatten_batch, keyed

#: The first candidates' actions differ from the student's by about this share of how much those vary between states.
ACTION_CHANGE = 0.3
#: The largest step size of one number. A student's numbers are in standardised units, whatever the plant's are.
MAX_STEP_SIZE = 0.3
#: The effect of each number is measured on this many states.
_N_STATES = 256


def refine(
    attempt: Attempt, features: Features, player: Player, n_steps: int, rng: np.random.Generator, show: bool
) -> Student | None:
    """
    A better student, or None if ``n_steps`` of the environment find none.

    :param player: Its episodes from 0 on must serve nothing else
    :param show: Show a progress bar
    """
    numbers = _FreeNumbers(attempt.student)
    states = select(attempt.episodes.observations, rng.permutation(attempt.episodes.lengths.sum())[:_N_STATES])
    step_sizes = numbers.step_sizes(features(states))
    with tqdm(total=n_steps, desc="Refining", unit=" steps", unit_scale=True, disable=not show) as bar:
        if not bar.disable and not bar.fp.isatty():
            # A log file gets only a few lines.
            bar.mininterval = 10

        def score(candidates: np.ndarray, starts: list[int]) -> Scores:
            policies = [quick_policy(numbers.student(candidate), features) for candidate in candidates]
            results = np.array([[_play(player, policy, start) for start in starts] for policy in policies])
            returns, n_taken = results[..., 0], int(results[..., 1].sum())
            bar.set_postfix_str(f"recent return {np.median(returns):.4g}", refresh=False)
            bar.update(min(n_taken, n_steps - bar.n))
            return Scores(returns, np.zeros_like(returns), n_taken)

        best = search(score, numbers.start, step_sizes, n_steps, attempt.episodes.lengths.mean(), itertools.count(), rng)
        bar.update(n_steps - bar.n)
    return None if np.array_equal(best, numbers.start) else numbers.student(best)


def _play(player: Player, policy: Policy, start: int) -> tuple[float, int]:
    """The return and the length of one episode. A plant that runs away until its numbers overflow gives minus infinity."""
    length = 0

    def counting(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        nonlocal length
        length += 1
        return policy(observations, masks, is_start)

    with own_randomness(player.first_seed + start), np.errstate(over="ignore", invalid="ignore"):
        try:
            return float(player.play(counting, start, 1).returns[0]), length
        except (DivergedError, OverflowError):
            return -np.inf, length


class _FreeNumbers:
    """A student's parameters as one vector, without those that pruning has set to zero."""

    def __init__(self, student: Student) -> None:
        self._student = student
        prunable = student.gaussians.effects(student.parameters)
        self._is_free = {name: (part != 0) | (name not in prunable) for name, part in student.parameters.items()}
        self.start = np.concatenate([student.parameters[name][free] for name, free in self._is_free.items()], dtype=float)

    def student(self, vector: np.ndarray) -> Student:
        student = self._student.copy()
        ends = np.cumsum([free.sum() for free in self._is_free.values()])
        for (name, free), values in zip(self._is_free.items(), np.split(vector, ends[:-1]), strict=True):
            student.parameters[name][free] = values
        return student

    def step_sizes(self, rows: Rows) -> np.ndarray:
        """Steps that change the actions equally. With one size for all, the most sensitive numbers spoil every candidate."""
        actions = self._student.smooth_actions(rows)
        # The floor lets a student that always acts alike try something else.
        allowed = ACTION_CHANGE**2 * max(actions.var(axis=1).mean(), 1e-4) / len(self.start)

        def squared_change(index: int, step: float) -> float:
            moved = self.start.copy()
            moved[index] += step
            return np.square(self.student(moved).smooth_actions(rows) - actions).mean()

        # Derivatives would mislead: a whitener's entry near zero has none, and a large effect a little further on.
        sizes = np.full(len(self.start), MAX_STEP_SIZE)
        for index in range(len(sizes)):
            while max(squared_change(index, sizes[index]), squared_change(index, -sizes[index])) > allowed:
                sizes[index] *= 0.7
        return sizes


def quick_policy(student: Student, features: Features) -> Policy:
    """Acts as the student's ``PlainMixture`` does, cutoff included, in a third of the time."""
    parameters = {name: part.astype(np.float64) for name, part in student.parameters.items()}
    means, whiteners, projection = student.gaussians.geometry(parameters, features)
    n_components, n_axes = means.shape
    whitening = whiteners.reshape(-1, n_axes).T.copy()
    shifts = (whiteners @ means[:, :, None]).ravel()
    summing = np.eye(n_components).repeat(n_axes, axis=0)
    heights = np.exp(parameters["log_heights"] - parameters["log_heights"].max())
    # The last column sums the heights.
    votes = heights[:, None] * np.hstack([parameters["votes"], np.ones((n_components, 1))])

    def act(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        states = flatten_batch(features.layout, keyed(observations))
        if projection is not None:
            states = states @ projection.T
        whitened = states.dot(whitening) - shifts
        exponents = (whitened * whitened).dot(summing)
        sums = np.where(exponents < CUTOFF, np.exp(-exponents), 0.0).dot(votes).T
        return student.imitation.actions(sums[:-1] / (sums[-1] + 1e-300), masks)

    return act
