"""One decision in sentences and rows, which the printed table, the page and the picture share."""

from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.explain._counterfactuals import counterfactuals_by_measurement, spelt_change
from sb3_sgmm.explain._decision import Decision
from sb3_sgmm.explain._gain_wording import GainStory, setting
from sb3_sgmm.explain._measurements import at_reading, by_measurement, seen_ranges, spelt, strangeness, supposing
from sb3_sgmm.explain._text import N_ROWS, listed, number, output_name, with_unit
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

# Beyond this many spreads every activation is below 0.0002.
UNFAMILIAR_DISTANCE = 3.0


class Row(NamedTuple):
    """A measurement, its value, its part in the margin, what would change the action, and its value at the baseline."""

    name: str
    value: str
    part: float
    change: str = ""
    baseline: str = ""


def action_name(mixture: MixtureData, action: Any, unlike: Any = None) -> str:
    """An action in words. Of several actuators, only those that differ from ``unlike`` are named."""
    if mixture.actuators.is_continuous:
        names = [split_unit(name)[0] for name in mixture.action_names]
        return ", ".join(f"{names[index]} {setting(mixture, index, each)}" for index, each in enumerate(np.ravel(action)))
    columns = np.atleast_1d(action) + mixture.actuators.shifts
    differing = columns if unlike is None else columns[np.atleast_1d(action) != unlike]
    return ", ".join(mixture.action_names[column] for column in (differing if differing.size else columns))


def _row(explanation: Decision, index: int, part: float, leads: bool) -> tuple[Row, str]:
    """A measurement's row, and the sentence that goes with it. Its numbers all have the digits that tell them apart."""
    mixture, each = explanation.mixture, explanation.measurements[index]
    present, baseline = each.value(explanation.state), each.value(explanation.baseline)
    width = np.ptp(seen_ranges(mixture)[:, each.axes.start])
    scale = np.clip(10 * abs(present - baseline), width / 30, width)
    change, reason = "", f"{split_unit(each.name)[0]} is {with_unit(spelt(each, present, scale), each.name)}"
    sentence = f"What counts most is that {reason}, though a change of that alone would not sway it."
    if index in explanation.changes:
        # The sentence looks for its change on the baseline's side, since that is the difference that the table weighs.
        arguments = (mixture, [each], explanation.state, explanation.mask, explanation.baseline)
        _, value, action = (counterfactuals_by_measurement(*arguments) if leads else {}).get(0, explanation.changes[index])
        (other, scale), name = spelt_change(each, present, value, scale), action_name(mixture, action, explanation.action)
        change = f"{at_reading(each, other)}: {name}"
        sentence = f"It would choose '{name}' if {supposing(each, other, spelt(each, present, scale))}."
    return Row(each.name, spelt(each, present, scale), part, change, spelt(each, baseline, scale)), sentence


def _parts(explanation: Decision) -> np.ndarray:
    """Each measurement's part in the margin. The facts of one entry that differ from the baseline's share its part."""
    measurements, ends = explanation.measurements, np.array([explanation.state, explanation.baseline])
    differs = np.array([each.first is None or len(set(each.readings(ends))) > 1 for each in measurements])
    entries = [each.entry for each in measurements]
    return by_measurement(measurements, explanation.attributions) * differs / np.bincount(entries, differs).clip(1)[entries]


def _story(explanation: Decision, parts: np.ndarray) -> list[int]:
    """The one order of the sentence and the table: what speaks most for the action comes first."""
    ranks = {index: rank for rank, index in enumerate(explanation.changes)}
    return sorted(range(len(parts)), key=lambda index: (-parts[index], ranks.get(index, len(parts))))


def headline(mixture: MixtureData, explanation: Decision) -> str:
    """One decision in a sentence or two. Continuous actuators get a line each."""
    if mixture.actuators.is_continuous:
        return "\n".join(GainStory(explanation).sentences())
    chosen = action_name(mixture, explanation.action)
    if np.array_equal(explanation.action, explanation.runner_up):
        return f"Chooses '{chosen}', the only action{'' if explanation.mask is None else ' allowed'}."
    second = action_name(mixture, explanation.runner_up, explanation.action)
    if explanation.margin <= 0:
        return f"Chooses '{chosen}' only because it comes first: it ties with '{second}'."
    sentence = f"Chooses '{chosen}' over '{second}' by {number(explanation.margin)}."
    if not explanation.has_state:
        return sentence
    if not explanation.changes:
        return f"{sentence} No one measurement would change that."
    parts = _parts(explanation)
    lead = _story(explanation, parts)[0]
    return f"{sentence} {_row(explanation, lead, parts[lead], leads=True)[1]}"


def baseline_note(explanation: Decision) -> str:
    """Which state the table compares the decision with."""
    second = action_name(explanation.mixture, explanation.runner_up, explanation.action)
    kind = "state of training" if explanation.examples.are_real else "made-up state"
    ending = "" if explanation.examples.are_real else " The model keeps no real ones."
    if explanation.baseline_margin < 0:
        return f"The baseline is the most similar {kind} in which it prefers '{second}'.{ending}"
    return f"The baseline is the {kind} in which '{second}' comes closest.{ending}"


def forbidden(mixture: MixtureData, explanation: Decision) -> str:
    """What the mask rules out, or nothing."""
    names = (
        [] if explanation.mask is None else [f"'{mixture.action_names[each]}'" for each in np.flatnonzero(~explanation.mask)]
    )
    return f"The mask forbids {listed(names)}." if names else ""


def is_lost(explanation: Decision) -> bool:
    """Whether all Gaussians are far away. A student's far tails are trained too, as only their ratios count."""
    return not explanation.activations.any() or (
        explanation.distance > UNFAMILIAR_DISTANCE and not explanation.mixture.preferences
    )


def familiarity(explanation: Decision) -> str:
    """Whether the agent has been here, in a sentence or two."""
    mixture, sentence = explanation.mixture, "The model has no summary of its training states to compare this one with."
    if mixture.visits is not None and explanation.has_state:
        sentence = "Training saw observations like this one."
        if not explanation.familiar:
            sentence = "Unfamiliar, though each reading by itself is ordinary."
        beyond = strangeness(mixture, explanation.state)
        if beyond.any():
            worst = by_measurement(explanation.measurements, beyond).argmax()
            each = explanation.measurements[worst]
            value, (_, low, _, high, *_) = each.value(explanation.state), np.array(mixture.visits)[:, each.axes.start]
            if each.first is None:
                low_text, high_text, text = (spelt(each, end, high - low or abs(value)) for end in (low, high, value))
                sentence = f"Unfamiliar: {each.name} is {text}, and in training was mostly {low_text} to {high_text}."
            else:
                facts = [f"{one.name} is {spelt(one, value, 1)}" for one in explanation.measurements if one.axes == each.axes]
                sentence = f"Unfamiliar: {', '.join(facts)}, which training did not meet."
    if not explanation.activations.any():
        far_value = number(mixture.far_value) if mixture.far_value else "zero"
        return f"{sentence} No Gaussian reaches this far, so every {output_name(mixture)} is {far_value}."
    if is_lost(explanation):
        return (
            f"{sentence} The nearest Gaussian is {explanation.distance:.3g} spreads away: the agent is outside what it knows."
        )
    return sentence


def measurement_rows(mixture: MixtureData, explanation: Decision) -> list[Row]:
    """The measurements that matter most, the rest, and the baseline. Their parts add up to the margin."""
    parts = _parts(explanation)
    story, by_size = _story(explanation, parts), np.argsort(-np.abs(parts), kind="stable").tolist()
    shown = list(dict.fromkeys([story[0], *list(explanation.changes)[:2], *by_size]))
    shown = shown[: N_ROWS if len(parts) > N_ROWS + 1 else None]
    rows = [_row(explanation, index, float(parts[index]), index == story[0])[0] for index in story if index in shown]
    if len(parts) > len(shown):
        rows.append(Row(f"{len(parts) - len(shown)} more", "", float(np.delete(parts, shown).sum())))
    return [*rows, Row("at the baseline", "", explanation.baseline_margin)]
