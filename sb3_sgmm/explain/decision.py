"""One decision in numbers: what it rests on, what would change it, and exactly what each Gaussian adds to it."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from sb3_sgmm.explain.attributions import integrated_gradient
from sb3_sgmm.explain.counterfactuals import Counterfactual, find_counterfactuals
from sb3_sgmm.explain.measurements import Measurement, measurements_of, strangeness, typical_state
from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.portable.plain import PlainMixture


class Decision:
    """
    Why the agent takes an action, for D axes, K Gaussians and A actions.

    For a batch of observations each attribute gains a first axis, and ``explanation[i]`` explains one of them.

    :ivar action: The chosen action
    :ivar runner_up: The next best allowed action, or the same one if there is no other
    :ivar margin: The value of ``action`` minus that of ``runner_up``
    :ivar q_values: Shape (A,). With advantage learning, only the largest estimates a return.
    :ivar activations: Shape (K,): the height of each Gaussian at the observation, from 0 to 1
    :ivar margin_contributions: Shape (K,): what each Gaussian adds to ``margin``
    :ivar nearest: The index of the nearest Gaussian
    :ivar distance: How far away that is, in its own spreads
    """

    def __init__(
        self, mixture: PlainMixture, exponents: np.ndarray, state: np.ndarray | None = None, mask: np.ndarray | None = None
    ) -> None:
        self.mixture, self._exponents, self._state, self.mask = mixture, exponents, state, mask
        self.activations = mixture.activations(exponents)
        self.q_values = self.activations @ mixture.weights + mixture.offset
        actuators = mixture.actuators
        best = actuators.best_columns(self.q_values, mask)
        second = _runner_up(self.q_values, best, actuators, mask)
        self.action, self.runner_up = (
            each - actuators.shifts if actuators.is_vector else _unboxed(each[..., 0] + mixture.first_action)
            for each in (best, second)
        )
        self._chosen_weights = mixture.weights.T[best].mean(axis=-2)
        self._margin_weights = (mixture.weights.T[best] - mixture.weights.T[second]).mean(axis=-2)
        self.margin_contributions = self.activations * self._margin_weights
        self.margin = _unboxed(self.margin_contributions.sum(axis=-1))
        self.nearest = _unboxed(exponents.argmin(axis=-1))
        self.distance = _unboxed(np.sqrt(exponents.min(axis=-1)))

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
    def counterfactuals(self) -> list[Counterfactual]:
        """
        For each measurement, the smallest change of it alone that changes the action, within the range seen in training.

        The smallest as a share of that range comes first. A measurement that cannot change the action is left out.
        """
        if self._is_batch:
            return self._of_each("counterfactuals")
        return find_counterfactuals(self.mixture, self.measurements, self.state, self.mask)

    @cached_property
    def attributions(self) -> np.ndarray:
        """Shape (D,): each axis's part in the margin. They sum to ``margin - baseline_margin``."""
        if self._is_batch:
            return np.reshape(self._of_each("attributions"), self.state.shape)
        return integrated_gradient(self.mixture, self._margin_weights, typical_state(self.mixture), self.state)

    @property
    def baseline_margin(self) -> Any:
        """The margin between the same two actions at the mean state of training."""
        activations = self.mixture.activations(self.mixture.exponents(typical_state(self.mixture)[None])[0])
        return _unboxed(self._margin_weights @ activations)

    @property
    def familiar(self) -> Any:
        """False for an observation unlike those of training, and None if the model has no summary of those."""
        return None if self.mixture.visits is None else _unboxed(~strangeness(self.mixture, self.state).any(axis=-1))

    @property
    def contributions(self) -> np.ndarray:
        """Shape (K, A): what each Gaussian adds to each value, with an equal share of any offset. They sum to ``q_values``."""
        return self.activations[..., None] * self.mixture.weights + self.mixture.offset / self.mixture.n_components

    @property
    def value_contributions(self) -> np.ndarray:
        """Shape (K,): what each Gaussian adds to the chosen action's value, beyond any offset."""
        return self.activations * self._chosen_weights

    @property
    def closest_actuator(self) -> int:
        """The actuator in which the runner-up differs."""
        return int(np.argmax(np.atleast_1d(self.action) != self.runner_up))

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
        return type(self)(self.mixture, self._exponents[index], state, mask)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_mixture" in state:  # Pickled by a release that kept no state.
            state = vars(Decision(state["_mixture"], state["_exponents"]))
        vars(self).update(state)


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
