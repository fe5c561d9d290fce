"""
A mixture's axes and actions as its user thinks of them: measurements, their ranges, example states, and their text.

A categorical entry is one measurement, however many axes it is flattened to.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData, familiar_limits
from sb3_sgmm.model._names import printable, split_categories, split_unit
from sb3_sgmm.model._observations import Part

#: A flag that went through VecNormalize may come back this far from 0 and 1.
_DRIFT = 0.2
VALUE_CAVEAT = "With advantage learning, only the chosen action's value estimates a return."
#: The measurements that a table of one decision shows
N_ROWS = 8
_N_DRAWN = 256
_MOST_NUMBERS = 2**20
#: A change of a flag or a category counts as this many standard deviations of a number. It often marks another regime,
#: such as flying or standing, and a state from another regime explains little.
_SWITCH_DISTANCE = 4.0


class Measurement(NamedTuple):
    """
    A number, a categorical entry, or one part of a categorical entry.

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
    #: A group number for each category. Those in one group differ only in this measurement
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
    """One categorical entry's measurements and their labels, from names such as "gear=low", "row=2, column=3" or "low"."""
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
    """Which axes are flags that were stored normalised. The statistics have moved since, so they are only near 0 and 1."""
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


def distance_beyond_familiar(mixture: MixtureData, states: np.ndarray) -> np.ndarray:
    """How far each axis of the states lies outside its familiar range, as a share of that range. Zero within it."""
    assert mixture.visits is not None
    high = mixture.visits.high
    lowest, highest = familiar_limits(mixture.visits)
    beyond = np.maximum(np.maximum(lowest - states, states - highest), 0)
    return beyond / np.where(highest - lowest > 4e-6 * np.abs(high), highest - lowest, np.maximum(np.abs(high), 1.0))


def format_reading(measurement: Measurement, value: float, scale: float, digits: int = 3) -> str:
    """A category's name, or a number with enough digits to show a difference of ``scale``."""
    if measurement.first is not None:
        return measurement.labels[int(value) - measurement.first]
    return str(int(value)) if value == int(value) else number(value, scale, digits)


def at_reading(measurement: Measurement, text: str) -> str:
    """As in "at 2.5", or for a category "if empty"."""
    return f"{'at' if measurement.first is None else 'if'} {text}"


def format_alternative(measurement: Measurement, other: str, present: str) -> str:
    """As in "speed were 2.5 m/s instead of 2.1"."""
    return f"{split_unit(measurement.name)[0]} were {with_unit(other, measurement.name)} instead of {present}"


def box_of(mixture: MixtureData) -> BoxActuators:
    """The mixture's continuous actuators."""
    if not isinstance(mixture.actuators, BoxActuators):
        raise AttributeError("Only continuous actions have gains and limits. For discrete ones, see attributions.")
    return mixture.actuators


def checked_actuator(mixture: MixtureData, actuator: int) -> int:
    """The index of one of the mixture's actuators, of either kind."""
    count = len(mixture.actuators.counts)
    if not -count <= actuator < count:
        raise ValueError(f"There is no actuator {actuator}. Give an index from 0 to {count - 1}.")
    return actuator % count


def continuous_actions(mixture: MixtureData, states: np.ndarray) -> np.ndarray:
    """Each actuator's action at (n, D) states, shape (n, H), in the task's units and before any rounding."""
    box = box_of(mixture)
    return box.middles + box.half_ranges * box.best_scaled(mixture.state_sums(states))


def format_action(mixture: MixtureData, actuator: int, action: float) -> str:
    """One actuator's action with its unit, as in "0.52 N·m"."""
    box = box_of(mixture)
    is_exact = box.is_whole or np.isclose(action, box.limits[:, actuator], rtol=1e-6, atol=0).any()
    text = f"{action + 0.0:.7g}" if is_exact else number(action, box.half_ranges[actuator])
    return with_unit(text, mixture.action_names[actuator])


def output_name(mixture: MixtureData) -> str:
    """What to call the number that a mixture gives an action."""
    return "preference" if mixture.preferences else "value"


def caveat(mixture: MixtureData) -> str:
    """How to read the mixture's outputs."""
    if mixture.actuators.is_continuous:
        return "Gains are local: they hold for small changes from this state."
    return "Preferences rank the actions, and estimate no return." if mixture.preferences else VALUE_CAVEAT


def number(value: float, scale: float | None = None, digits: int = 3) -> str:
    """Write ``value`` down to the decimal place of the last of ``digits`` significant digits of ``scale``."""
    scale = abs(value if scale is None else scale)
    if not (0 < scale < math.inf and math.isfinite(value)):
        return f"{value + 0.0:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(scale))
    rounded = round(float(value), decimals) + 0.0
    return f"{rounded:.{max(decimals, 0)}f}" if -5 <= decimals <= 7 else f"{rounded:.12g}"


def signed(value: float, scale: float | None = None, digits: int = 3) -> str:
    """:func:`number`, with a plus before what is positive."""
    text = number(value, scale, digits)
    return f"+{text}" if float(text) > 0 else text


def with_unit(text: str, name: str) -> str:
    """A number, followed by the unit of a name such as "torque (N·m)"."""
    return f"{text} {split_unit(name)[1]}".strip()


class Examples:
    """
    The states of training that a mixture keeps. For a file that has none, states drawn to fit its summary of them.

    :ivar states: Shape (n, D)
    :ivar are_real: Whether training met them
    :ivar deviations: Shape (D,): the standard deviation of each axis
    """

    def __init__(self, mixture: MixtureData) -> None:
        self._measurements, self.are_real = measurements_of(mixture), True
        is_one_category = self._measurements[-1].entry == 0 and self._measurements[0].first is not None
        if is_one_category and mixture.visits is not None:
            # The summary names every state that training met.
            met = np.flatnonzero(mixture.visits.high > 0)
            kept = met[:: 1 + len(met) * mixture.n_axes // _MOST_NUMBERS]
            self.states = (kept[:, None] == np.arange(mixture.n_axes)).astype(float)
        elif mixture.examples is not None:
            self.states = np.where(switch_axes(mixture), mixture.examples.round(), mixture.examples)
        else:
            self.states, self.are_real = _drawn_states(mixture), False
        deviations = (self.states - self.states[0]).std(axis=0)
        # A very wide observation has few examples, in which an axis may happen not to vary.
        self.deviations = np.where(deviations > 0, deviations, np.ptp(seen_ranges(mixture), axis=0) / 4)
        self.activations = mixture.activations(mixture.exponents(self.states))
        self._categories = [(each, each.readings(self.states)) for each in self._measurements if each.first is not None]
        self._numbers = [each.axes.start for each in self._measurements if each.first is None]
        units = np.where(switch_axes(mixture), 1 / _SWITCH_DISTANCE, self.deviations)
        self._units = np.where(units > 0, units, np.inf)[self._numbers]

    def contrast(self, state: np.ndarray, weights: np.ndarray) -> int:
        """The nearest state at which ``activations @ weights`` is negative, or failing that is lowest."""
        margins = self.activations @ weights
        with np.errstate(over="ignore"):
            distances = np.square((self.states - state)[:, self._numbers] / self._units).sum(axis=1)
        for each, readings in self._categories:
            distances += _SWITCH_DISTANCE**2 * (readings != each.readings(state[None]))
        # Ties in distance, which are common with categories, go to the lowest margin.
        return int(np.lexsort((margins, distances, np.maximum(margins, 0), margins >= 0))[0])


def _drawn_states(mixture: MixtureData) -> np.ndarray:
    """Random states. Each measurement is drawn independently, within its range and of its own kind."""
    random, visits, (low, high) = np.random.default_rng(0), mixture.visits, seen_ranges(mixture)
    shape = (int(np.clip(_MOST_NUMBERS // mixture.n_axes, 1, _N_DRAWN)), mixture.n_axes)
    mean, width = ((low + high) / 2, high - low) if visits is None else (visits.mean, visits.usual_high - visits.usual_low)
    states = np.clip(mean + width / 5 * random.normal(size=shape), low, high)
    flags = np.where(random.random(shape) < mean - low, high, low)
    states = np.where(whole_axes(mixture), np.where(switch_axes(mixture), flags, states).round(), states)
    for each in measurements_of(mixture):
        if each.first is not None:
            shares = mean[each.axes] / mean[each.axes].sum()
            states[:, each.axes] = random.multinomial(1, shares, len(states))
    return states
