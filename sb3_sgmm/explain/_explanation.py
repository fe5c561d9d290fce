"""A decision that prints as sentences and tables, and the functions that make one."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm._copying import MixtureModel, copy_mixture
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._gain_wording import N_ACTUATORS, GainStory
from sb3_sgmm.explain._gains import box_of
from sb3_sgmm.explain._stretch import stretch
from sb3_sgmm.explain._text import aligned, caveat, number
from sb3_sgmm.explain._wording import UNFAMILIAR_DISTANCE, baseline_note, familiarity, forbidden, headline, measurement_rows
from sb3_sgmm.model._mixture_data import MixtureData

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
            return "\n\n".join(["\n".join(sentences), *self._tables(), caveat(self.mixture)])
        count = len(self._exponents)
        texts = [f"Observation {index}\n{self[index]}" for index in range(min(count, _PRINTED_OBSERVATIONS))]
        if count > len(texts):
            texts.append(f"... and {count - len(texts)} more. Print explanation[i] for any of them.")
        return "\n\n".join(texts)

    def _tables(self) -> list[str]:
        if self.mixture.actuators.is_continuous:
            return [*([aligned(self._gain_rows())] if self.has_state else []), aligned(self._action_rows())]
        parts = [f"{aligned(self._measurement_rows())}\n{baseline_note(self)}"] if self.has_state else []
        return [*parts, aligned(self._gaussian_rows())]

    def _measurement_rows(self) -> list[list[str]]:
        rows = measurement_rows(self.mixture, self)
        scale = max(abs(row.part) for row in rows)
        return [
            ["measurement", "now", "baseline", "part in the margin", "another action"],
            *([row.name, row.value, row.baseline, number(row.part, scale), row.change] for row in rows),
            ["total", "", "", number(self.margin, scale), ""],
        ]

    def _gain_rows(self) -> list[list[str]]:
        story = GainStory(self)
        headings = story.headings()
        return [headings, *([row.name, row.value, *row.gains, row.change][: len(headings)] for row in story.rows())]

    def _action_rows(self) -> list[list[str]]:
        box, shares = box_of(self.mixture), self.action_contributions
        sizes = np.abs(shares / np.where(box.reaches, box.half_ranges, 1.0)).sum(axis=1)
        shown, others = np.split(strongest_first(sizes, self.activations), [_PRINTED_GAUSSIANS])

        def row(label: str, activation: str, actions: np.ndarray) -> list[str]:
            return [label, activation, *map(number, actions[:N_ACTUATORS], box.half_ranges)]

        rows = [["Gaussian", "activation", *self.mixture.action_names[:N_ACTUATORS]]]
        rows += [row(str(k), f"{self.activations[k]:.3f}", shares[k]) for k in shown]
        if others.size:
            rows.append(row(f"{others.size} more", "", shares[others].sum(axis=0)))
        if box.middles.any():
            rows.append(row("mid-range", "", box.middles))
        return [*rows, row("total", "", box.middles + shares.sum(axis=0))]

    def _gaussian_rows(self) -> list[list[str]]:
        mixture = self.mixture
        shown = strongest_first(self.margin_contributions, self.activations)[:_PRINTED_GAUSSIANS]
        others = np.setdiff1d(np.arange(mixture.n_components), shown)
        contributions = self.activations[:, None] * mixture.weights * stretch(mixture, self.sums)
        value_scale, margin_scale = np.abs(contributions).max(), np.abs(self.margin_contributions).max()

        def row(label: str, activation: str, gaussians: Any, offset: float = 0.0) -> list[str]:
            values = [number(value, value_scale, 4) for value in contributions[gaussians].sum(axis=0) + offset]
            return [label, activation, *values, number(self.margin_contributions[gaussians].sum(), margin_scale, 4)]

        rows = [["Gaussian", "activation", *mixture.action_names, "margin"]]
        rows += [row(str(k), f"{self.activations[k]:.3f}", [k]) for k in shown]
        if others.size:
            rows.append(row(f"{others.size} more", "", others))
        if mixture.far_value:
            rows.append(row("offset", "", [], mixture.far_value))
        return [*rows, row("total", "", slice(None), mixture.far_value)]


def explain_mixture(mixture: MixtureData, observation: Any, action_masks: Any = None) -> Explanation:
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
    model: MixtureModel, observation: Any, vec_normalize: "VecNormalize | None" = None, action_masks: Any = None
) -> Explanation:
    """
    Explain an SGMMQ model's decision.

    :param model: The model
    :param observation: One observation or a batch, as ``model.predict`` takes them; raw if ``vec_normalize`` is given
    :param vec_normalize: The wrapper that the model was trained under, to explain in raw observations and rewards
    :param action_masks: Which actions are allowed
    """
    # The model names the class of its copy, PlainMixture, because that class imports this package.
    mixture = copy_mixture(getattr(model, "_mixture_class", MixtureData), model, vec_normalize)
    batch, is_batch = model.policy.as_batch(observation)
    explanation = explain_mixture(mixture, batch, action_masks)
    return explanation if is_batch else explanation[0]
