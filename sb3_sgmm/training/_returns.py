"""The returns of training episodes, and the one judge of them, which serves both ``keep_best`` and the warnings."""

import bisect
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sb3_sgmm.common._recipe import RECIPE

#: A run is judged on this share of its steps at the end, and on no fewer episodes than ``MIN_EPISODES``.
_LAST_SHARE = 0.1
MIN_EPISODES = 5
#: Beyond this many episodes, every other one is dropped.
_MAX_EPISODES = 2048


@dataclass
class ReturnHistory:
    #: For each environment, the return of its running episode so far, and whether that began in the warm-up.
    running: list[float] = field(default_factory=lambda: [0.0])
    began_in_warm_up: list[bool] = field(default_factory=lambda: [False])
    #: The returns of random play.
    warm_up: list[float] = field(default_factory=list)
    #: The last step and the return of one in ``stride`` of the later episodes.
    episodes: list[tuple[int, float]] = field(default_factory=list)
    stride: int = 1
    n_ended: int = 0

    def drop_running_episodes(self, n_envs: int) -> None:
        self.running = [0.0] * n_envs
        self.began_in_warm_up = [False] * n_envs

    def add(self, step: int, rewards: Sequence[float], dones: Sequence[bool], is_warm_up: bool) -> None:
        """Record one step of each environment."""
        if len(rewards) != len(self.running):
            self.drop_running_episodes(len(rewards))
        for index, reward in enumerate(rewards):
            self.running[index] += reward
            self.began_in_warm_up[index] |= is_warm_up
            if dones[index]:
                self._add_episode(step, self.running[index], self.began_in_warm_up[index])
                self.running[index] = 0.0
                self.began_in_warm_up[index] = False

    def _add_episode(self, step: int, total: float, is_random: bool) -> None:
        if is_random:
            if len(self.warm_up) < _MAX_EPISODES:
                self.warm_up.append(total)
            return
        self.n_ended += 1
        if self.n_ended % self.stride == 0:
            self.episodes.append((step, total))
        if len(self.episodes) == _MAX_EPISODES:
            del self.episodes[::2]
            self.stride *= 2

    def forget_after(self, step: int) -> None:
        self.episodes = [episode for episode in self.episodes if episode[0] <= step]

    def after(self, step: float) -> list[float]:
        """The returns of the episodes that ended after this step."""
        first = bisect.bisect(self.episodes, step, key=operator.itemgetter(0))
        return [total for _, total in self.episodes[first:]]

    def last(self, start: int, end: int) -> list[float]:
        """The returns by which the end of a run between these steps is judged."""
        n_last = len(self.after(end - _LAST_SHARE * (end - start)))
        return self.after(start)[-max(n_last, MIN_EPISODES) :]


class Collapse(NamedTuple):
    """The mean return has fallen from ``peak`` to ``last``."""

    peak: float
    last: float
    #: The share of the peak's gain over random play that is lost.
    share_lost: float


def find_collapse(
    history: ReturnHistory, peak: Sequence[float], peak_start: int, last: Sequence[float], z_score: float
) -> Collapse | None:
    """
    Whether the ``last`` returns lie clearly and substantially below those of the ``peak``.

    :param peak_start: The step after which the peak's episodes ended
    :param z_score: The standard errors that the drop must exceed
    """
    if not (peak and last):
        return None
    peak_mean, last_mean = float(np.mean(peak)), float(np.mean(last))
    drop = peak_mean - last_mean
    # The variance is that of all episodes since, as if nothing had changed. A run of easy starts has too small a one.
    error = math.sqrt(np.var(history.after(peak_start)) * (1 / len(peak) + 1 / len(last)))
    gain = abs(peak_mean - float(np.mean(history.warm_up))) if history.warm_up else abs(peak_mean)
    if drop <= max(z_score * error, RECIPE.rollback_min_drop * min(abs(peak_mean), gain)):
        return None
    return Collapse(peak_mean, last_mean, drop / gain if gain else math.inf)


def is_clearly_better(ours: Sequence[float], theirs: Sequence[float]) -> bool:
    """
    Whether our returns are higher by their ranks, or by two standard errors of their mean.

    Ranks alone would miss a policy that wins a rare prize more often. Means alone would miss progress under a quadratic
    cost, where one episode can outweigh a hundred.
    """
    from scipy.stats import mannwhitneyu  # It takes a third of a second to import.

    error = math.sqrt(np.var(ours) / len(ours) + np.var(theirs) / len(theirs))
    if np.mean(ours) - np.mean(theirs) > 2 * error:
        return True
    return bool(mannwhitneyu(ours, theirs, alternative="greater", method="asymptotic").pvalue < 0.025)


def unbeaten_random_play(history: ReturnHistory, last: Sequence[float]) -> list[float]:
    """The returns of random play, if the ``last`` ones are no better. Empty if they are, or if there are too few to tell."""
    # A warm-up of a few long episodes may be lucky, so the first episodes after it, which mostly explore, are added.
    n_added = max(MIN_EPISODES - len(history.warm_up), 0)
    if not history.warm_up or len(last) < MIN_EPISODES or len(history.episodes) < n_added + MIN_EPISODES:
        return []
    random = history.warm_up + [total for _, total in history.episodes[:n_added]]
    return (
        []
        if _wins_rare_prizes(last, random) or _ranks_near_the_top(last, random) or is_clearly_better(last, random)
        else random
    )


def _wins_rare_prizes(ours: Sequence[float], random: Sequence[float]) -> bool:
    """Where random play nearly always earns the same, its few prizes say too little of its rate to condemn a policy."""
    usual = np.median(random)
    n_unusual = np.count_nonzero(np.array(random) != usual)
    is_sparse = n_unusual < min(MIN_EPISODES, len(random) / 2)
    return bool(is_sparse and np.mean(np.array(ours) > usual) >= 0.1 and np.mean(ours) >= np.mean(random))


def _ranks_near_the_top(ours: Sequence[float], random: Sequence[float]) -> bool:
    """With five episodes on each side, one lucky one of random play is enough for a good policy to fail the rank test."""
    return bool(np.mean(np.greater.outer(ours, random)) >= 0.72)
