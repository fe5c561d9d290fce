"""
What the page shows at each step, as plain data.

A table is a list of rows with the headings first. A cell is text, ``{"text", "glyph", "colour"}`` or ``{"bar", "colour"}``.
"""

from typing import Any

import numpy as np

from sb3_sgmm.explain import _style as style
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._gain_wording import GainStory, setting
from sb3_sgmm.explain._gains import box_of
from sb3_sgmm.explain._text import number, output_name
from sb3_sgmm.explain._wording import action_name, baseline_note, familiarity, forbidden, headline, is_lost, measurement_rows
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

_N_ACTIVE = 6
#: With more actions than this, the timeline has a lane for each actuator instead of each action.
_MOST_LANES = 8
_DARK, _LIGHT = "#595959", "#b3b3b3"

Table = dict[str, list]


def _bar(length: float, colour: str) -> dict[str, Any]:
    return {"bar": round(float(length), 3), "colour": colour}


def _marked(text: str, index: int) -> dict[str, str]:
    return {"text": text, "glyph": style.glyph(index), "colour": style.colour(index)}


def _table(rows: list[list], strong: Any = ()) -> Table:
    """``strong`` counts the rows below the headings."""
    return {"rows": rows, "strong": [int(index) for index in strong]}


def step_data(decision: Decision, effects: list[dict[str, str]]) -> dict[str, Any]:
    """The sentences and tables of one decision. ``effects`` has a marked cell for each Gaussian."""
    mixture = decision.mixture
    tables = _continuous_tables(decision) if mixture.actuators.is_continuous else _discrete_tables(decision)
    return {
        "headline": headline(mixture, decision),
        "familiarity": f"{forbidden(mixture, decision)} {familiarity(decision)}".strip(),
        "unfamiliar": decision.familiar is False or is_lost(decision),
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
    mixture, story = decision.mixture, GainStory(decision)
    actions, scaled = np.ravel(decision.action), box_of(mixture).scale(decision.action)
    values = [
        [
            _marked(split_unit(name)[0], index),
            _bar(scaled[index], style.colour(index)),
            setting(mixture, index, actions[index]) + ", saturated" * bool(decision.saturated[index]),
        ]
        for index, name in enumerate(mixture.action_names)
    ]
    rows, (first, second, *headings) = story.rows(), story.headings()
    widest = max((abs(effect) for row in rows for effect in row.effects), default=0.0) or 1.0
    table: list[list] = [[first, second, *(cell for heading in headings[: len(story.free)] for cell in (heading, ""))]]
    table[0] += headings[len(story.free) :]
    for row in rows:
        bars = [_bar(effect / widest, style.colour(index)) for index, effect in zip(story.free, row.effects, strict=True)]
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
            "paths": [{"d": d, "fill": style.colour(index)} for index, d in paths.items()],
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
