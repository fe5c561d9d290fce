"""Judge students on episodes that training never sees: against their teacher, and against each other."""

from typing import NamedTuple

import numpy as np

from sb3_sgmm.evaluation._episodes import Episodes

#: The most that a student may lose, as a share of what is at stake in the teacher's own episodes.
STAKE_TOLERANCE = 0.05
#: Rewards with more values than this measure how good a state is. Fewer mark events.
_MAX_EVENT_REWARDS = 10
#: The chance that a refinement which is no better is kept.
_SIGNIFICANCE = 0.01


def stake(teacher: Episodes, random: Episodes) -> float:
    """
    The size of the teacher's return. For a regulator that is its cost, which random play may exceed a thousandfold.

    Where episodes only time out, adding a constant to the rewards changes nothing, so the cost counts from the best one.
    """
    assert teacher.rewards is not None
    only_time_out = np.ptp(np.concatenate([teacher.lengths, random.lengths])) == 0
    if only_time_out and len(np.unique(teacher.rewards)) > _MAX_EVENT_REWARDS:
        return float(teacher.rewards.max() * teacher.lengths[0] - teacher.returns.mean())
    return float(abs(teacher.returns.mean()))


class Improvement(NamedTuple):
    """The returns of a student before and after refining, from the same starts."""

    before: np.ndarray
    after: np.ndarray

    def is_clear(self) -> bool:
        """By a bootstrap of the mean gain. One runaway that is cured would widen Student's interval to hide itself."""
        from scipy.stats import bootstrap

        gains = self.after - self.before
        if not np.isfinite(gains).all():
            return False
        options = {"alternative": "greater", "method": "percentile", "batch": 100, "rng": np.random.default_rng(0)}
        result = bootstrap((gains,), np.mean, n_resamples=2000, confidence_level=1 - _SIGNIFICANCE, **options)
        return bool(result.confidence_interval.low > 0)

    def __str__(self) -> str:
        decision = "The refined student is kept" if self.is_clear() else "That is no clear gain, so it is undone"
        return (
            f"Refining took the mean return of {len(self.before)} fresh episodes from {self.before.mean():.4g} "
            f"to {self.after.mean():.4g}. {decision}."
        )
