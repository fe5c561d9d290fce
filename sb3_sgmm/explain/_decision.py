"""One decision in numbers: what it rests on, what would change it, and exactly what each Gaussian adds to it."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from sb3_sgmm.explain._attributions import action_shares, integrated_gradient, local_gains, value_secant
from sb3_sgmm.explain._counterfactuals import Counterfactual, counterfactuals_by_measurement
from sb3_sgmm.explain._measurements import Examples, Measurement, box_of, measurements_of
from sb3_sgmm.model._actions import Actuators, BoxActuators, parabola_weights
from sb3_sgmm.model._mixture_data import MixtureData, is_familiar


class Decision:
    """
    Why the agent takes an action, for D axes, K Gaussians, and A actions or H continuous actuators.

    For a batch of observations each attribute gains a first axis, and ``explanation[i]`` explains one of them.
    Values are in the units of the rewards. Where large costs are stored compressed, all the Gaussians' shares are scaled
    by one factor, so that they still add up.

    :ivar action: The chosen action
    :ivar runner_up: The next best allowed action, or the same one if there is no other. Of continuous actions, the
        middle of their range.
    :ivar margin: The value of ``action`` minus that of ``runner_up``
    :ivar q_values: Shape (A,). With advantage learning, only the largest estimates a return. A student's are preferences.
    :ivar sums: Shape (A,): the weighted sums of the Gaussians, from which the action is chosen
    :ivar activations: Shape (K,): the height of each Gaussian at the observation, from 0 to 1
    :ivar margin_contributions: Shape (K,): what each Gaussian adds to ``margin``
    :ivar nearest: The index of the nearest Gaussian
    :ivar distance: How far away that is, in its own spreads
    """

    def __init__(
        self, mixture: MixtureData, exponents: np.ndarray, state: np.ndarray | None = None, mask: np.ndarray | None = None
    ) -> None:
        self.mixture, self._exponents, self._state, self.mask = mixture, exponents, state, mask
        self.activations = mixture.activations(exponents)
        self.sums = self.activations @ mixture.weights
        self.q_values = mixture.values_of_sums(self.sums)
        actuators = mixture.actuators
        if isinstance(actuators, BoxActuators):
            scaled = actuators.best_scaled(self.sums)
            self.action, self.runner_up = actuators.unscale(scaled), actuators.unscale(np.zeros_like(scaled))
            chosen, rival = (parabola_weights(each) / len(actuators.counts) for each in (scaled, np.zeros_like(scaled)))
        else:
            best = actuators.best_columns(self.sums, mask)
            choices = [each - actuators.shifts for each in (best, _runner_up(self.sums, best, actuators, mask))]
            self.action, self.runner_up = (each if actuators.is_vector else _unboxed(each[..., 0]) for each in choices)
            chosen, rival = map(actuators.column_weights, choices)
        self._chosen_weights = chosen @ mixture.weights.T
        self._rival_weights = rival @ mixture.weights.T
        self._margin_weights = (chosen - rival) @ mixture.weights.T
        self.margin_contributions = self._margin_shares(self.activations)
        self.margin = _unboxed(self.margin_contributions.sum(axis=-1))
        self.nearest = _unboxed(exponents.argmin(axis=-1))
        self.distance = _unboxed(np.sqrt(exponents.min(axis=-1)))

    def _margin_shares(self, activations: np.ndarray) -> np.ndarray:
        """What each Gaussian adds to the lead of the action over the runner-up, in the units of the rewards."""
        chosen = (activations * self._chosen_weights).sum(axis=-1, keepdims=True)
        rival = (activations * self._rival_weights).sum(axis=-1, keepdims=True)
        return activations * self._margin_weights * value_secant(self.mixture, chosen, rival)

    @property
    def has_state(self) -> bool:
        return self._state is not None

    @property
    def state(self) -> np.ndarray:
        """The flattened observation, shape (D,)."""
        if self._state is None:
            raise ValueError("This explanation was made from exponents alone. Use model.explain() or explain_mixture().")
        return self._state

    @cached_property
    def measurements(self) -> list[Measurement]:
        return measurements_of(self.mixture)

    @cached_property
    def examples(self) -> Examples:
        """The states that the baseline is chosen from. The decisions of a batch share them."""
        return Examples(self.mixture)

    @cached_property
    def changes(self) -> dict[int, Counterfactual]:
        """The counterfactuals of one observation, each under the index of its measurement."""
        return counterfactuals_by_measurement(self.mixture, self.measurements, self.state, self.mask)

    @property
    def counterfactuals(self) -> list[Counterfactual]:
        """
        For each measurement, the smallest change of it alone that changes the action, within the range seen in training.
        Of continuous actions, the smallest that takes a saturated actuator off its limit.

        The smallest as a share of that range comes first. A measurement that cannot change the action is left out.
        """
        return self._of_each("counterfactuals") if self._is_batch else list(self.changes.values())

    @cached_property
    def baseline(self) -> np.ndarray:
        """Shape (D,): the most similar state of training in which the runner-up beats the action, or comes closest to it."""
        if self._is_batch:
            return np.reshape(self._of_each("baseline"), self.state.shape)
        return self.examples.states[self.examples.contrast(self.state, self._margin_weights)].copy()

    @property
    def baseline_margin(self) -> Any:
        """The margin between the same two actions at the baseline."""
        activations = self.mixture.activations(self.mixture.exponents(np.atleast_2d(self.baseline)))
        return _unboxed(self._margin_shares(activations.reshape(self.activations.shape)).sum(axis=-1))

    @cached_property
    def attributions(self) -> np.ndarray:
        """Shape (D,): each axis's part in the margin. They sum to ``margin - baseline_margin``."""
        if self._is_batch:
            return np.reshape(self._of_each("attributions"), self.state.shape)
        return integrated_gradient(self.mixture, self._chosen_weights, self.baseline, self.state, self._rival_weights)

    @property
    def gains(self) -> np.ndarray:
        """Shape (H, D): the derivative of each continuous action by each axis, in their units. Zero at a limit."""
        if self._is_batch:
            return np.reshape(self._of_each("gains"), (*self.saturated.shape, self.mixture.n_axes))
        return local_gains(self.mixture, self.state)

    @property
    def saturated(self) -> np.ndarray:
        """Shape (H,): whether each continuous actuator is at one of its limits. One with equal bounds is not."""
        return np.abs(box_of(self.mixture).best_scaled(self.sums)) == 1

    @property
    def action_contributions(self) -> np.ndarray:
        """Shape (K, H): what each Gaussian adds to each continuous action, beyond the middle of its range."""
        return action_shares(self.mixture, self.activations)

    @property
    def familiar(self) -> Any:
        """False for an observation unlike those of training or beyond every Gaussian. None without a summary of training."""
        if self.mixture.visits is None:
            return None
        return _unboxed(is_familiar(self.mixture.visits, self.state, self.activations))

    @property
    def contributions(self) -> np.ndarray:
        """Shape (K, A): what each Gaussian adds to each value, with an equal share of any offset. They sum to ``q_values``."""
        shares = self.activations[..., None] * self.mixture.weights * value_secant(self.mixture, self.sums)[..., None, :]
        return shares + self.mixture.far_value / self.mixture.n_components

    @property
    def value_contributions(self) -> np.ndarray:
        """Shape (K,): what each Gaussian adds to the chosen action's value, beyond any offset."""
        shares = self.activations * self._chosen_weights
        return shares * value_secant(self.mixture, shares.sum(axis=-1, keepdims=True))

    @property
    def closest_actuator(self) -> int:
        """The first actuator in which the runner-up differs."""
        return int(np.argmax(np.ravel(self.action) != np.ravel(self.runner_up)))

    @property
    def deciders(self) -> list:
        """The fewest Gaussians, strongest first, without which the action would lose its lead. Empty for a tie."""
        if self._is_batch:
            return self._of_each("deciders")
        order = np.argsort(-self.margin_contributions, kind="stable")
        margins_left = np.cumsum(self.margin_contributions[order[::-1]])[::-1]
        return order[margins_left > 0].tolist()

    @property
    def _is_batch(self) -> bool:
        return self._exponents.ndim == 2

    def _of_each(self, name: str) -> list:
        return [getattr(self[index], name) for index in range(len(self._exponents))]

    def __getitem__(self, index: int | slice) -> Self:
        if not self._is_batch:
            raise TypeError("This explains a single observation. Only the explanation of a batch can be indexed.")
        state, mask = (None if each is None else each[index] for each in (self._state, self.mask))
        part = type(self)(self.mixture, self._exponents[index], state, mask)
        part.examples = self.examples
        return part


def _runner_up(q_values: np.ndarray, best: np.ndarray, actuators: Actuators, mask: np.ndarray | None) -> np.ndarray:
    """The best columns, with the one actuator changed that loses least by it. Unchanged if none has another choice."""
    others = np.array(q_values if mask is None else np.where(mask, q_values, -np.inf))
    np.put_along_axis(others, best, -np.inf, axis=-1)
    second = actuators.best_columns(others)
    losses = np.take_along_axis(q_values, best, axis=-1) - np.take_along_axis(others, second, axis=-1)
    is_cheapest = np.arange(len(actuators.counts)) == losses.argmin(axis=-1)[..., None]
    return np.where(is_cheapest & np.isfinite(losses), second, best)


def strongest_first(shares: np.ndarray, activations: np.ndarray | None = None) -> np.ndarray:
    """Indices of the Gaussians by the size of their share, and among equals by activation."""
    return np.lexsort((np.zeros_like(shares) if activations is None else -activations, -np.abs(shares)))


def _unboxed(values: Any) -> Any:
    return values.item() if values.ndim == 0 else values
