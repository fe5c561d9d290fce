"""One decision: what it rests on, what would change it, and exactly what each Gaussian adds to it."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.explain.attributions import integrated_gradient
from sb3_sgmm.explain.counterfactuals import Counterfactual, find_counterfactuals
from sb3_sgmm.explain.measurements import Measurement, measurements_of, strangeness, typical_state
from sb3_sgmm.explain.text import VALUE_CAVEAT, aligned, number
from sb3_sgmm.explain.wording import UNFAMILIAR_DISTANCE, familiarity, forbidden, headline, measurement_rows
from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.portable.plain import PlainMixture

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

__all__ = [
    "UNFAMILIAR_DISTANCE",
    "Explanation",
    "explain_mixture",
    "explain_model",
    "familiarity",
    "headline",
    "strongest_first",
]

_PRINTED_GAUSSIANS = 6
_PRINTED_OBSERVATIONS = 3


class Explanation:
    """
    Why the agent takes an action, for D axes, K Gaussians and A actions. Print it for a short table.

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

    def __getitem__(self, index: int | slice) -> "Explanation":
        if not self._is_batch:
            raise TypeError("This explains a single observation. Only the explanation of a batch can be indexed.")
        state, mask = (None if each is None else each[index] for each in (self._state, self.mask))
        return Explanation(self.mixture, self._exponents[index], state, mask)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_mixture" in state:  # Pickled by a release that kept no state.
            state = vars(Explanation(state["_mixture"], state["_exponents"]))
        vars(self).update(state)

    def __repr__(self) -> str:
        if not self._is_batch:
            sentences = filter(None, [headline(self.mixture, self), forbidden(self.mixture, self), familiarity(self)])
            tables = [self._measurement_rows(), self._gaussian_rows()] if self.has_state else [self._gaussian_rows()]
            return "\n\n".join(["\n".join(sentences), *map(aligned, tables), VALUE_CAVEAT])
        count = len(self._exponents)
        texts = [f"Observation {index}\n{self[index]}" for index in range(min(count, _PRINTED_OBSERVATIONS))]
        if count > len(texts):
            texts.append(f"... and {count - len(texts)} more. Print explanation[i] for any of them.")
        return "\n\n".join(texts)

    def _measurement_rows(self) -> list[list[str]]:
        rows = measurement_rows(self.mixture, self)
        scale = max(abs(row.part) for row in rows)
        return [
            ["measurement", "value", "part in the margin", "another action"],
            *([row.name, row.value, number(row.part, scale), row.change] for row in rows),
            ["total", "", number(self.margin, scale), ""],
        ]

    def _gaussian_rows(self) -> list[list[str]]:
        mixture = self.mixture
        shown = strongest_first(self.margin_contributions, self.activations)[:_PRINTED_GAUSSIANS]
        others = np.setdiff1d(np.arange(mixture.n_components), shown)
        contributions = self.activations[:, None] * mixture.weights
        value_scale, margin_scale = np.abs(contributions).max(), np.abs(self.margin_contributions).max()

        def row(label: str, activation: str, gaussians: Any, offset: float = 0.0) -> list[str]:
            values = [number(value, value_scale, 4) for value in contributions[gaussians].sum(axis=0) + offset]
            return [label, activation, *values, number(self.margin_contributions[gaussians].sum(), margin_scale, 4)]

        rows = [["Gaussian", "activation", *mixture.action_names, "margin"]]
        rows += [row(str(k), f"{self.activations[k]:.3f}", [k]) for k in shown]
        if others.size:
            rows.append(row(f"{others.size} more", "", others))
        if mixture.offset:
            rows.append(row("offset", "", [], mixture.offset))
        return [*rows, row("total", "", slice(None), mixture.offset)]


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


def explain_mixture(mixture: PlainMixture, observation: Any, action_masks: Any = None) -> Explanation:
    """
    Explain a mixture's decision, with the mixture's names for the actions.

    :param mixture: The mixture
    :param observation: One observation or a batch
    :param action_masks: Which actions are allowed
    """
    states, is_batch = mixture.flatten(observation)
    if action_masks is None and mixture.use_masking:
        warnings.warn("This policy was trained with action masks, and got none. Pass action_masks.", stacklevel=2)
    shape = (len(states), mixture.n_actions)
    masks = None if action_masks is None else mixture.actuators.checked_masks(action_masks, shape)
    explanation = Explanation(mixture, mixture.exponents(states), states, masks)
    return explanation if is_batch else explanation[0]


def explain_model(
    model: Any, observation: Any, vec_normalize: "VecNormalize | None" = None, action_masks: Any = None
) -> Explanation:
    """
    Explain an SGMMQ model's decision.

    :param model: The model
    :param observation: One observation or a batch, as ``model.predict`` takes them; raw if ``vec_normalize`` is given
    :param vec_normalize: The wrapper that the model was trained under, to explain in raw observations and rewards
    :param action_masks: Which actions are allowed
    """
    mixture = PlainMixture.from_model(model, vec_normalize)
    batch, is_batch = model.policy.as_batch(observation)
    explanation = explain_mixture(mixture, batch, action_masks)
    return explanation if is_batch else explanation[0]
