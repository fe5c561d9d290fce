"""A continuous decision as a control engineer would put it: the action, and its gains or the limit that it rests on."""

from typing import NamedTuple

import numpy as np

from sb3_sgmm.explain._counterfactuals import spelt_change
from sb3_sgmm.explain._decision import Decision
from sb3_sgmm.explain._gains import box_of, settings
from sb3_sgmm.explain._measurements import Measurement, at_reading, seen_ranges, spelt, supposing, switch_axes
from sb3_sgmm.explain._text import N_ROWS, number, signed, with_unit
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

#: Of more actuators than this, sentences and tables show the first.
N_ACTUATORS = 6
_MOST_CATEGORIES = 64
#: An effect below this share of the actuator's range counts as none.
_NEGLIGIBLE = 1e-5


class Response(NamedTuple):
    """How each of the H actuators answers to one measurement."""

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


def setting(mixture: MixtureData, actuator: int, action: float) -> str:
    """One actuator's action with its unit, as in "0.52 N·m"."""
    box = box_of(mixture)
    is_exact = box.is_whole or np.isclose(action, box.limits[:, actuator], rtol=1e-6, atol=0).any()
    text = f"{action + 0.0:.7g}" if is_exact else number(action, box.half_ranges[actuator])
    return with_unit(text, mixture.action_names[actuator])


class GainStory:
    """The sentences and the table of one decision. Both take the measurements in one order."""

    def __init__(self, decision: Decision) -> None:
        self._decision, self._mixture, self._box = decision, decision.mixture, box_of(decision.mixture)
        self._action, self._widths = np.ravel(decision.action), np.ptp(seen_ranges(decision.mixture), axis=0)
        self._spoken = range(min(len(self._action), N_ACTUATORS))
        #: The actuators that have a column of gains
        self.free = [index for index in self._spoken if self._box.reaches[index] and not decision.saturated[index]]
        self._responses = self._all_responses() if decision.has_state else []
        self._leads = [self._lead(actuator) if decision.has_state else None for actuator in self._spoken]

    def _all_responses(self) -> list[Response]:
        decision, is_switch, (low, high) = self._decision, switch_axes(self._mixture), seen_ranges(self._mixture)
        ranges, gains = np.where(self._box.reaches, 2 * self._box.half_ranges, np.inf), decision.gains
        present, responses = settings(self._mixture, decision.state[None]), []
        for each in decision.measurements:
            axis = each.axes.start
            if not is_switch[axis]:
                responses.append(Response(gains[:, axis], gains[:, axis] * decision.examples.deviations[axis] / ranges))
                continue
            states = _switched(decision.state, each, low, high)
            steps = settings(self._mixture, states) - present
            best = np.abs(steps / ranges).max(axis=1).argmax()
            responses.append(Response(steps[best], steps[best] / ranges, spelt(each, each.value(states[best]), 1.0)))
        return responses

    def _ranking(self, actuators: list[int]) -> list[int]:
        """Numbers before flags and categories, whose steps are large but are no gains."""
        sizes = np.array([np.abs(each.effects[actuators]).max(initial=0) for each in self._responses])
        are_steps = np.array([each.other is not None for each in self._responses])
        return np.lexsort((-sizes, are_steps, sizes < _NEGLIGIBLE)).tolist()

    def _lead(self, actuator: int) -> int | None:
        """The measurement that the actuator's sentence names."""
        if actuator in self.free:
            index = self._ranking([actuator])[0]
            return index if abs(self._responses[index].effects[actuator]) >= _NEGLIGIBLE else None
        return next((index for index in self._decision.changes if actuator in self._released_by(index)), None)

    def _released_by(self, index: int) -> list[int]:
        has_moved = np.ravel(self._decision.changes[index].action) != self._action
        return np.flatnonzero(has_moved & self._decision.saturated).tolist()

    def _change(self, index: int) -> tuple[str, str]:
        each, decision = self._decision.measurements[index], self._decision
        present = each.value(decision.state)
        other, scale = spelt_change(each, present, decision.changes[index].value, self._widths[each.axes.start])
        return other, spelt(each, present, scale)

    def sentences(self) -> list[str]:
        """One for each actuator."""
        n_more = len(self._action) - len(self._spoken)
        more = [f"For the other {n_more}, see the explanation's action, gains and saturated."] if n_more else []
        return [*map(self._sentence, self._spoken), *more]

    def _sentence(self, actuator: int) -> str:
        label, lead = self._mixture.action_names[actuator], self._leads[actuator]
        name, action = split_unit(label)[0], setting(self._mixture, actuator, self._action[actuator])
        if not self._box.reaches[actuator]:
            return f"Holds {name} at {action}: its bounds are equal."
        if actuator not in self.free:
            side = "upper" if self._action[actuator] > self._box.middles[actuator] else "lower"
            start = f"Sets {name} to {action}: saturated at its {side} limit."
            if lead is None:
                return start if self._decision.changes else f"{start} No one measurement would change that."
            return f"{start} It would leave the limit if {supposing(self._decision.measurements[lead], *self._change(lead))}."
        if lead is None:
            return f"Sets {name} to {action}, and no measurement moves it here."
        each, response = self._decision.measurements[lead], self._responses[lead]
        gain = response.gains[actuator]
        step = f"{with_unit(number(abs(gain), digits=2), label)} {'more' if gain > 0 else 'less'}"
        if response.other is not None:
            present = spelt(each, each.value(self._decision.state), 1.0)
            return f"Sets {name} to {action}: {step} if {supposing(each, response.other, present)}."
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
        value, change = spelt(each, each.value(self._decision.state), scale), ""
        if index in self._decision.changes:
            changed, value = self._change(index)
            names = [split_unit(self._mixture.action_names[actuator])[0] for actuator in self._released_by(index)]
            change = at_reading(each, changed) + f": {', '.join(names)}" * (len(self._action) > 1)
        effects = np.where(np.abs(effects) < _NEGLIGIBLE, 0.0, effects)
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
