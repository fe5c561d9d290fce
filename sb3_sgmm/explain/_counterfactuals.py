"""The smallest change of one measurement that changes the action, or takes a saturated actuator off its limit."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.explain._measurements import Measurement, format_reading, seen_ranges, whole_axes
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData

#: The first trial points, as shares of the way from the observation to the end of the range. Most lie near the observation.
_COARSE = (np.arange(1, 49) / 48) ** 2
_FINE = np.arange(1, 17) / 16
#: The new action must lead by this share of the sum of the weights' sizes, so that it leads in float32 too.
_CLEAR_LEAD = 2e-5
#: An actuator has left its limit once it has moved by this share of its range.
_CLEAR_MOVE = 1e-3
_AT_ONCE = 64


class Counterfactual(NamedTuple):
    """With the measurement ``axis`` at ``value`` and all others as they are, the agent would take ``action``."""

    #: The measurement's position among the observation's entries: for a vector, its index
    axis: int
    #: A number in the observation's units, or a category
    value: float
    action: Any


#: From activations of shape (..., K), whether the decision has changed.
_Test = Callable[[np.ndarray], np.ndarray]


def _another_choice(mixture: MixtureData, outputs: np.ndarray, mask: np.ndarray | None) -> _Test:
    chosen = mixture.actuators.best_columns(outputs, mask)
    # Every column is compared with the one that its actuator chose.
    leads = mixture.weights - mixture.weights[:, np.repeat(chosen, mixture.actuators.counts)]
    leads, sizes = leads if mask is None else leads * mask, np.abs(mixture.weights).max(axis=1)
    return lambda activations: (activations @ leads).max(axis=-1) > _CLEAR_LEAD * (activations @ sizes)


def _leaves_a_limit(mixture: MixtureData, actuators: BoxActuators, outputs: np.ndarray) -> _Test:
    present = actuators.best_scaled(outputs)

    def test(activations: np.ndarray) -> np.ndarray:
        moves = np.abs(actuators.scale(actuators.greedy(activations @ mixture.weights)) - present)
        return ((moves > 2 * _CLEAR_MOVE) & (np.abs(present) == 1)).any(axis=-1)

    return test


class _Search:
    """Along a straight line through a state, each exponent is a quadratic, so many points cost little."""

    def __init__(self, mixture: MixtureData, state: np.ndarray, mask: np.ndarray | None) -> None:
        self.mixture, self.state = mixture, np.clip(state, *mixture.clip)
        self.whitened = np.einsum("kij,kj->ki", mixture.whiteners, mixture.project(state[None]) - mixture.means)
        self.exponents = np.square(self.whitened).sum(axis=1)
        outputs, actuators = mixture.activations(self.exponents) @ mixture.weights, mixture.actuators
        self.has_changed = (
            _leaves_a_limit(mixture, actuators, outputs)
            if isinstance(actuators, BoxActuators)
            else _another_choice(mixture, outputs, mask)
        )

    def whitened_axes(self, axes: np.ndarray) -> np.ndarray:
        """How a unit step along each of the n axes moves each Gaussian's whitened offset: shape (n, K, d)."""
        whiteners, projection = self.mixture.whiteners, self.mixture.projection
        return np.moveaxis(whiteners[:, :, axes] if projection is None else whiteners @ projection[:, axes], 2, 0)

    def flips(self, exponents: np.ndarray) -> np.ndarray:
        return self.has_changed(self.mixture.activations(exponents))

    def numbers(self, axes: np.ndarray, ends: np.ndarray, are_whole: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """For each axis, the first value on the way from its origin to its end at which the action changes, or NaN."""
        steps, starts = self.whitened_axes(axes), self.state[axes, None]
        linear, square = 2 * (steps * self.whitened).sum(axis=2)[:, None], np.square(steps).sum(axis=2)[:, None]
        low, high, rows = origins[:, None], ends[:, None], np.arange(len(axes))
        found = np.full(len(axes), np.nan)
        for shares in (_COARSE, _FINE, _FINE):
            values = low + (high - low) * shares
            values = np.where(are_whole[:, None], values.round(), values)
            moves = (np.clip(values, *self.mixture.clip[:, axes, None]) - starts)[..., None]
            flips = self.flips(self.exponents + moves * (linear + moves * square))
            first, has_flip = flips.argmax(axis=1), flips.any(axis=1)
            found = np.where(has_flip, values[rows, first], found)
            low, high = np.hstack([low, values])[rows, first, None], values[rows, first, None]
        return found

    def category(self, measurement: Measurement, is_seen: np.ndarray) -> int | None:
        """The axis of the nearest category that was seen in training and changes the action."""
        present = measurement.axes.start + int(self.state[measurement.axes].argmax())
        others = measurement.relatives(self.state)
        others = others[is_seen[others]]
        without = self.whitened - self.whitened_axes(np.array([present]))
        for start in range(0, len(others), _AT_ONCE):
            block = others[start : start + _AT_ONCE]
            flips = self.flips(np.square(without + self.whitened_axes(block)).sum(axis=2))
            if flips.any():
                return int(block[flips.argmax()])
        return None


def _representable(value: float, start: float, dtype: str) -> float:
    """The value as the observation can hold it, rounded away from where it started."""
    kind = np.dtype(dtype).type
    if not issubclass(kind, np.floating):
        return value
    rounded = kind(value)
    return float(
        rounded if abs(float(rounded) - start) >= abs(value - start) else np.nextafter(rounded, kind((value - start) * np.inf))
    )


def _changes_of_numbers(search: _Search, measurements: Sequence[Measurement], ranges: np.ndarray) -> dict[int, float]:
    is_whole, state = whole_axes(search.mixture), search.state
    indices = [index for index, each in enumerate(measurements) if each.first is None]
    changes = {}
    for start in range(0, len(indices), _AT_ONCE):
        block = indices[start : start + _AT_ONCE]
        axes = np.array([measurements[index].axes.start for index in block])
        low, high = ranges[:, axes]
        # A reading outside the range is searched from the nearest end of it, so every answer lies in the range.
        sides = np.array([search.numbers(axes, end, is_whole[axes], np.clip(state[axes], low, high)) for end in (low, high)])
        nearest = sides[np.nan_to_num(np.abs(sides - state[axes]), nan=np.inf).argmin(axis=0), range(len(axes))]
        for index, axis, value in zip(block, axes, nearest.tolist(), strict=True):
            if not np.isnan(value) and value != state[axis]:
                changes[index] = _representable(value, state[axis], measurements[index].dtype)
    return changes


def _ranges_towards(
    other: np.ndarray, state: np.ndarray, measurements: Sequence[Measurement], ranges: np.ndarray
) -> np.ndarray:
    """The part of each range that lies on ``other``'s side of the state. Categories are ordered by their numbers."""
    cut = np.where([other < state, other > state], ranges, np.clip(state, *ranges))
    for each in measurements:
        if each.first is not None:
            steps = each.first + np.arange(len(each.labels)) - each.value(state)
            cut[1, each.axes] = ranges[1, each.axes] * (steps * (each.value(other) - each.value(state)) > 0)
    return cut


def counterfactuals_by_measurement(
    mixture: MixtureData,
    measurements: Sequence[Measurement],
    state: np.ndarray,
    mask: np.ndarray | None,
    towards: np.ndarray | None = None,
) -> dict[int, Counterfactual]:
    """
    The counterfactual of each measurement that has one, by its index. The smallest as a share of its range comes first.

    :param towards: Another state. Each measurement then moves only in its direction.
    """
    search, ranges = _Search(mixture, state, mask), seen_ranges(mixture)
    if towards is not None:
        ranges = _ranges_towards(towards, state, measurements, ranges)
    changes = []
    for index, value in _changes_of_numbers(search, measurements, ranges).items():
        axis = measurements[index].axes.start
        changes.append((abs(value - state[axis]) / (np.ptp(ranges[:, axis]) or 1.0), index, value, axis, value))
    for index, each in enumerate(measurements):
        if each.first is not None and (hot := search.category(each, ranges[1] > 0)) is not None:
            changes.append((1.0, index, each.first + hot - each.axes.start, hot, 1.0))
    changes.sort()
    changed = np.tile(state, (len(changes), 1))
    for row, (_, index, _, axis, number) in zip(changed, changes, strict=True):
        row[measurements[index].axes] = 0.0
        row[axis] = number
    actions = mixture.actuators.greedy(mixture.state_sums(changed), mask)
    return {
        index: Counterfactual(measurements[index].entry, value, action if action.ndim else action.item())
        for (_, index, value, *_), action in zip(changes, actions, strict=True)
    }


def format_change(measurement: Measurement, present: float, other: float, width: float) -> tuple[str, float]:
    """A counterfactual's value as text, and the scale at which it can be told from the present value."""
    scale = min(abs(other - present) * 10, width or np.inf)
    if other != int(other):
        # Half a last digit further, so that the number as printed changes the action too.
        other += math.copysign(10 ** (math.floor(math.log10(scale)) - 2) / 2, other - present)
    return format_reading(measurement, other, scale), scale
