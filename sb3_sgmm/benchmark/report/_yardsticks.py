"""Tables that set results beside a yardstick: a task's reference controller, or published scores."""

from collections.abc import Sequence
from statistics import fmean

from sb3_sgmm.benchmark.report._outcomes import CellOutcome, SuiteOutcome
from sb3_sgmm.benchmark.report._text import NOT_RUN, escape, markdown, seeds_text, table_notes
from sb3_sgmm.evaluation._statistics import interquartile_mean

COSTS_KEY = (
    "The last three columns are costs, as multiples of the reference controller's on the same episodes: 1 is as good as it."
    " IQM is the interquartile mean over seeds."
)
PUBLISHED_KEY = "A score is the mean over seeds. Those marked as published were not measured here:"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def _tasks_with(suite: SuiteOutcome, key: str) -> list[str]:
    return [name for name, task in suite.tasks.items() if task.get(key)]


def _costs_row(suite: SuiteOutcome, cell: CellOutcome) -> list[str]:
    by_seed = {each["seed"]: each for each in suite.floors.get(cell.task, {}).get("reference", [])}
    reference_cost = random = iqm = worst = NOT_RUN
    if by_seed:
        reference_cost = _number(-fmean(each["return"] for each in by_seed.values()))
        random = _number(float(interquartile_mean([each["random"] / each["return"] for each in by_seed.values()])))
    # A row from an earlier run of the suite may have seeds that the reference has not played.
    if cell.runs and all(run["seed"] in by_seed for run in cell.runs):
        multiples = [run["return"] / by_seed[run["seed"]]["return"] for run in cell.runs]
        iqm = _number(float(interquartile_mean(multiples)))
        worst = _number(max(multiples))
    label = escape(cell.label) if len(suite.entries) > 1 else ""
    steps = f"{cell.median_steps:,.0f}" if cell.runs else ""
    return [escape(cell.task), label, steps, seeds_text(cell), reference_cost, iqm, worst, random]


def costs_table(suite: SuiteOutcome) -> str:
    """Each entry's cost as a multiple of the reference's, seed by seed."""
    tasks = _tasks_with(suite, "reference")
    rows = [_costs_row(suite, cell) for task in tasks for cell in suite.cells.values() if cell.task == task]
    if not rows:
        return "No task of this suite has a reference."
    header = ["Task", "Entry", "Steps", "Seeds", "Reference's cost", "IQM", "Worst seed", "*Random play*"]
    return f"{markdown(header, rows)}\n\n{COSTS_KEY}{table_notes(suite)}"


def _measured_mean(suite: SuiteOutcome, label: str, tasks: Sequence[str]) -> str:
    """A mean over some of the tasks could not be compared with the others, so there is none."""
    if not all((label, task) in suite.cells for task in tasks):
        return ""
    cells = [suite.cells[label, task] for task in tasks]
    if not all(cell.runs for cell in cells):
        return NOT_RUN
    mark = " †" if any(cell.missing_seeds for cell in cells) else ""
    return _number(fmean(fmean(cell.returns) for cell in cells)) + mark


def _published_mean(suite: SuiteOutcome, source: str, tasks: Sequence[str]) -> str:
    scores = [suite.tasks[task].get("published", {}).get(source) for task in tasks]
    return "" if None in scores else _number(fmean(scores))


def _published_row(suite: SuiteOutcome, name: str, tasks: Sequence[str]) -> list[str]:
    measured = [_measured_mean(suite, label, tasks) for label in suite.entries]
    published = [_published_mean(suite, source, tasks) for source in suite.sources]
    return [name, *measured, *published]


def published_table(suite: SuiteOutcome) -> str:
    """Mean scores beside the published ones: for each task, for each group of tasks, and for all."""
    if not _tasks_with(suite, "published"):
        return "No task of this suite has published scores."
    groups: dict[str | None, list[str]] = {}
    for name, task in suite.tasks.items():
        groups.setdefault(task.get("group"), []).append(name)
    rows = []
    for group, tasks in groups.items():
        rows += [_published_row(suite, escape(task), [task]) for task in tasks]
        if group is not None:
            rows.append(_published_row(suite, f"**Mean of {len(tasks)}: {escape(group)}**", tasks))
    rows.append(_published_row(suite, f"**Mean of all {len(suite.tasks)}**", list(suite.tasks)))
    header = ["Task", *map(escape, suite.entries), *(f"{escape(source)}, published" for source in suite.sources)]
    sources = "\n".join(f"- {escape(source)}: {escape(citation)}" for source, citation in suite.sources.items())
    partial = " † Some seeds have not run." if any(cell.missing_seeds for cell in suite.finished()) else ""
    blocks = [markdown(header, rows), PUBLISHED_KEY, sources, (partial + table_notes(suite)).strip()]
    return "\n\n".join(filter(None, blocks))


def yardstick_tables(suite: SuiteOutcome) -> list[str]:
    """Those of the two tables that the suite has yardsticks for."""
    tables = {"reference": costs_table, "published": published_table}
    return [table(suite) for key, table in tables.items() if _tasks_with(suite, key)]
