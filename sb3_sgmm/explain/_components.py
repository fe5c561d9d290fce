"""What each Gaussian does: as a table, along an episode, and along each measurement."""

import textwrap
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._wording import text_table
from sb3_sgmm.explain import _drawing as drawing
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._drawing import checked_states, on_own_axes
from sb3_sgmm.explain._measurements import (
    Examples,
    Measurement,
    checked_actuator,
    format_action,
    format_reading,
    measurements_of,
    number,
    output_name,
    switch_axes,
)
from sb3_sgmm.explain._rules import bare_rule, format_target, is_tilted, relative_activations
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_N_ROWS = 10
_MOST_COLUMNS = 10
_MOST_CATEGORIES = 40
#: A strength that stays above this share of its peak is drawn in grey: that measurement hardly matters to the rule.
_FLAT = 0.8
_WIDTH, _HEIGHT = 0.8, 0.8


def effects(mixture: MixtureData) -> tuple[np.ndarray, np.ndarray]:
    """
    For each Gaussian, the action whose weight lies furthest from the mean of its actuator's, and whether above it.

    Of continuous actuators, the one that it pushes hardest, and whether up.
    """
    weights = mixture.weights
    if isinstance(mixture.actuators, BoxActuators):
        slopes = mixture.actuators.parabolas(weights)[0] * mixture.actuators.reaches
        pushed = np.abs(slopes).argmax(axis=1)
        return pushed, slopes[np.arange(len(weights)), pushed] >= 0
    deviations = np.hstack(
        [weights[:, part] - weights[:, part].mean(axis=1, keepdims=True) for part in mixture.actuators.slices]
    )
    # Of two actions, one is raised as much as the other is lowered. That reads best as raising.
    actions = (np.abs(deviations) + 1e-9 * deviations).argmax(axis=1)
    return actions, deviations[np.arange(len(weights)), actions] >= 0


def effect_names(mixture: MixtureData) -> list[str]:
    names = [split_unit(name)[0] if mixture.actuators.is_continuous else name for name in mixture.action_names]
    return [f"{'raises' if up else 'lowers'} {names[action]}" for action, up in zip(*effects(mixture), strict=True)]


def column_names(mixture: MixtureData) -> list[str]:
    """What each column of the weights is for: an action, or a continuous actuator's low end, middle or high end."""
    box = mixture.actuators
    if not isinstance(box, BoxActuators):
        return list(mixture.action_names)
    return [
        f"{split_unit(name)[0]} at {format_action(mixture, index, level)}"
        for index, name in enumerate(mixture.action_names)
        for level in (box.low[index], box.middles[index], box.high[index])
    ]


class ComponentTable:
    """
    Centre, spread and weights of each of K Gaussians, and what it does to the choice. Print it for a table.

    With a projection, centres and spreads are on its axes.

    :param mixture: The mixture
    :ivar centres: Shape (K, D)
    :ivar spreads: Shape (K, D): how far along an axis the Gaussian can keep an activation of 1/e. Infinite if ignored.
    :ivar weights: Shape (K, A): what the Gaussian adds to each action's sum at its centre. That is the value, unless
        the mixture compresses large costs.
    :ivar favoured_actions: Shape (K,): the action with the largest weight. Of continuous actions, the one that the
        Gaussian would take alone, shape (K, ...).
    :ivar effects: For each, the action that it raises or lowers most against the others, in words
    """

    def __init__(self, mixture: MixtureData) -> None:
        self._mixture = mixture = on_own_axes(mixture)
        self.centres = mixture.means.copy()
        self.spreads = np.sqrt(np.diagonal(mixture.covariances, axis1=1, axis2=2))
        self.weights = mixture.weights.copy()
        self.favoured_actions = (
            mixture.actuators.greedy(mixture.weights)
            if mixture.actuators.is_continuous
            else mixture.weights.argmax(axis=1) + mixture.first_action
        )
        self.effects = effect_names(mixture)

    def rows(self) -> list[list[str]]:
        """The table as text, headings first: each action's weight, then centre ± spread on each axis."""
        mixture = self._mixture
        rows = [["Gaussian", "effect", *column_names(mixture), *mixture.axis_names]]
        for index, (centres, spreads, weights) in enumerate(zip(self.centres, self.spreads, self.weights, strict=True)):
            extents = [
                f"{number(centre, spread, 2)} ± {number(spread, digits=2)}" if np.isfinite(spread) else "ignored"
                for centre, spread in zip(centres, spreads, strict=True)
            ]
            values = [number(weight, np.abs(weights).max(), 4) for weight in weights]
            rows.append([str(index), self.effects[index], *values, *extents])
        return rows

    def __repr__(self) -> str:
        return text_table(self.rows())


def plot_contributions(
    mixture: MixtureData,
    states: ArrayLike,
    *,
    to: Literal["value", "margin", "action"] = "value",
    ax: "Axes | None" = None,
    masks: np.ndarray | None = None,
    actuator: int = 0,
) -> "Axes":
    """
    Draw a row for each of the ten strongest Gaussians, and one for the rest. Each column sums to that step's total,
    less any offset.

    :param mixture: The mixture
    :param states: The states of an episode, shape (T, D)
    :param to: Split the chosen action's ``"value"`` (a student's preference), its ``"margin"`` over the runner-up, or a
        continuous ``"action"`` itself, beyond the middle of its range
    :param ax: Where to draw. By default a new figure.
    :param masks: The actions allowed at each step, shape (T, A)
    :param actuator: Whose continuous action to split
    """
    if to not in ("value", "margin") and not (to == "action" and mixture.actuators.is_continuous):
        raise ValueError(f"to must be 'value' or 'margin', or for continuous actions 'action', not {to!r}.")
    visited = checked_states(mixture, states)
    if len(visited) == 0:
        raise ValueError("There are no states to draw. Pass the states of a recorded episode.")
    explanation = Decision(mixture, mixture.exponents(visited), visited, masks)
    if to == "action":
        shares = explanation.action_contributions[..., checked_actuator(mixture, actuator)]
        whole = label = mixture.action_names[actuator]
    else:
        shares = explanation.value_contributions if to == "value" else explanation.margin_contributions
        label = f"the {output_name(mixture) if to == 'value' else to}"
        whole = label.replace("the", "the chosen action's")
    order = strongest_first(np.abs(shares).mean(axis=0))
    # Sorted by when they peak, the rows run from top left to bottom right.
    shown = sorted(order[:_N_ROWS], key=lambda index: explanation.activations[:, index].argmax())
    names = effect_names(mixture)
    rows = [shares[:, index] for index in shown]
    labels = [f"{index}: {names[index]}" for index in shown]
    reach = np.abs(rows).max() or 1.0
    if len(order) > _N_ROWS:
        rows.append(shares[:, order[_N_ROWS:]].sum(axis=1))
        labels.append(f"{len(order) - _N_ROWS} more")

    ax = drawing.axes_or_new(ax)
    image = ax.imshow(rows, cmap="PuOr", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    # The sum of hundreds of small shares must not wash out the single ones, so it may run off the scale.
    bar = ax.figure.colorbar(image, ax=ax, extend="both" if np.abs(rows).max() > reach else "neither", pad=0.02)
    bar.set_label(f"added to {label}", **drawing.LITERAL)
    ax.hlines(np.arange(len(rows) - 1) + 0.5, -0.5, len(visited) - 0.5, color="white", lw=1.5)
    ax.set_yticks(range(len(rows)), labels, fontsize="small", **drawing.LITERAL)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("step")
    ax.set_title(f"Each Gaussian's share of {whole}", **drawing.LITERAL)
    return ax


def plot_rules(mixture: MixtureData, ax: "Axes | None" = None) -> "Axes":
    """Draw each rule's strength along each measurement, through the state of training in which it has the most influence."""
    ax, examples, measurements = drawing.axes_or_new(ax), Examples(mixture), measurements_of(mixture)
    shown = [measurements[index] for index in sorted(Importance(mixture, examples.states).ranking[:_MOST_COLUMNS])]
    anchors = examples.states[(relative_activations(mixture, examples.activations) * examples.activations).argmax(axis=0)]
    affected, raises = effects(mixture)
    for column, each in enumerate(shown):
        is_switch = switch_axes(mixture)[each.axes.start]
        for row, anchor in enumerate(anchors):
            line = _along(each, anchor, examples.states, is_switch)
            exponents = mixture.exponents(line)[:, row]
            strengths = np.exp(exponents.min() - exponents)
            paint: dict[str, Any] = {"color": drawing.colour(affected[row]), "alpha": 1.0 if raises[row] else 0.45, "lw": 0}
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
            text = textwrap.shorten(format_reading(each, end, ends[1] - ends[0], 2), 12, placeholder="...")
            ax.annotate(
                text, (place, floor), (0, -3), textcoords="offset points", ha=side, va="top", size="small", **drawing.LITERAL
            )
    names = effect_names(mixture)
    if mixture.actuators.is_continuous and len(mixture.action_names) <= 2:
        names = [_targets_in_words(mixture, index) for index in range(mixture.n_components)]
    labels = [f"Rule {row}\n{textwrap.fill(name, 28)}" for row, name in enumerate(names)]
    ax.set_yticks(-np.arange(len(labels)), labels, **drawing.LITERAL)
    ax.set_xticks(range(len(shown)), [textwrap.fill(each.name, 13) for each in shown], **drawing.LITERAL)
    ax.set(xlim=(-0.5, len(shown) - 0.5), ylim=(0.2 - len(labels), 0.5), frame_on=False)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    notes = ["Grey: it hardly matters to that rule. Pale: the rule lowers its action."]
    notes += ["The Gaussians are tilted, so each bell moves with the other measurements."] * is_tilted(mixture)
    notes += [f"The {len(measurements) - len(shown)} least used are left out."] * (len(shown) < len(measurements))
    ax.set_xlabel(" ".join(notes), size="small")
    ax.set_title("The whole policy: each rule's strength along each measurement")
    return ax


def _targets_in_words(mixture: MixtureData, index: int) -> str:
    """A continuous rule's targets, in the words of the text."""
    rule = bare_rule(mixture, index)
    return ", ".join(format_target(mixture, rule, int(actuator))[0] for actuator in np.flatnonzero(rule.votes)) or "no effect"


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
