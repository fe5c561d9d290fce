"""The Gaussians, projected onto one or two axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._extras import require
from sb3_sgmm.explain import _style as style
from sb3_sgmm.explain._components import effects
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._measurements import typical_state
from sb3_sgmm.explain._view import AxisChoice, checked_state, checked_states, cross_section, resolve_axes, wide_range
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_PROMINENT = 6
_DOMAIN_LINE: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1.0}
_CURRENT_STATE: dict[str, Any] = {"marker": "*", "ms": 14, "mfc": "white", "mec": "black", "ls": "none"}
#: The id of the lines from Gaussians to their labels.
LEADER_LINE = "leader"


def plot_gaussians(
    mixture: MixtureData,
    axes: AxisChoice = None,
    *,
    states: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """
    Draw each Gaussian's marginal as an ellipse one spread from its centre, or as a bump on a single axis.

    The six that sway decisions most are bold and numbered. The state domain is a dashed box, left out of view
    where it would dwarf the Gaussians. A Gaussian that lowers its action has a hollow centre. Behind a projection,
    Gaussians have no marginals, so their slice through ``at`` is drawn.

    :param mixture: The mixture
    :param axes: One or two axes, by name or index. By default the first two that the mixture uses.
    :param states: Visited states of shape (n, D), drawn behind
    :param at: A state to mark. The bold Gaussians are then those that sway the decision there.
    :param ax: Where to draw. By default a new figure.
    """
    shown, visited = resolve_axes(mixture, axes), checked_states(mixture, states)
    current = checked_states(mixture, None if at is None else checked_state(mixture, at))
    ax = style.axes_or_new(ax)
    limits = [wide_range(mixture, axis, np.vstack([visited, current])) for axis in shown] + [(-0.05, 1.15)]
    prominent = _most_influential(mixture, current if len(current) else visited)[:_N_PROMINENT]
    title, effect = f"{mixture.n_components} Gaussian{'s' * (mixture.n_components > 1)}", effects(mixture)
    if mixture.projection is not None:
        mixture = cross_section(mixture, shown, current[0] if len(current) else typical_state(mixture))
        title, visited, current, shown = f"A slice of {title}", visited[:, shown], current[:, shown], list(range(len(shown)))
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.set_xlabel(mixture.axis_names[shown[0]], **style.LITERAL)
    ax.set_ylabel(mixture.axis_names[shown[1]] if len(shown) == 2 else "highest activation", **style.LITERAL)

    def projected(points: np.ndarray, height: float) -> np.ndarray:
        return points[:, shown] if len(shown) == 2 else np.column_stack([points[:, shown], np.full(len(points), height)])

    outlines = _ellipses(mixture, shown) if len(shown) == 2 else _bumps(mixture, shown[0])
    _draw_gaussians(ax, outlines, projected(mixture.means, 1.0), effect, prominent, len(shown) == 2)
    legend = [(style.action_key(index), name) for index, name in enumerate(mixture.action_names)]
    if len(visited):
        ax.plot(*projected(visited, 0.0).T, ".", color="0.3", ms=2, mew=0, alpha=0.5, zorder=1.5, rasterized=True)
        legend.append((style.line_key(marker=".", color="0.3", ls="none"), "visited"))
    if len(current):
        ax.plot(*projected(current, 0.0).T, zorder=7, **_CURRENT_STATE)
        legend.append((style.line_key(**{**_CURRENT_STATE, "ms": 10}), "this state"))
    if _draw_domain(ax, mixture, shown):
        legend.append((style.line_key(**_DOMAIN_LINE), "domain"))
    style.add_legend(ax, legend)
    ax.set_title(f"{title}, by the action\nthat each raises (+) or lowers ({style.MINUS})")
    return ax


def _ellipses(mixture: MixtureData, shown: list[int]) -> np.ndarray:
    """Outlines of shape (K, points, 2). A marginal's covariance is a block of C, not the inverse of a block of inv(C)."""
    first, second = shown
    spreads = np.sqrt(mixture.covariances[:, shown, shown])
    correlations = np.clip(mixture.covariances[:, first, second] / spreads.prod(axis=1), -1, 1)
    angles = np.linspace(0, 2 * np.pi, 73)
    # Two cosines a fixed phase apart trace an ellipse whose correlation is the cosine of that phase.
    phases = np.stack([np.zeros_like(correlations), np.arccos(correlations)], axis=1)
    return mixture.means[:, None, shown] + spreads[:, None, :] * np.cos(angles[None, :, None] - phases[:, None, :])


def _bumps(mixture: MixtureData, axis: int) -> np.ndarray:
    steps = np.linspace(-3, 3, 73)
    positions = mixture.means[:, axis, None] + np.sqrt(mixture.covariances[:, axis, axis, None]) * steps
    return np.stack([positions, np.broadcast_to(np.exp(-(steps**2)), positions.shape)], axis=2)


def _most_influential(mixture: MixtureData, states: np.ndarray) -> np.ndarray:
    if len(states) == 0:
        return strongest_first(np.ptp(mixture.weights, axis=1))
    explanation = Decision(mixture, mixture.exponents(states))
    activations = explanation.activations.mean(axis=0)
    order = strongest_first(np.abs(explanation.margin_contributions).mean(axis=0), activations)
    return order[activations[order] > 0]


def _draw_gaussians(
    ax: "Axes",
    outlines: np.ndarray,
    centres: np.ndarray,
    effect: tuple[np.ndarray, np.ndarray],
    prominent: np.ndarray,
    with_spokes: bool,
) -> None:
    favoured, raises = effect
    collections = require("matplotlib.collections", "plot")
    colours = np.array([style.colour(action) for action in favoured])
    # The more there are, the fainter, so that the total ink stays about the same.
    crowding = max(1.0, len(centres) / 20)
    everything = collections.LineCollection(outlines, colors=colours, lw=0.6, alpha=0.45 / crowding**0.65, zorder=1)
    ax.add_collection(everything, autolim=False)
    fills = collections.PolyCollection(outlines[prominent], facecolors=colours[prominent], lw=0, alpha=0.05, zorder=0.5)
    ax.add_collection(fills, autolim=False)
    ax.add_collection(
        collections.LineCollection(outlines[prominent], colors=colours[prominent], lw=1.7, zorder=3), autolim=False
    )
    is_prominent = np.isin(np.arange(len(centres)), prominent)
    for action in np.unique(favoured):
        for chosen, size, order in ((~is_prominent, 24 / crowding**0.4, 2), (is_prominent, 55, 5)):
            here = (favoured == action) & chosen
            faces = [style.colour(action) if up else "white" for up in raises[here]]
            ax.scatter(
                centres[here, 0],
                centres[here, 1],
                s=size,
                c=faces,
                edgecolors=style.colour(action),
                marker=style.marker(action),
                zorder=order,
            )
    for index, place in zip(prominent, _label_places(ax, outlines[prominent], centres[prominent]), strict=True):
        if (np.abs(ax.transLimits.transform(place) - 0.5) > 0.5).any():
            continue
        if with_spokes:
            ax.plot(*np.transpose([centres[index], place]), color=colours[index], lw=0.8, zorder=3, gid=LEADER_LINE)
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": colours[index]}
        label = f"{style.effect_glyph(favoured[index], raises[index])} {index}"
        ax.annotate(label, tuple(place), ha="center", va="center", fontsize="small", bbox=box, zorder=6).set_in_layout(False)


def _label_places(ax: "Axes", outlines: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    """Centres crowd together, so each label goes on its outline, as far from the others as can be seen."""
    to_fractions = ax.transLimits.transform
    taken, places = [to_fractions(centre) for centre in centres], []
    for index, (outline, centre) in enumerate(zip(outlines, centres, strict=True)):
        # Points part of the way out serve an outline that lies wholly out of view.
        candidates = np.vstack([centre + reach * (outline - centre) for reach in (1, 0.3, 0.05)])
        spots = to_fractions(candidates)
        other_outlines = to_fractions(np.delete(outlines, index, axis=0).reshape(-1, 2))
        room = np.linalg.norm(spots[:, None] - np.array(taken), axis=2).min(axis=1).clip(max=0.2)
        room += np.linalg.norm(spots[:, None] - other_outlines, axis=2).min(axis=1, initial=0.08)
        room[: len(outline)] += 1
        # A label is wider than it is tall, so it keeps further from the sides.
        best = np.where((np.abs(spots - 0.5) < (0.41, 0.45)).all(axis=1), room, -1).argmax()
        taken.append(spots[best])
        places.append(candidates[best])
    return places


def _draw_domain(ax: "Axes", mixture: MixtureData, shown: list[int]) -> bool:
    """Draw the box with its unbounded sides out of sight, and tell whether any of it can be seen."""
    view = np.array([ax.get_xlim(), ax.get_ylim()]).T
    bounds = np.repeat([[-np.inf], [np.inf]], 2, axis=1)
    bounds[:, : len(shown)] = mixture.domain[:, shown]
    if np.isfinite(bounds).any():
        size = view[1] - view[0]
        (left, bottom), (right, top) = np.clip(bounds, view[0] - 100 * size, view[1] + 100 * size)
        ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], zorder=4, **_DOMAIN_LINE)
    return bool(((view[0] < bounds) & (bounds < view[1])).any())
