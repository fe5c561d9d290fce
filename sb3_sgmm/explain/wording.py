"""One decision in sentences and rows, which the printed table, the page and the picture share."""

import math
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.explain.decision import Decision
from sb3_sgmm.explain.measurements import by_measurement, seen_ranges, spelt, strangeness
from sb3_sgmm.explain.text import number
from sb3_sgmm.portable.plain import PlainMixture

# Beyond this many spreads every activation is below 0.0002.
UNFAMILIAR_DISTANCE = 3.0
_N_ROWS = 8
_N_NAMED = 4


class Row(NamedTuple):
    """A measurement, its value, its part in the margin, and what would change the action."""

    name: str
    value: str
    part: float
    change: str = ""


def action_name(mixture: PlainMixture, action: Any, unlike: Any = None) -> str:
    """An action in words. Of several actuators, only those that differ from ``unlike`` are named."""
    columns = np.atleast_1d(action) + mixture.actuators.shifts
    differing = columns if unlike is None else columns[np.atleast_1d(action) != unlike]
    return ", ".join(mixture.action_names[column] for column in (differing if differing.size else columns))


def _change(mixture: PlainMixture, explanation: Decision, rank: int) -> tuple[str, str, str]:
    """The new action, the new value and the present one, with digits enough to tell the two apart."""
    axis, value, action = explanation.counterfactuals[rank]
    measurement = explanation.measurements[axis]
    present = measurement.value(explanation.state)
    scale = min(abs(value - present) * 10, np.ptp(seen_ranges(mixture)[:, measurement.axes.start]) or np.inf)
    if value != int(value):
        # Half a last digit further, so that the number as printed changes the action too.
        value += math.copysign(10 ** (math.floor(math.log10(scale)) - 2) / 2, value - present)
    return (
        action_name(mixture, action, explanation.action),
        spelt(measurement, value, scale),
        spelt(measurement, present, scale),
    )


def headline(mixture: PlainMixture, explanation: Decision) -> str:
    """One decision in a sentence or two."""
    chosen = action_name(mixture, explanation.action)
    if np.array_equal(explanation.action, explanation.runner_up):
        return f"Chooses '{chosen}', the only action{'' if explanation.mask is None else ' allowed'}."
    second = action_name(mixture, explanation.runner_up, explanation.action)
    if explanation.margin <= 0:
        return f"Chooses '{chosen}' only because it comes first: it ties with '{second}'."
    sentence = f"Chooses '{chosen}' over '{second}' by {number(explanation.margin)}."
    if not explanation.has_state:
        return sentence
    if not explanation.counterfactuals:
        return f"{sentence} No one measurement would change that."
    action, value, present = _change(mixture, explanation, 0)
    name = explanation.measurements[explanation.counterfactuals[0].axis].name
    return f"{sentence} It would choose '{action}' if {name} were {value} instead of {present}."


def forbidden(mixture: PlainMixture, explanation: Decision) -> str:
    """What the mask rules out, or nothing."""
    names = (
        [] if explanation.mask is None else [f"'{mixture.action_names[each]}'" for each in np.flatnonzero(~explanation.mask)]
    )
    more = f" and {len(names) - _N_NAMED} more" if len(names) > _N_NAMED else ""
    return f"The mask forbids {', '.join(names[:_N_NAMED])}{more}." if names else ""


def familiarity(explanation: Decision) -> str:
    """Whether the agent has been here, in a sentence or two."""
    mixture, sentence = explanation.mixture, "The model has no summary of its training states to compare this one with."
    if mixture.visits is not None and explanation.has_state:
        sentence = "Training saw observations like this one."
        if not explanation.familiar:
            worst = by_measurement(explanation.measurements, strangeness(mixture, explanation.state)).argmax()
            each = explanation.measurements[worst]
            value, (_, low, _, high, *_) = each.value(explanation.state), np.array(mixture.visits)[:, each.axes.start]
            low_text, high_text, text = (spelt(each, end, high - low or abs(value)) for end in (low, high, value))
            known = (
                "which training did not meet"
                if each.first is not None
                else f"and in training was mostly {low_text} to {high_text}"
            )
            sentence = f"Unfamiliar: {each.name} is {text}, {known}."
    if not explanation.activations.any():
        far_value = number(mixture.offset) if mixture.offset else "zero"
        return f"{sentence} No Gaussian reaches this far, so every value is {far_value}."
    if explanation.distance > UNFAMILIAR_DISTANCE:
        return (
            f"{sentence} The nearest Gaussian is {explanation.distance:.3g} spreads away: the agent is outside what it knows."
        )
    return sentence


def measurement_rows(mixture: PlainMixture, explanation: Decision) -> list[Row]:
    """The measurements that matter most, the rest, and the baseline. Their parts add up to the margin."""
    measurements, widths = explanation.measurements, np.ptp(seen_ranges(mixture), axis=0)
    parts = by_measurement(measurements, explanation.attributions)
    ranks = {each.axis: rank for rank, each in enumerate(explanation.counterfactuals)}
    by_size = np.argsort(-np.abs(parts), kind="stable").tolist()
    shown = list(dict.fromkeys([*list(ranks)[:2], *by_size]))[: _N_ROWS if len(parts) > _N_ROWS + 1 else None]
    rows = []
    for index in sorted(shown, key=lambda index: -abs(parts[index])):
        each = measurements[index]
        value, change = spelt(each, each.value(explanation.state), widths[each.axes.start]), ""
        if index in ranks:
            action, other, value = _change(mixture, explanation, ranks[index])
            change = f"at {other}: {action}"
        rows.append(Row(each.name, value, float(parts[index]), change))
    if len(parts) > len(shown):
        rows.append(Row(f"{len(parts) - len(shown)} more", "", float(np.delete(parts, shown).sum())))
    return [*rows, Row("a typical state", "", explanation.baseline_margin)]
