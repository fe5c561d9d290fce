"""The returns of a model's training episodes, and whether they show that learning failed."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: Episodes are summed over so many steps, which keeps the record small however short they are.
_BLOCK = 250
#: The policy is judged on this share of the run at its end, and on no fewer episodes than that.
_LAST_SHARE, _FEWEST_EPISODES = 0.1, 5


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


class EpisodeRecord:
    def __init__(self) -> None:
        self._running: dict[int, float] = {}
        self._in_warm_up: set[int] = set()
        self._warm_up = np.zeros(3)
        self._blocks: defaultdict[int, np.ndarray] = defaultdict(functools.partial(np.zeros, 3))

    def drop_running_episodes(self) -> None:
        self._running.clear()
        self._in_warm_up.clear()

    def add_within(self, index: int, reward: float) -> None:
        """:meth:`add` for a step of one environment, after the warm-up, that ends no episode."""
        self._running[index] = self._running.get(index, 0.0) + reward

    def add(self, step: int, rewards: np.ndarray, dones: np.ndarray, is_warm_up: bool) -> None:
        """Take in one step of each environment. An episode that began in the warm-up counts as random play."""
        running = self._running
        for index, reward in enumerate(rewards.tolist()):
            if is_warm_up:
                self._in_warm_up.add(index)
            running[index] = running.get(index, 0.0) + reward
            if dones[index]:
                total = running.pop(index)
                sums = self._warm_up if index in self._in_warm_up else self._blocks[step // _BLOCK]
                sums += (1.0, total, total * total)
                self._in_warm_up.discard(index)

    def random_play(self) -> Returns | None:
        return Returns.from_sums(self._warm_up) if self._warm_up[0] else None

    def failure(self) -> str:
        """How the last episodes show that learning failed. Empty if they do not, or if there are too few to tell."""
        random = self.random_play()
        if random is None or not self._blocks:
            return ""
        blocks, sums = np.array(list(self._blocks)), np.cumsum([np.zeros(3), *self._blocks.values()], axis=0)
        # For each block, the start of the shortest stretch that ends with it and is long enough.
        by_steps = np.searchsorted(blocks, blocks - _LAST_SHARE * blocks[-1])
        starts = np.minimum(by_steps, np.searchsorted(sums[:, 0], sums[1:, 0] - _FEWEST_EPISODES, side="right") - 1)
        stretches = [Returns.from_sums(sums[end + 1] - sums[start]) for end, start in enumerate(starts) if start >= 0]
        if not stretches:
            return ""
        last, best = stretches[-1], max(stretches, key=lambda each: each.mean)
        start = f"The last {last.n:.0f} training episodes returned {last.mean:.4g} on average"
        # The best of many stretches is partly luck, so it has to lead by more.
        if best.lead_over(last, 4) > 0 and last.mean < (best.mean + random.mean) / 2 < best.mean:
            return f"{start}, far below the {best.mean:.4g} that training had reached. {_AFTER_A_COLLAPSE}"
        if last.lead_over(random, 2) <= 0:
            return (
                f"{start}, which is not clearly better than the {random.mean:.4g} of the random warm-up. {_WITHOUT_PROGRESS}"
            )
        return ""


_AFTER_A_COLLAPSE = (
    "Try a larger buffer_size, a lower learning_rate or sparsity_coef=0, or keep the best model with EvalCallback."
)
_WITHOUT_PROGRESS = (
    "Try more steps, more exploration (exploration_fraction=0.5) or a larger model (policy_kwargs=dict(n_components=128)), "
    "and check that the observation shows all that the reward depends on."
)
