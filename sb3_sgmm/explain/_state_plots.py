"""Pictures over one or two axes of the state: the policy, its value, and its Gaussians."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._extras import require
from sb3_sgmm.explain import _drawing as drawing
from sb3_sgmm.explain._components import effects
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._drawing import (
    AxisChoice,
    checked_state,
    checked_states,
    cross_section,
    resolve_axes,
    visited_range,
    wide_range,
)
from sb3_sgmm.explain._measurements import checked_actuator, output_name, typical_state
from sb3_sgmm.model._actions import BoxActuators, parabola_weights
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_RESOLUTION = 165
_MARKER_SPACING = 11
_OUT_OF_REACH = "0.88"
#: An action that hovers at its limit would otherwise be outlined again and again.
_NEARLY_SATURATED = 0.98
_N_PROMINENT = 6
_DOMAIN_LINE: dict[str, Any] = {"color": "black", "ls": "--", "lw": 1.0}
_CURRENT_STATE: dict[str, Any] = {"marker": "*", "ms": 14, "mfc": "white", "mec": "black", "ls": "none"}
#: The id of the lines from Gaussians to their labels.
LEADER_LINE = "leader"


@dataclass(frozen=True)
class _Slice:
    """Arrays over a plane are indexed [y, x], as images are."""

    shown: list[int]
    anchor: np.ndarray
    ticks: list[np.ndarray]
    sums: np.ndarray
    in_reach: np.ndarray


def plot_policy(
    mixture: MixtureData,
    axes: AxisChoice = None,
    *,
    states: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
    mask: np.ndarray | None = None,
    actuator: int = 0,
) -> "Axes":
    """
    Draw the greedy action on a plane, or every action's value along a single axis. A continuous action is drawn in its units.

    :param mixture: The mixture
    :param axes: One or two axes, by name or index. By default the first two that the mixture uses.
    :param states: Visited states of shape (n, D), which set the range
    :param at: The state that the slice goes through. By default the median of ``states``, or else of the centres.
    :param ax: Where to draw. By default a new figure.
    :param mask: The actions that are allowed, held the same over the whole slice
    :param actuator: Whose choice to draw, if there are several
    """
    cut, actuator = _evaluate(mixture, axes, states, at), checked_actuator(mixture, actuator)
    if isinstance(mixture.actuators, BoxActuators):
        if mask is not None:
            raise ValueError("Action masks apply to discrete actions only, and these are continuous. Leave the mask out.")
        return _draw_continuous_action(drawing.axes_or_new(ax), mixture, mixture.actuators, cut, actuator)
    allowed = np.isin(np.arange(mixture.n_actions), np.arange(mixture.n_actions)[mixture.actuators.slices[actuator]])
    allowed &= True if mask is None else mask
    cut = replace(cut, sums=np.where(allowed, cut.sums, -np.inf))
    ax = drawing.axes_or_new(ax)
    legend = [(drawing.action_key(index), name) for index, name in enumerate(mixture.action_names) if allowed[index]]
    if len(cut.shown) == 1:
        for action, values in enumerate(np.where(allowed, mixture.values_of_sums(cut.sums), np.nan).T):
            ax.plot(
                cut.ticks[0], values, color=drawing.colour(action), marker=drawing.marker(action), markevery=_MARKER_SPACING
            )
        ax.set_ylabel("preference" if mixture.preferences else "value (only the highest estimates a return)")
    else:
        _draw_regions(ax, cut)
        if not cut.in_reach.all():
            legend.append((drawing.line_key(marker="s", color=_OUT_OF_REACH, ms=9, ls="none"), "out of reach"))
    _label_slice(ax, mixture, cut, "Policy")
    drawing.add_legend(ax, legend)
    return ax


def plot_value(
    mixture: MixtureData,
    axes: AxisChoice = None,
    *,
    states: ArrayLike | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """
    Draw the greedy action's value, the agent's estimate of its discounted return, or a student's preference for it.

    Arguments as in :func:`plot_policy`.
    """
    cut = _evaluate(mixture, axes, states, at)
    ax = drawing.axes_or_new(ax)
    values, label = mixture.values_of_sums(_best_sums(mixture, cut.sums)), f"{output_name(mixture)} of the chosen action"
    if len(cut.shown) == 1:
        ax.plot(cut.ticks[0], values, color="black")
        ax.set_ylabel(label)
    else:
        ax.set_facecolor(_OUT_OF_REACH)
        mesh = ax.pcolormesh(*cut.ticks, np.ma.array(values, mask=~cut.in_reach), cmap="cividis", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label)
    _label_slice(ax, mixture, cut, output_name(mixture).capitalize())
    return ax


def _best_sums(mixture: MixtureData, sums: np.ndarray) -> np.ndarray:
    if isinstance(mixture.actuators, BoxActuators):
        scaled = mixture.actuators.best_scaled(sums)
        return (sums * parabola_weights(scaled)).sum(axis=-1) / scaled.shape[-1]
    return np.take_along_axis(sums, mixture.actuators.best_columns(sums), axis=-1).mean(axis=-1)


def _evaluate(mixture: MixtureData, axes: AxisChoice, states: ArrayLike | None, at: ArrayLike | None) -> _Slice:
    shown, visited = resolve_axes(mixture, axes), checked_states(mixture, states)
    if at is not None:
        anchor = checked_state(mixture, at)
    elif len(visited) or mixture.projection is None:
        anchor = np.median(visited if len(visited) else mixture.means, axis=0)
    else:
        anchor = typical_state(mixture)
    ticks = [np.linspace(*visited_range(mixture, axis, np.vstack([visited, anchor])), _RESOLUTION) for axis in shown]
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    sums, in_reach = [], []
    for places in np.array_split(grid.reshape(-1, len(shown)), 8 + mixture.n_axes // 100):
        block = np.tile(anchor, (len(places), 1))
        block[:, shown] = places
        activations = mixture.activations(mixture.exponents(block))
        sums.append(activations @ mixture.weights)
        in_reach.append(activations.any(axis=1))
    shape = grid.shape[:-1]
    return _Slice(shown, anchor, ticks, np.vstack(sums).reshape(*shape, -1), np.concatenate(in_reach).reshape(shape))


def _draw_continuous_action(ax: "Axes", mixture: MixtureData, box: BoxActuators, cut: _Slice, actuator: int) -> "Axes":
    """A continuous action, with its limits as dashed lines: on a plane, where it becomes saturated."""
    scaled, (low, high) = box.best_scaled(cut.sums), box.limits[:, actuator]
    actions, name = box.unscale(scaled).reshape(scaled.shape)[..., actuator].astype(float), mixture.action_names[actuator]
    limit: dict[str, Any] = {"colors": "0.25", "linestyles": "--", "linewidths": 0.8}
    if len(cut.shown) == 1:
        ax.hlines([low, high], *cut.ticks[0][[0, -1]], **limit)
        ax.plot(cut.ticks[0], actions, color=drawing.colour(actuator))
        ax.set_ylabel(name, **drawing.LITERAL)
    else:
        ax.set_facecolor(_OUT_OF_REACH)
        reached, padding = np.ma.array(actions, mask=~cut.in_reach), float(low == high)
        mesh = ax.pcolormesh(*cut.ticks, reached, cmap="RdBu_r", vmin=low - padding, vmax=high + padding, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax).set_label(name, **drawing.LITERAL)
        is_saturated = np.abs(scaled[..., actuator]) > _NEARLY_SATURATED
        if is_saturated.any() and not is_saturated.all():
            ax.contour(*cut.ticks, is_saturated, levels=[0.5], **{**limit, "colors": "white"})
    _label_slice(ax, mixture, cut, "Policy")
    return ax


def _draw_regions(ax: "Axes", cut: _Slice) -> None:
    to_rgb = require("matplotlib.colors", "plot").to_rgb
    n_actions = cut.sums.shape[-1]
    greedy = np.where(cut.in_reach, cut.sums.argmax(axis=-1), n_actions)
    tints = [0.6 + 0.4 * np.array(to_rgb(drawing.colour(action))) for action in range(n_actions)]
    ax.pcolormesh(*cut.ticks, np.array([*tints, to_rgb(_OUT_OF_REACH)])[greedy], rasterized=True)
    sparse = (slice(_MARKER_SPACING // 2, None, _MARKER_SPACING),) * 2
    x, y = (coordinates[sparse] for coordinates in np.meshgrid(*cut.ticks))
    for action in np.unique(greedy[cut.in_reach]):
        here = greedy[sparse] == action
        ax.scatter(x[here], y[here], s=16, marker=drawing.marker(action), color=drawing.colour(action), linewidths=0)
        if n_actions > 1:
            lead = cut.sums[..., action] - np.delete(cut.sums, action, axis=-1).max(axis=-1)
            if lead.min() < 0 < lead.max():
                ax.contour(*cut.ticks, np.ma.array(lead, mask=~cut.in_reach), levels=[0], colors="0.25", linewidths=0.7)


def _label_slice(ax: "Axes", mixture: MixtureData, cut: _Slice, subject: str) -> None:
    ax.set_xlabel(mixture.axis_names[cut.shown[0]], **drawing.LITERAL)
    if len(cut.shown) == 2:
        ax.set_ylabel(mixture.axis_names[cut.shown[1]], **drawing.LITERAL)
    if len(cut.shown) == len(mixture.used_axes):
        ax.set_title(subject)
        return
    ax.set_title(f"{subject}, other axes\nheld as at {'the star' if len(cut.shown) == 2 else 'the line'}")
    if len(cut.shown) == 2:
        ax.plot(*cut.anchor[cut.shown], marker="*", ms=14, mfc="white", mec="black", zorder=5)
    else:
        ax.axvline(cut.anchor[cut.shown[0]], color="0.4", lw=0.8)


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

    The six that influence decisions most are bold and numbered. The state domain is a dashed box, left out of view
    where it would dwarf the Gaussians. A Gaussian that lowers its action has a hollow centre. Behind a projection,
    Gaussians have no marginals, so their slice through ``at`` is drawn.

    :param mixture: The mixture
    :param axes: One or two axes, by name or index. By default the first two that the mixture uses.
    :param states: Visited states of shape (n, D), drawn behind
    :param at: A state to mark. The bold Gaussians are then those that influence the decision there.
    :param ax: Where to draw. By default a new figure.
    """
    shown, visited = resolve_axes(mixture, axes), checked_states(mixture, states)
    current = checked_states(mixture, None if at is None else checked_state(mixture, at))
    ax = drawing.axes_or_new(ax)
    limits = [wide_range(mixture, axis, np.vstack([visited, current])) for axis in shown] + [(-0.05, 1.15)]
    prominent = _most_influential(mixture, current if len(current) else visited)[:_N_PROMINENT]
    title, effect = f"{mixture.n_components} Gaussian{'s' * (mixture.n_components > 1)}", effects(mixture)
    if mixture.projection is not None:
        mixture = cross_section(mixture, shown, current[0] if len(current) else typical_state(mixture))
        title, visited, current, shown = f"A slice of {title}", visited[:, shown], current[:, shown], list(range(len(shown)))
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.set_xlabel(mixture.axis_names[shown[0]], **drawing.LITERAL)
    ax.set_ylabel(mixture.axis_names[shown[1]] if len(shown) == 2 else "highest activation", **drawing.LITERAL)

    def projected(points: np.ndarray, height: float) -> np.ndarray:
        return points[:, shown] if len(shown) == 2 else np.column_stack([points[:, shown], np.full(len(points), height)])

    outlines = _ellipses(mixture, shown) if len(shown) == 2 else _bumps(mixture, shown[0])
    _draw_gaussians(ax, outlines, projected(mixture.means, 1.0), effect, prominent, len(shown) == 2)
    legend = [(drawing.action_key(index), name) for index, name in enumerate(mixture.action_names)]
    if len(visited):
        ax.plot(*projected(visited, 0.0).T, ".", color="0.3", ms=2, mew=0, alpha=0.5, zorder=1.5, rasterized=True)
        legend.append((drawing.line_key(marker=".", color="0.3", ls="none"), "visited"))
    if len(current):
        ax.plot(*projected(current, 0.0).T, zorder=7, **_CURRENT_STATE)
        legend.append((drawing.line_key(**{**_CURRENT_STATE, "ms": 10}), "this state"))
    if _draw_domain(ax, mixture, shown):
        legend.append((drawing.line_key(**_DOMAIN_LINE), "domain"))
    drawing.add_legend(ax, legend)
    ax.set_title(f"{title}, by the action\nthat each raises (+) or lowers ({drawing.MINUS})")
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
    colours = np.array([drawing.colour(action) for action in favoured])
    # The more there are, the fainter, so that a crowded picture stays readable.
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
            faces = [drawing.colour(action) if up else "white" for up in raises[here]]
            ax.scatter(
                centres[here, 0],
                centres[here, 1],
                s=size,
                c=faces,
                edgecolors=drawing.colour(action),
                marker=drawing.marker(action),
                zorder=order,
            )
    for index, place in zip(prominent, _label_places(ax, outlines[prominent], centres[prominent]), strict=True):
        if (np.abs(ax.transLimits.transform(place) - 0.5) > 0.5).any():
            continue
        if with_spokes:
            ax.plot(*np.transpose([centres[index], place]), color=colours[index], lw=0.8, zorder=3, gid=LEADER_LINE)
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": colours[index]}
        label = f"{drawing.effect_glyph(favoured[index], raises[index])} {index}"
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
