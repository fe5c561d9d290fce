"""What all pictures share: colours and shapes for the actions, legends, and the choice of axes and ranges."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._extras import require
from sb3_sgmm.explain._measurements import checked_states, seen_ranges
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's palette, with a dark wine for its pink, which red-green blindness turns the same grey as the green.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#882255", "#56B4E9", "#D55E00", "#F0E442")
# One more shape than colours, so that pairs repeat only after 56 actions.
_SHAPES = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"), ("v", "▼"), ("P", "✚"), ("X", "✖"), ("*", "★"))

MINUS = "\N{MINUS SIGN}"
# Text that holds a user's name must not be read as mathtext or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def colour(action_index: int) -> str:
    return _COLOURS[action_index % len(_COLOURS)]


def marker(action_index: int) -> str:
    return _SHAPES[action_index % len(_SHAPES)][0]


def glyph(action_index: int) -> str:
    return _SHAPES[action_index % len(_SHAPES)][1]


def effect_glyph(action_index: int, raises: bool) -> str:
    return f"{'+' if raises else MINUS}{glyph(action_index)}"


def axes_or_new(ax: "Axes | None") -> "Axes":
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def action_key(action_index: int) -> Any:
    """The legend handle of an action."""
    return line_key(marker=marker(action_index), color=colour(action_index), mec="black", mew=0.6, ms=7, ls="none")


def line_key(**style: Any) -> Any:
    return require("matplotlib.lines", "plot").Line2D([], [], **style)


def add_legend(ax: "Axes", entries: Sequence[tuple[Any, str]], inches_below: float = 0.5, fontsize: str = "small") -> None:
    """Put a legend under the axes, where it hides nothing."""
    below = ax.transAxes + require("matplotlib.transforms", "plot").ScaledTranslation(
        0, -inches_below, ax.figure.dpi_scale_trans
    )
    legend = ax.legend(
        [handle for handle, _ in entries],
        # Real labels come afterwards, because Matplotlib drops those that start with an underscore.
        ["-"] * len(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2 if len(entries) == 4 else 3,
        frameon=False,
        fontsize=fontsize,
        columnspacing=1.0,
        handletextpad=0.4,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **LITERAL)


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
