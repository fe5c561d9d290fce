"""The paper's three figures, for whichever suites have what they need."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sb3_sgmm.benchmark.report.outcomes import CellOutcome, SuiteOutcome
from sb3_sgmm.benchmark.report.statistics import Estimate, iqm
from sb3_sgmm.benchmark.report.tables import escape
from sb3_sgmm.explain import style
from sb3_sgmm.explain.plot_mixture import LEADER_LINE, plot_gaussians
from sb3_sgmm.portable.plain import PlainMixture

# The shared palette's yellow is too faint for a line.
COLOURS = (*(style.colour(index) for index in range(6)), "#000000", "#8C8C8C")
LINE_STYLES = ("-", "--", ":", "-.")
#: These take the first colours in every figure.
FIXED_FAMILIES = ("SGMMQ", "DQN", "PPO")
MAX_CURVES = 12


def _panels(count: int, width: float = 5.5, height: float = 4.0, **sharing: Any) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(width * columns, 7), height * rows + 0.8), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def _finish_panel(ax: Axes, task: dict[str, Any], x_label: str, y_label: str) -> None:
    if task["solved"] is not None:
        ax.axhline(task["solved"], color="0.4", ls="--", lw=1, zorder=0)
    ax.set_title(task["name"], **style.LITERAL)
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)


def _add_legend(figure: Figure, handles: dict[str, Any], columns: int) -> None:
    # Real labels come afterwards, because Matplotlib drops those that start with an underscore.
    legend = figure.legend(handles.values(), ["-"] * len(handles), loc="outside lower center", ncols=columns, frameon=False)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=label, **style.LITERAL)


def _band(estimates: Sequence[Estimate]) -> np.ndarray:
    """Rows of values, lower ends and upper ends."""
    return np.array([[each.value, *(each.interval or (each.value, each.value))] for each in estimates]).T


def _seed_counts(cells: Sequence[CellOutcome]) -> str:
    counts = sorted(len(cell.runs) for cell in cells)
    return f"n={counts[0]}" if counts[0] == counts[-1] else f"n={counts[0]} to {counts[-1]}"


def _iqm_curve(cell: CellOutcome) -> tuple[list[int], np.ndarray]:
    curves = [dict(zip(run["curve"]["steps"], run["curve"]["returns"], strict=True)) for run in cell.runs]
    steps = sorted(set.intersection(*map(set, curves)))
    return steps, _band([iqm([curve[step] for curve in curves]) for step in steps])


def curves_figure(suite: SuiteOutcome, cells: Sequence[CellOutcome]) -> Figure:
    """Greedy return against steps, one panel a task."""
    tasks = [name for name in suite.tasks if any(cell.task == name for cell in cells)]
    figure, axes = _panels(len(tasks))
    handles = {}
    looks = _looks(list(suite.entries))
    for index, label in enumerate(suite.entries):
        look = {**looks[label], "ms": 4}
        own = [cell for cell in cells if cell.label == label]
        for cell in own:
            ax = axes[tasks.index(cell.task)]
            steps, (value, low, high) = _iqm_curve(cell)
            ax.fill_between(steps, low, high, color=look["color"], alpha=0.12, lw=0)
            (line,) = ax.plot(steps, value, markevery=max(1, len(steps) // 8), zorder=3 if index == 0 else 2, **look)
            handles[f"{label} ({_seed_counts(own)})"] = line
    for ax, task in zip(axes, tasks, strict=True):
        ends = [cell.runs[0]["curve"]["steps"][-1] for cell in cells if cell.task == task]
        # One long run would squeeze the rest against the axis.
        if max(ends) > 4 * min(ends):
            ax.set_xscale("log")
        else:
            ax.set_xlim(left=0)
            ax.xaxis.set_major_formatter(lambda step, _: f"{step / 1000:g}k" if step else "0")
        _finish_panel(ax, suite.tasks[task], "environment steps", "greedy return")
        _keep_lines_in_view(ax)
    _add_legend(figure, handles, 4 if len(tasks) > 1 else 2)
    return figure


def _keep_lines_in_view(ax: Axes) -> None:
    """Fit the view to the lines alone: one seed's disaster can stretch an interval tenfold."""
    values = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.get_lines()])
    margin = 0.08 * (np.ptp(values) or 1)
    ax.set_ylim(values.min() - margin, values.max() + margin)


def _looks(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Names that start with the same word share a colour, and differ in shape and line."""
    families: dict[str, list[str]] = {name: [] for name in FIXED_FAMILIES}
    for name in names:
        families.setdefault(name.split()[0], []).append(name)
    return {
        name: {
            "color": COLOURS[family % len(COLOURS)],
            "marker": style.marker(member),
            "ls": LINE_STYLES[0] if member == 0 else LINE_STYLES[1 + (member - 1) % 3],
            "mfc": None if member == 0 else "white",
        }
        for family, members in enumerate(families.values())
        for member, name in enumerate(members)
    }


def size_figure(suite: SuiteOutcome, cells: Sequence[CellOutcome]) -> Figure:
    """Final return against parameters, one line a series and one panel a task."""
    tasks = [name for name in suite.tasks if any(cell.task == name for cell in cells)]
    figure, axes = _panels(len(tasks), height=4.6)
    series_of = {label: entry["series"] or label for label, entry in suite.entries.items()}
    handles = {}
    for series, look in _looks(list(dict.fromkeys(series_of.values()))).items():
        own = sorted((cell for cell in cells if series_of[cell.label] == series), key=_parameters)
        for ax, task in zip(axes, tasks, strict=True):
            if points := [cell for cell in own if cell.task == task]:
                sizes = list(map(_parameters, points))
                value, low, high = _band([iqm(cell.returns) for cell in points])
                ax.vlines(sizes, low, high, color=look["color"], alpha=0.35, lw=1)
                (handles[f"{series} ({_seed_counts(own)})"],) = ax.plot(sizes, value, lw=1.2, ms=6, **look)
    for ax, task in zip(axes, tasks, strict=True):
        ax.set_xscale("log")
        _finish_panel(ax, suite.tasks[task], "parameters", "final greedy return")
        _keep_lines_in_view(ax)
    _add_legend(figure, handles, 4 if len(tasks) > 1 else 2)
    return figure


def _parameters(cell: CellOutcome) -> float:
    return cell.median("size", "parameters") or 0


def _marginal_mixture(projection: dict[str, Any], plane: dict[str, Any]) -> PlainMixture:
    rows = np.array(projection["rows"], dtype=float)
    variances, directions = np.linalg.eigh(rows[:, [2, 3, 3, 4]].reshape(-1, 2, 2))
    # Rounding can leave a needle-thin Gaussian with no width at all.
    variances = np.maximum(variances, 1e-9 * variances[:, 1:])
    whiteners = directions.transpose(0, 2, 1) / np.sqrt(variances)[:, :, None]
    domain = np.transpose(plane["domain"]) if plane["domain"] else None
    return PlainMixture(rows[:, :2], whiteners, rows[:, 5:], domain=domain).with_names(plane["names"], projection["actions"])


def gaussians_figure(suite: SuiteOutcome, cells: Sequence[CellOutcome]) -> Figure:
    """The Gaussians of each entry's first seed. Panels of one task show the same part of its plane."""
    figure, axes = _panels(len(cells), height=4.4)
    for ax, cell in zip(axes, cells, strict=True):
        run = cell.runs[0]
        mixture = _marginal_mixture(run["gaussians"], suite.tasks[cell.task]["plane"])
        plot_gaussians(mixture, ax=ax)
        # The Gaussians' numbers refer to a table that this report does not have.
        for part in [*ax.texts, *(line for line in ax.lines if line.get_gid() == LEADER_LINE)]:
            part.remove()
        title = (
            f"{cell.label} on {cell.task}\n{mixture.n_components} Gaussians, return {run['return']:.0f}, seed {run['seed']}"
        )
        ax.set_title(title, **style.LITERAL)
    for task in {cell.task for cell in cells}:
        alike = [ax for ax, cell in zip(axes, cells, strict=True) if cell.task == task]
        limits = np.array([[ax.get_xlim(), ax.get_ylim()] for ax in alike])
        x_limits, y_limits = zip(limits.min(axis=(0, 2)), limits.max(axis=(0, 2)), strict=True)
        for ax in alike:
            ax.set(xlim=x_limits, ylim=y_limits)
    return figure


def _has_projection(suite: SuiteOutcome, cell: CellOutcome) -> bool:
    plane = suite.tasks[cell.task]["plane"]
    is_wanted = suite.entries[cell.label]["gaussians"] and plane is not None
    return is_wanted and cell.runs[0].get("gaussians", {}).get("columns") == plane["columns"]


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120, metadata={"Software": None})
    return picture.getvalue()


def draw_figures(suite: SuiteOutcome) -> Iterator[tuple[str, str, bytes]]:
    """Yield the kind, caption and PNG of each figure that the results allow."""
    finished = suite.finished()
    spread = "IQM over n seeds, with 95% bootstrap intervals. The dashed line is the solved threshold."
    has_series = any(entry["series"] for entry in suite.entries.values())
    if has_series and finished:
        yield "size", f"Final return against median size: {spread}", _png(size_figure(suite, finished))
    labels = list(dict.fromkeys(cell.label for cell in finished if cell.has_curves))
    if labels and all(cell.has_curves for cell in finished if has_series):
        cells = [cell for cell in finished if cell.has_curves and cell.label in labels[:MAX_CURVES]]
        left_out = f" Not drawn: {escape(', '.join(labels[MAX_CURVES:]))}." if labels[MAX_CURVES:] else ""
        yield "curves", f"Return during training: {spread}{left_out}", _png(curves_figure(suite, cells))
    if cells := [cell for cell in finished if _has_projection(suite, cell)]:
        caption = "Each Gaussian's marginal, one spread from its centre, in the colour of the action that it favours."
        yield (
            "gaussians",
            f"{caption} The six whose weights differ most between actions are bold.",
            _png(gaussians_figure(suite, cells)),
        )
