"""Which axes a picture shows, and how much of them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._measurements import checked_states, seen_ranges
from sb3_sgmm.model._mixture_data import MixtureData

AxisChoice = Sequence[int | str] | None


def resolve_axes(mixture: MixtureData, axes: AxisChoice) -> list[int]:
    """Indices of one or two axes given by name or index; by default the first that the mixture uses."""
    if mixture.used_axes.size == 0:
        raise ValueError("There is nothing to draw: no observation varied in training, so the policy is the same everywhere.")
    if axes is None:
        return mixture.used_axes[:2].tolist()
    indices = [_axis_index(mixture, axis) for axis in ([axes] if isinstance(axes, str | int) else axes)]
    if len(indices) not in (1, 2) or len(set(indices)) < len(indices):
        raise ValueError(f"Choose one axis or two different ones, not {axes}.")
    return indices


def _axis_index(mixture: MixtureData, axis: int | str) -> int:
    names = mixture.axis_names
    if axis in names:
        index = names.index(axis)
    elif str(axis).isdecimal() and int(axis) < len(names):
        index = int(axis)
    else:
        raise ValueError(f"There is no axis {axis!r}. Give an index from 0 to {len(names) - 1}, or one of {list(names)}.")
    if index not in mixture.used_axes:
        raise ValueError(
            f"The model ignores '{names[index]}', which was constant or repeated another axis in training. "
            f"Choose from {[names[used] for used in mixture.used_axes]}."
        )
    return index


def checked_state(mixture: MixtureData, state: ArrayLike) -> np.ndarray:
    """One flattened state, shape (D,)."""
    states = checked_states(mixture, state)
    if len(states) != 1:
        raise ValueError(f"'at' must be one state of {mixture.n_axes} numbers, not {len(states)} states.")
    return states[0]


def wide_range(mixture: MixtureData, axis: int, states: np.ndarray) -> tuple[float, float]:
    """A range that holds the centres, most outlines, the states, and the domain unless that would dwarf them."""
    if mixture.projection is not None:
        points = np.append(seen_ranges(mixture)[:, axis], states[:, axis])
        padding = 0.08 * np.ptp(points) or 1.0
        return float(points.min() - padding), float(points.max() + padding)
    centres, spreads = mixture.means[:, axis], np.sqrt(mixture.covariances[:, axis, axis])
    spreads = np.minimum(spreads, 1.5 * np.median(spreads))
    if mixture.visits is not None and (width := np.ptp(seen_ranges(mixture)[:, axis])):
        # Most of a student's Gaussians may ignore an axis, and are then endlessly wide along it.
        spreads = np.minimum(spreads, width)
    edges = [np.quantile(centres - spreads, 0.1), np.quantile(centres + spreads, 0.9)]
    points = np.concatenate([centres, edges, states[:, axis]])
    bounds = mixture.domain[:, axis]
    points = np.append(points, bounds[np.abs(bounds - np.median(points)) < 1.5 * np.ptp(points)])
    padding = 0.08 * np.ptp(points)
    return float(points.min() - padding), float(points.max() + padding)


def visited_range(mixture: MixtureData, axis: int, states: np.ndarray) -> tuple[float, float]:
    """A range around the states, or the wide one if they do not vary, cut to the domain."""
    values = states[:, axis]
    if values.size and np.ptp(values) > 0:
        low, high = values.min() - 0.15 * np.ptp(values), values.max() + 0.15 * np.ptp(values)
    else:
        low, high = wide_range(mixture, axis, states)
    # Some environments stray outside their own bounds.
    lowest, highest = values.min(initial=mixture.domain[0, axis]), values.max(initial=mixture.domain[1, axis])
    cut = max(low, lowest), min(high, highest)
    return (float(cut[0]), float(cut[1])) if cut[0] < cut[1] else (float(low), float(high))


def axes_to_draw(mixture: MixtureData, states: np.ndarray, ranked_axes: list[int]) -> list[int]:
    used = set(mixture.used_axes.tolist())
    return sorted((axis for axis in ranked_axes if axis in used), key=lambda axis: is_flag(states, axis))


def is_flag(states: np.ndarray, axis: int) -> bool:
    return np.unique(states[:, axis]).size <= 2


def on_own_axes(mixture: MixtureData) -> MixtureData:
    """The mixture as a function of z, on which its Gaussians have centres and spreads."""
    if mixture.projection is None:
        return mixture
    own = type(mixture)(
        mixture.means,
        mixture.whiteners,
        mixture.weights,
        cutoff=mixture.cutoff,
        offset=mixture.offset,
        compression=mixture.compression,
        origin=mixture.origin,
        actuators=mixture.actuators,
        preferences=mixture.preferences,
    )
    return own.with_names([f"z[{index}]" for index in range(own.n_axes)], mixture.action_names)


def cross_section(mixture: MixtureData, axes: list[int], state: np.ndarray) -> MixtureData:
    """A projected mixture as a function of some axes alone, with the others held as in ``state``."""
    assert mixture.projection is not None
    slopes = mixture.whiteners @ mixture.projection[:, axes]
    whitened = mixture.whiteners @ (mixture.project(state[None]) - mixture.means)[..., None]
    moves = -np.linalg.pinv(slopes) @ whitened
    heights = np.exp(-np.square(whitened + slopes @ moves).sum(axis=1))
    triangles = np.linalg.qr(np.pad(slopes, ((0, 0), (0, len(axes)), (0, 0)))).R
    section = type(mixture)(
        state[axes] + moves[..., 0],
        triangles,
        heights * mixture.weights,
        domain=mixture.domain[:, axes],
        actuators=mixture.actuators,
        preferences=mixture.preferences,
    )
    return section.with_names([mixture.axis_names[axis] for axis in axes], mixture.action_names)


def decisive_axes(mixture: MixtureData, states: np.ndarray) -> list[int]:
    """The used axes, by how often shuffling one among the states changes the action. Flags come last: they slice badly."""
    return axes_to_draw(mixture, states, Importance(mixture, states).ranked_axes())
