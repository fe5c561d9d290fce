"""Explain a recorded episode in one file: a page or a picture."""

import io
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.common.files import replace_on_success
from sb3_sgmm.explain.attributions import Importance
from sb3_sgmm.explain.episode import Episode
from sb3_sgmm.explain.explanation import Explanation
from sb3_sgmm.explain.overview import overview_figure
from sb3_sgmm.explain.page import page_html
from sb3_sgmm.explain.view import AxisChoice, axes_to_draw, checked_states, is_flag, resolve_axes
from sb3_sgmm.portable.names import printable
from sb3_sgmm.portable.plain import PlainMixture


def report_format(path: str | os.PathLike[str]) -> str:
    """The format that the file's extension asks for."""
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in ("html", "png", "svg", "pdf"):
        raise ValueError(f"Cannot tell the format of '{path}'. End the file's name with .html, .png, .svg or .pdf.")
    return extension


def write_report(
    mixture: PlainMixture,
    episode: Episode,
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
    :param episode: An episode that it played, from :func:`record_episode`
    :param path: The file to write
    :param axes: One or two axes to draw on. By default the two that sway the actions most.
    :param states: More visited states, shape (n, D), to draw beside the episode's
    :param step: The step to feature. By default a clear decision in the first half.
    :param title: The heading
    """
    extension = report_format(path)
    n_steps = len(episode.states)
    step = _clearest_step(mixture, episode) if step is None else step
    if not 0 <= step < n_steps:
        raise ValueError(f"The episode has steps 0 to {n_steps - 1}, so there is no step {step}.")
    visited = np.vstack([checked_states(mixture, episode.states), checked_states(mixture, states)])
    importance = Importance(mixture, visited)
    ranking = axes_to_draw(mixture, visited, importance.ranked_axes())
    shown = resolve_axes(mixture, sorted(ranking[:2]) if axes is None else axes)
    # Between two categories or flags there is nothing to draw.
    if axes is None and mixture.projection is not None and all(is_flag(visited, axis) for axis in shown):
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


def _clearest_step(mixture: PlainMixture, episode: Episode) -> int:
    """The widest margin in the first half, past the start, where all episodes look alike."""
    first, last = len(episode.states) // 8, len(episode.states) // 2
    explanations = Explanation(mixture, mixture.exponents(episode.states), episode.states, episode.masks)
    return first + int(np.argmax(explanations.margin[first : last + 1]))
