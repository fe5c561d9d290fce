"""Pictures of a simulator: its free runs beside the log, and its step responses."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.model._names import printable
from sb3_sgmm.simulator._responses import StepResponses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A column's name is text, not a formula.
_LITERAL = {"parse_math": False, "usetex": False}


class FreeRun(NamedTuple):
    """
    A few stretches that the simulator was not fitted to, run from their first row on the logged actions alone.

    :param columns: The names of the C measurements
    :param logged: (stretches, rows, C) what the log has
    :param simulated: (stretches, rows, C) what the simulator made of them
    :param action_columns: The names of the H actuators
    :param actions: (stretches, rows - 1, H) the logged actions
    :param step_seconds: The time between two rows, if the log has timestamps
    """

    columns: tuple[str, ...]
    logged: np.ndarray
    simulated: np.ndarray
    action_columns: tuple[str, ...]
    actions: np.ndarray
    step_seconds: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in self._asdict().items()}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "FreeRun":
        names: dict[str, Any] = {name: tuple(values[name]) for name in ("columns", "action_columns")}
        arrays: dict[str, Any] = {name: np.array(values[name], np.float32) for name in ("logged", "simulated", "actions")}
        return cls(**values | names | arrays)

    def figure(self) -> "Figure":
        """A column of panels for each stretch: the measurements, and the actions below them."""
        n_stretches, n_rows, n_columns = self.logged.shape
        names = (*self.columns, *self.action_columns)
        size = (max(3.0 * n_stretches, 6.5), 1.7 * len(names) + 0.9)
        figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
        panels = figure.subplots(len(names), n_stretches, sharex=True, squeeze=False)
        times = np.arange(n_rows) * (self.step_seconds or 1)
        for stretch, column in enumerate(panels.T):
            for index, panel in enumerate(column[:n_columns]):
                panel.plot(times, self.logged[stretch, :, index], color="0.45", label="log")
                panel.plot(times, self.simulated[stretch, :, index], color="C0", linestyle="--", label="simulator")
            for index, panel in enumerate(column[n_columns:]):
                panel.stairs(self.actions[stretch, :, index], times, baseline=None, color="0.45", linewidth=1.5)
            column[-1].set_xlabel("seconds" if self.step_seconds else "steps")
        for panel, name in zip(panels[:, 0], names, strict=True):
            panel.set_ylabel(printable(name), **_LITERAL)
        figure.suptitle("Free runs on stretches that the simulator was not fitted to")
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
        return figure


def step_response_figure(responses: StepResponses) -> "Figure":
    """A row of panels for each state, and a column for each input."""
    _, n_inputs, n_rows, n_states = responses.values.shape
    size = max(3.4 * n_inputs, 6.5), 2.2 * n_states + 1.1
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    panels = figure.subplots(n_states, n_inputs, sharex=True, squeeze=False)
    times = np.arange(n_rows) * (responses.step_seconds or 1)
    for (state, index), panel in np.ndenumerate(panels):
        best, *others = responses.values[:, index, :, state]
        panel.axhline(0, color="0.85", linewidth=0.8)
        for other in others:
            (faint,) = panel.plot(times, other, color="C0", alpha=0.3, linewidth=0.9)
        (firm,) = panel.plot(times, best, color="C0", linewidth=2)
    for panel, name in zip(panels[:, 0], responses.outputs, strict=True):
        panel.set_ylabel(f"change of {printable(name)}", **_LITERAL)
    for top, bottom, name in zip(panels[0], panels[-1], responses.inputs, strict=True):
        top.set_title(f"{printable(name)} rises by 1", **_LITERAL)
        bottom.set_xlabel("seconds" if responses.step_seconds else "steps")
    labels = ["best fit", "other fits that the log allows"]
    figure.legend([firm, faint], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def saved(figure: "Figure", path: str | os.PathLike[str] | None) -> "Figure":
    """Write the figure whole or not at all, if there is a path. As in Matplotlib, one with no suffix gets ``.png``."""
    if path is not None:
        path = Path(path) if Path(path).suffix else Path(path).with_suffix(".png")
        with replace_on_success(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower())
    return figure
