"""How much each measurement matters: integrated gradients, local gains and permutation importance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._wording import text_table
from sb3_sgmm.explain import _drawing as drawing
from sb3_sgmm.explain._measurements import Measurement, box_of, checked_states, measurements_of
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._value_transform import MAX_GROWTH, expand

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Two arguments of the sinh that are closer than this use its derivative, since their difference would be mostly rounding.
_SHORT = 1e-4
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
_MOST_PIECES = 2000
_MOST_STATES = 400
_N_SHOWN = 12


def value_slope(mixture: MixtureData, sums: np.ndarray) -> np.ndarray:
    """The derivative of Q by the sum. It is 1 where values are not compressed."""
    growth = mixture.compression * (sums + mixture.offset)
    return np.where(growth > -MAX_GROWTH, np.cosh(growth.clip(-MAX_GROWTH, 0)), 0.0)


def value_secant(mixture: MixtureData, sums: np.ndarray, others: np.ndarray | float = 0.0) -> np.ndarray:
    """``(Q(sums) - Q(others)) / (sums - others)``. It turns each Gaussian's share of a sum into its share of Q."""
    distances = sums - others
    is_short = mixture.compression * np.abs(distances) < _SHORT
    ends = [expand(np.asarray(each + mixture.offset), mixture.compression) for each in (sums, others)]
    secants = (ends[0] - ends[1]) / np.where(is_short, 1.0, distances)
    return np.where(is_short, value_slope(mixture, np.asarray((sums + others) / 2)), secants)


def local_gains(mixture: MixtureData, state: np.ndarray) -> np.ndarray:
    """
    The derivative of each actuator's action by each axis, shape (H, D).

    The peak of ``b a - c a^2`` lies at a = b / 2c, so da = (db - 2 a dc) / 2c. At a limit the action stays put.
    """
    box = box_of(mixture)
    activations = mixture.activations(mixture.exponents(state[None])[0])
    near = activations > 0
    whiteners, offsets = mixture.whiteners[near], mixture.project(state[None]) - mixture.means[near]
    gradients = -2 * activations[near, None] * np.einsum("kij,ki->kj", whiteners, np.einsum("kij,kj->ki", whiteners, offsets))
    gradients = gradients if mixture.projection is None else gradients @ mixture.projection
    gradients = gradients * (np.clip(state, *mixture.clip) == state)
    outputs = activations @ mixture.weights
    (slope, curvature), scaled = box.parabolas(outputs), box.best_scaled(outputs)
    slopes, curvatures = box.parabolas(mixture.weights[near])
    factors = np.divide(box.half_ranges, 2 * curvature, out=np.zeros_like(slope), where=np.abs(slope) < 2 * curvature)
    return factors[:, None] * ((slopes - 2 * scaled * curvatures).T @ gradients)


def action_shares(mixture: MixtureData, activations: np.ndarray) -> np.ndarray:
    """What each Gaussian adds to each action beyond the middle of its range: (..., K, H) from (..., K)."""
    box = box_of(mixture)
    outputs = activations @ mixture.weights
    (slope, curvature), slopes = box.parabolas(outputs), box.parabolas(mixture.weights)[0]
    # At a limit the shares shrink together, so that they still sum to the action.
    divisors = np.maximum(2 * curvature, np.abs(slope))
    factors = np.divide(box.half_ranges, divisors, out=np.zeros_like(slope), where=divisors > 0)
    return activations[..., None] * slopes * factors[..., None, :]


def integrated_gradient(
    mixture: MixtureData, weights: np.ndarray, baseline: np.ndarray, state: np.ndarray, rival: np.ndarray | None = None
) -> np.ndarray:
    """
    Split the change in Q of ``sum_k weights[k] G_k`` from ``baseline`` to ``state`` over the axes (Sundararajan et al., 2017).

    Each axis gets its own change times the mean gradient along the straight line between the two.

    :param rival: Another action's weights. The difference in Q between the two actions is then split instead.
    """
    ends = np.clip([baseline, state], *mixture.clip)
    start, end = np.einsum("kij,nkj->nki", mixture.whiteners, mixture.project(ends)[:, None] - mixture.means)
    way = end - start
    constant, linear, square = np.square(start).sum(axis=1), 2 * (start * way).sum(axis=1), np.square(way).sum(axis=1)
    # Gauss-Legendre quadrature, in pieces no longer than the narrowest spread, as far as any Gaussian is above its cutoff.
    reach = min(1.0, ((np.sqrt(constant) + np.sqrt(mixture.cutoff)) / np.sqrt(square).clip(1e-300)).max())
    n_pieces = int(np.clip(reach * np.sqrt(square.max()), 0, _MOST_PIECES)) + 1
    shares = reach * (np.arange(n_pieces)[:, None] + (_NODES + 1) / 2).reshape(-1, 1) / n_pieces
    heights = mixture.activations(constant + shares * (linear + shares * square))
    terms = heights * weights * value_slope(mixture, heights @ weights)[:, None]
    if rival is not None:
        terms -= heights * rival * value_slope(mixture, heights @ rival)[:, None]
    terms *= np.tile(_NODE_WEIGHTS, n_pieces)[:, None] * reach / (2 * n_pieces)
    mean_offsets = terms.sum(axis=0)[:, None] * start + (terms * shares).sum(axis=0)[:, None] * way
    gradient = -2 * np.einsum("kij,ki->j", mixture.whiteners, mean_offsets)
    return (ends[1] - ends[0]) * (gradient if mixture.projection is None else gradient @ mixture.projection)


def _taken_from(donors: np.ndarray, own: np.ndarray, measurement: Measurement) -> np.ndarray:
    """The measurement's columns after it takes the donors' readings. Other measurements that share them keep their own."""
    if measurement.first is None:
        return donors[:, measurement.axes]
    labels, families = measurement.labels, measurement.families
    places = {key: place for place, key in enumerate(zip(families, labels, strict=True))}
    taken = np.zeros_like(own[:, measurement.axes])
    for row, mine, theirs in zip(taken, *(each[:, measurement.axes].argmax(axis=1) for each in (own, donors)), strict=True):
        row[places.get((families[mine], labels[theirs]), mine)] = 1.0
    return taken


class Importance:
    """
    What the policy uses: how often its action changes when one measurement is taken from another visited state.

    Print it for a table.

    :param mixture: The mixture
    :param states: Visited states, shape (n, D), such as ``Episode.states``
    :ivar names: The measurements, in the observation's order. A categorical entry is one.
    :ivar shares: For each, the share of decisions that change, from 0 to 1. Of continuous actions, their mean change as a
        share of their range.
    :ivar ranking: Their indices, the most used first
    """

    _is_continuous = False

    def __init__(self, mixture: MixtureData, states: ArrayLike) -> None:
        visited = checked_states(mixture, states)
        if len(visited) == 0:
            raise ValueError("There are no states to rank the measurements on. Pass the states of a recorded episode.")
        self._measurements, self._is_continuous = measurements_of(mixture), mixture.actuators.is_continuous
        self.names = [each.name for each in self._measurements]
        # A wide observation gets fewer states, to keep this to seconds.
        count = min(len(visited), max(_MOST_STATES * 64 // max(len(self.names), 64), 50))
        random = np.random.default_rng(0)
        own, donors = (np.clip(visited[random.permutation(len(visited))[:count]], *mixture.clip) for _ in range(2))
        points, actuators = mixture.project(own), mixture.actuators
        on_points = MixtureData(mixture.means, mixture.whiteners, mixture.weights, cutoff=mixture.cutoff)
        outputs = on_points.state_sums(points)

        def share(each: Measurement) -> float:
            steps, moved = _taken_from(donors, own, each) - own[:, each.axes], points.copy()
            if mixture.projection is None:
                moved[:, each.axes] += steps
            else:
                moved += steps @ mixture.projection[:, each.axes].T
            shuffled = on_points.state_sums(moved)
            if isinstance(actuators, BoxActuators):
                moves = np.abs(actuators.best_scaled(shuffled) - actuators.best_scaled(outputs)).mean(axis=0)
                return moves.sum() / (2 * actuators.reaches.sum() or 1.0)
            return np.mean(actuators.best_columns(shuffled) != actuators.best_columns(outputs))

        self.shares = np.array([share(each) for each in self._measurements])
        self.ranking = np.argsort(-self.shares, kind="stable")

    def ranked_axes(self) -> list[int]:
        """The axes of the flattened observation, the most used first."""
        slices = [self._measurements[index].axes for index in self.ranking]
        return list(dict.fromkeys(axis for axes in slices for axis in range(axes.start, axes.stop)))

    def bars(self) -> Sequence[tuple[str, float]]:
        """Names and shares of the most used, and then the largest share among the rest."""
        shown, rest = self.ranking[:_N_SHOWN], self.ranking[_N_SHOWN:]
        bars = [(self.names[index], float(self.shares[index])) for index in shown]
        return [*bars, (f"any of {len(rest)} more", float(self.shares[rest].max()))] if len(rest) else bars

    def __repr__(self) -> str:
        heading = "action moved, of its range" if self._is_continuous else "decisions changed"
        return text_table([["measurement", heading], *([name, f"{share:.0%}"] for name, share in self.bars())])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the table as bars, by default in a new figure."""
        ax = drawing.axes_or_new(ax)
        names, shares = zip(*self.bars(), strict=True)
        drawn = ax.barh(range(len(names)), 100 * np.array(shares), color="0.35")
        ax.bar_label(drawn, [f"{share:.0%}" for share in shares], padding=3, fontsize="small")
        ax.set_yticks(range(len(names)), names, **drawing.LITERAL)
        ax.set_xlim(0, max(115 * max(shares), 1))
        ax.invert_yaxis()
        effect = "% of range that the action moves" if self._is_continuous else "% of decisions that change"
        ax.set(title="What the policy uses", xlabel=f"{effect} when shuffled")
        return ax
