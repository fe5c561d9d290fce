"""A whole small policy as a picture: a row for each rule and a column for each measurement."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.explain import _style as style
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._components import effect_names, effects
from sb3_sgmm.explain._examples import Examples
from sb3_sgmm.explain._measurements import Measurement, measurements_of, spelt, switch_axes
from sb3_sgmm.explain._rules import aim, bare_rule, is_tilted, relative_activations
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 10
_MOST_CATEGORIES = 40
#: A strength that stays above this share of its peak is drawn in grey: that measurement hardly matters to the rule.
_FLAT = 0.8
_WIDTH, _HEIGHT = 0.8, 0.8


def plot_rules(mixture: MixtureData, ax: "Axes | None" = None) -> "Axes":
    """Draw each rule's strength along each measurement, through the state of training in which it has the most sway."""
    ax, examples, measurements = style.axes_or_new(ax), Examples(mixture), measurements_of(mixture)
    shown = [measurements[index] for index in sorted(Importance(mixture, examples.states).ranking[:_MOST_COLUMNS])]
    anchors = examples.states[(relative_activations(mixture, examples.activations) * examples.activations).argmax(axis=0)]
    affected, raises = effects(mixture)
    for column, each in enumerate(shown):
        is_switch = switch_axes(mixture)[each.axes.start]
        for row, anchor in enumerate(anchors):
            line = _along(each, anchor, examples.states, is_switch)
            exponents = mixture.exponents(line)[:, row]
            strengths = np.exp(exponents.min() - exponents)
            paint: dict[str, Any] = {"color": style.colour(affected[row]), "alpha": 1.0 if raises[row] else 0.45, "lw": 0}
            paint |= {"color": "0.88", "alpha": 1.0} if strengths.min() > _FLAT else {}
            left, floor = column - _WIDTH / 2, -row - _HEIGHT / 2
            if is_switch:
                step = _WIDTH / len(line)
                ax.bar(left + step * (np.arange(len(line)) + 0.5), _HEIGHT * strengths, 0.7 * step, floor, **paint)
            else:
                ax.fill_between(left + np.linspace(0, _WIDTH, len(line)), floor, floor + _HEIGHT * strengths, **paint)
            ax.plot([left, left + _WIDTH], [floor, floor], color="0.3", lw=0.6)
        ends = [each.value(state) for state in line[[0, -1]]]
        for end, place, side in zip(ends, (left, left + _WIDTH), ("left", "right"), strict=True):
            text = textwrap.shorten(spelt(each, end, ends[1] - ends[0], 2), 12, placeholder="...")
            ax.annotate(
                text, (place, floor), (0, -3), textcoords="offset points", ha=side, va="top", size="small", **style.LITERAL
            )
    names = effect_names(mixture)
    if mixture.actuators.is_continuous and len(mixture.action_names) <= 2:
        names = [_aims(mixture, index) for index in range(mixture.n_components)]
    labels = [f"Rule {row}\n{textwrap.fill(name, 28)}" for row, name in enumerate(names)]
    ax.set_yticks(-np.arange(len(labels)), labels, **style.LITERAL)
    ax.set_xticks(range(len(shown)), [textwrap.fill(each.name, 13) for each in shown], **style.LITERAL)
    ax.set(xlim=(-0.5, len(shown) - 0.5), ylim=(0.2 - len(labels), 0.5), frame_on=False)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    notes = ["Grey: it hardly matters to that rule. Pale: the rule lowers its action."]
    notes += ["The Gaussians are tilted, so each bell moves with the other measurements."] * is_tilted(mixture)
    notes += [f"The {len(measurements) - len(shown)} least used are left out."] * (len(shown) < len(measurements))
    ax.set_xlabel(" ".join(notes), size="small")
    ax.set_title("The whole policy: each rule's strength along each measurement")
    return ax


def _aims(mixture: MixtureData, index: int) -> str:
    """A continuous rule's targets, in the words of the text."""
    rule = bare_rule(mixture, index)
    return ", ".join(aim(mixture, rule, int(actuator))[0] for actuator in np.flatnonzero(rule.votes)) or "no effect"


def _along(measurement: Measurement, anchor: np.ndarray, states: np.ndarray, is_switch: bool) -> np.ndarray:
    """States that differ from the anchor in this measurement alone, over its usual range."""
    if measurement.first is None:
        low, high = np.quantile(measurement.readings(states), [0, 1] if is_switch else [0.01, 0.99])
        line = np.tile(anchor, (2 if is_switch else 60, 1))
        line[:, measurement.axes.start] = np.linspace(low, high, len(line))
        return line
    present = measurement.axes.start + anchor[measurement.axes].argmax()
    hot = np.sort([present, *measurement.relatives(anchor)])[:_MOST_CATEGORIES]
    line = np.tile(anchor, (len(hot), 1))
    line[:, measurement.axes] = 0.0
    line[np.arange(len(hot)), hot] = 1.0
    return line
