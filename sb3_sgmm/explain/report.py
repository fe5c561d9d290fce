"""Explain a recorded episode in one file: a page or a picture."""

import io
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.explain.episode import Episode
from sb3_sgmm.explain.overview import overview_figure
from sb3_sgmm.explain.page import page_html
from sb3_sgmm.explain.view import AxisChoice, checked_states, decisive_axes, resolve_axes
from sb3_sgmm.files import replace_on_success
from sb3_sgmm.names import printable
from sb3_sgmm.plain import PlainMixture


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
    :param axes: One or two axes to draw on. By default Gaussians are drawn on the first two that the mixture uses,
        and slices on the two that sway its actions most.
    :param states: More visited states, shape (n, D), to draw beside the episode's
    :param step: The step to feature. By default a quarter of the way in.
    :param title: The heading
    """
    extension = report_format(path)
    n_steps = len(episode.states)
    step = n_steps // 4 if step is None else step
    if not 0 <= step < n_steps:
        raise ValueError(f"The episode has steps 0 to {n_steps - 1}, so there is no step {step}.")
    visited = np.vstack([checked_states(mixture, episode.states), checked_states(mixture, states)])
    shown, ranking = resolve_axes(mixture, axes), decisive_axes(mixture, visited)
    slice_axes = sorted(ranking[:2]) if axes is None else shown
    if extension == "html":
        content = page_html(mixture, episode, step, visited, shown, slice_axes, ranking, printable(title)).encode()
    else:
        buffer = io.BytesIO()
        overview_figure(mixture, episode, step, visited, shown, slice_axes, printable(title)).savefig(
            buffer, format=extension, dpi=110
        )
        content = buffer.getvalue()
    with replace_on_success(path) as file:
        file.write(content)
