"""An observation as its user thinks of it: a categorical entry is one measurement, however many axes it is flattened to."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.explain._text import number, with_unit
from sb3_sgmm.model._mixture_data import MixtureData, familiar_limits
from sb3_sgmm.model._names import printable, split_categories, split_unit
from sb3_sgmm.model._observations import Part

_DRIFT = 0.2


class Measurement(NamedTuple):
    """
    A number, a categorical entry, or one of the facts that a categorical entry stands for.

    Categories named like "row=2, column=3" make two measurements, which share the entry's axes.
    """

    name: str
    #: Its axes of the flattened observation
    axes: slice
    #: Its first category, or None for a number
    first: int | None
    dtype: str
    #: Its position among the observation's entries
    entry: int = 0
    #: What it reads in each category
    labels: tuple[str, ...] = ()
    #: A number for each category, which is equal for those that differ in this measurement alone
    families: tuple[int, ...] = ()

    def value(self, state: np.ndarray) -> float:
        return float(state[self.axes.start]) if self.first is None else self.first + int(state[self.axes].argmax())

    def relatives(self, state: np.ndarray) -> np.ndarray:
        """The axes of the categories that change this measurement and no other, the nearest first."""
        present = int(state[self.axes].argmax())
        others = np.flatnonzero(np.equal(self.families, self.families[present]))
        return self.axes.start + others[np.argsort(np.abs(others - present), kind="stable")][1:]

    def readings(self, states: np.ndarray) -> np.ndarray:
        """Its number or label in each of the (n, D) states."""
        if self.first is None:
            return states[:, self.axes.start]
        return np.array([self.labels[place] for place in states[:, self.axes].argmax(axis=1)])


def measurements_of(mixture: MixtureData) -> list[Measurement]:
    return list(_measurements(mixture.layout, tuple(mixture.axis_names)))


@lru_cache(maxsize=4)
def _measurements(layout: tuple[Part, ...], axis_names: tuple[str, ...]) -> list[Measurement]:
    entries: list[tuple[str, str, tuple[int | None, int]]] = [
        (name, part.dtype, category or (None, 1))
        for part in layout
        for name, category in zip(part.entry_names(), part.categories or [None] * part.n_entries, strict=True)
    ]
    found, axis = [], 0
    for entry, (name, dtype, (first, count)) in enumerate(entries):
        axes, axis = slice(axis, axis + count), axis + count
        if first is None:
            found.append(Measurement(axis_names[axes.start], axes, None, dtype, entry))
            continue
        facts = _facts(axis_names[axes], printable(name))
        for fact, labels in facts.items():
            seen: dict[tuple, int] = {}
            others = zip(*(facts[other] for other in facts if other != fact), [0] * count, strict=True)
            families = tuple(seen.setdefault(key, len(seen)) for key in others)
            found.append(Measurement(fact, axes, first, dtype, entry, labels, families))
    return found


def _facts(names: Sequence[str], entry_name: str) -> dict[str, tuple[str, ...]]:
    """What the categories of one entry say, from names such as "gear=low", "row=2, column=3" or "low"."""
    pieces = [name.split(", ") for name in names]
    if len({len(each) for each in pieces}) == 1:
        facts = dict(map(split_categories, zip(*pieces, strict=True)))
        if len(facts) == len(pieces[0]) and all(facts):
            return facts
    measurement, labels = split_categories(names)
    return {measurement or entry_name: labels}


def checked_states(mixture: MixtureData, states: ArrayLike | None) -> np.ndarray:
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
    starts, places = np.unique([each.axes.start for each in measurements], return_inverse=True)
    return np.add.reduceat(values, starts, axis=-1)[..., places]


def _normalised_flags(mixture: MixtureData) -> np.ndarray:
    """Which axes are flags that were kept normalised, and come back only near 0 and 1 because the statistics drifted."""
    if mixture.examples is None or np.isinf(mixture.clip).all():
        return np.zeros(mixture.n_axes, bool)
    low, high = mixture.examples.min(axis=0), mixture.examples.max(axis=0)
    has_two_readings = ((mixture.examples == low) | (mixture.examples == high)).all(axis=0)
    return has_two_readings & (np.abs(low) < _DRIFT) & (np.abs(high - 1) < _DRIFT)


def whole_axes(mixture: MixtureData) -> np.ndarray:
    """Which axes hold only whole numbers, by their type or in all of training."""
    is_whole = [bool(part.categories) or np.dtype(part.dtype).kind != "f" for part in mixture.layout]
    known = np.repeat(is_whole, [part.width for part in mixture.layout]) | _normalised_flags(mixture)
    return known if mixture.visits is None else known | mixture.visits.is_whole.astype(bool)


def switch_axes(mixture: MixtureData) -> np.ndarray:
    """Which axes are flags or categories: they jump between two numbers, so a slope along them means nothing."""
    return whole_axes(mixture) & (np.ptp(seen_ranges(mixture), axis=0) <= 1)


def seen_ranges(mixture: MixtureData) -> np.ndarray:
    """The lowest and highest value of each axis in training, shape (2, D). Without a summary, a guess from the Gaussians."""
    if mixture.visits is not None:
        return np.where(_normalised_flags(mixture), [[0.0], [1.0]], [mixture.visits.low, mixture.visits.high])
    if mixture.projection is not None:
        return np.where(np.isfinite(mixture.domain), mixture.domain, [[-1.0], [1.0]])
    spreads = np.median(np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2)), axis=0)
    spreads = np.where(np.isfinite(spreads), spreads, 0.0)
    ranges = np.clip([mixture.means.min(axis=0) - spreads, mixture.means.max(axis=0) + spreads], *mixture.domain)
    is_category = np.repeat([bool(part.categories) for part in mixture.layout], [part.width for part in mixture.layout])
    return np.where(is_category, [[0.0], [1.0]], ranges)


def typical_state(mixture: MixtureData) -> np.ndarray:
    """The mean state of training. Without a summary, the middle of :func:`seen_ranges`."""
    return seen_ranges(mixture).mean(axis=0) if mixture.visits is None else mixture.visits.mean


def strangeness(mixture: MixtureData, states: np.ndarray) -> np.ndarray:
    """How far each axis of the states lies beyond what is familiar, in widths of that. Zero within it."""
    assert mixture.visits is not None
    high = mixture.visits.high
    lowest, highest = familiar_limits(mixture.visits)
    beyond = np.maximum(np.maximum(lowest - states, states - highest), 0)
    return beyond / np.where(highest - lowest > 4e-6 * np.abs(high), highest - lowest, np.maximum(np.abs(high), 1.0))


def spelt(measurement: Measurement, value: float, scale: float, digits: int = 3) -> str:
    """A category's name, or a number with the digits that tell it from one ``scale`` away."""
    if measurement.first is not None:
        return measurement.labels[int(value) - measurement.first]
    return str(int(value)) if value == int(value) else number(value, scale, digits)


def at_reading(measurement: Measurement, text: str) -> str:
    """As in "at 2.5", or for a category "if empty"."""
    return f"{'at' if measurement.first is None else 'if'} {text}"


def supposing(measurement: Measurement, other: str, present: str) -> str:
    """As in "speed were 2.5 m/s instead of 2.1"."""
    return f"{split_unit(measurement.name)[0]} were {with_unit(other, measurement.name)} instead of {present}"
