"""Statistics over seeds, after Agarwal et al. (2021)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

RESAMPLES = 10_000


class Estimate(NamedTuple):
    """A value with its 95% interval. One seed gives no interval."""

    value: float
    interval: tuple[float, float] | None


def interquartile_mean(scores: Sequence[float] | np.ndarray, axis: int = -1) -> np.ndarray:
    """The mean without the lowest and the highest quarter, rounded down to whole seeds."""
    return stats.trim_mean(scores, 0.25, axis=axis)


def _chance_of_higher(first: np.ndarray, second: np.ndarray, axis: int = -1) -> np.ndarray:
    first, second = np.moveaxis(first, axis, -1), np.moveaxis(second, axis, -1)
    return (np.sign(first[..., :, None] - second[..., None, :]).mean(axis=(-2, -1)) + 1) / 2


def _bootstrap(statistic: Callable[..., np.ndarray], *samples: Sequence[float] | np.ndarray) -> Estimate:
    arrays = [np.asarray(sample, dtype=float) for sample in samples]
    value = float(statistic(*arrays))
    if min(map(len, arrays)) < 2:
        return Estimate(value, None)
    # A fixed generator makes a report the same every time that it is built.
    rng = np.random.default_rng(0)
    low, high = stats.bootstrap(
        arrays, statistic, n_resamples=RESAMPLES, batch=1000, method="percentile", rng=rng
    ).confidence_interval
    return Estimate(value, (float(low), float(high)))


def iqm(scores: Sequence[float] | np.ndarray) -> Estimate:
    """The interquartile mean, with a percentile bootstrap interval."""
    return _bootstrap(interquartile_mean, scores)


def probability_of_improvement(first: Sequence[float], second: Sequence[float]) -> Estimate:
    """The chance that a seed of ``first`` scores above a seed of ``second``, a tie counting half."""
    return _bootstrap(_chance_of_higher, first, second)


class Median(NamedTuple):
    """A median, or a lower bound on it."""

    value: float
    is_lower_bound: bool


def censored_median(values: Sequence[float], reached: Sequence[bool]) -> Median:
    """The median of waiting times, where a seed that never got there gives only how long it waited."""
    lowest = float(np.median(values))
    highest = float(np.median(np.where(reached, values, np.inf)))
    # With a seed that gave up early, the true median lies between the two; the lower is all that is certain.
    return Median(lowest, highest > lowest)
