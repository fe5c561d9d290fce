"""One decision in sentences and tables, which the printed ``Explanation``, the page and the picture share."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sb3_sgmm._copying import MixtureModel, copy_mixture
from sb3_sgmm.common._wording import listed, text_table
from sb3_sgmm.explain._attributions import value_secant
from sb3_sgmm.explain._counterfactuals import counterfactuals_by_measurement, format_change
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._measurements import (
    N_ROWS,
    Measurement,
    at_reading,
    box_of,
    by_measurement,
    caveat,
    continuous_actions,
    distance_beyond_familiar,
    format_action,
    format_alternative,
    format_reading,
    number,
    output_name,
    seen_ranges,
    signed,
    switch_axes,
    with_unit,
)
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize


#: Sentences and tables show at most this many actuators.
N_ACTUATORS = 6
_MOST_CATEGORIES = 64
#: An effect below this share of the actuator's range counts as none.
_LEAST_EFFECT = 1e-5
# Beyond this many spreads every activation is below 0.0002.
UNFAMILIAR_DISTANCE = 3.0
_PRINTED_GAUSSIANS = 6
_PRINTED_OBSERVATIONS = 3


class Response(NamedTuple):
    """How each of the H actuators responds to one measurement."""

    #: Per unit of a number. For a flag or a category, the step on changing to ``other``.
    gains: np.ndarray
    #: The same for one standard deviation of a number, as a share of the actuator's range
    effects: np.ndarray
    #: The flag's or category's reading that moves the action most, or None for a number
    other: str | None = None


class GainRow(NamedTuple):
    """A measurement, its reading, its gain and effect for each actuator, and what would end a saturation."""

    name: str
    value: str
    gains: list[str]
    effects: list[float]
    change: str = ""


class GainTable:
    """The sentences and the table of one decision. Both take the measurements in one order."""

    def __init__(self, decision: Decision) -> None:
        self._decision, self._mixture, self._box = decision, decision.mixture, box_of(decision.mixture)
        self._action, self._widths = np.ravel(decision.action), np.ptp(seen_ranges(decision.mixture), axis=0)
        self._shown = range(min(len(self._action), N_ACTUATORS))
        #: The actuators that have a column of gains
        self.free = [index for index in self._shown if self._box.reaches[index] and not decision.saturated[index]]
        self._responses = self._all_responses() if decision.has_state else []
        self._leads = [self._lead(actuator) if decision.has_state else None for actuator in self._shown]

    def _all_responses(self) -> list[Response]:
        decision, is_switch, (low, high) = self._decision, switch_axes(self._mixture), seen_ranges(self._mixture)
        ranges, gains = np.where(self._box.reaches, 2 * self._box.half_ranges, np.inf), decision.gains
        present, responses = continuous_actions(self._mixture, decision.state[None]), []
        for each in decision.measurements:
            axis = each.axes.start
            if not is_switch[axis]:
                responses.append(Response(gains[:, axis], gains[:, axis] * decision.examples.deviations[axis] / ranges))
                continue
            states = _switched(decision.state, each, low, high)
            steps = continuous_actions(self._mixture, states) - present
            best = np.abs(steps / ranges).max(axis=1).argmax()
            responses.append(Response(steps[best], steps[best] / ranges, format_reading(each, each.value(states[best]), 1.0)))
        return responses

    def _ranking(self, actuators: list[int]) -> list[int]:
        """The measurements by their effect. Flags and categories come after numbers, since a step is not a gain."""
        sizes = np.array([np.abs(each.effects[actuators]).max(initial=0) for each in self._responses])
        are_steps = np.array([each.other is not None for each in self._responses])
        return np.lexsort((-sizes, are_steps, sizes < _LEAST_EFFECT)).tolist()

    def _lead(self, actuator: int) -> int | None:
        """The measurement that the actuator's sentence names."""
        if actuator in self.free:
            index = self._ranking([actuator])[0]
            return index if abs(self._responses[index].effects[actuator]) >= _LEAST_EFFECT else None
        return next((index for index in self._decision.changes if actuator in self._released_by(index)), None)

    def _released_by(self, index: int) -> list[int]:
        has_moved = np.ravel(self._decision.changes[index].action) != self._action
        return np.flatnonzero(has_moved & self._decision.saturated).tolist()

    def _change(self, index: int) -> tuple[str, str]:
        each, decision = self._decision.measurements[index], self._decision
        present = each.value(decision.state)
        other, scale = format_change(each, present, decision.changes[index].value, self._widths[each.axes.start])
        return other, format_reading(each, present, scale)

    def sentences(self) -> list[str]:
        """One for each actuator."""
        n_more = len(self._action) - len(self._shown)
        more = [f"For the other {n_more}, see the explanation's action, gains and saturated."] if n_more else []
        return [*map(self._sentence, self._shown), *more]

    def _sentence(self, actuator: int) -> str:
        label, lead = self._mixture.action_names[actuator], self._leads[actuator]
        name, action = split_unit(label)[0], format_action(self._mixture, actuator, self._action[actuator])
        if not self._box.reaches[actuator]:
            return f"Holds {name} at {action}: its bounds are equal."
        if actuator not in self.free:
            side = "upper" if self._action[actuator] > self._box.middles[actuator] else "lower"
            start = f"Sets {name} to {action}: saturated at its {side} limit."
            if lead is None:
                return start if self._decision.changes else f"{start} No one measurement would change that."
            alternative = format_alternative(self._decision.measurements[lead], *self._change(lead))
            return f"{start} It would leave the limit if {alternative}."
        if lead is None:
            return f"Sets {name} to {action}, and no measurement moves it here."
        each, response = self._decision.measurements[lead], self._responses[lead]
        gain = response.gains[actuator]
        step = f"{with_unit(number(abs(gain), digits=2), label)} {'more' if gain > 0 else 'less'}"
        if response.other is not None:
            present = format_reading(each, each.value(self._decision.state), 1.0)
            return f"Sets {name} to {action}: {step} if {format_alternative(each, response.other, present)}."
        measurement, unit = split_unit(each.name)
        return f"Sets {name} to {action}: {step} for each {unit or 'unit'} of {measurement}."

    def headings(self) -> list[str]:
        gains = [f"gain of {self._mixture.action_names[actuator]}" for actuator in self.free]
        return ["measurement", "now", *gains, *["leaves its limit"] * bool(self._decision.changes)]

    def rows(self) -> list[GainRow]:
        """The measurements that the sentences name, then those that move the actions most, then how many are left."""
        leads = [index for index in self._leads if index is not None]
        others = self._ranking(self.free) if self.free else [*self._decision.changes, *range(len(self._responses))]
        order = list(dict.fromkeys([*leads, *others]))
        shown = order[: N_ROWS if len(order) > N_ROWS + 1 else None]
        rest = [GainRow(f"{len(order) - len(shown)} more", "", [""] * len(self.free), [0.0] * len(self.free))]
        return [*map(self._row, shown), *rest * (len(shown) < len(order))]

    def _row(self, index: int) -> GainRow:
        each, (gains, effects, other) = self._decision.measurements[index], self._responses[index]
        scale = self._decision.examples.deviations[each.axes.start] or self._widths[each.axes.start]
        value, change = format_reading(each, each.value(self._decision.state), scale), ""
        if index in self._decision.changes:
            changed, value = self._change(index)
            names = [split_unit(self._mixture.action_names[actuator])[0] for actuator in self._released_by(index)]
            change = at_reading(each, changed) + f": {', '.join(names)}" * (len(self._action) > 1)
        effects = np.where(np.abs(effects) < _LEAST_EFFECT, 0.0, effects)
        ending = f"per {split_unit(each.name)[1] or 'unit'}" if other is None else f"if it were {other}"
        cells = [f"{signed(gains[actuator], digits=2)} {ending}" if effects[actuator] else "0" for actuator in self.free]
        return GainRow(each.name, value, cells, effects[self.free].tolist(), change)


def _switched(state: np.ndarray, measurement: Measurement, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The state with a flag or category at each reading that training met, and as it is."""
    axis = measurement.axes.start
    if measurement.first is None:
        states = np.tile(state, (3, 1))
        states[:2, axis] = low[axis], high[axis]
        return states
    others = measurement.relatives(state)
    others = others[high[others] > 0][:_MOST_CATEGORIES]
    states = np.tile(state, (len(others) + 1, 1))
    states[:-1, measurement.axes] = 0.0
    states[np.arange(len(others)), others] = 1.0
    return states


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
        return ", ".join(
            f"{names[index]} {format_action(mixture, index, each)}" for index, each in enumerate(np.ravel(action))
        )
    columns = np.atleast_1d(action) + mixture.actuators.shifts
    differing = columns if unlike is None else columns[np.atleast_1d(action) != unlike]
    return ", ".join(mixture.action_names[column] for column in (differing if differing.size else columns))


def _row(explanation: Decision, index: int, part: float, leads: bool) -> tuple[Row, str]:
    """A measurement's row and its sentence, with enough digits to tell their numbers apart."""
    mixture, each = explanation.mixture, explanation.measurements[index]
    present, baseline = each.value(explanation.state), each.value(explanation.baseline)
    width = np.ptp(seen_ranges(mixture)[:, each.axes.start])
    scale = np.clip(10 * abs(present - baseline), width / 30, width)
    change, reason = "", f"{split_unit(each.name)[0]} is {with_unit(format_reading(each, present, scale), each.name)}"
    sentence = f"What counts most is that {reason}, though a change of that alone would not sway it."
    if index in explanation.changes:
        # The first row prefers a change towards the baseline, since the table's parts are measured from there.
        arguments = (mixture, [each], explanation.state, explanation.mask, explanation.baseline)
        _, value, action = (counterfactuals_by_measurement(*arguments) if leads else {}).get(0, explanation.changes[index])
        (other, scale), name = format_change(each, present, value, scale), action_name(mixture, action, explanation.action)
        change = f"{at_reading(each, other)}: {name}"
        sentence = f"It would choose '{name}' if {format_alternative(each, other, format_reading(each, present, scale))}."
    return Row(each.name, format_reading(each, present, scale), part, change, format_reading(each, baseline, scale)), sentence


def _parts(explanation: Decision) -> np.ndarray:
    """Each measurement's part in the margin. An entry's part is divided among those of its measurements that differ."""
    measurements, ends = explanation.measurements, np.array([explanation.state, explanation.baseline])
    differs = np.array([each.first is None or len(set(each.readings(ends))) > 1 for each in measurements])
    entries = [each.entry for each in measurements]
    return by_measurement(measurements, explanation.attributions) * differs / np.bincount(entries, differs).clip(1)[entries]


def _row_order(explanation: Decision, parts: np.ndarray) -> list[int]:
    """The measurements by their part in the margin, largest first. The sentence and the table share this order."""
    ranks = {index: rank for rank, index in enumerate(explanation.changes)}
    return sorted(range(len(parts)), key=lambda index: (-parts[index], ranks.get(index, len(parts))))


def headline(mixture: MixtureData, explanation: Decision) -> str:
    """One decision in a sentence or two. Continuous actuators get a line each."""
    if mixture.actuators.is_continuous:
        return "\n".join(GainTable(explanation).sentences())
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
    lead = _row_order(explanation, parts)[0]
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


def is_far_from_gaussians(explanation: Decision) -> bool:
    """Whether all Gaussians are far away. A student is trained on its tails too, so only its cutoff counts."""
    return not explanation.activations.any() or (
        explanation.distance > UNFAMILIAR_DISTANCE and not explanation.mixture.preferences
    )


def familiarity(explanation: Decision) -> str:
    """Whether training met observations like this one, in a sentence or two."""
    mixture, sentence = explanation.mixture, "The model has no summary of its training states to compare this one with."
    if mixture.visits is not None and explanation.has_state:
        sentence = "Training saw observations like this one."
        if not explanation.familiar:
            sentence = "Unfamiliar, though each reading by itself is ordinary."
        beyond = distance_beyond_familiar(mixture, explanation.state)
        if beyond.any():
            worst = by_measurement(explanation.measurements, beyond).argmax()
            each = explanation.measurements[worst]
            value, (_, low, _, high, *_) = each.value(explanation.state), np.array(mixture.visits)[:, each.axes.start]
            if each.first is None:
                low_text, high_text, text = (format_reading(each, end, high - low or abs(value)) for end in (low, high, value))
                sentence = f"Unfamiliar: {each.name} is {text}, and in training was mostly {low_text} to {high_text}."
            else:
                facts = [
                    f"{one.name} is {format_reading(one, value, 1)}"
                    for one in explanation.measurements
                    if one.axes == each.axes
                ]
                sentence = f"Unfamiliar: {', '.join(facts)}, which training did not meet."
    if not explanation.activations.any():
        far_value = number(mixture.far_value) if mixture.far_value else "zero"
        return f"{sentence} No Gaussian reaches this far, so every {output_name(mixture)} is {far_value}."
    if is_far_from_gaussians(explanation):
        return (
            f"{sentence} The nearest Gaussian is {explanation.distance:.3g} spreads away: the agent is outside what it knows."
        )
    return sentence


def measurement_rows(mixture: MixtureData, explanation: Decision) -> list[Row]:
    """The measurements that matter most, the rest, and the baseline. Their parts add up to the margin."""
    parts = _parts(explanation)
    order, by_size = _row_order(explanation, parts), np.argsort(-np.abs(parts), kind="stable").tolist()
    shown = list(dict.fromkeys([order[0], *list(explanation.changes)[:2], *by_size]))
    shown = shown[: N_ROWS if len(parts) > N_ROWS + 1 else None]
    rows = [_row(explanation, index, float(parts[index]), index == order[0])[0] for index in order if index in shown]
    if len(parts) > len(shown):
        rows.append(Row(f"{len(parts) - len(shown)} more", "", float(np.delete(parts, shown).sum())))
    return [*rows, Row("at the baseline", "", explanation.baseline_margin)]


class Explanation(Decision):
    """Why the agent takes an action. Print it for a few sentences and tables. :class:`Decision` lists its attributes."""

    def __repr__(self) -> str:
        if not self._is_batch:
            sentences = filter(None, [headline(self.mixture, self), forbidden(self.mixture, self), familiarity(self)])
            return "\n\n".join(["\n".join(sentences), *self._tables(), caveat(self.mixture)])
        count = len(self._exponents)
        texts = [f"Observation {index}\n{self[index]}" for index in range(min(count, _PRINTED_OBSERVATIONS))]
        if count > len(texts):
            texts.append(f"... and {count - len(texts)} more. Print explanation[i] for any of them.")
        return "\n\n".join(texts)

    def _tables(self) -> list[str]:
        if self.mixture.actuators.is_continuous:
            return [*([text_table(self._gain_rows())] if self.has_state else []), text_table(self._action_rows())]
        parts = [f"{text_table(self._measurement_rows())}\n{baseline_note(self)}"] if self.has_state else []
        return [*parts, text_table(self._gaussian_rows())]

    def _measurement_rows(self) -> list[list[str]]:
        rows = measurement_rows(self.mixture, self)
        scale = max(abs(row.part) for row in rows)
        return [
            ["measurement", "now", "baseline", "part in the margin", "another action"],
            *([row.name, row.value, row.baseline, number(row.part, scale), row.change] for row in rows),
            ["total", "", "", number(self.margin, scale), ""],
        ]

    def _gain_rows(self) -> list[list[str]]:
        gains = GainTable(self)
        headings = gains.headings()
        return [headings, *([row.name, row.value, *row.gains, row.change][: len(headings)] for row in gains.rows())]

    def _action_rows(self) -> list[list[str]]:
        box, shares = box_of(self.mixture), self.action_contributions
        sizes = np.abs(shares / np.where(box.reaches, box.half_ranges, 1.0)).sum(axis=1)
        shown, others = np.split(strongest_first(sizes, self.activations), [_PRINTED_GAUSSIANS])

        def row(label: str, activation: str, actions: np.ndarray) -> list[str]:
            return [label, activation, *map(number, actions[:N_ACTUATORS], box.half_ranges)]

        rows = [["Gaussian", "activation", *self.mixture.action_names[:N_ACTUATORS]]]
        rows += [row(str(k), f"{self.activations[k]:.3f}", shares[k]) for k in shown]
        if others.size:
            rows.append(row(f"{others.size} more", "", shares[others].sum(axis=0)))
        if box.middles.any():
            rows.append(row("mid-range", "", box.middles))
        return [*rows, row("total", "", box.middles + shares.sum(axis=0))]

    def _gaussian_rows(self) -> list[list[str]]:
        mixture = self.mixture
        shown = strongest_first(self.margin_contributions, self.activations)[:_PRINTED_GAUSSIANS]
        others = np.setdiff1d(np.arange(mixture.n_components), shown)
        contributions = self.activations[:, None] * mixture.weights * value_secant(mixture, self.sums)
        value_scale, margin_scale = np.abs(contributions).max(), np.abs(self.margin_contributions).max()

        def row(label: str, activation: str, gaussians: Any, offset: float = 0.0) -> list[str]:
            values = [number(value, value_scale, 4) for value in contributions[gaussians].sum(axis=0) + offset]
            return [label, activation, *values, number(self.margin_contributions[gaussians].sum(), margin_scale, 4)]

        rows = [["Gaussian", "activation", *mixture.action_names, "margin"]]
        rows += [row(str(k), f"{self.activations[k]:.3f}", [k]) for k in shown]
        if others.size:
            rows.append(row(f"{others.size} more", "", others))
        if mixture.far_value:
            rows.append(row("offset", "", [], mixture.far_value))
        return [*rows, row("total", "", slice(None), mixture.far_value)]


def explain_mixture(mixture: MixtureData, observation: Any, action_masks: Any = None) -> Explanation:
    """
    Explain a mixture's decision, with the mixture's names for the actions.

    :param mixture: The mixture
    :param observation: One observation or a batch
    :param action_masks: Which actions are allowed
    """
    states, is_batch = mixture.flatten(observation)
    if action_masks is None and mixture.use_masking:
        warnings.warn("This policy was trained with action masks, and got none. Pass action_masks.", stacklevel=2)
    shape = (len(states), mixture.n_actions)
    masks = None if action_masks is None else mixture.actuators.checked_masks(action_masks, shape)
    explanation = Explanation(mixture, mixture.exponents(states), states, masks)
    return explanation if is_batch else explanation[0]


def explain_model(
    model: MixtureModel, observation: Any, vec_normalize: "VecNormalize | None" = None, action_masks: Any = None
) -> Explanation:
    """
    Explain an SGMMQ model's decision.

    :param model: The model
    :param observation: One observation or a batch, as ``model.predict`` takes them; raw if ``vec_normalize`` is given
    :param vec_normalize: The wrapper that the model was trained under, to explain in raw observations and rewards
    :param action_masks: Which actions are allowed
    """
    # The model names the class of its copy, PlainMixture, because that class imports this package.
    mixture = copy_mixture(getattr(model, "_mixture_class", MixtureData), model, vec_normalize)
    batch, is_batch = model.policy.as_batch(observation)
    explanation = explain_mixture(mixture, batch, action_masks)
    return explanation if is_batch else explanation[0]
