"""A table of the Gaussians."""

import numpy as np

from sb3_sgmm.explain._gain_wording import setting
from sb3_sgmm.explain._text import aligned, number
from sb3_sgmm.explain._view import on_own_axes
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit


def effects(mixture: MixtureData) -> tuple[np.ndarray, np.ndarray]:
    """
    For each Gaussian, the action whose weight lies furthest from the mean of its actuator's, and whether above it.

    Of continuous actuators, the one that it pushes hardest, and whether up.
    """
    weights = mixture.weights
    if isinstance(mixture.actuators, BoxActuators):
        slopes = mixture.actuators.parabolas(weights)[0] * mixture.actuators.reaches
        pushed = np.abs(slopes).argmax(axis=1)
        return pushed, slopes[np.arange(len(weights)), pushed] >= 0
    deviations = np.hstack(
        [weights[:, part] - weights[:, part].mean(axis=1, keepdims=True) for part in mixture.actuators.slices]
    )
    # Of two actions, one is raised as much as the other is lowered. That reads best as raising.
    actions = (np.abs(deviations) + 1e-9 * deviations).argmax(axis=1)
    return actions, deviations[np.arange(len(weights)), actions] >= 0


def effect_names(mixture: MixtureData) -> list[str]:
    names = [split_unit(name)[0] if mixture.actuators.is_continuous else name for name in mixture.action_names]
    return [f"{'raises' if up else 'lowers'} {names[action]}" for action, up in zip(*effects(mixture), strict=True)]


def column_names(mixture: MixtureData) -> list[str]:
    """What each column of the weights is for: an action, or a continuous actuator's low end, middle or high end."""
    box = mixture.actuators
    if not isinstance(box, BoxActuators):
        return list(mixture.action_names)
    return [
        f"{split_unit(name)[0]} at {setting(mixture, index, level)}"
        for index, name in enumerate(mixture.action_names)
        for level in (box.low[index], box.middles[index], box.high[index])
    ]


class ComponentTable:
    """
    Centre, spread and weights of each of K Gaussians, and what it does to the choice. Print it for a table.

    With a projection, centres and spreads are on its axes.

    :param mixture: The mixture
    :ivar centres: Shape (K, D)
    :ivar spreads: Shape (K, D): how far along an axis the Gaussian can keep an activation of 1/e. Infinite if ignored.
    :ivar weights: Shape (K, A): what the Gaussian adds to each action's sum at its centre. That is the value, unless
        the mixture compresses large costs.
    :ivar favoured_actions: Shape (K,): the action with the largest weight. Of continuous actions, the one that the
        Gaussian would take alone, shape (K, ...).
    :ivar effects: For each, the action that it raises or lowers most against the others, in words
    """

    def __init__(self, mixture: MixtureData) -> None:
        self._mixture = mixture = on_own_axes(mixture)
        self.centres = mixture.means.copy()
        self.spreads = np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2))
        self.weights = mixture.weights.copy()
        self.favoured_actions = (
            mixture.actuators.greedy(mixture.weights)
            if mixture.actuators.is_continuous
            else mixture.weights.argmax(axis=1) + mixture.first_action
        )
        self.effects = effect_names(mixture)

    def rows(self) -> list[list[str]]:
        """The table as text, headings first: each action's weight, then centre ± spread on each axis."""
        mixture = self._mixture
        rows = [["Gaussian", "effect", *column_names(mixture), *mixture.axis_names]]
        for index, (centres, spreads, weights) in enumerate(zip(self.centres, self.spreads, self.weights, strict=True)):
            extents = [
                f"{number(centre, spread, 2)} ± {number(spread, digits=2)}" if np.isfinite(spread) else "ignored"
                for centre, spread in zip(centres, spreads, strict=True)
            ]
            values = [number(weight, np.abs(weights).max(), 4) for weight in weights]
            rows.append([str(index), self.effects[index], *values, *extents])
        return rows

    def __repr__(self) -> str:
        return aligned(self.rows())
