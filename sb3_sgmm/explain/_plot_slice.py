"""The policy and the value on a slice: one or two axes vary and the others are held."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._extras import require
from sb3_sgmm.explain import _style as style
from sb3_sgmm.explain._gains import checked_actuator
from sb3_sgmm.explain._measurements import typical_state
from sb3_sgmm.explain._text import output_name
from sb3_sgmm.explain._view import AxisChoice, checked_state, checked_states, resolve_axes, visited_range
from sb3_sgmm.model._actions import BoxActuators, parabola_weights
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESOLUTION = 165
_MARKER_SPACING = 11
_OUT_OF_REACH = "0.88"
#: An action that hovers at its limit would otherwise be outlined again and again.
_NEARLY_SATURATED = 0.98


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
        return _draw_setting(style.axes_or_new(ax), mixture, mixture.actuators, cut, actuator)
    allowed = np.isin(np.arange(mixture.n_actions), np.arange(mixture.n_actions)[mixture.actuators.slices[actuator]])
    allowed &= True if mask is None else mask
    cut = replace(cut, sums=np.where(allowed, cut.sums, -np.inf))
    ax = style.axes_or_new(ax)
    legend = [(style.action_key(index), name) for index, name in enumerate(mixture.action_names) if allowed[index]]
    if len(cut.shown) == 1:
        for action, values in enumerate(np.where(allowed, mixture.values_of_sums(cut.sums), np.nan).T):
            ax.plot(cut.ticks[0], values, color=style.colour(action), marker=style.marker(action), markevery=_MARKER_SPACING)
        ax.set_ylabel("preference" if mixture.preferences else "value (only the highest estimates a return)")
    else:
        _draw_regions(ax, cut)
        if not cut.in_reach.all():
            legend.append((style.line_key(marker="s", color=_OUT_OF_REACH, ms=9, ls="none"), "out of reach"))
    _label(ax, mixture, cut, "Policy")
    style.add_legend(ax, legend)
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
    ax = style.axes_or_new(ax)
    values, label = mixture.values_of_sums(_best_sums(mixture, cut.sums)), f"{output_name(mixture)} of the chosen action"
    if len(cut.shown) == 1:
        ax.plot(cut.ticks[0], values, color="black")
        ax.set_ylabel(label)
    else:
        ax.set_facecolor(_OUT_OF_REACH)
        mesh = ax.pcolormesh(*cut.ticks, np.ma.array(values, mask=~cut.in_reach), cmap="cividis", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label)
    _label(ax, mixture, cut, output_name(mixture).capitalize())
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


def _draw_setting(ax: "Axes", mixture: MixtureData, box: BoxActuators, cut: _Slice, actuator: int) -> "Axes":
    """A continuous action, with its limits as dashed lines: on a plane, where it becomes saturated."""
    scaled, (low, high) = box.best_scaled(cut.sums), box.limits[:, actuator]
    actions, name = box.unscale(scaled).reshape(scaled.shape)[..., actuator].astype(float), mixture.action_names[actuator]
    limit: dict[str, Any] = {"colors": "0.25", "linestyles": "--", "linewidths": 0.8}
    if len(cut.shown) == 1:
        ax.hlines([low, high], *cut.ticks[0][[0, -1]], **limit)
        ax.plot(cut.ticks[0], actions, color=style.colour(actuator))
        ax.set_ylabel(name, **style.LITERAL)
    else:
        ax.set_facecolor(_OUT_OF_REACH)
        reached, padding = np.ma.array(actions, mask=~cut.in_reach), float(low == high)
        mesh = ax.pcolormesh(*cut.ticks, reached, cmap="RdBu_r", vmin=low - padding, vmax=high + padding, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax).set_label(name, **style.LITERAL)
        is_saturated = np.abs(scaled[..., actuator]) > _NEARLY_SATURATED
        if is_saturated.any() and not is_saturated.all():
            ax.contour(*cut.ticks, is_saturated, levels=[0.5], **{**limit, "colors": "white"})
    _label(ax, mixture, cut, "Policy")
    return ax


def _draw_regions(ax: "Axes", cut: _Slice) -> None:
    to_rgb = require("matplotlib.colors", "plot").to_rgb
    n_actions = cut.sums.shape[-1]
    greedy = np.where(cut.in_reach, cut.sums.argmax(axis=-1), n_actions)
    tints = [0.6 + 0.4 * np.array(to_rgb(style.colour(action))) for action in range(n_actions)]
    ax.pcolormesh(*cut.ticks, np.array([*tints, to_rgb(_OUT_OF_REACH)])[greedy], rasterized=True)
    sparse = (slice(_MARKER_SPACING // 2, None, _MARKER_SPACING),) * 2
    x, y = (coordinates[sparse] for coordinates in np.meshgrid(*cut.ticks))
    for action in np.unique(greedy[cut.in_reach]):
        here = greedy[sparse] == action
        ax.scatter(x[here], y[here], s=16, marker=style.marker(action), color=style.colour(action), linewidths=0)
        if n_actions > 1:
            lead = cut.sums[..., action] - np.delete(cut.sums, action, axis=-1).max(axis=-1)
            if lead.min() < 0 < lead.max():
                ax.contour(*cut.ticks, np.ma.array(lead, mask=~cut.in_reach), levels=[0], colors="0.25", linewidths=0.7)


def _label(ax: "Axes", mixture: MixtureData, cut: _Slice, subject: str) -> None:
    ax.set_xlabel(mixture.axis_names[cut.shown[0]], **style.LITERAL)
    if len(cut.shown) == 2:
        ax.set_ylabel(mixture.axis_names[cut.shown[1]], **style.LITERAL)
    if len(cut.shown) == len(mixture.used_axes):
        ax.set_title(subject)
        return
    ax.set_title(f"{subject}, other axes\nheld as at {'the star' if len(cut.shown) == 2 else 'the line'}")
    if len(cut.shown) == 2:
        ax.plot(*cut.anchor[cut.shown], marker="*", ms=14, mfc="white", mec="black", zorder=5)
    else:
        ax.axvline(cut.anchor[cut.shown[0]], color="0.4", lw=0.8)
