"""One decision and its episode in a single picture."""

import io
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from sb3_sgmm.common.extras import require
from sb3_sgmm.explain import style
from sb3_sgmm.explain.attributions import Importance
from sb3_sgmm.explain.episode import Episode
from sb3_sgmm.explain.explanation import Explanation
from sb3_sgmm.explain.plot_episode import plot_contributions
from sb3_sgmm.explain.plot_mixture import plot_gaussians
from sb3_sgmm.explain.plot_slice import plot_policy
from sb3_sgmm.explain.text import number
from sb3_sgmm.explain.wording import Row, action_name, familiarity, forbidden, headline, measurement_rows
from sb3_sgmm.portable.plain import PlainMixture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def overview_figure(
    mixture: PlainMixture,
    episode: Episode,
    step: int,
    states: np.ndarray,
    axes: list[int],
    title: str,
    importance: Importance | None = None,
) -> "Figure":
    """Above, the frame at ``step`` and what its decision rests on. Below, what the policy uses, and the state space."""
    state, mask = episode.states[step], None if episode.masks is None else episode.masks[step]
    explanation = Explanation(mixture, mixture.exponents(state[None])[0], state, mask)
    figure = require("matplotlib.figure", "plot").Figure(figsize=(13, 8.6), layout="constrained")
    figure.suptitle(title, fontsize="x-large", fontweight="bold", **style.LITERAL)
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 1.1), hspace=0.04)
    sentences = [headline(mixture, explanation), f"{forbidden(mixture, explanation)} {familiarity(explanation)}".strip()]
    top.suptitle("\n".join(textwrap.fill(sentence, 140) for sentence in sentences), **style.LITERAL)
    if episode.frames:
        frame_ax, parts_ax = top.subplots(1, 2, width_ratios=(1, 1.2))
        frame_ax.imshow(require("PIL.Image", "plot").open(io.BytesIO(episode.frames[step])))
        frame_ax.set(xlabel=f"step {step}", xticks=[], yticks=[])
    else:
        parts_ax = top.subplots()
    _plot_parts(parts_ax, mixture, explanation)

    importance_ax, *others = bottom.subplots(1, 3 if axes else 2)
    (importance or Importance(mixture, states)).plot(importance_ax)
    if axes:
        plot_policy(mixture, axes, states=states, at=state, ax=others[0], mask=mask, actuator=explanation.closest_actuator)
        plot_gaussians(mixture, axes, states=states, at=state, ax=others[1])
    else:
        plot_contributions(mixture, episode.states, to="margin", ax=others[0], masks=episode.masks)
    return figure


def _plot_parts(ax: "Axes", mixture: PlainMixture, explanation: Explanation) -> None:
    rows = [*measurement_rows(mixture, explanation), Row("total", "", explanation.margin)]
    parts = [row.part for row in rows]
    drawn = ax.barh(range(len(rows)), parts, color=["0.35"] * (len(rows) - 2) + ["0.7", "black"])
    ax.bar_label(drawn, [number(part, np.abs(parts).max()) for part in parts], padding=3, fontsize="small")
    ax.set_yticks(range(len(rows)), [f"{row.name} = {row.value}" if row.value else row.name for row in rows], **style.LITERAL)
    changes = ax.secondary_yaxis("right")
    changes.set_yticks(range(len(rows)), [row.change for row in rows], **style.LITERAL)
    changes.tick_params(length=0)
    ax.text(1.01, 1.02, "Another action", transform=ax.transAxes, fontsize="large")
    ax.axvline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.invert_yaxis()
    chosen = action_name(mixture, explanation.action, explanation.runner_up)
    second = action_name(mixture, explanation.runner_up, explanation.action)
    ax.set_title("Part in the margin")
    ax.set_xlabel(f"\N{LEFTWARDS ARROW} for '{second}'        for '{chosen}' \N{RIGHTWARDS ARROW}", **style.LITERAL)
