"""One decision and its episode in a single picture."""

import io
from typing import TYPE_CHECKING

import numpy as np

from sb3_sgmm.common.extras import require
from sb3_sgmm.explain import style
from sb3_sgmm.explain.episode import Episode
from sb3_sgmm.explain.explanation import Explanation, strongest_first
from sb3_sgmm.explain.plot_episode import plot_contributions
from sb3_sgmm.explain.plot_mixture import plot_gaussians
from sb3_sgmm.explain.plot_slice import plot_policy, plot_value
from sb3_sgmm.explain.text import number
from sb3_sgmm.portable.plain import PlainMixture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_N_BARS = 6


def overview_figure(
    mixture: PlainMixture, episode: Episode, step: int, states: np.ndarray, axes: list[int], title: str
) -> "Figure":
    """The frame at ``step``, the Gaussians behind its action, the policy around it, and the whole episode."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(13, 7.8), layout="constrained")
    figure.suptitle(title, fontsize="x-large", fontweight="bold", **style.LITERAL)
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.3, 1))
    frame_ax, gaussians_ax, policy_ax = top.subplots(1, 3)
    margin_ax, episode_ax = bottom.subplots(1, 2, width_ratios=(1, 2))
    state = episode.states[step]
    if episode.frames:
        frame_ax.imshow(require("PIL.Image", "plot").open(io.BytesIO(episode.frames[step])))
        frame_ax.set(title=f"Step {step}", xticks=[], yticks=[], anchor="N")
    else:
        plot_value(mixture, axes, states=states, at=state, ax=frame_ax)
    plot_gaussians(mixture, axes, states=states, at=state, ax=gaussians_ax)
    plot_policy(mixture, axes, states=states, at=state, ax=policy_ax)
    if episode.frames:
        _move_legends([gaussians_ax, policy_ax], frame_ax)
    _plot_margin(margin_ax, mixture, Explanation(mixture, mixture.exponents(state[None])[0]))
    plot_contributions(mixture, episode.states, ax=episode_ax)
    episode_ax.axvline(step, color="black", lw=1)
    return figure


def _move_legends(sources: "list[Axes]", target: "Axes") -> None:
    """One legend fills the room under the frame."""
    entries: list[tuple] = []
    for ax in sources:
        legend = ax.get_legend()
        assert legend is not None
        known = [label for _, label in entries]
        labels = [text.get_text() for text in legend.get_texts()]
        entries += [entry for entry in zip(legend.legend_handles, labels, strict=True) if entry[1] not in known]
        legend.remove()
    style.add_legend(target, entries, inches_below=0.08, fontsize="medium")


def _plot_margin(ax: "Axes", mixture: PlainMixture, explanation: Explanation) -> None:
    shares = explanation.margin_contributions
    order = strongest_first(shares, explanation.activations)
    favoured = mixture.weights.argmax(axis=1)
    bars = [(f"{style.glyph(favoured[k])} {k}", shares[k], style.colour(favoured[k])) for k in order[:_N_BARS]]
    if len(order) > _N_BARS:
        bars.append((f"{len(order) - _N_BARS} more", shares[order[_N_BARS:]].sum(), "0.7"))
    bars.append(("total", explanation.margin, "0.2"))
    labels, lengths, colours = zip(*bars, strict=True)
    drawn = ax.barh(range(len(bars)), lengths, color=colours, tick_label=labels)
    ax.bar_label(drawn, [number(length, np.abs(lengths).max()) for length in lengths], padding=3, fontsize="small")
    ax.axvline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.invert_yaxis()
    chosen, second = (
        mixture.action_names[action - mixture.first_action] for action in (explanation.action, explanation.runner_up)
    )
    ax.set_title(f"Why '{chosen}' and not '{second}'", **style.LITERAL)
    ax.set(xlabel="added to the margin", ylabel="Gaussian")
