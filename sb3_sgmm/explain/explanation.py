"""Split a decision exactly into what each Gaussian adds to it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.explain.text import VALUE_CAVEAT, aligned, number
from sb3_sgmm.portable.plain import PlainMixture

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

# Beyond this many spreads every activation is below 0.0002.
UNFAMILIAR_DISTANCE = 3.0
_PRINTED_GAUSSIANS = 6
_PRINTED_OBSERVATIONS = 3
_NAMED_DECIDERS = 4


class Explanation:
    """
    Why the agent takes an action, for K Gaussians and A actions. Print it for a short table.

    For a batch of observations each attribute gains a first axis, and ``explanation[i]`` explains one of them.

    :ivar activations: Shape (K,): the height of each Gaussian at the observation, from 0 to 1
    :ivar q_values: Shape (A,). With advantage learning, only the largest estimates a return.
    :ivar action: The chosen action
    :ivar runner_up: The next best action, or the same one if there is no other
    :ivar margin: The value of ``action`` minus that of ``runner_up``
    :ivar margin_contributions: Shape (K,): what each Gaussian adds to ``margin``
    :ivar nearest: The index of the nearest Gaussian
    :ivar distance: How far away that is, in its own spreads
    """

    def __init__(self, mixture: PlainMixture, exponents: np.ndarray) -> None:
        self._mixture, self._exponents = mixture, exponents
        self.activations = mixture.activations(exponents)
        self.q_values = self.activations @ mixture.weights
        # A stable sort breaks ties towards the first action, as the policy does.
        ranking = np.argsort(-self.q_values, axis=-1, kind="stable")
        best, second = ranking[..., 0], ranking[..., min(1, mixture.n_actions - 1)]
        self.action = _unboxed(best + mixture.first_action)
        self.runner_up = _unboxed(second + mixture.first_action)
        self.margin_contributions = self.activations * (mixture.weights.T[best] - mixture.weights.T[second])
        self.margin = _unboxed(self.margin_contributions.sum(axis=-1))
        self.nearest = _unboxed(exponents.argmin(axis=-1))
        self.distance = _unboxed(np.sqrt(exponents.min(axis=-1)))

    @property
    def contributions(self) -> np.ndarray:
        """Shape (K, A): what each Gaussian adds to each action's value. Summed over Gaussians, it is ``q_values``."""
        return self.activations[..., None] * self._mixture.weights

    @property
    def deciders(self) -> list:
        """The fewest Gaussians, strongest first, without which the action would lose its lead. Empty for a tie."""
        if self._is_batch:
            return [self[index].deciders for index in range(len(self._exponents))]
        order = np.argsort(-self.margin_contributions, kind="stable")
        margins_left = np.cumsum(self.margin_contributions[order[::-1]])[::-1]
        return order[margins_left > 0].tolist()

    @property
    def _is_batch(self) -> bool:
        return self._exponents.ndim == 2

    def __getitem__(self, index: int | slice) -> "Explanation":
        if not self._is_batch:
            raise TypeError("This explains a single observation. Only the explanation of a batch can be indexed.")
        return Explanation(self._mixture, self._exponents[index])

    def __repr__(self) -> str:
        if not self._is_batch:
            return "\n".join([headline(self._mixture, self), familiarity(self), "", aligned(self._rows()), "", VALUE_CAVEAT])
        count = len(self._exponents)
        tables = [f"Observation {index}\n{self[index]}" for index in range(min(count, _PRINTED_OBSERVATIONS))]
        if count > len(tables):
            tables.append(f"... and {count - len(tables)} more. Print explanation[i] for any of them.")
        return "\n\n".join(tables)

    def _rows(self) -> list[list[str]]:
        shown = strongest_first(self.margin_contributions, self.activations)[:_PRINTED_GAUSSIANS]
        others = np.setdiff1d(np.arange(self._mixture.n_components), shown)
        contributions, deciders = self.contributions, self.deciders
        value_scale, margin_scale = np.abs(contributions).max(), np.abs(self.margin_contributions).max()

        def row(label: str, activation: str, gaussians: Any) -> list[str]:
            values = [number(value, value_scale, 4) for value in contributions[gaussians].sum(axis=0)]
            return [label, activation, *values, number(self.margin_contributions[gaussians].sum(), margin_scale, 4)]

        rows = [["Gaussian", "activation", *self._mixture.action_names, "margin"]]
        rows += [row(f"{'* ' if k in deciders else ''}{k}", f"{self.activations[k]:.3f}", [k]) for k in shown]
        if others.size:
            rows.append(row(f"{others.size} more", "", others))
        return [*rows, row("total", "", slice(None))]


def strongest_first(shares: np.ndarray, activations: np.ndarray | None = None) -> np.ndarray:
    """Indices of the Gaussians by the size of their share, and among equals by activation."""
    return np.lexsort((np.zeros_like(shares) if activations is None else -activations, -np.abs(shares)))


def headline(mixture: PlainMixture, explanation: Explanation) -> str:
    """One decision in a sentence."""
    chosen, second = (
        mixture.action_names[action - mixture.first_action] for action in (explanation.action, explanation.runner_up)
    )
    if mixture.n_actions == 1:
        return f"Chooses '{chosen}', the only action."
    deciders = explanation.deciders
    if not deciders:
        return f"Chooses '{chosen}' only because it comes first: it ties with '{second}'."
    named = ", ".join(map(str, deciders[:_NAMED_DECIDERS]))
    unnamed = f" and {len(deciders) - _NAMED_DECIDERS} more" if len(deciders) > _NAMED_DECIDERS else ""
    decided_by = f"Gaussian{'s' * (len(deciders) > 1)} {named}{unnamed} (*)"
    return f"Chooses '{chosen}' over '{second}' by {number(explanation.margin)}. Without {decided_by} that lead is gone."


def familiarity(explanation: Explanation) -> str:
    """Whether the agent knows this part of the state space, in a sentence."""
    sentence = f"The nearest Gaussian is number {explanation.nearest}, {explanation.distance:.3g} spreads away"
    if not explanation.activations.any():
        return f"{sentence}: none reaches this far, so every value is zero."
    if explanation.distance > UNFAMILIAR_DISTANCE:
        return f"{sentence}: the agent is outside what it knows."
    return f"{sentence}."


def _unboxed(values: Any) -> Any:
    return values.item() if values.ndim == 0 else values


def explain_mixture(mixture: PlainMixture, observation: Any) -> Explanation:
    """
    Explain a mixture's decision, with the mixture's names for the actions.

    :param mixture: The mixture
    :param observation: One observation or a batch
    """
    states, is_batch = mixture.flatten(observation)
    exponents = mixture.exponents(states)
    return Explanation(mixture, exponents if is_batch else exponents[0])


def explain_model(model: Any, observation: Any, vec_normalize: "VecNormalize | None" = None) -> Explanation:
    """
    Explain an SGMMQ model's decision.

    :param model: The model
    :param observation: One observation or a batch, as ``model.predict`` takes them; raw if ``vec_normalize`` is given
    :param vec_normalize: The wrapper that the model was trained under, to explain in raw observations and rewards
    """
    mixture = PlainMixture.from_model(model, vec_normalize)
    batch, is_batch = model.policy.as_batch(observation)
    explanation = explain_mixture(mixture, batch)
    return explanation if is_batch else explanation[0]
