"""One decision and its episode in a single picture."""

import io
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.explain import _style as style
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._decision import Decision
from sb3_sgmm.explain._description import MOST_RULES
from sb3_sgmm.explain._episode import Episode
from sb3_sgmm.explain._gain_wording import GainStory
from sb3_sgmm.explain._plot_episode import plot_contributions
from sb3_sgmm.explain._plot_mixture import plot_gaussians
from sb3_sgmm.explain._plot_rules import plot_rules
from sb3_sgmm.explain._plot_slice import plot_policy
from sb3_sgmm.explain._text import number
from sb3_sgmm.explain._wording import Row, action_name, baseline_note, familiarity, forbidden, headline, measurement_rows
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Bars for more actuators than this would be too thin to read.
_N_GAINS = 2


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
    figure.suptitle(title, fontsize="x-large", fontweight="bold", **style.LITERAL)
    top, bottom, *rules = figure.subfigures(len(heights), 1, height_ratios=heights, hspace=0.04)
    top.suptitle("\n".join(textwrap.fill(sentence.strip(), 140) for sentence in sentences), **style.LITERAL)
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
    ax.set_xlabel(f"{sides}\n{baseline_note(explanation)}", **style.LITERAL)


def _plot_gains(ax: "Axes", mixture: MixtureData, explanation: Decision) -> None:
    story = GainStory(explanation)
    rows, drawn = story.rows(), story.free[:_N_GAINS]
    for position, actuator in enumerate(drawn):
        places = np.arange(len(rows)) + 0.8 * ((position + 0.5) / len(drawn) - 0.5)
        bars = ax.barh(places, [100 * row.effects[position] for row in rows], 0.8 / len(drawn), color=style.colour(actuator))
        size = "small" if len(drawn) == 1 else "x-small"
        ax.bar_label(bars, [row.gains[position] for row in rows], padding=3, fontsize=size, **style.LITERAL)
    labels = [f"{row.name} = {row.value}" if row.value else row.name for row in rows]
    _label_rows(ax, labels, [row.change for row in rows], "Leaves its limit" if explanation.changes else "")
    ax.margins(x=0.45)
    ax.set_title("Gains" if drawn else "No gains: no actuator is free to move")
    ax.set_xlabel("% of its range that the action moves for one standard deviation, or for a flag's step")
    if drawn:
        style.add_legend(ax, [(style.action_key(actuator), mixture.action_names[actuator]) for actuator in drawn])


def _label_rows(ax: "Axes", left: list[str], right: list[str], heading: str) -> None:
    ax.set_yticks(range(len(left)), left, **style.LITERAL)
    changes = ax.secondary_yaxis("right")
    changes.set_yticks(range(len(right)), right, **style.LITERAL)
    changes.tick_params(length=0)
    ax.text(1.01, 1.02, heading, transform=ax.transAxes, fontsize="large")
    ax.axvline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.set_ylim(len(left) - 0.3, -0.7)
