"""Draw the measurements and the actions of an episode against time."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.evaluation._signals import Signal, Signals, Trend
from sb3_sgmm.evaluation._targets import Targets

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most measurements, and the most actuators, that are drawn.
MAX_PANELS = 12
_PANELS_IN_A_COLUMN = 6
_MAX_TICK_LABELS = 6
# Okabe and Ito's colours. Dashes tell the lines apart in grey too, and where they lie on each other.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#882255", "#56B4E9", "#D55E00", "#000000")
_SET_POINT_COLOUR, _LIMIT_COLOUR = "0.2", "#CC0000"
_DASHES = ("-", "--", "-.", ":")
# Text that holds a user's name must not be read as mathtext or TeX.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def trend_figure(
    signals: Signals,
    trends: Mapping[str, Trend],
    title: str = "",
    step_seconds: float | None = None,
    targets: Targets | None = None,
) -> "Figure":
    """
    A panel for each signal, with a line for each of ``trends``. Several get a legend.

    :param step_seconds: The length of a step, to show the time in seconds
    :param targets: Their measurements come first, each drawn on its set point and with its limits
    """
    targets = targets or Targets()
    columns = _columns_to_draw(len(signals.measurements), targets)
    measurements = [signals.measurements[column] for column in columns]
    actuators = signals.actuators[:MAX_PANELS]
    n_panels = len(measurements) + len(actuators)
    n_columns = math.ceil(n_panels / _PANELS_IN_A_COLUMN)
    n_rows = math.ceil(n_panels / n_columns)
    heights = np.where((np.arange(n_rows) < len(targets.loops)) & (n_columns == 1), 1.7, 1.0)
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(3 + 4.5 * n_columns, 1 + 1.35 * heights.sum()), layout="constrained"
    )
    panels = figure.subplots(n_rows, n_columns, sharex=True, squeeze=False, height_ratios=heights).ravel(order="F")

    for index, trend in enumerate(trends.values()):
        style = {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.4}
        actions = np.reshape(trend.actions, (len(trend.actions), -1))
        # An action is held until the next step.
        held = np.vstack([actions, actions[-1:]])
        times = np.arange(len(held)) * (step_seconds or 1)
        for panel, signal, values in zip(panels, measurements, trend.measurements.T[columns], strict=False):
            panel.plot(times[: len(values)], values, drawstyle="steps-post" if signal.choices else "default", **style)
        for panel, values in zip(panels[len(measurements) : n_panels], held.T, strict=False):
            panel.plot(times, values, drawstyle="steps-post", **style)
            panel.set_facecolor("0.96")

    legend = dict(zip(panels[0].lines, trends, strict=True))
    legend |= _draw_targets(dict(zip(columns, panels, strict=False)), list(trends.values()), targets, step_seconds or 1)
    for panel, signal in zip(panels, [*measurements, *actuators], strict=False):
        _label(panel, signal)
    for panel in panels[n_panels:]:
        panel.remove()
    for panel in (*panels[n_rows - 1 : n_panels : n_rows], panels[n_panels - 1]):
        panel.set_xlabel("step" if step_seconds is None else "time (s)")
        panel.tick_params(labelbottom=True)
    if len(legend) > 1:
        _add_legend(figure, list(legend), list(legend.values()))
    n_signals = len(signals.measurements) + len(signals.actuators)
    n_shown = len({*columns, *targets.columns}) + len(actuators)
    if n_shown < n_signals:
        title = f"{title} ({n_shown} of the {n_signals} signals)".strip()
    if title:
        figure.suptitle(title, **_LITERAL)
    return figure


def _columns_to_draw(n_measurements: int, targets: Targets) -> list[int]:
    """Every measurement with a set point or a limit, and others as room allows. A set point needs no panel of its own."""
    first = list(dict.fromkeys([loop.measurement for loop in targets.loops] + [limit.measurement for limit in targets.limits]))
    taken = set(targets.columns)
    others = (column for column in range(n_measurements) if column not in taken)
    return [*first, *itertools.islice(others, max(MAX_PANELS - len(first), 0))]


def _draw_targets(panels: Mapping[int, "Axes"], trends: Sequence[Trend], targets: Targets, step: float) -> dict[Any, str]:
    """Draw the set points and the limits on their measurements' panels. Return one line of each kind, with its label."""
    lines = {}
    for index, loop in enumerate(targets.loops):
        # No action follows the last observation, so its set point is never in force.
        every = [targets.set_points(trend.measurements[:-1])[:, index] for trend in trends]
        longest = max(every, key=len)
        # A set point can depend on what the controller did. Then each has its own, in its colour.
        is_shared = all(np.array_equal(each, longest[: len(each)], equal_nan=True) for each in every)
        for values, colour in [(longest, _SET_POINT_COLOUR)] if is_shared else zip(every, itertools.cycle(_COLOURS)):
            style: dict[str, Any] = {"color": colour, "linewidth": 0.9, "drawstyle": "steps-post", "zorder": 1.9}
            lines["set point"] = panels[loop.measurement].plot(
                np.arange(len(values) + 1) * step, [*values, values[-1]], **style
            )[0]
    for limit in targets.limits:
        for bound in filter(math.isfinite, (limit.low, limit.high)):
            lines["limit"] = panels[limit.measurement].axhline(bound, color=_LIMIT_COLOUR, linewidth=1.2, linestyle=":")
    return {line: label for label, line in lines.items()}


def _add_legend(figure: "Figure", lines: Sequence[Any], names: Sequence[str]) -> None:
    # Real labels come afterwards, because Matplotlib drops those that start with an underscore.
    legend = figure.legend(lines, ["-"] * len(names), loc="outside lower center", ncols=5, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **_LITERAL)


def _label(panel: "Axes", signal: Signal) -> None:
    panel.set_title(signal.name, loc="left", fontsize="medium", pad=3, **_LITERAL)
    panel.grid(alpha=0.3)
    panel.margins(x=0)
    panel.spines[["top", "right"]].set_visible(False)
    if signal.choices and len(signal.choices) <= _MAX_TICK_LABELS:
        panel.set_yticks(list(signal.choices), list(signal.choices.values()), fontsize="small", **_LITERAL)
