"""The HTML page. Every number and sentence is worked out here, and page.js only shows them."""

import base64
import html
import io
import json
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._wording import counted
from sb3_sgmm.evaluation._signals import Trend, readings, signals_of
from sb3_sgmm.evaluation._trend import trend_figure
from sb3_sgmm.explain import _drawing as drawing
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._components import ComponentTable, effect_names, effects, plot_contributions, plot_rules
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._description import MOST_RULES, readable_description
from sb3_sgmm.explain._drawing import on_own_axes, wide_range
from sb3_sgmm.explain._episode import Episode
from sb3_sgmm.explain._explanation import (
    GainTable,
    action_name,
    baseline_note,
    familiarity,
    forbidden,
    headline,
    is_far_from_gaussians,
    measurement_rows,
)
from sb3_sgmm.explain._measurements import box_of, caveat, format_action, number, output_name
from sb3_sgmm.explain._state_plots import plot_gaussians, plot_policy, plot_value
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_ACTUATORS = 4
# The page carries a correlation for every pair of selectable axes and every Gaussian.
_N_SELECTABLE_AXES = 12
_N_ACTIVE = 6
#: With more actions than this, the timeline has a lane for each actuator instead of each action.
_MOST_LANES = 8
_DARK, _LIGHT = "#595959", "#b3b3b3"


def page_html(
    mixture: MixtureData,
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
    explanations = Decision(mixture, mixture.exponents(episode.states), episode.states, episode.masks)
    path, visited = (each if own is mixture else mixture.project(each) for each in (episode.states, states))
    marks = [
        {"colour": drawing.colour(action), "glyph": drawing.effect_glyph(action, up), "text": f"{index}: {name}"}
        for index, (action, up, name) in enumerate(zip(*effects(mixture), effect_names(mixture), strict=True))
    ]
    data = {
        "firstStep": step,
        "firstAxes": [selectable.index(axis) for axis in map_axes or selectable[:2]],
        "effects": marks,
        **_geometry(own, path, visited, selectable),
        "lanes": timeline_lanes(mixture, explanations),
        "steps": [step_data(explanations[index], marks) for index in range(len(episode.states))],
        "earned": [number(total, digits=4) for total in np.cumsum(episode.rewards) - episode.rewards],
        "frames": [base64.b64encode(frame).decode() for frame in episode.frames],
    }
    slices = _slices(explanations[step], axes, states) if axes else []
    is_small = mixture.n_components <= MOST_RULES
    description = readable_description(mixture)
    assets = {name: files(__package__).joinpath(f"_page.{name}").read_text(encoding="utf-8") for name in ("html", "css", "js")}
    return Template(assets["html"]).substitute(
        css=assets["css"],
        js=assets["js"],
        # Without "<", no name can end the script element that holds the data.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        title=html.escape(title),
        summary=f"Gaussians: {mixture.n_components}. Parameters: {mixture.n_parameters}. "
        + _episode_in_words(mixture, episode),
        caveat=caveat(mixture),
        output=output_name(mixture),
        place=f"the state at step {step}" if episode.is_played else f"state {step}",
        description=html.escape(description),
        rules=_image(partial(plot_rules, mixture), (12, 1.5 + 0.6 * mixture.n_components)) if is_small else "",
        rules_hidden="" if description else "hidden",
        importance=_image((importance or Importance(mixture, states)).plot, (8, 3.6)),
        slices=" ".join(slices),
        slices_hidden="" if slices else "hidden",
        map_note="" if own is mixture else "The map's axes are those of the learned projection.",
        trend=_trend(mixture, episode) if episode.is_played else "",
        log_report=_log_report(mixture.log_report),
        log_report_hidden="hidden" if mixture.log_report is None else "",
        shares=" ".join(_shares(mixture, episode)) if episode.is_played else "",
        shares_hidden="" if episode.is_played else "hidden",
        compression_note=_compression_note(mixture),
        components=_component_table(mixture),
    )


def _episode_in_words(mixture: MixtureData, episode: Episode) -> str:
    if not episode.is_played:
        masks = ", with all actions allowed" * mixture.use_masking
        return f"No episode was played: the slider runs through {counted(len(episode.states), 'separate state')}{masks}."
    ending = "" if episode.finished else ", stopped before its end"
    return f"The episode: {len(episode.states)} steps, return {number(episode.rewards.sum(), digits=4)}{ending}."


def _compression_note(mixture: MixtureData) -> str:
    if not mixture.compression:
        return ""
    bend = mixture.origin - 1 / mixture.compression
    return f"Below about {number(bend)} values are stored compressed, so there it adds more than its weight."


def _drawn_actuators(mixture: MixtureData) -> range:
    return range(min(len(mixture.actuators.counts), _MOST_ACTUATORS))


def _slices(featured: Decision, axes: list[int], states: np.ndarray) -> list[str]:
    mixture = featured.mixture
    policies = [partial(plot_policy, mask=featured.mask, actuator=actuator) for actuator in _drawn_actuators(mixture)]
    plots: list[Callable[..., Any]] = [plot_gaussians, *policies, plot_value]
    return [_image(partial(plot, mixture, axes, states=states, at=featured.state), (5.2, 5.2)) for plot in plots]


def _trend(mixture: MixtureData, episode: Episode) -> str:
    signals = signals_of(mixture.layout, mixture.actuators, mixture.axis_names, mixture.action_names)
    trend = Trend(readings(mixture.layout, episode.states), episode.actions)
    return _embedded(trend_figure(signals, {"policy": trend}), "Measurements and actions against time")


def _log_report(report: Any) -> str:
    """The report of a model that was fitted to a log, with the picture of its simulator if it had one."""
    if report is None:
        return ""
    text = f'<pre id="log-report" class="sideways">{html.escape(str(report))}</pre>'
    if report.free_run is None:
        return text
    return text + _embedded(report.plot(), "The simulator's free runs beside the log")


def _shares(mixture: MixtureData, episode: Episode) -> list[str]:
    plot = partial(plot_contributions, mixture, episode.states, masks=episode.masks)
    actions = [partial(plot, to="action", actuator=actuator) for actuator in _drawn_actuators(mixture)]
    plots = [partial(plot, to="value"), *(actions if mixture.actuators.is_continuous else [partial(plot, to="margin")])]
    return [_image(each, (8, 3.6)) for each in plots]


def _geometry(mixture: MixtureData, path: np.ndarray, states: np.ndarray, selectable: list[int]) -> dict[str, Any]:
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
                "spreads": np.minimum(axis_spreads / size, 100).round(5).tolist(),
                "path": ((path[:, axis] - low) / size).round(4).tolist(),
            }
        )
    correlations = np.clip(covariances / spreads[:, :, None] / spreads[:, None, :], -1, 1)
    return {"axes": axes, "correlations": correlations.round(4).tolist()}


def _image(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """What ``draw`` puts on one pair of axes."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    return _embedded(figure, draw(ax=figure.subplots()).get_title())


def _embedded(figure: "Figure", description: str) -> str:
    """A picture as an SVG image, whose labels the browser sets in its own fonts."""
    buffer = io.BytesIO()
    with require("matplotlib", "plot").rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="svg", dpi=150)
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img class="plot" alt="{html.escape(description)}" src="{source}">'


def _component_table(mixture: MixtureData) -> str:
    headings, *rows = ComponentTable(mixture).rows()
    spans = {"": 2, "weight": mixture.n_actions, "centre ± spread": mixture.means.shape[1]}
    groups = "".join(f'<th colspan="{span}">{label}</th>' for label, span in spans.items())
    head = "".join(f"<th>{html.escape(cell)}</th>" for cell in headings)
    body = "\n".join("<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return (
        f'<table id="components"><thead><tr class="groups">{groups}</tr><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    )


#: Rows, with the headings first. A cell is text, ``{"text", "glyph", "colour"}`` or ``{"bar", "colour"}``.
Table = dict[str, list]


def _bar(length: float, colour: str) -> dict[str, Any]:
    return {"bar": round(float(length), 3), "colour": colour}


def _marked(text: str, index: int) -> dict[str, str]:
    return {"text": text, "glyph": drawing.glyph(index), "colour": drawing.colour(index)}


def _table(rows: list[list], strong: Any = ()) -> Table:
    """``strong`` has the indices of the bold rows, counted from the first below the headings."""
    return {"rows": rows, "strong": [int(index) for index in strong]}


def step_data(decision: Decision, effects: list[dict[str, str]]) -> dict[str, Any]:
    """The sentences and tables of one decision. ``effects`` has a marked cell for each Gaussian."""
    mixture = decision.mixture
    tables = _continuous_tables(decision) if mixture.actuators.is_continuous else _discrete_tables(decision)
    return {
        "headline": headline(mixture, decision),
        "familiarity": f"{forbidden(mixture, decision)} {familiarity(decision)}".strip(),
        "unfamiliar": decision.familiar is False or is_far_from_gaussians(decision),
        **tables,
        **_active_gaussians(decision, effects),
    }


def _discrete_tables(decision: Decision) -> dict[str, Any]:
    mixture, outputs = decision.mixture, decision.q_values
    allowed = np.ones(len(outputs), bool) if decision.mask is None else decision.mask
    values = [
        [_marked(name, index), number(outputs[index], np.abs(outputs).max(), 4) if allowed[index] else "forbidden"]
        for index, name in enumerate(mixture.action_names)
    ]
    rows = measurement_rows(mixture, decision)
    widest = max(decision.margin, *(abs(row.part) for row in rows)) or 1.0
    chosen, second = decision.action, decision.runner_up
    left, right = action_name(mixture, second, chosen), action_name(mixture, chosen, second)
    rivals = f"\N{LEFTWARDS ARROW} {left} | {right} \N{RIGHTWARDS ARROW}"
    parts = [
        [
            row.name,
            row.value,
            row.baseline,
            number(row.part, widest),
            _bar(row.part / widest, _DARK if row.value else _LIGHT),
            row.change,
        ]
        for row in rows
    ]
    total = ["total", "", "", number(decision.margin, widest), _bar(decision.margin / widest, "black"), ""]
    headings = ["measurement", "now", "baseline", "part in the margin", rivals, "another action"]
    return {
        "values": _table([["action", output_name(mixture)], *values], np.atleast_1d(chosen) + mixture.actuators.shifts),
        "measurements": _table([headings, *parts, total], [len(parts)]),
        "note": f"{baseline_note(decision)} The margin is the chosen action's lead, and a part is what a measurement adds to "
        "it by differing from the baseline. The last column has the nearest reading, within those of training, at which "
        "that measurement alone changes the action. The first row looks on the baseline's side first.",
    }


def _continuous_tables(decision: Decision) -> dict[str, Any]:
    mixture, gains = decision.mixture, GainTable(decision)
    actions, scaled = np.ravel(decision.action), box_of(mixture).scale(decision.action)
    values = [
        [
            _marked(split_unit(name)[0], index),
            _bar(scaled[index], drawing.colour(index)),
            format_action(mixture, index, actions[index]) + ", saturated" * bool(decision.saturated[index]),
        ]
        for index, name in enumerate(mixture.action_names)
    ]
    rows, (first, second, *headings) = gains.rows(), gains.headings()
    widest = max((abs(effect) for row in rows for effect in row.effects), default=0.0) or 1.0
    table: list[list] = [[first, second, *(cell for heading in headings[: len(gains.free)] for cell in (heading, ""))]]
    table[0] += headings[len(gains.free) :]
    for row in rows:
        bars = [_bar(effect / widest, drawing.colour(index)) for index, effect in zip(gains.free, row.effects, strict=True)]
        cells = [cell for pair in zip(row.gains, bars, strict=True) for cell in pair]
        table.append([row.name, row.value, *cells, row.change][: len(table[0])])
    return {
        "values": _table([["actuator", "low | high", "action"], *values]),
        "measurements": _table(table),
        "note": "A bar is a number's gain times its standard deviation in training, so bars compare across units. "
        "For a flag or a category it is the whole step. A saturated actuator has no gains.",
    }


def _active_gaussians(decision: Decision, effects: list[dict[str, str]]) -> dict[str, Any]:
    mixture, heading = decision.mixture, "added to the margin"
    shares, base = decision.margin_contributions, 0.0
    if mixture.actuators.is_continuous:
        actuator = decision.closest_actuator
        shares, base = decision.action_contributions[:, actuator], box_of(mixture).middles[actuator]
        heading = f"added to {mixture.action_names[actuator]}"
    active = [int(k) for k in strongest_first(shares, decision.activations)[:_N_ACTIVE] if decision.activations[k] > 0]
    rest, n_more = np.delete(shares, active).sum(), mixture.n_components - len(active)
    scale = max(np.abs(shares).max(), abs(rest), abs(shares.sum()), abs(base), abs(base + shares.sum())) or 1.0

    def row(label: Any, activation: str, share: float, colour: str) -> list:
        return [label, activation, number(share, scale), _bar(share / scale, colour)]

    rows = [row(effects[k], f"{decision.activations[k]:.3f}", shares[k], effects[k]["colour"]) for k in active]
    rows += [row(f"{n_more} more", "", rest, _LIGHT)] * bool(n_more) + [row("mid-range", "", base, _LIGHT)] * bool(base)
    total = row("total", "", base + shares.sum(), "#333")
    return {
        "active": _table([["Gaussian", "activation", heading, ""], *rows, total], [len(rows)]),
        "drawn": [{"index": k, "length": round(shares[k] / scale, 3)} for k in active],
    }


def timeline_lanes(mixture: MixtureData, decisions: Decision) -> list[dict[str, Any]]:
    """Lanes of SVG paths, each one unit high and a unit wide for each step."""
    actuators, names = mixture.actuators, mixture.action_names

    def lane(label: Any, is_tall: bool, paths: dict[int, str]) -> dict[str, Any]:
        return {
            "label": label,
            "tall": is_tall,
            "paths": [{"d": d, "fill": drawing.colour(index)} for index, d in paths.items()],
        }

    def marks(column: int, top: float = 0.0, height: float = 1.0) -> str:
        return "".join(f"M{step} {top:.3f}h1v{height:.3f}h-1z" for step in np.flatnonzero((chosen == column).any(axis=1)))

    if actuators.is_continuous:
        scaled = box_of(mixture).scale(decisions.action)
        heights = scaled / (2 * np.abs(scaled).max(axis=0).clip(1e-3))
        bars = ["".join(f"M{step} .5h1v{-height:.3f}h-1z" for step, height in enumerate(each)) for each in heights.T]
        return [lane(_marked(name, index), True, {index: bars[index]}) for index, name in enumerate(names)]
    chosen = actuators.best_columns(decisions.sums, decisions.mask)
    if len(names) <= _MOST_LANES:
        return [lane(_marked(name, column), False, {column: marks(column)}) for column, name in enumerate(names)]
    lanes = []
    for part, count in zip(actuators.slices, actuators.counts, strict=True):
        height, taken = max(1 / count, 0.15), [each for each in np.unique(chosen).tolist() if part.start <= each < part.stop]
        paths = {each: marks(each, (1 - height) * (part.stop - 1 - each) / max(count - 1, 1), height) for each in taken}
        lanes.append(lane(f"{names[part.start]} up to {names[part.stop - 1]}", True, paths))
    return lanes
