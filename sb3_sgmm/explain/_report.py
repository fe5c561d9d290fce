"""Explain a recorded episode in one file: a page or a picture."""

import io
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._decision import Decision
from sb3_sgmm.explain._episode import Episode
from sb3_sgmm.explain._examples import Examples
from sb3_sgmm.explain._measurements import switch_axes
from sb3_sgmm.explain._overview import overview_figure
from sb3_sgmm.explain._page import page_html
from sb3_sgmm.explain._view import AxisChoice, axes_to_draw, checked_states, is_flag, resolve_axes
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import printable

_ENOUGH_STATES = 200
_N_STAND_INS = 100


def report_format(path: str | os.PathLike[str]) -> str:
    """The format that the file's extension asks for."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in ("html", "png", "svg", "pdf"):
        raise ValueError(f"Cannot tell the format of '{path}'. End the file's name with .html, .png, .svg or .pdf.")
    return extension


def write_report(
    mixture: MixtureData,
    episode: Episode | None,
    path: str | os.PathLike[str],
    *,
    axes: AxisChoice = None,
    states: ArrayLike | None = None,
    step: int | None = None,
    title: str = "Why the agent acts",
) -> None:
    """
    Write a self-contained page (``.html``) or one picture (``.png``, ``.svg``, ``.pdf``).

    :param mixture: The mixture
    :param episode: An episode that it played, from :func:`record_episode`. With None, states of its training are shown.
    :param path: The file to write
    :param axes: One or two axes to draw on. By default the two that sway the actions most.
    :param states: More visited states, shape (n, D), to draw beside the episode's
    :param step: The step to feature. By default a clear decision in the first half.
    :param title: The heading
    """
    extension = report_format(path)
    visited = np.vstack([checked_states(mixture, episode.states if episode else None), checked_states(mixture, states)])
    examples = Examples(mixture)
    # One short episode shows too little of the range, and nothing of a goal that is fixed within it.
    if len(visited) == 0 or (len(visited) < _ENOUGH_STATES and examples.are_real):
        visited = np.vstack([visited, examples.states])
    importance = Importance(mixture, visited)
    ranking = axes_to_draw(mixture, visited, importance.ranked_axes())
    is_switch = switch_axes(mixture)
    shown = resolve_axes(mixture, sorted(ranking[:2]) if axes is None else axes)
    episode = episode or _stand_in(mixture, visited, shown[0])
    step = _clearest_step(mixture, episode) if step is None else step
    if not 0 <= step < len(episode.states):
        raise ValueError(f"The episode has steps 0 to {len(episode.states) - 1}, so there is no step {step}.")
    # Between two categories or flags there is nothing to draw.
    if axes is None and all(is_flag(visited, axis) and (mixture.projection is not None or is_switch[axis]) for axis in shown):
        shown = []
    if extension == "html":
        content = page_html(mixture, episode, step, visited, shown, ranking, printable(title), importance).encode()
    else:
        buffer = io.BytesIO()
        overview_figure(mixture, episode, step, visited, shown, printable(title), importance).savefig(
            buffer, format=extension, dpi=110
        )
        content = buffer.getvalue()
    with replace_on_success(path) as file:
        file.write(content)


def _stand_in(mixture: MixtureData, states: np.ndarray, axis: int) -> Episode:
    """Some of the states, in order along one axis, in place of an episode."""
    rows = np.linspace(0, len(states) - 1, min(len(states), _N_STAND_INS)).astype(int)
    chosen = states[np.argsort(states[:, axis], kind="stable")[rows]]
    return Episode(chosen, mixture.actuators.greedy(mixture.state_sums(chosen)), np.empty(0))


def _clearest_step(mixture: MixtureData, episode: Episode) -> int:
    """
    A step in the first half, past the start, where all episodes look alike: the one with the widest margin.

    For continuous actions, a middling one of those with the fewest saturated actuators, which have gains to show.
    """
    first, last = len(episode.states) // 8, len(episode.states) // 2
    decisions = Decision(mixture, mixture.exponents(episode.states), episode.states, episode.masks)[first : last + 1]
    if not mixture.actuators.is_continuous:
        return first + int(np.argmax(decisions.margin))
    n_saturated = decisions.saturated.sum(axis=1)
    freest = np.flatnonzero(n_saturated == n_saturated.min())
    return first + int(freest[np.argsort(decisions.margin[freest])[len(freest) // 2]])
