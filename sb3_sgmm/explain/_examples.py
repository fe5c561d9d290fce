"""States that occur, to compare a decision with and to try the whole policy on."""

import numpy as np

from sb3_sgmm.explain._measurements import measurements_of, seen_ranges, switch_axes, whole_axes
from sb3_sgmm.model._mixture_data import MixtureData

_N_DRAWN = 256
_MOST_NUMBERS = 2**20
#: A change of a flag or a category counts as this many standard deviations of a number. It often marks another regime,
#: such as flying or standing, and a state from another regime explains little.
_SWITCH_DISTANCE = 4.0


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
        # Among states as near as each other, as categories are, the clearest contrast is taken.
        return int(np.lexsort((margins, distances, np.maximum(margins, 0), margins >= 0))[0])


def _drawn_states(mixture: MixtureData) -> np.ndarray:
    """Each measurement on its own, within its range, with whole numbers whole and one category for each entry."""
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
