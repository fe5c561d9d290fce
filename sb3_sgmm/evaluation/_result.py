"""What ``compare`` returns."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.evaluation._outcome import Outcome
from sb3_sgmm.evaluation._table import table
from sb3_sgmm.evaluation._trend import Signals, trend_figure
from sb3_sgmm.portable._names import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ComparisonResult:
    """Prints as a table, with a column for each controller."""

    def __init__(self, outcomes: Mapping[str, Outcome], signals: Signals) -> None:
        #: For each controller's name, an array with the return of each episode.
        self.returns = {name: outcome.returns.copy() for name, outcome in outcomes.items()}
        self._outcomes = {printable(name): outcome for name, outcome in outcomes.items()}
        self._signals = signals

    def __repr__(self) -> str:
        return table(self._outcomes, self._signals)

    def plot(
        self, path: str | os.PathLike[str] | None = None, episode: int = 0, step_seconds: float | None = None
    ) -> "Figure":
        """
        Draw one episode's measurements and actions against time, with a line for each controller.

        :param path: A .png, .svg or .pdf file to write
        :param episode: Its number, from 0. The table gives that of each controller's worst
        :param step_seconds: The length of a step, to show seconds in place of steps
        :return: The Matplotlib figure
        """
        n_episodes = len(next(iter(self.returns.values())))
        check_plot(path, episode, n_episodes, step_seconds)
        trends = {name: outcome.trends[int(episode)] for name, outcome in self._outcomes.items()}
        figure = trend_figure(self._signals, trends, f"Episode {episode}", step_seconds)
        if path is not None:
            with replace_on_success(path) as file:
                figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
        return figure


def check_plot(path: str | os.PathLike[str] | None, episode: int, n_episodes: int, step_seconds: float | None) -> None:
    if path is not None and Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"The plot is saved as a .png, .svg or .pdf file, not as {path}.")
    if whole(0)("episode", episode) >= n_episodes:
        raise ValueError(f"There is no episode {episode}: they are numbered from 0 to {n_episodes - 1}.")
    if step_seconds is not None and not 0 < step_seconds < float("inf"):
        raise ValueError(f"step_seconds must be a positive number, not {step_seconds}.")
