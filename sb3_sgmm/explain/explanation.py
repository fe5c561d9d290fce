"""A decision that prints as sentences and tables, and the functions that make one."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.explain.decision import Decision, strongest_first
from sb3_sgmm.explain.text import VALUE_CAVEAT, aligned, number
from sb3_sgmm.explain.wording import UNFAMILIAR_DISTANCE, familiarity, forbidden, headline, measurement_rows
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


class Explanation(Decision):
    """Why the agent takes an action. Print it for a few sentences and tables. :class:`Decision` lists its attributes."""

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
