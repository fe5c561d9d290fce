"""A table of the Gaussians."""

import numpy as np

from sb3_sgmm.explain.text import aligned, number
from sb3_sgmm.explain.view import on_own_axes
from sb3_sgmm.portable.plain import PlainMixture


def effects(mixture: PlainMixture) -> tuple[np.ndarray, np.ndarray]:
    """For each Gaussian, the action whose weight lies furthest from the mean of its actuator's, and whether above it."""
    weights = mixture.weights
    deviations = np.hstack(
        [weights[:, part] - weights[:, part].mean(axis=1, keepdims=True) for part in mixture.actuators.slices]
    )
    # Of two actions, one is raised as much as the other is lowered. That reads best as raising.
    actions = (np.abs(deviations) + 1e-9 * deviations).argmax(axis=1)
    return actions, deviations[np.arange(len(weights)), actions] >= 0


def effect_names(mixture: PlainMixture) -> list[str]:
    return [
        f"{'raises' if up else 'lowers'} {mixture.action_names[action]}" for action, up in zip(*effects(mixture), strict=True)
    ]


class ComponentTable:
    """
    Centre, spread and weights of each of K Gaussians, and what it does to the choice. Print it for a table.

    With a projection, centres and spreads are on its axes.

    :param mixture: The mixture
    :ivar centres: Shape (K, D)
    :ivar spreads: Shape (K, D): how far along an axis the Gaussian can keep an activation of 1/e. Infinite if ignored.
    :ivar weights: Shape (K, A): what the Gaussian adds to each action's value at its centre
    :ivar favoured_actions: Shape (K,): the action with the largest weight
    :ivar effects: For each, the action that it raises or lowers most against the others, in words
    """

    def __init__(self, mixture: PlainMixture) -> None:
        self._mixture = mixture = on_own_axes(mixture)
        self.centres = mixture.means.copy()
        self.spreads = np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2))
        self.weights = mixture.weights.copy()
        self.favoured_actions = mixture.weights.argmax(axis=1) + mixture.first_action
        self.effects = effect_names(mixture)

    def rows(self) -> list[list[str]]:
        """The table as text, headings first: each action's weight, then centre ± spread on each axis."""
        mixture = self._mixture
        rows = [["Gaussian", "effect", *mixture.action_names, *mixture.axis_names]]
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
