"""What each Gaussian contributes, step by step."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.explain import _style as style
from sb3_sgmm.explain._components import effect_names
from sb3_sgmm.explain._decision import Decision, strongest_first
from sb3_sgmm.explain._gains import checked_actuator
from sb3_sgmm.explain._text import output_name
from sb3_sgmm.explain._view import checked_states
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_ROWS = 10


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
    # Sorted by when they peak, the rows read as a story from top left to bottom right.
    shown = sorted(order[:_N_ROWS], key=lambda index: explanation.activations[:, index].argmax())
    names = effect_names(mixture)
    rows = [shares[:, index] for index in shown]
    labels = [f"{index}: {names[index]}" for index in shown]
    reach = np.abs(rows).max() or 1.0
    if len(order) > _N_ROWS:
        rows.append(shares[:, order[_N_ROWS:]].sum(axis=1))
        labels.append(f"{len(order) - _N_ROWS} more")

    ax = style.axes_or_new(ax)
    image = ax.imshow(rows, cmap="PuOr", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    # The sum of hundreds of small shares must not wash out the single ones, so it may run off the scale.
    bar = ax.figure.colorbar(image, ax=ax, extend="both" if np.abs(rows).max() > reach else "neither", pad=0.02)
    bar.set_label(f"added to {label}", **style.LITERAL)
    ax.hlines(np.arange(len(rows) - 1) + 0.5, -0.5, len(visited) - 0.5, color="white", lw=1.5)
    ax.set_yticks(range(len(rows)), labels, fontsize="small", **style.LITERAL)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel("step")
    ax.set_title(f"Each Gaussian's share of {whole}", **style.LITERAL)
    return ax
