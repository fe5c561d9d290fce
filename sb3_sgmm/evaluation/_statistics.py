"""Statistics of returns: of paired episodes, of unpaired ones, and over seeds after Agarwal et al. (2021)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

RESAMPLES = 10_000


def _percentile_interval(
    statistic: Callable[..., Any], samples: Sequence[np.ndarray], confidence: float, n_resamples: int
) -> tuple[float, float]:
    """The generator is fixed, so that the same returns always give the same interval."""
    options = {"confidence_level": confidence, "n_resamples": n_resamples, "rng": np.random.default_rng(0)}
    low, high = stats.bootstrap(samples, statistic, batch=1000, method="percentile", **options).confidence_interval
    return float(low), float(high)


class Gain(NamedTuple):
    """The mean of paired differences, with a one-sided confidence bound on either side."""

    mean: float
    low: float
    high: float

    @property
    def is_better(self) -> bool:
        return self.low > 0

    @property
    def is_worse(self) -> bool:
        return self.high < 0


def paired_gain(new: ArrayLike, old: ArrayLike, confidence: float = 0.99, n_resamples: int = 2000) -> Gain:
    """
    How much more ``new`` earned than ``old``, given their returns on the same episodes. It takes about 20 to be reliable.

    The bounds come from a bootstrap, because one very large gain would widen Student's interval enough to hide itself.
    With fewer than two episodes, or a return that is not finite, neither controller is clearly better.
    """
    if np.shape(new) != np.shape(old) or np.ndim(new) != 1:
        raise ValueError(f"Paired returns need one number for each episode, but have shapes {np.shape(new)}, {np.shape(old)}.")
    with np.errstate(invalid="ignore"):
        gains = np.subtract(new, old, dtype=float)
        mean = float(gains.mean())
    if len(gains) < 2 or not math.isfinite(mean):
        return Gain(mean, -math.inf, math.inf)
    return Gain(mean, *_percentile_interval(np.mean, [gains], 2 * confidence - 1, n_resamples))


def outranks(first: Sequence[float], second: Sequence[float], significance: float = 0.01) -> bool:
    """
    Whether the returns of ``first`` are clearly higher than those of ``second``, from episodes that need not be paired.

    The Mann-Whitney test is not swayed by one runaway of ``second``. The means must agree, lest it overlook one of ``first``.
    """
    has_higher_ranks = stats.mannwhitneyu(first, second, alternative="greater").pvalue < significance
    return bool(has_higher_ranks and np.mean(first) > np.mean(second))


def mean_half_width(values: np.ndarray) -> float:
    """Half the width of Student's 95% interval of the mean of two or more values."""
    return float(stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / math.sqrt(len(values)))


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
    return Estimate(value, _percentile_interval(statistic, arrays, 0.95, RESAMPLES))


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


class Returns(NamedTuple):
    """The number of some episodes, and the mean and variance of their returns."""

    n: float
    mean: float
    variance: float

    @classmethod
    def of(cls, returns: Sequence[float]) -> Self:
        return cls(len(returns), float(np.mean(returns)), float(np.var(returns)))
