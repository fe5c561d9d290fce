"""Draw the measurements and the actions of an episode against time."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.evaluation._signals import Signal, Signals, Trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Of the measurements, and of the actions, no more are drawn than this.
MAX_PANELS = 12
_PANELS_IN_A_COLUMN = 6
_MAX_TICK_LABELS = 6
# Okabe and Ito's colours. Dashes tell the lines apart in grey too, and where they lie on each other.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#882255", "#56B4E9", "#D55E00", "#000000")
_DASHES = ("-", "--", "-.", ":")
# Text that holds a user's name must not be read as mathtext or TeX.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def trend_figure(
    signals: Signals, trends: Mapping[str, Trend], title: str = "", step_seconds: float | None = None
) -> "Figure":
    """
    A panel for each signal, with a line for each of ``trends``. Several get a legend.

    :param step_seconds: The length of a step, to show the time in seconds
    """
    measurements = signals.measurements[:MAX_PANELS]
    actuators = signals.actuators[:MAX_PANELS]
    n_panels = len(measurements) + len(actuators)
    n_columns = math.ceil(n_panels / _PANELS_IN_A_COLUMN)
    n_rows = math.ceil(n_panels / n_columns)
    size = (3 + 4.5 * n_columns, 1 + 1.35 * n_rows)
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    panels = figure.subplots(n_rows, n_columns, sharex=True, squeeze=False).ravel(order="F")

    for index, trend in enumerate(trends.values()):
        style = {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.4}
        actions = np.reshape(trend.actions, (len(trend.actions), -1))
        # An action is held until the next step.
        held = np.vstack([actions, actions[-1:]])
        times = np.arange(len(held)) * (step_seconds or 1)
        for panel, signal, values in zip(panels, measurements, trend.measurements.T, strict=False):
            panel.plot(times[: len(values)], values, drawstyle="steps-post" if signal.choices else "default", **style)
        for panel, values in zip(panels[len(measurements) : n_panels], held.T, strict=False):
            panel.plot(times, values, drawstyle="steps-post", **style)
            panel.set_facecolor("0.96")

    for panel, signal in zip(panels, [*measurements, *actuators], strict=False):
        _label(panel, signal)
    for panel in panels[n_panels:]:
        panel.remove()
    for panel in (*panels[n_rows - 1 : n_panels : n_rows], panels[n_panels - 1]):
        panel.set_xlabel("step" if step_seconds is None else "time (s)")
        panel.tick_params(labelbottom=True)
    if len(trends) > 1:
        _add_legend(figure, panels[0].lines, list(trends))
    n_signals = len(signals.measurements) + len(signals.actuators)
    if n_panels < n_signals:
        title = f"{title} ({n_panels} of the {n_signals} signals)".strip()
    if title:
        figure.suptitle(title, **_LITERAL)
    return figure


def _add_legend(figure: "Figure", lines: Sequence[Any], names: Sequence[str]) -> None:
    # Real labels come afterwards, because Matplotlib drops those that start with an underscore.
    legend = figure.legend(lines, ["-"] * len(names), loc="outside lower center", ncols=4, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **_LITERAL)


def _label(panel: "Axes", signal: Signal) -> None:
    panel.set_title(signal.name, loc="left", fontsize="medium", pad=3, **_LITERAL)
    panel.grid(alpha=0.3)
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)
    if signal.choices and len(signal.choices) <= _MAX_TICK_LABELS:
        panel.set_yticks(list(signal.choices), list(signal.choices.values()), fontsize="small", **_LITERAL)
