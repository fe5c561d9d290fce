"""Explain a recorded episode in one file: a page or a picture."""

import io
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.explain import _drawing as drawing
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._components import plot_contributions, plot_rules
from sb3_sgmm.explain._decision import Decision
from sb3_sgmm.explain._description import MOST_RULES
from sb3_sgmm.explain._drawing import AxisChoice, axes_to_draw, checked_states, is_flag, resolve_axes
from sb3_sgmm.explain._episode import Episode
from sb3_sgmm.explain._explanation import (
    GainTable,
    Row,
    action_name,
    baseline_note,
    familiarity,
    forbidden,
    headline,
    measurement_rows,
)
from sb3_sgmm.explain._measurements import Examples, number, switch_axes
from sb3_sgmm.explain._page import page_html
from sb3_sgmm.explain._state_plots import plot_gaussians, plot_policy
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_ENOUGH_STATES = 200
_N_SEPARATE_STATES = 100
#: Bars for more actuators than this would be too thin to read.
_N_GAINS = 2


def report_format(path: str | os.PathLike[str]) -> str:
    """The format that the file's extension asks for."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in ("html", "png", "svg", "pdf"):
        raise ValueError(f"Cannot tell the format of '{path}'. End the file's name with .html, .png, .svg or .pdf.")
    return extension


def write_report(
    mixture: MixtureData,
    episode: Episode | None,
    path: str | os.PathLike[str],
    *,
    axes: AxisChoice = None,
    states: ArrayLike | None = None,
    step: int | None = None,
    title: str = "Why the agent acts",
) -> None:
    """
    Write a self-contained page (``.html``) or one picture (``.png``, ``.svg``, ``.pdf``).

    :param mixture: The mixture
    :param episode: An episode that it played, from :func:`record_episode`. With None, states of its training are shown.
    :param path: The file to write
    :param axes: One or two axes to draw on. By default the two that influence the actions most.
    :param states: More visited states, shape (n, D), to draw beside the episode's
    :param step: The step to feature. By default a clear decision in the first half.
    :param title: The heading
    """
    extension = report_format(path)
    visited = np.vstack([checked_states(mixture, episode.states if episode else None), checked_states(mixture, states)])
    examples = Examples(mixture)
    # One short episode shows too little of the range, and nothing of a goal that is fixed within it.
    if len(visited) == 0 or (len(visited) < _ENOUGH_STATES and examples.are_real):
        visited = np.vstack([visited, examples.states])
    importance = Importance(mixture, visited)
    ranking = axes_to_draw(mixture, visited, importance.ranked_axes())
    is_switch = switch_axes(mixture)
    shown = resolve_axes(mixture, sorted(ranking[:2]) if axes is None else axes)
    episode = episode or _states_as_episode(mixture, visited, shown[0])
    step = _clearest_step(mixture, episode) if step is None else step
    if not 0 <= step < len(episode.states):
        raise ValueError(f"The episode has steps 0 to {len(episode.states) - 1}, so there is no step {step}.")
    # Between two categories or flags there is nothing to draw.
    if axes is None and all(is_flag(visited, axis) and (mixture.projection is not None or is_switch[axis]) for axis in shown):
        shown = []
    if extension == "html":
        content = page_html(mixture, episode, step, visited, shown, ranking, printable(title), importance).encode()
    else:
        buffer = io.BytesIO()
        overview_figure(mixture, episode, step, visited, shown, printable(title), importance).savefig(
            buffer, format=extension, dpi=110
        )
        content = buffer.getvalue()
    with replace_on_success(path) as file:
        file.write(content)


def _states_as_episode(mixture: MixtureData, states: np.ndarray, axis: int) -> Episode:
    """Some of the states, in order along one axis, in place of an episode."""
    rows = np.linspace(0, len(states) - 1, min(len(states), _N_SEPARATE_STATES)).astype(int)
    chosen = states[np.argsort(states[:, axis], kind="stable")[rows]]
    return Episode(chosen, mixture.actuators.greedy(mixture.state_sums(chosen)), np.empty(0))


def _clearest_step(mixture: MixtureData, episode: Episode) -> int:
    """
    The step with the widest margin in the first half. The first eighth is skipped, since all episodes start alike.

    For continuous actions, it is the step of median margin among those with the fewest saturated actuators.
    """
    first, last = len(episode.states) // 8, len(episode.states) // 2
    decisions = Decision(mixture, mixture.exponents(episode.states), episode.states, episode.masks)[first : last + 1]
    if not mixture.actuators.is_continuous:
        return first + int(np.argmax(decisions.margin))
    n_saturated = decisions.saturated.sum(axis=1)
    freest = np.flatnonzero(n_saturated == n_saturated.min())
    return first + int(freest[np.argsort(decisions.margin[freest])[len(freest) // 2]])


def overview_figure(
    mixture: MixtureData,
    episode: Episode,
    step: int,
    states: np.ndarray,
    axes: list[int],
    title: str,
    importance: Importance | None = None,
) -> "Figure":
    """
    Above, the frame at ``step`` and what its decision rests on. Below, what the policy uses, the state space, and
    the rules of a small policy.
    """
    state, mask = episode.states[step], None if episode.masks is None else episode.masks[step]
    explanation = Decision(mixture, mixture.exponents(state[None])[0], state, mask)
    sentences = [*headline(mixture, explanation).splitlines(), f"{forbidden(mixture, explanation)} {familiarity(explanation)}"]
    heights = [
        3.7 + 0.2 * len(sentences) + 1.0 * mixture.actuators.is_continuous,
        4.5,
        *[1.4 + 0.55 * mixture.n_components] * (mixture.n_components <= MOST_RULES),
    ]
    figure = require("matplotlib.figure", "plot").Figure(figsize=(13, sum(heights)), layout="constrained")
    figure.suptitle(title, fontsize="x-large", fontweight="bold", **drawing.LITERAL)
    top, bottom, *rules = figure.subfigures(len(heights), 1, height_ratios=heights, hspace=0.04)
    top.suptitle("\n".join(textwrap.fill(sentence.strip(), 140) for sentence in sentences), **drawing.LITERAL)
    for part in rules:
        plot_rules(mixture, part.subplots())
    if episode.frames:
        frame_ax, parts_ax = top.subplots(1, 2, width_ratios=(1, 1.2))
        frame_ax.imshow(require("PIL.Image", "plot").open(io.BytesIO(episode.frames[step])))
        frame_ax.set(xlabel=f"step {step}", xticks=[], yticks=[])
    else:
        parts_ax = top.subplots()
    (_plot_gains if mixture.actuators.is_continuous else _plot_parts)(parts_ax, mixture, explanation)

    importance_ax, *others = bottom.subplots(1, 3 if axes else 1 + episode.is_played, squeeze=False)[0]
    (importance or Importance(mixture, states)).plot(importance_ax)
    if axes:
        plot_policy(mixture, axes, states=states, at=state, ax=others[0], mask=mask, actuator=explanation.closest_actuator)
        plot_gaussians(mixture, axes, states=states, at=state, ax=others[1])
    elif episode.is_played:
        plot_contributions(mixture, episode.states, to="margin", ax=others[0], masks=episode.masks)
    return figure


def _plot_parts(ax: "Axes", mixture: MixtureData, explanation: Decision) -> None:
    rows = [*measurement_rows(mixture, explanation), Row("total", "", explanation.margin)]
    parts = [row.part for row in rows]
    drawn = ax.barh(range(len(rows)), parts, color=["0.35"] * (len(rows) - 2) + ["0.7", "black"])
    ax.bar_label(drawn, [number(part, np.abs(parts).max()) for part in parts], padding=3, fontsize="small")
    labels = [f"{row.name} = {row.value} (baseline {row.baseline})" if row.value else row.name for row in rows]
    _label_rows(ax, labels, [row.change for row in rows], "Another action")
    chosen = action_name(mixture, explanation.action, explanation.runner_up)
    second = action_name(mixture, explanation.runner_up, explanation.action)
    ax.set_title("Part in the margin")
    sides = f"\N{LEFTWARDS ARROW} for '{second}'        for '{chosen}' \N{RIGHTWARDS ARROW}"
    ax.set_xlabel(f"{sides}\n{baseline_note(explanation)}", **drawing.LITERAL)


def _plot_gains(ax: "Axes", mixture: MixtureData, explanation: Decision) -> None:
    gains = GainTable(explanation)
    rows, drawn = gains.rows(), gains.free[:_N_GAINS]
    for position, actuator in enumerate(drawn):
        places = np.arange(len(rows)) + 0.8 * ((position + 0.5) / len(drawn) - 0.5)
        bars = ax.barh(places, [100 * row.effects[position] for row in rows], 0.8 / len(drawn), color=drawing.colour(actuator))
        size = "small" if len(drawn) == 1 else "x-small"
        ax.bar_label(bars, [row.gains[position] for row in rows], padding=3, fontsize=size, **drawing.LITERAL)
    labels = [f"{row.name} = {row.value}" if row.value else row.name for row in rows]
    _label_rows(ax, labels, [row.change for row in rows], "Leaves its limit" if explanation.changes else "")
    ax.margins(x=0.45)
    ax.set_title("Gains" if drawn else "No gains: no actuator is free to move")
    ax.set_xlabel("% of its range that the action moves for one standard deviation, or for a flag's step")
    if drawn:
        drawing.add_legend(ax, [(drawing.action_key(actuator), mixture.action_names[actuator]) for actuator in drawn])


def _label_rows(ax: "Axes", left: list[str], right: list[str], heading: str) -> None:
    ax.set_yticks(range(len(left)), left, **drawing.LITERAL)
    changes = ax.secondary_yaxis("right")
    changes.set_yticks(range(len(right)), right, **drawing.LITERAL)
    changes.tick_params(length=0)
    ax.text(1.01, 1.02, heading, transform=ax.transAxes, fontsize="large")
    ax.axvline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.set_ylim(len(left) - 0.3, -0.7)
