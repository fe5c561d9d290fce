"""What is kept of a controller's episodes, and how well it followed its set points and kept its limits in them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.evaluation._episodes import Episodes
from sb3_sgmm.evaluation._signals import Signal, Trend
from sb3_sgmm.evaluation._targets import Targets
from sb3_sgmm.model._observations import Part, keyed

#: A wider observation is a grid or a picture, which nobody reads as a table.
MAX_MEASUREMENTS = 64
#: A set point has to stay for this many steps before the response to it is measured.
MIN_HOLD_STEPS = 10
#: The offset is the mean error over this last share of a hold. To settle, a response stays in its band at least as long.
LAST_SHARE = 0.2
#: The default half-width of that band, as a share of the step.
SETTLING_BAND = 0.05
#: Noise and loads swamp the response to a step below this share of the largest.
MIN_STEP_SHARE = 0.25
#: An episode starts on its set point if its first error is within this multiple of the sensor's noise.
NOISE_MULTIPLE = 6


@dataclass(frozen=True)
class Outcome:
    """:param n_cut: How many episodes were stopped before their end"""

    returns: np.ndarray
    trends: Sequence[Trend]
    n_cut: int

    @classmethod
    def of(cls, groups: Iterable[Episodes], layout: Sequence[Part], n_columns: int) -> "Outcome":
        """Keep the first ``n_columns`` measurements, a group of episodes at a time, so that wide observations are not held."""
        returns: list[float] = []
        trends = []
        n_cut = 0
        for episodes in groups:
            returns += episodes.returns.tolist()
            n_cut += episodes.n_cut
            assert episodes.actions is not None
            ends = np.cumsum(episodes.lengths)[:-1]
            seen = np.split(_measurements(layout, episodes.observations)[:, :n_columns], ends)
            done = np.split(episodes.actions.reshape(len(episodes.actions), -1).astype(np.float64), ends)
            last = _measurements(layout, episodes.last_observations)[:, :n_columns]
            trends += [Trend(np.vstack([seen[index], last[index]]), done[index]) for index in range(len(last))]
        return cls(np.array(returns), trends, n_cut)

    def lengths(self) -> np.ndarray:
        return np.array([len(trend.actions) for trend in self.trends])

    def starts(self) -> np.ndarray:
        return np.array([trend.measurements[0] for trend in self.trends])

    def measurements(self) -> np.ndarray:
        """A row for each state of every episode, with the one that it ended in."""
        return np.vstack([trend.measurements for trend in self.trends])

    def moves(self) -> np.ndarray:
        """The size of each actuator's change from each step to the next, within episodes."""
        return np.vstack([np.abs(np.diff(trend.actions, axis=0)) for trend in self.trends])

    def travel(self, actuators: Sequence[Signal]) -> list[float]:
        """For each actuator, the sum of its moves in a mean episode. For a discrete one, the number of switches."""
        moves = zip(actuators, self.moves().T, strict=True)
        return [float(np.sum(each > 0 if signal.choices else each) / len(self.trends)) for signal, each in moves]


def _measurements(layout: Sequence[Part], observations: Any) -> np.ndarray:
    parts = [part.entries(observations if part.key is None else keyed(observations)[part.key]) for part in layout]
    return np.hstack(parts)


class LoopPerformance(NamedTuple):
    """
    One controller on one loop. The first three are medians, and NaN if there was nothing to measure them on.

    :param overshoot: As a share of the step
    :param settling_time: In steps. Infinite unless most responses settled
    :param integrated_error: The sum of the absolute errors in a mean episode
    :param n_responses: The number of steps of the set point on which overshoot and settling time were measured
    """

    offset: float
    overshoot: float
    settling_time: float
    integrated_error: float
    n_settled: int
    n_responses: int


class LimitPerformance(NamedTuple):
    """
    One controller against one limit.

    :param time_beyond: The steps beyond it in a mean episode
    :param n_episodes: How many episodes crossed it
    :param margin: The least distance from it, which is negative if it was crossed
    """

    time_beyond: float
    n_episodes: int
    margin: float


class _Hold(NamedTuple):
    """The errors while a set point stays the same, and the size of the step that began it."""

    errors: np.ndarray
    step: float
    is_first: bool


def loop_performances(outcomes: Mapping[str, Outcome], targets: Targets, loop: int, band: float) -> dict[str, LoopPerformance]:
    """Measure every controller's episodes on one loop. Readings that are not finite are left out."""
    trends = {name: outcome.trends for name, outcome in outcomes.items()}
    holds = {name: [hold for trend in each for hold in _holds(trend, targets, loop)] for name, each in trends.items()}
    # Both thresholds are shared, so that the controllers are judged on the same steps. The calmest shows the sensor's noise.
    noise = NOISE_MULTIPLE * min((_noise(each) for each in holds.values() if each), default=0.0)
    steps = {name: [hold for hold in each if hold.step > noise * hold.is_first] for name, each in holds.items()}
    least = MIN_STEP_SHARE * max((hold.step for each in steps.values() for hold in each), default=0.0)

    performances = {}
    for name, each in trends.items():
        responses = [hold.errors / hold.errors[0] for hold in steps[name] if hold.step >= least and hold.errors[0]]
        figures = [_overshoot_and_settling_time(response, band) for response in responses]
        settling_times = [time for _, time in figures]
        errors = np.concatenate([targets.errors(trend.measurements[:-1])[:, loop] for trend in each])
        performances[name] = LoopPerformance(
            offset=_median([abs(hold.errors[-_n_last(hold.errors) :].mean()) for hold in holds[name]]),
            overshoot=_median([overshoot for overshoot, _ in figures]),
            settling_time=_median(settling_times),
            integrated_error=float(np.abs(errors[np.isfinite(errors)]).sum() / len(each)),
            n_settled=int(np.isfinite(settling_times).sum()),
            n_responses=len(responses),
        )
    return performances


def limit_performance(outcome: Outcome, targets: Targets, limit: int) -> LimitPerformance:
    """An episode's first state is not the controller's doing, and so does not count. The one that it ends in does."""
    margins = [targets.margins(trend.measurements[1:])[:, limit] for trend in outcome.trends]
    n_beyond = [np.count_nonzero(each < 0) for each in margins]
    return LimitPerformance(
        float(np.mean(n_beyond)), int(np.count_nonzero(n_beyond)), float(np.fmin.reduce(np.concatenate(margins)))
    )


def _holds(trend: Trend, targets: Targets, loop: int) -> Iterator[_Hold]:
    errors = targets.errors(trend.measurements)[:, loop]
    is_read = np.isfinite(errors)
    if not is_read.any():
        return
    # A missing reading repeats the one before it, so that times stay right.
    rows = np.maximum.accumulate(np.where(is_read, np.arange(len(errors)), is_read.argmax()))
    errors, set_points = errors[rows], targets.set_points(trend.measurements[rows])[:, loop]
    changes = np.flatnonzero(np.diff(set_points)) + 1
    for start, end in zip([0, *changes], [*changes, len(errors)], strict=True):
        if end - start >= MIN_HOLD_STEPS:
            step = set_points[start] - set_points[start - 1] if start else errors[0]
            yield _Hold(errors[start:end], abs(float(step)), start == 0)


def _noise(holds: Sequence[_Hold]) -> float:
    """The median error or the median change between two readings, whichever is less. Noise is a part of both."""
    errors = np.concatenate([hold.errors for hold in holds])
    return float(min(np.median(np.abs(errors)), np.median(np.abs(np.diff(errors)))))


def _n_last(errors: np.ndarray) -> int:
    return math.ceil(LAST_SHARE * len(errors))


def _overshoot_and_settling_time(response: np.ndarray, band: float) -> tuple[float, float]:
    """
    It settles on entering the band, if it then stays there as long again as it took. What follows is put down to loads.

    :param response: The errors as shares of the first
    """
    outside = np.flatnonzero(np.abs(response) > band).tolist()
    for last, leaves in zip(outside, [*outside[1:], len(response)], strict=True):
        time = last + 1
        if leaves - time >= _n_last(response) and leaves >= min(2 * time, len(response)):
            return max(0.0, -float(response[:leaves].min())), float(time)
    return max(0.0, -float(response.min())), math.inf


def _median(values: Sequence[float]) -> float:
    return float(np.median(values)) if values else math.nan
