"""A simulator's free runs beside the log, and their picture."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.model._names import printable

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
        names = {name: tuple(values[name]) for name in ("columns", "action_columns")}
        arrays = {name: np.array(values[name], np.float32) for name in ("logged", "simulated", "actions")}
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
