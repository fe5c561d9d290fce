"""An observation as its user thinks of it: a categorical entry is one measurement, however many axes it is flattened to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.explain.text import number
from sb3_sgmm.portable.names import printable
from sb3_sgmm.portable.plain import PlainMixture

#: A familiar value lies within this share of the usual range's width beyond it.
_USUAL_SLACK = 0.5
#: It also lies within this share of the whole range's width beyond that.
_EXTREME_SLACK = 0.25


class Measurement(NamedTuple):
    name: str
    #: Its axes of the flattened observation
    axes: slice
    #: Its first category, or None for a number
    first: int | None
    dtype: str

    def value(self, state: np.ndarray) -> float:
        return float(state[self.axes.start]) if self.first is None else self.first + int(state[self.axes].argmax())


def measurements_of(mixture: PlainMixture) -> list[Measurement]:
    found, axis = [], 0
    for part in mixture.layout:
        for name, category in zip(part.entry_names(), part.categories or [None] * part.n_entries, strict=True):
            first, count = category or (None, 1)
            label = mixture.axis_names[axis] if first is None else printable(name)
            found.append(Measurement(label, slice(axis, axis + count), first, part.dtype))
            axis += count
    return found


def checked_states(mixture: PlainMixture, states: ArrayLike | None) -> np.ndarray:
    """Flattened states as an (n, D) array, with no rows for None."""
    if states is None:
        return np.empty((0, mixture.n_axes))
    array = np.atleast_2d(np.asarray(states, dtype=np.float64))
    if array.ndim != 2 or array.shape[1] != mixture.n_axes or not np.isfinite(array).all():
        raise ValueError(
            f"States must be finite and of shape (n, {mixture.n_axes}), like Episode.states; these have shape {array.shape}."
        )
    return array


def by_measurement(measurements: Sequence[Measurement], values: np.ndarray) -> np.ndarray:
    """Sum values that belong to the axes over each measurement's."""
    return np.add.reduceat(values, [each.axes.start for each in measurements], axis=-1)


def seen_ranges(mixture: PlainMixture) -> np.ndarray:
    """The lowest and highest value of each axis in training, shape (2, D). Without a summary, a guess from the Gaussians."""
    if mixture.visits is not None:
        return np.array([mixture.visits.low, mixture.visits.high])
    if mixture.projection is not None:
        return np.where(np.isfinite(mixture.domain), mixture.domain, [[-1.0], [1.0]])
    spreads = np.median(np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2)), axis=0)
    spreads = np.where(np.isfinite(spreads), spreads, 0.0)
    ranges = np.clip([mixture.means.min(axis=0) - spreads, mixture.means.max(axis=0) + spreads], *mixture.domain)
    is_category = np.repeat([bool(part.categories) for part in mixture.layout], [part.width for part in mixture.layout])
    return np.where(is_category, [[0.0], [1.0]], ranges)


def typical_state(mixture: PlainMixture) -> np.ndarray:
    """The mean state of training. Without a summary, the middle of :func:`seen_ranges`."""
    return seen_ranges(mixture).mean(axis=0) if mixture.visits is None else mixture.visits.mean


def strangeness(mixture: PlainMixture, states: np.ndarray) -> np.ndarray:
    """How far each axis of the states lies beyond what is familiar, in widths of that. Zero within it."""
    assert mixture.visits is not None
    low, usual_low, _, usual_high, high, is_whole = mixture.visits
    # A rare flag has no usual width, so for whole numbers only the extremes count.
    usual_slack = np.where(is_whole.astype(bool) | (usual_high == usual_low), np.inf, _USUAL_SLACK * (usual_high - usual_low))
    slack = _EXTREME_SLACK * (high - low) + 1e-6 * np.abs(high)
    lowest, highest = np.maximum(usual_low - usual_slack, low - slack), np.minimum(usual_high + usual_slack, high + slack)
    beyond = np.maximum(np.maximum(lowest - states, states - highest), 0)
    return beyond / np.where(highest - lowest > 4e-6 * np.abs(high), highest - lowest, np.maximum(np.abs(high), 1.0))


def spelt(measurement: Measurement, value: float, scale: float, digits: int = 3) -> str:
    """A value with the digits that tell it from one ``scale`` away."""
    return str(int(value)) if measurement.first is not None or value == int(value) else number(value, scale, digits)
