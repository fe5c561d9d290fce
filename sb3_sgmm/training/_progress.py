"""The returns of a model's training episodes, and whether they show that learning failed."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The policy is judged on this share of the run at its end, and on no fewer episodes than that.
_LAST_SHARE, _FEWEST_EPISODES = 0.1, 5
#: Beyond so many episodes only every other one is kept, however short they are.
_MOST_KEPT = 2048


class Returns(NamedTuple):
    """The number of some episodes, and the mean and variance of their returns."""

    n: float
    mean: float
    variance: float

    @classmethod
    def from_sums(cls, sums: np.ndarray) -> "Returns":
        count, total, squares = sums.tolist()
        return cls(count, total / count, max(squares / count - (total / count) ** 2, 0.0))

    @classmethod
    def of(cls, returns: Sequence[float]) -> "Returns":
        return cls(len(returns), float(np.mean(returns)), float(np.var(returns)))

    def lead_over(self, other: "Returns", n_standard_errors: float) -> float:
        """What is left of the difference of the means after so much doubt."""
        return self.mean - other.mean - n_standard_errors * math.sqrt(self.variance / self.n + other.variance / other.n)


def _superiority(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """How often one of our returns beats one of theirs, with a tie as half, and the standard error of that (Mann-Whitney)."""
    ordered = np.sort(theirs)
    n_beaten = (np.searchsorted(ordered, ours, "left") + np.searchsorted(ordered, ours, "right")) / 2
    # Ties, as among returns that are 0 or 1, leave less to chance.
    shares = np.unique(np.concatenate([ours, theirs]), return_counts=True)[1] / (len(ours) + len(theirs))
    variance = (len(ours) + len(theirs) + 1) * (1 - np.sum(shares**3)) / (12 * len(ours) * len(theirs))
    return float(n_beaten.mean() / len(theirs)), math.sqrt(variance)


class EpisodeRecord:
    def __init__(self) -> None:
        self._running: dict[int, float] = {}
        self._in_warm_up: set[int] = set()
        self._warm_up: list[float] = []
        #: The last step and the return of one in ``_stride`` of the later episodes.
        self._episodes: list[tuple[int, float]] = []
        self._stride = 1
        self._n_ended = 0

    def drop_running_episodes(self) -> None:
        self._running.clear()
        self._in_warm_up.clear()

    def add_within(self, index: int, reward: float) -> None:
        """:meth:`add` for a step of one environment, after the warm-up, that ends no episode."""
        self._running[index] = self._running.get(index, 0.0) + reward

    def add(self, step: int, rewards: np.ndarray, dones: np.ndarray, is_warm_up: bool) -> None:
        """Take in one step of each environment. An episode that began in the warm-up counts as random play."""
        for index, reward in enumerate(rewards.tolist()):
            if is_warm_up:
                self._in_warm_up.add(index)
            self.add_within(index, reward)
            if dones[index]:
                self._keep(step, self._running.pop(index), index in self._in_warm_up)
                self._in_warm_up.discard(index)

    def _keep(self, step: int, total: float, is_random: bool) -> None:
        if is_random:
            if len(self._warm_up) < _MOST_KEPT:
                self._warm_up.append(total)
            return
        self._n_ended += 1
        if self._n_ended % self._stride == 0:
            self._episodes.append((step, total))
        if len(self._episodes) == _MOST_KEPT:
            del self._episodes[::2]
            self._stride *= 2

    def returns_after(self, step: float) -> list[float]:
        return [total for _, total in self._episodes[bisect.bisect(self._episodes, (step, math.inf)) :]]

    def last_returns(self, start: int, end: int) -> list[float]:
        """Those by which the end of a run between these steps is judged."""
        n_last = len(self.returns_after(end - _LAST_SHARE * (end - start)))
        return self.returns_after(start)[-max(n_last, _FEWEST_EPISODES) :]

    def forget_after(self, step: int) -> None:
        self._episodes = [episode for episode in self._episodes if episode[0] <= step]

    def random_play(self) -> Returns | None:
        return Returns.of(self._warm_up) if self._warm_up else None

    def failure(self) -> str:
        """
        How the last episodes show that learning failed. Empty if they do not, or if there are too few to tell.

        Returns are compared by their ranks, since under a quadratic cost one episode can outweigh a hundred.
        """
        # A few long episodes of warm-up may all be lucky, so the first after it, which mostly explore, make up their number.
        n_borrowed = max(_FEWEST_EPISODES - len(self._warm_up), 0)
        if not self._warm_up or len(self._episodes) < n_borrowed + _FEWEST_EPISODES:
            return ""
        steps, returns = np.transpose(self._episodes)
        random = np.concatenate([self._warm_up, returns[:n_borrowed]])
        length = max(int(np.sum(steps >= (1 - _LAST_SHARE) * steps[-1])), _FEWEST_EPISODES)
        last = returns[-length:]
        start = f"The last {length * self._stride} training episodes had a median return of {np.median(last):.4g}"

        stretches = (returns[first : first + length] for first in range(0, len(returns) - length + 1, length // 5))
        best = max(stretches, key=lambda each: _superiority(each, returns)[0])
        share, error = _superiority(best, last)
        halfway = (np.median(best) + np.median(random)) / 2
        # The best of many stretches is partly luck, so it has to lead by more.
        if share - 2.5 * error > 0.5 and np.median(last) < halfway < np.median(best):
            return f"{start}, far below the {np.median(best):.4g} that training had reached. {_AFTER_A_COLLAPSE}"
        share, error = _superiority(last, random)
        if share - 2 * error <= 0.5 and share + 1.5 * error < 1:
            return f"{start}, which is not clearly better than the {np.median(random):.4g} of random play. {_WITHOUT_PROGRESS}"
        return ""


_AFTER_A_COLLAPSE = (
    "Try a larger buffer_size, a lower learning_rate or sparsity_coef=0, or keep the best model with EvalCallback."
)
_WITHOUT_PROGRESS = (
    "Try more steps, more exploration (exploration_fraction=0.5) or a larger model (policy_kwargs=dict(n_components=128)), "
    "and check that the observation shows all that the reward depends on."
)
