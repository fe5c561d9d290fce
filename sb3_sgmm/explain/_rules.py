"""
A small mixture as rules or as a linear law, with weak parts left out and every number rounded as it is printed.

A Gaussian is a product of one-dimensional Gaussians, each over a weighted sum of measurements. If it is axis-aligned, each
sum is a single measurement. The rules can choose actions, so how closely they follow the policy is measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import least_squares

from sb3_sgmm.explain._measurements import (
    Examples,
    box_of,
    continuous_actions,
    measurements_of,
    number,
    seen_ranges,
    switch_axes,
    with_unit,
)
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

#: A longer sum is too hard to read.
_MOST_TERMS = 6
_MOST_VOTES = 8
#: A condition that never fades its rule below this is not worth reading.
_HARDLY_FADED = 0.9
#: A law's root mean square error may be this share of the action's standard deviation.
_NEARLY_LINEAR = 0.25
#: A term that moves the action by less than this share of its standard deviation is left out.
_LEAST_TERM = 0.01
_MOST_LAW_TERMS = 8
#: With fewer states than this for each number that is fitted, any policy would look linear.
_STATES_PER_NUMBER = 5


class Range(NamedTuple):
    """``sum(factors * state[axes])`` lies between ``low`` and ``high``, where the strength has fallen to 1/e."""

    axes: list[int]
    factors: np.ndarray
    low: float
    high: float

    def sums(self, states: np.ndarray) -> np.ndarray:
        return states[:, self.axes] @ self.factors

    def strengths(self, states: np.ndarray) -> np.ndarray:
        return np.exp(-np.square((2 * self.sums(states) - self.low - self.high) / (self.high - self.low)))


class Switch(NamedTuple):
    """A flag or a category's axis is at ``reading``. If not, the strength is ``otherwise``."""

    axes: list[int]
    reading: float
    otherwise: float

    def strengths(self, states: np.ndarray) -> np.ndarray:
        return np.where(np.abs(states[:, self.axes[0]] - self.reading) < 0.5, 1.0, self.otherwise)


class Rule(NamedTuple):
    """One Gaussian. Its strength is the product of its conditions'."""

    conditions: list[Range | Switch]
    #: One for each discrete action. For a continuous actuator, the weight of its target.
    votes: np.ndarray
    #: The action that each continuous actuator is pulled to
    targets: np.ndarray | None = None


def _strengths(conditions: Sequence[Range | Switch], states: np.ndarray) -> np.ndarray:
    return np.prod([np.ones(len(states)), *(each.strengths(states) for each in conditions)], axis=0)


def _rounded(values: np.ndarray, scale: float | None = None, digits: int = 3) -> np.ndarray:
    return np.array([float(number(value, scale, digits)) for value in values])


def _votes_and_targets(box: BoxActuators, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One Gaussian's weight and target for each actuator. The target is rounded, and may lie past a limit."""
    slopes, curvatures = box.parabolas(weights)
    # A pure slope is a target far away with a small weight.
    votes = np.copysign(np.maximum(np.abs(curvatures), 1e-3 * np.abs(slopes)), curvatures) * box.reaches
    moves = box.half_ranges * slopes / np.where(votes, 2 * votes, np.inf)
    targets = map(number, box.middles + moves, np.maximum(box.half_ranges, np.abs(moves)))
    return votes, np.array(list(targets), float)


def bare_rule(mixture: MixtureData, index: int) -> Rule:
    """What one Gaussian of a continuous policy does at its centre, without its conditions."""
    return Rule([], *_votes_and_targets(box_of(mixture), mixture.weights[index]))


def format_target(mixture: MixtureData, rule: Rule, actuator: int) -> tuple[str, float]:
    """A rule's target in words and within the limits, as in "power to 100 %", and how far past them it lies."""
    assert rule.targets is not None
    label = mixture.action_names[actuator]
    target = rule.targets[actuator]
    low, high = box_of(mixture).limits[:, actuator]
    within = np.clip(target, low, high)
    # Seven digits hide the float32 in a limit such as 0.3.
    text = f"{target:.12g}" if low < target < high else f"{within + 0.0:.7g}"
    direction = "away from" if rule.votes[actuator] < 0 else "to"
    excess = 0.0 if low <= target <= high else abs(target - float(text))
    return f"{split_unit(label)[0]} {direction} {with_unit(text, label)}", excess


def is_tilted(mixture: MixtureData) -> bool:
    """Whether some Gaussian's range for one measurement depends on another."""
    return mixture.projection is not None or bool((np.count_nonzero(mixture.whiteners, axis=2) > 1).any())


def _influences(mixture: MixtureData) -> np.ndarray:
    """How much each Gaussian can change a choice: the largest range of its weights for one actuator."""
    return np.max([np.ptp(mixture.weights[:, part], axis=1) for part in mixture.actuators.slices], axis=0)


def relative_activations(mixture: MixtureData, activations: np.ndarray) -> np.ndarray:
    """Each Gaussian's share of the total influence in each state, shape (n, K). Only such shares decide an action."""
    influences = activations * _influences(mixture)
    return influences / influences.sum(axis=1, keepdims=True).clip(1e-300)


def rule_error(mixture: MixtureData, rules: Sequence[Rule], states: np.ndarray) -> float:
    """The share of choices in which the rules differ from the policy, or their mean error as a share of the range."""
    actuators, outputs = mixture.actuators, mixture.state_sums(states)
    strengths = np.transpose([_strengths(rule.conditions, np.clip(states, *mixture.clip)) for rule in rules])
    votes = np.array([rule.votes for rule in rules])
    if not isinstance(actuators, BoxActuators):
        return float((actuators.best_columns(strengths @ votes) != actuators.best_columns(outputs)).any(axis=1).mean())
    targets = (np.array([rule.targets for rule in rules]) - actuators.middles) / actuators.half_ranges.clip(1e-300)
    slopes = 2 * votes * targets
    weights = np.stack([-slopes - votes, np.zeros_like(votes), slopes - votes], axis=-1).reshape(len(rules), -1)
    errors = np.abs(actuators.best_scaled(strengths @ weights) - actuators.best_scaled(outputs)).mean(axis=0)
    return float(errors.sum() / (2 * actuators.reaches.sum() or 1.0))


class FactoredGaussian:
    """
    One Gaussian's exponent as a sum of squares of ``rows @ z + constants``, for standardised states z.

    :ivar losses: For each row, its axes and what dropping each would cost. Dropping the first drops the row.
    """

    def __init__(self, mixture: MixtureData, examples: Examples, index: int) -> None:
        self._mixture, self._weights = mixture, mixture.weights[index]
        self._states = np.clip(examples.states, *mixture.clip)
        # An error counts relative to the total influence in its state.
        self._scales = _influences(mixture)[index] / (examples.activations @ _influences(mixture)).clip(1e-30)
        self._shares = examples.activations[:, index] * self._scales
        self._is_switch, self._deviations = switch_axes(mixture), examples.deviations
        # What is left out is held at its mean over the states in which the Gaussian is active.
        self._origin = np.average(self._states, axis=0, weights=self._shares + 1e-300)
        self._z = (self._states - self._origin) / np.where(self._deviations > 0, self._deviations, np.inf)
        whitener = mixture.whiteners[index]
        slopes = (whitener if mixture.projection is None else whitener @ mixture.projection) * self._deviations
        # Pivoting puts the sharpest measurement first. Flags go last, since a range of a flag reads badly.
        rotation, _, pivots = qr(slopes * np.where(self._is_switch, 1e-4, 1.0), mode="economic", pivoting=True)
        self._rows = rotation.T @ slopes
        self._constants = rotation.T @ whitener @ (mixture.project(self._origin[None])[0] - mixture.means[index])
        self._rows[np.abs(self._rows) < 1e-9] = 0.0
        self._offsets = self._z @ self._rows.T + self._constants
        self.losses = {row: self._losses(row, pivot) for row, pivot in enumerate(pivots[: len(self._rows)].tolist())}

    def _height(self, shape: np.ndarray) -> float:
        """The least-squares factor from a simplified rule's strengths to the Gaussian's activations."""
        shares = shape * self._scales
        return float(shares @ self._shares / (shares @ shares)) if shares @ shares > 0 else 0.0

    def _losses(self, row: int, pivot: int) -> dict[int, float]:
        if not self._rows[row, pivot]:
            return {}
        offsets = self._offsets[:, row]
        others = np.square(np.delete(self._offsets, row, axis=1)).sum(axis=1)

        def loss(kept: np.ndarray | float) -> float:
            shape = np.exp(-others - np.square(kept))
            return float(np.linalg.norm(self._height(shape) * shape * self._scales - self._shares))

        largest = np.argsort(-np.abs(self._rows[row]), kind="stable")[: 2 * _MOST_TERMS].tolist()
        axes = [axis for axis in largest if axis != pivot and self._rows[row, axis]]
        terms = {axis: loss(offsets - self._rows[row, axis] * self._z[:, axis]) for axis in axes}
        terms = {axis: terms[axis] for axis in sorted(terms, key=terms.__getitem__, reverse=True)[: _MOST_TERMS - 1]}
        return {pivot: max([loss(0.0), *terms.values()]), **terms}

    def rule(self, least_loss: float) -> Rule:
        """The Gaussian without the parts that cost less than this to drop."""
        kept = {row: [axis for axis, loss in losses.items() if loss >= least_loss] for row, losses in self.losses.items()}
        conditions = [self._condition(row, axes) for row, axes in kept.items() if axes]
        conditions = [each for each in conditions if each.strengths(self._states).min() < _HARDLY_FADED]
        weights = self._weights * self._height(_strengths(conditions, self._states))
        actuators = self._mixture.actuators
        if isinstance(actuators, BoxActuators):
            votes, targets = _votes_and_targets(actuators, weights)
            return Rule(conditions, _rounded(votes), targets)
        # What is added to all of an actuator's choices changes nothing, so its middle vote is taken as zero.
        votes = np.hstack([weights[part] - np.quantile(weights[part], 0.5, method="lower") for part in actuators.slices])
        votes[np.argsort(-np.abs(votes), kind="stable")[_MOST_VOTES:]] = 0.0
        return Rule(conditions, _rounded(votes, np.abs(votes).max()))

    def _condition(self, row: int, axes: list[int]) -> Range | Switch:
        slopes, z = self._rows[row, axes], self._z[:, axes]
        # Regress the dropped terms on the kept ones, which then make up for them where they are correlated.
        gone, shares = (
            self._z @ self._rows[row] - z @ slopes,
            (self._shares + 1e-300) / (self._shares + 1e-300).sum(),
        )
        slopes = slopes + np.linalg.solve((z.T * shares) @ z + 0.05 * np.eye(len(axes)), (z.T * shares) @ gone)
        slopes = slopes / self._deviations[axes]
        factors, spread = _rounded(slopes / slopes[0], digits=2), 1 / abs(slopes[0])
        centre = factors @ self._origin[axes] - self._constants[row] / slopes[0]
        if len(axes) == 1 and self._is_switch[axes[0]]:
            readings = seen_ranges(self._mixture)[:, axes[0]]
            exponents = np.square((readings - centre) / spread)
            return Switch(axes, float(readings[exponents.argmin()]), float(f"{np.exp(-np.ptp(exponents)):.2g}"))
        return Range(axes, factors, *_rounded(np.array([centre - spread, centre + spread]), 2 * spread).tolist())


class LinearLaw(NamedTuple):
    """The action is ``gains @ state[axes] + constant``, within its limits. The strongest term comes first."""

    actuator: int
    axes: np.ndarray
    gains: np.ndarray
    constant: float
    #: How far that is from the policy's action in each state
    errors: np.ndarray


def linear_laws(mixture: MixtureData, examples: Examples) -> list[LinearLaw]:
    """A law for each actuator that is nearly linear in the examples."""
    if not mixture.actuators.is_continuous:
        return []
    numbers = [each.axes.start for each in measurements_of(mixture) if each.first is None]
    varied = np.flatnonzero(np.ptp(examples.states, axis=0))
    axes = np.intersect1d(np.intersect1d(varied, mixture.used_axes), numbers).astype(int)
    actions = continuous_actions(mixture, examples.states)
    are_free = np.abs(box_of(mixture).best_scaled(mixture.state_sums(examples.states))) < 1
    laws = []
    for actuator, is_free in enumerate(are_free.T):
        if is_free.sum() >= _STATES_PER_NUMBER * (len(axes) + 1):
            laws.append(_law(mixture, actuator, examples.states, axes, actions[:, actuator], is_free))
    return [law for law in laws if law is not None]


def _law(
    mixture: MixtureData, actuator: int, states: np.ndarray, axes: np.ndarray, actions: np.ndarray, is_free: np.ndarray
) -> LinearLaw | None:
    low, high = box_of(mixture).limits[:, actuator]
    deviation = actions[is_free].std()
    if deviation <= 1e-6 * (high - low):
        return None
    middle = actions[is_free].mean()
    targets = (actions - middle) / deviation
    limits = (np.array([low, high]) - middle) / deviation
    scales = states.std(axis=0)

    def fitted_effects(columns: np.ndarray) -> np.ndarray:
        inputs = (states[:, columns] - states[:, columns].mean(axis=0)) / scales[columns]
        return _clipped_fit(inputs, targets, limits, is_free)

    sizes = np.abs(fitted_effects(axes))
    strongest = np.argsort(-sizes, kind="stable")[:_MOST_LAW_TERMS]
    axes = axes[strongest[sizes[strongest] >= _LEAST_TERM]]
    gains = np.array([float(number(gain)) for gain in fitted_effects(axes) * deviation / scales[axes]])
    # The constant comes last, to make up for the rounding of gains on measurements that lie far from zero.
    terms = states[:, axes] @ gains
    constant = float(number((actions - terms)[is_free].mean(), deviation))
    errors = np.abs(np.clip(terms + constant, low, high) - actions)

    # Saturated states add their errors but are not counted, since any law would fit most of them.
    squared_error = np.square(errors).sum() / is_free.sum()
    if np.sqrt(squared_error) > _NEARLY_LINEAR * deviation:
        return None
    return LinearLaw(actuator, axes, gains, constant, errors)


def _clipped_fit(inputs: np.ndarray, targets: np.ndarray, limits: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The slopes of the plane that comes closest to the targets once it is clipped to the limits."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    start = np.linalg.lstsq(design[is_free], targets[is_free], rcond=1e-6)[0]

    def residuals(coefficients: np.ndarray) -> np.ndarray:
        plane = design @ coefficients
        return np.where(is_free, plane, plane.clip(*limits)) - targets

    return least_squares(residuals, start, max_nfev=20).x[:-1]
