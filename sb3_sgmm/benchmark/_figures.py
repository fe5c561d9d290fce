"""The paper's three figures, for whichever suites have what they need."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.benchmark._outcomes import CellOutcome, SuiteOutcome
from sb3_sgmm.benchmark._tables import escape
from sb3_sgmm.evaluation._statistics import Estimate, iqm
from sb3_sgmm.explain import _drawing as style
from sb3_sgmm.explain._state_plots import LEADER_LINE, plot_gaussians

# The shared palette's yellow is too faint for a line.
COLOURS = (*(style.colour(index) for index in range(6)), "#000000", "#8C8C8C")
LINE_STYLES = ("-", "--", ":", "-.")
#: These take the first colours in every figure.
FIXED_FAMILIES = ("SGMMQ", "DQN", "PPO")
MAX_CURVES = 12
#: With more lines than this, the rivals get panels of their own.
MAX_LINES_TOGETHER = 3
MAX_COLUMNS = 4


def _panels(count: int, width: float = 5.5, height: float = 4.0, **sharing: Any) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(width * columns, 7), height * rows + 0.8), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def _rival_groups(names: Sequence[str], group_of: Callable[[str], str]) -> list[list[str]]:
    """The names to draw together. The first name is in every group, to compare by."""
    if len(names) <= MAX_LINES_TOGETHER:
        return [list(names)]
    groups: dict[str, list[str]] = {}
    for name in names[1:]:
        groups.setdefault(group_of(name), [names[0]]).append(name)
    return list(groups.values())


def _task_panels(tasks: Sequence[str], n_groups: int, share_y: bool = True) -> tuple[Figure, dict[str, list[Axes]]]:
    """For each task, a panel for each group."""
    if n_groups == 1:
        figure, axes = _panels(len(tasks))
        return figure, {task: [ax] for task, ax in zip(tasks, axes, strict=True)}
    columns = min(n_groups, MAX_COLUMNS)
    rows = math.ceil(n_groups / columns)
    figure = Figure(figsize=(max(3.6 * columns, 9), 2.9 * rows * len(tasks) + 0.8), layout="constrained")
    panels: dict[str, list[Axes]] = {task: [] for task in tasks}
    for row, axes in enumerate(panels.values()):
        for index in range(n_groups):
            place, first = row * rows * columns + index + 1, axes[0] if axes else None
            axes.append(figure.add_subplot(rows * len(tasks), columns, place, sharex=first, sharey=first if share_y else None))
    return figure, panels


def _finish_panels(axes: list[Axes], task: dict[str, Any], x_label: str, y_label: str) -> None:
    """Label one task's panels. A panel that would only repeat the common line is hidden."""
    fewest = int(all(ax.lines for ax in axes))
    shown = [ax for ax in axes if len(ax.lines) > fewest] or axes[:1]
    for ax in axes:
        ax.set_visible(ax in shown)
    for ax in shown:
        if task["solved"] is not None:
            ax.axhline(task["solved"], color="0.4", ls="--", lw=1, zorder=0)
        ax.set_title(task["name"], **style.LITERAL)
        ax.set(xlabel=x_label, ylabel=y_label if ax is shown[0] else None)
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in shown:
        _keep_lines_in_view(ax.get_shared_y_axes().get_siblings(ax))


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
    """Greedy return against steps, for each task."""
    tasks = [name for name in suite.tasks if any(cell.task == name for cell in cells)]
    labels = [name for name in suite.entries if any(cell.label == name for cell in cells)]
    groups, looks = _rival_groups(labels, str), _looks(list(suite.entries))
    figure, panels = _task_panels(tasks, len(groups))
    handles = {}
    for index, label in enumerate(labels):
        look, own = {**looks[label], "ms": 4}, [cell for cell in cells if cell.label == label]
        for cell in own:
            steps, (value, low, high) = _iqm_curve(cell)
            # Staggered markers show a line that another covers.
            every = max(1, len(steps) // 8)
            for ax in (ax for ax, group in zip(panels[cell.task], groups, strict=True) if label in group):
                ax.fill_between(steps, low, high, color=look["color"], alpha=0.12, lw=0)
                (line,) = ax.plot(steps, value, markevery=(index % every, every), zorder=3 if index == 0 else 2, **look)
                handles[f"{label} ({_seed_counts(own)})"] = line
    for task, axes in panels.items():
        ends = [cell.runs[0]["curve"]["steps"][-1] for cell in cells if cell.task == task]
        # One long run would squeeze the rest against the axis.
        if max(ends) > 4 * min(ends):
            axes[0].set_xscale("log")
        else:
            axes[0].set_xlim(left=0)
            axes[0].xaxis.set_major_formatter(lambda step, _: f"{step / 1000:g}k" if step else "0")
        _finish_panels(axes, suite.tasks[task], "environment steps", "greedy return")
    _add_legend(figure, handles, 4 if len(tasks) > 1 else 2)
    return figure


def _keep_lines_in_view(axes: Sequence[Axes]) -> None:
    """Fit the view to the lines alone: one seed's disaster can stretch an interval tenfold."""
    values = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for ax in axes for line in ax.get_lines()])
    margin = 0.08 * (np.ptp(values) or 1)
    axes[0].set_ylim(values.min() - margin, values.max() + margin)


def _family(name: str) -> str:
    return name.split()[0]


def _looks(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Names that start with the same word share a colour, and differ in shape and line."""
    families: dict[str, list[str]] = {name: [] for name in FIXED_FAMILIES}
    for name in names:
        families.setdefault(_family(name), []).append(name)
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
    """Final return against parameters, for each task, with one line a series."""
    tasks = [name for name in suite.tasks if any(cell.task == name for cell in cells)]
    series_of = {label: entry["series"] or label for label, entry in suite.entries.items()}
    names = list(dict.fromkeys(series_of.values()))
    groups, looks = _rival_groups(names, _family), _looks(names)
    # On one scale, a family that fails would press the others into a single line.
    figure, panels = _task_panels(tasks, len(groups), share_y=False)
    handles = {}
    for series, look in looks.items():
        own = sorted((cell for cell in cells if series_of[cell.label] == series), key=_parameters)
        for task, axes in panels.items():
            if points := [cell for cell in own if cell.task == task]:
                sizes = list(map(_parameters, points))
                value, low, high = _band([iqm(cell.returns) for cell in points])
                for ax in (ax for ax, group in zip(axes, groups, strict=True) if series in group):
                    ax.vlines(sizes, low, high, color=look["color"], alpha=0.35, lw=1)
                    (handles[f"{series} ({_seed_counts(own)})"],) = ax.plot(sizes, value, lw=1.2, ms=6, **look)
    for task, axes in panels.items():
        axes[0].set_xscale("log")
        _finish_panels(axes, suite.tasks[task], "parameters", "final greedy return")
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
        caption = f"Final return against median size: {spread} Each panel has its own scale."
        yield "size", caption, _png(size_figure(suite, finished))
    labels = list(dict.fromkeys(cell.label for cell in finished if cell.has_curves))
    if labels and all(cell.has_curves for cell in finished if has_series):
        cells = [cell for cell in finished if cell.has_curves and cell.label in labels[:MAX_CURVES]]
        left_out = f" Not drawn: {escape(', '.join(labels[MAX_CURVES:]))}." if labels[MAX_CURVES:] else ""
        yield "curves", f"Return during training: {spread}{left_out}", _png(curves_figure(suite, cells))
    if cells := [cell for cell in finished if _has_projection(suite, cell)]:
        caption = "Each Gaussian's marginal, one spread from its centre, in the colour of the action that it favours."
        yield (
            "gaussians",
            f"{caption} A hollow centre lowers that action. The six whose weights differ most between actions are bold.",
            _png(gaussians_figure(suite, cells)),
        )
