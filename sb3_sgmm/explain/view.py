"""Which axes a picture shows, and how much of them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.portable.plain import PlainMixture

AxisChoice = Sequence[int | str] | None


def resolve_axes(mixture: PlainMixture, axes: AxisChoice) -> list[int]:
    """Indices of one or two axes given by name or index; by default the first that the mixture uses."""
    if mixture.used_axes.size == 0:
        raise ValueError("There is nothing to draw: no observation varied in training, so Q is the same everywhere.")
    if axes is None:
        return mixture.used_axes[:2].tolist()
    indices = [_axis_index(mixture, axis) for axis in ([axes] if isinstance(axes, str | int) else axes)]
    if len(indices) not in (1, 2) or len(set(indices)) < len(indices):
        raise ValueError(f"Choose one axis or two different ones, not {axes}.")
    return indices


def _axis_index(mixture: PlainMixture, axis: int | str) -> int:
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


def checked_states(mixture: PlainMixture, states: ArrayLike | None) -> np.ndarray:
    """Flattened states as an (n, D) array, with no rows for None."""
    if states is None:
        return np.empty((0, mixture.n_axes))
    array = np.atleast_2d(np.asarray(states, dtype=np.float64))
    if array.ndim != 2 or array.shape[1] != mixture.n_axes or not np.isfinite(array).all():
        raise ValueError(
            f"States must be finite and of shape (n, {mixture.n_axes}), like Episode.states; these have shape {array.shape}."
        )
    return array


def checked_state(mixture: PlainMixture, state: ArrayLike) -> np.ndarray:
    """One flattened state, shape (D,)."""
    states = checked_states(mixture, state)
    if len(states) != 1:
        raise ValueError(f"'at' must be one state of {mixture.n_axes} numbers, not {len(states)} states.")
    return states[0]


def wide_range(mixture: PlainMixture, axis: int, states: np.ndarray) -> tuple[float, float]:
    """A range that holds the centres, most outlines, the states, and the domain unless that would dwarf them."""
    centres, spreads = mixture.means[:, axis], np.sqrt(mixture.covariances[:, axis, axis])
    spreads = np.minimum(spreads, 1.5 * np.median(spreads))
    edges = [np.quantile(centres - spreads, 0.1), np.quantile(centres + spreads, 0.9)]
    points = np.concatenate([centres, edges, states[:, axis]])
    bounds = mixture.domain[:, axis]
    points = np.append(points, bounds[np.abs(bounds - np.median(points)) < 1.5 * np.ptp(points)])
    padding = 0.08 * np.ptp(points)
    return float(points.min() - padding), float(points.max() + padding)


def visited_range(mixture: PlainMixture, axis: int, states: np.ndarray) -> tuple[float, float]:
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


def decisive_axes(mixture: PlainMixture, states: np.ndarray) -> list[int]:
    """The used axes, by how often shuffling one among the states changes the action. Flags come last: they slice badly."""
    states = states[:: max(1, len(states) // 200)]
    shuffle = np.random.default_rng(0).permutation(len(states))

    def actions(rows: np.ndarray) -> np.ndarray:
        return (mixture.activations(mixture.exponents(rows)) @ mixture.weights).argmax(axis=1)

    chosen = actions(states)

    def rank(axis: int) -> tuple[bool, float]:
        shuffled = states.copy()
        shuffled[:, axis] = states[shuffle, axis]
        return np.unique(states[:, axis]).size <= 2, -float(np.mean(actions(shuffled) != chosen))

    return sorted(mixture.used_axes.tolist(), key=rank)
