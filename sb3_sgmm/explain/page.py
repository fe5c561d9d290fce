"""The HTML page. Every number and sentence is worked out here; page.js only shows them."""

import base64
import html
import io
import json
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from itertools import permutations
from string import Template
from typing import Any

import numpy as np

from sb3_sgmm.common.extras import require
from sb3_sgmm.explain import style
from sb3_sgmm.explain.attributions import Importance
from sb3_sgmm.explain.components import ComponentTable, effect_names, effects
from sb3_sgmm.explain.episode import Episode
from sb3_sgmm.explain.explanation import UNFAMILIAR_DISTANCE, Explanation, familiarity, headline, strongest_first
from sb3_sgmm.explain.plot_episode import plot_contributions
from sb3_sgmm.explain.plot_mixture import plot_gaussians
from sb3_sgmm.explain.plot_slice import plot_policy, plot_value
from sb3_sgmm.explain.text import VALUE_CAVEAT, number
from sb3_sgmm.explain.view import on_own_axes, wide_range
from sb3_sgmm.explain.wording import action_name, forbidden, measurement_rows
from sb3_sgmm.portable.plain import PlainMixture

_N_ACTIVE = 6
# The page carries a correlation for every pair of selectable axes and every Gaussian.
_N_SELECTABLE_AXES = 12


def page_html(
    mixture: PlainMixture,
    episode: Episode,
    step: int,
    states: np.ndarray,
    axes: list[int],
    ranked_axes: list[int],
    title: str,
    importance: Importance | None = None,
) -> str:
    """The whole page, which opens at ``step`` and loads nothing from anywhere. With no ``axes`` it draws no slices."""
    own, map_axes = on_own_axes(mixture), axes
    if own is not mixture:
        ranked_axes = own.used_axes.tolist()
        map_axes = ranked_axes[:2]
    selectable = sorted(list(dict.fromkeys(map_axes + ranked_axes))[:_N_SELECTABLE_AXES])
    explanations = Explanation(mixture, mixture.exponents(episode.states), episode.states, episode.masks)
    path, visited = (each if own is mixture else mixture.project(each) for each in (episode.states, states))
    affected, raises = effects(mixture)
    data = {
        "firstStep": step,
        "firstAxes": [selectable.index(axis) for axis in map_axes],
        "actions": [
            {"name": name, "colour": style.colour(index), "glyph": style.glyph(index)}
            for index, name in enumerate(mixture.action_names)
        ],
        "effects": [
            {"colour": style.colour(action), "glyph": style.effect_glyph(action, up), "name": name}
            for action, up, name in zip(affected, raises, effect_names(mixture), strict=True)
        ],
        **_geometry(own, path, visited, selectable),
        "steps": [_decision(mixture, explanations[index]) for index in range(len(episode.states))],
        "earned": [number(total, digits=4) for total in np.cumsum(episode.rewards) - episode.rewards],
        "frames": [base64.b64encode(frame).decode() for frame in episode.frames],
    }
    featured = explanations[step]
    policy = partial(plot_policy, mask=featured.mask, actuator=featured.closest_actuator)
    slices = [
        _image(partial(plot, mixture, axes, states=states, at=featured.state), (5.2, 5.2))
        for plot in (plot_gaussians, policy, plot_value)
        if axes
    ]
    ending = "" if episode.finished else ", stopped before its end"
    assets = {name: files(__package__).joinpath(f"page.{name}").read_text(encoding="utf-8") for name in ("html", "css", "js")}
    return Template(assets["html"]).substitute(
        css=assets["css"],
        js=assets["js"],
        # Without "<", no name can end the script element that holds the data.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        title=html.escape(title),
        summary=f"Gaussians: {mixture.n_components}. Parameters: {mixture.n_parameters}. "
        f"The episode: {len(episode.states)} steps, return {number(episode.rewards.sum(), digits=4)}{ending}.",
        caveat=VALUE_CAVEAT,
        step=step,
        importance=_image((importance or Importance(mixture, states)).plot, (8, 3.6)),
        slices=" ".join(slices),
        slices_hidden="" if slices else "hidden",
        map_note="" if own is mixture else "The map's axes are those of the learned projection.",
        value_shares=_image(partial(plot_contributions, mixture, episode.states, to="value", masks=episode.masks), (8, 3.6)),
        margin_shares=_image(partial(plot_contributions, mixture, episode.states, to="margin", masks=episode.masks), (8, 3.6)),
        components=_component_table(mixture),
    )


def _geometry(mixture: PlainMixture, path: np.ndarray, states: np.ndarray, selectable: list[int]) -> dict[str, Any]:
    """Positions are fractions of each axis's range, so that few digits do whatever the units."""
    locator = require("matplotlib.ticker", "plot").MaxNLocator(6)
    covariances = mixture.covariances[:, selectable][:, :, selectable]
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    axes = []
    for axis, axis_spreads in zip(selectable, spreads.T, strict=True):
        low, high = wide_range(mixture, axis, states)
        size = high - low
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
        axes.append(
            {
                "name": mixture.axis_names[axis],
                "ticks": [[round((tick - low) / size, 4), f"{float(number(tick, size)):.12g}"] for tick in ticks],
                "domain": np.clip((mixture.domain[:, axis] - low) / size, -1, 2).round(4).tolist(),
                "centres": ((mixture.means[:, axis] - low) / size).round(4).tolist(),
                "spreads": (axis_spreads / size).round(5).tolist(),
                "path": ((path[:, axis] - low) / size).round(4).tolist(),
            }
        )
    correlations = np.clip(covariances / spreads[:, :, None] / spreads[:, None, :], -1, 1)
    return {"axes": axes, "correlations": correlations.round(4).tolist()}


def _decision(mixture: PlainMixture, explanation: Explanation) -> dict[str, Any]:
    shares, rows = explanation.margin_contributions, measurement_rows(mixture, explanation)
    order = strongest_first(shares, explanation.activations)
    active = [int(index) for index in order[:_N_ACTIVE] if explanation.activations[index] > 0]
    rest = np.delete(shares, active).sum()
    scale = max(np.abs(shares).max(), abs(rest), explanation.margin) or 1.0

    widest = max(explanation.margin, *(abs(row.part) for row in rows)) or 1.0

    def bar(share: float, scale: float = scale) -> dict[str, Any]:
        return {"share": number(share, scale), "length": round(share / scale, 3)}

    return {
        "chosen": (np.atleast_1d(explanation.action) + mixture.actuators.shifts).tolist(),
        "forbidden": [] if explanation.mask is None else np.flatnonzero(~explanation.mask).tolist(),
        "rivals": [action_name(mixture, *pair) for pair in permutations((explanation.runner_up, explanation.action))],
        "measurements": [
            {"name": row.name, "value": row.value, "change": row.change, **bar(row.part, widest)} for row in rows
        ],
        "margin": bar(explanation.margin, widest),
        "headline": headline(mixture, explanation),
        "familiarity": f"{forbidden(mixture, explanation)} {familiarity(explanation)}".strip(),
        "unfamiliar": explanation.familiar is False or explanation.distance > UNFAMILIAR_DISTANCE,
        "values": [number(value, np.abs(explanation.q_values).max(), 4) for value in explanation.q_values],
        "active": [{"index": k, "activation": f"{explanation.activations[k]:.3f}", **bar(shares[k])} for k in active],
        "rest": bar(rest),
        "total": bar(explanation.margin),
    }


def _image(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """A picture as an SVG image, whose labels the browser sets in its own fonts."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    buffer = io.BytesIO()
    with require("matplotlib", "plot").rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        ax = draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=150)
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img class="plot" alt="{html.escape(ax.get_title())}" src="{source}">'


def _component_table(mixture: PlainMixture) -> str:
    headings, *rows = ComponentTable(mixture).rows()
    spans = {"": 2, "weight": mixture.n_actions, "centre ± spread": mixture.means.shape[1]}
    groups = "".join(f'<th colspan="{span}">{label}</th>' for label, span in spans.items())
    head = "".join(f"<th>{html.escape(cell)}</th>" for cell in headings)
    body = "\n".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return (
        f'<table id="components"><thead><tr class="groups">{groups}</tr><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    )
