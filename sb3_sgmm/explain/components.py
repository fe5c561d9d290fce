"""A table of the Gaussians."""

import numpy as np

from sb3_sgmm.explain.text import aligned, number
from sb3_sgmm.portable.plain import PlainMixture


class ComponentTable:
    """
    Centre, spread, weights and favoured action of each of K Gaussians. Print it for a table.

    :param mixture: The mixture
    :ivar centres: Shape (K, D)
    :ivar spreads: Shape (K, D): how far along an axis the Gaussian can keep an activation of 1/e. Infinite if ignored.
    :ivar weights: Shape (K, A): what the Gaussian adds to each action's value at its centre
    :ivar favoured_actions: Shape (K,): the action with the largest weight
    """

    def __init__(self, mixture: PlainMixture) -> None:
        self._mixture = mixture
        self.centres = mixture.means.copy()
        self.spreads = np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2))
        self.weights = mixture.weights.copy()
        self.favoured_actions = mixture.weights.argmax(axis=1) + mixture.first_action

    def rows(self) -> list[list[str]]:
        """The table as text, headings first: each action's weight, then centre ± spread on each axis."""
        mixture = self._mixture
        rows = [["Gaussian", "favours", *mixture.action_names, *mixture.axis_names]]
        for index, (centres, spreads, weights) in enumerate(zip(self.centres, self.spreads, self.weights, strict=True)):
            extents = [
                f"{number(centre, spread, 2)} ± {number(spread, digits=2)}" if np.isfinite(spread) else "ignored"
                for centre, spread in zip(centres, spreads, strict=True)
            ]
            values = [number(weight, np.abs(weights).max(), 4) for weight in weights]
            rows.append([str(index), mixture.action_names[weights.argmax()], *values, *extents])
        return rows

    def __repr__(self) -> str:
        return aligned(self.rows())
