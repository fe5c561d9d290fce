"""A suite's results as Markdown."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np

from sb3_sgmm.benchmark._outcomes import CellOutcome, SuiteOutcome
from sb3_sgmm.common._wording import markdown_table
from sb3_sgmm.evaluation._statistics import Estimate, Median, interquartile_mean, iqm, probability_of_improvement

NOT_RUN = "not run"
RETURN_KEY = "A return is the final policy's, as the interquartile mean over seeds."
FLOOR_LABELS = {"random": "*Random play*", "constant": "*Best constant action*"}
CLOCK_NAMES = {"wall": "wall-clock", "cpu": "CPU"}
# A run whose CPU time is less than this share of its wall time was waiting for a core.
BUSY_SHARE = 0.9
COSTS_KEY = (
    "The last three columns are costs, as multiples of the reference controller's on the same episodes: 1 is as good as it."
    " IQM is the interquartile mean over seeds."
)
GAINS_KEY = (
    "Returns are means over seeds, on the same episodes."
    " The last two columns give the gain over random play, as a share of the reference's gain."
)
PUBLISHED_KEY = "A score is the mean over seeds. Those marked as published were not measured here:"


def escape(text: str) -> str:
    """Make a user's text show as written."""
    return re.sub(r"([\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))


def score_text(value: float) -> str:
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def seeds_text(cell: CellOutcome) -> str:
    return f"{len(cell.runs)} of {len(cell.seeds)}" if cell.missing_seeds else str(len(cell.runs))


def table_notes(suite: SuiteOutcome, tasks: Sequence[str] | None = None) -> str:
    """What a reader must also know of a table of these tasks, or of all."""
    notes = ""
    if by_success := [name for name in tasks or suite.tasks if suite.tasks[name].get("score") == "success"]:
        notes += f" Scored by the share of episodes that succeed: {escape(', '.join(by_success))}."
    if earlier := dict.fromkeys(cell.label for cell in suite.finished() if cell.is_earlier):
        notes += (
            f" Run, on some tasks or all, with settings or defaults that have since changed: {escape('; '.join(earlier))}."
        )
    return notes


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _count(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}"


def _estimate(estimate: Estimate) -> str:
    interval = f" [{score_text(estimate.interval[0])}, {score_text(estimate.interval[1])}]" if estimate.interval else ""
    return score_text(estimate.value) + interval


def _median(median: Median | None, show: Callable[[float], str]) -> str:
    return "" if median is None else ("> " if median.is_lower_bound else "") + show(median.value)


def _solved(cell: CellOutcome) -> str:
    return "" if cell.n_solved is None else f"{cell.n_solved}/{len(cell.runs)}"


def _return(cell: CellOutcome | None) -> str:
    if cell is None or not cell.runs:
        return NOT_RUN if cell else ""
    return score_text(float(interquartile_mean(cell.returns)))


def _floor_rows(suite: SuiteOutcome, tasks: Sequence[str]) -> list[list[str]]:
    """Each floor's label and its score on each of the tasks, or no rows if none of them has floors."""
    if not suite.floors.keys() & tasks:
        return []
    return [
        [label, *(score_text(suite.floors[task][kind]) if task in suite.floors else NOT_RUN for task in tasks)]
        for kind, label in FLOOR_LABELS.items()
    ]


def _summary_row(cell: CellOutcome) -> list[str]:
    solved = "" if cell.n_solved is None or not cell.runs else str(cell.n_solved)
    sizes = [_count(cell.median("size", name)) for name in ("parameters", "components")]
    return [escape(cell.task), escape(cell.label), _return(cell), seeds_text(cell), solved, *sizes]


def summary_table(suite: SuiteOutcome) -> str:
    """One row for each task and entry."""
    rows = []
    for task in suite.tasks:
        rows += [_summary_row(suite.cells[label, task]) for label in suite.entries if (label, task) in suite.cells]
        rows += [[escape(task), *floor, "", "", "", ""] for floor in _floor_rows(suite, [task])]
    header = ["Task", "Entry", "Return", "Seeds", "Solved", "Parameters", "Gaussians"]
    return markdown_table(header, rows) + f"\n\n{RETURN_KEY} Sizes are medians.{table_notes(suite)}"


def returns_table(suite: SuiteOutcome) -> str:
    """The returns alone, with entries down and tasks across, or the other way if there are more tasks."""
    grid = [["", *map(escape, suite.tasks)]]
    grid += [[escape(label), *(_return(suite.cells.get((label, task))) for task in suite.tasks)] for label in suite.entries]
    grid += _floor_rows(suite, list(suite.tasks))
    header, *rows = zip(*grid, strict=True) if len(suite.tasks) > len(grid) - 1 else grid
    partial = " Some seeds have not run." if any(cell.missing_seeds for cell in suite.finished()) else ""
    return markdown_table(header, rows) + f"\n\n{RETURN_KEY}{partial}{table_notes(suite)}"


def _overview_row(suite: SuiteOutcome, task: str) -> list[str]:
    first, costs = suite.cells.get((suite.reference, task)), ["", "", "", "", ""]
    if first and first.runs:
        sizes = map(_count, (first.median_steps, first.median("cpu", "train"), first.median("size", "parameters")))
        costs = [*sizes, _solved(first), score_text(min(first.returns))]
    returns = [_return(suite.cells.get((label, task))) for label in suite.entries]
    floors = [score_text(suite.floors[task][kind]) if task in suite.floors else "" for kind in FLOOR_LABELS]
    return [escape(task), *costs, *returns, *floors]


def overview_table(suite: SuiteOutcome) -> str:
    """One row a task: what the first entry cost and how its seeds did, then every entry's return."""
    header = ["Task", "Steps", "Seconds", "Parameters", "Solved", "Worst seed", *map(escape, suite.entries)]
    table = markdown_table([*header, *FLOOR_LABELS.values()], [_overview_row(suite, task) for task in suite.tasks])
    key = f"Up to the worst seed, the columns are those of {escape(suite.reference)}. Seconds are CPU seconds of training."
    return f"{table}\n\n{RETURN_KEY} {key}{table_notes(suite)}"


def _compact_cell(cell: CellOutcome | None) -> str:
    if cell is None or not cell.runs:
        return _return(cell)
    seeds = _solved(cell) or f"n={len(cell.runs)}"
    components = cell.median("size", "components")
    size = _count(cell.median("size", "parameters")) + ("" if components is None else f", K={components:g}")
    return f"{_return(cell)} ({seeds}; {size})" + (" †" if cell.missing_seeds else "")


def compact_table(suite: SuiteOutcome) -> str:
    """One row a label and one column a task, with all of a summary's row in each cell."""
    rows = [
        [escape(label), *(_compact_cell(suite.cells.get((label, task))) for task in suite.tasks)] for label in suite.entries
    ]
    rows += _floor_rows(suite, list(suite.tasks))
    key = "IQM of the final return (seeds solved / seeds run; median parameters, K live Gaussians)."
    if any(cell.missing_seeds for cell in suite.finished()):
        key += " † Some seeds have not run."
    return markdown_table(["", *map(escape, suite.tasks)], rows) + f"\n\n{key}{table_notes(suite)}"


def _full_row(cell: CellOutcome, reference: CellOutcome | None) -> list[str]:
    to_threshold = cell.to_threshold("steps")
    is_compared = reference is not None and reference is not cell and reference.runs
    return [
        escape(cell.label),
        seeds_text(cell),
        _count(cell.median_steps),
        _estimate(iqm(cell.returns)),
        _solved(cell),
        _estimate(probability_of_improvement(reference.returns, cell.returns)) if reference and is_compared else "",
        f"{cell.n_reached}/{len(cell.runs)}" if to_threshold else "",
        _median(to_threshold, _count),
        _median(cell.to_threshold("wall"), _short),
        *(_short(cell.median(clock, "train") or 0) for clock in ("wall", "cpu")),
        *(_count(cell.median("size", name)) for name in ("parameters", "actor", "components")),
    ]


def task_table(suite: SuiteOutcome, task: str) -> str:
    """Everything measured on one task."""
    header = [
        *("", "Seeds", "Steps", "Final return, IQM [95%]", "Solved", f"P({escape(suite.reference)} is better)"),
        *("Reached", "Steps to reach", "Seconds to reach", "Training seconds", "CPU seconds"),
        *("Parameters", "Actor alone", "Gaussians"),
    ]
    rows = [_full_row(cell, suite.cells.get((suite.reference, task))) for cell in suite.finished(task)]
    rows += [[label, "", "", score, *[""] * (len(header) - 4)] for label, score in _floor_rows(suite, [task])]
    return markdown_table(header, rows)


def _speedup_cell(cell: CellOutcome | None, reference: CellOutcome | None, target: float | None, clock: str) -> str:
    if cell is None or not cell.runs:
        return NOT_RUN if cell else ""
    theirs, ours = cell.to_threshold(clock), reference.to_threshold(clock) if reference else None
    if theirs is None:
        return ""
    seconds = f"{_median(theirs, _short)} s"
    if cell is reference or not ours or ours.value == 0 or (ours.is_lower_bound and theirs.is_lower_bound):
        return seconds
    ratio = theirs.value / ours.value
    bound = "> " if theirs.is_lower_bound else "\\< " if ours.is_lower_bound else ""
    verdict = ""
    if target is not None:
        is_open = ours.is_lower_bound if ratio >= target else theirs.is_lower_bound
        verdict = ", undecided" if is_open else ", met" if ratio >= target else ", missed"
    return f"{seconds} ({bound}{_short(ratio)}x{verdict})"


def speedup_table(suite: SuiteOutcome, clock: str = "wall") -> str:
    """Median training time to the threshold, and how many times the reference's it is."""
    rows = []
    for label, entry in suite.entries.items():
        target = entry["speedup_target"]
        pairs = [(suite.cells.get((label, task)), suite.cells.get((suite.reference, task))) for task in suite.tasks]
        rows.append(
            [escape(label), "" if target is None else f"{target:g}x", *(_speedup_cell(*pair, target, clock) for pair in pairs)]
        )
    key = (
        f"Median {CLOCK_NAMES[clock]} seconds of training until the first evaluation at the threshold,"
        f" and as a multiple of {escape(suite.reference)}'s."
        " Evaluation and compilation are not counted. > marks a lower bound, where seeds ended without getting there."
    )
    processors = {run["hardware"]["cpu"] for cell in suite.finished() for run in cell.runs}
    if len(processors) > 1:
        key += " The runs come from different processors, so the multiples are rough."
    return markdown_table(["", "Target", *map(escape, suite.tasks)], rows) + f"\n\n{key}"


def missing_runs(suite: SuiteOutcome) -> str:
    """What has not run, or nothing if all has."""
    incomplete = [cell for cell in suite.cells.values() if cell.missing_seeds]
    if not incomplete:
        return ""
    missing = sum(len(cell.missing_seeds) for cell in incomplete)
    total = sum(len(cell.seeds) for cell in suite.cells.values())
    lines = []
    for task in suite.tasks:
        parts = [
            escape(cell.label) + (f" (seeds {', '.join(map(str, cell.missing_seeds))})" if cell.runs else "")
            for cell in incomplete
            if cell.task == task
        ]
        if parts:
            lines.append(f"- {escape(task)}: {'; '.join(parts)}")
    return "\n".join([f"{missing} of {total} runs have no result.", "", *lines])


def _made_with(suite: SuiteOutcome) -> str:
    setups: Counter[str] = Counter()
    for cell in suite.finished():
        for run in cell.runs:
            machine = "{cpu}, {cores} cores, {system}".format(**run["hardware"])
            setups[f"{machine}; " + ", ".join(f"{name} {version}" for name, version in run["versions"].items())] += 1
    lines = [f"- {count} of the runs, one thread each: {escape(setup)}" for setup, count in setups.items()]
    for label in suite.entries:
        runs = [run for cell in suite.finished() if cell.label == label for run in cell.runs]
        if slowed := sum(run["cpu"]["train"] < BUSY_SHARE * run["wall"]["train"] for run in runs):
            lines.append(f"- {slowed} of the {len(runs)} runs of {escape(label)} shared a core, which inflates wall time.")
        revisions = {run["code"] for run in runs}
        if len(revisions) > 1:
            lines.append(f"- The runs of {escape(label)} come from {len(revisions)} revisions of its code.")
    return "\n".join(lines)


def full_report(suite: SuiteOutcome, images: Sequence[str] = (), clock: str = "wall") -> str:
    """The whole page. ``images`` are Markdown lines that show the figures."""
    blocks = [f"# {escape(suite.title)}", returns_table(suite), *yardstick_tables(suite), *images]
    if any(cell.to_threshold("wall") for cell in suite.finished()):
        blocks += ["## Time to the threshold", speedup_table(suite, clock)]
    for name, task in suite.tasks.items():
        if suite.finished(name):
            threshold = "" if task["solved"] is None else f", solved at {task['solved']:g}"
            threshold += " (the suite's own threshold)" if task.get("own_threshold") else ""
            blocks += [f"## {escape(name)}{threshold}", task_table(suite, name)]
    if suite.finished():
        key = "Solved counts final policies at the threshold; Reached counts seeds that were there in any evaluation."
        blocks += [f"{key} Steps, seconds and sizes are medians over seeds.", "## Made with", _made_with(suite)]
    if missing := missing_runs(suite):
        blocks += ["## Missing", missing]
    return "\n\n".join(blocks) + "\n"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def _tasks_with(suite: SuiteOutcome, yardstick: str) -> list[str]:
    """The tasks that have the yardstick "cost", "gain" or "published"."""
    if yardstick == "published":
        return [name for name, task in suite.tasks.items() if task.get("published")]
    return [name for name, task in suite.tasks.items() if task.get("reference") == {"cost": True, "gain": "gain"}[yardstick]]


def _references(suite: SuiteOutcome, task: str) -> dict[int, dict[str, float]]:
    """By seed, the returns of the reference and of random play on that seed's final episodes."""
    return {each["seed"]: each for each in suite.floors.get(task, {}).get("reference", [])}


def _row_start(suite: SuiteOutcome, cell: CellOutcome) -> list[str]:
    label = escape(cell.label) if len(suite.entries) > 1 else ""
    return [escape(cell.task), label, f"{cell.median_steps:,.0f}" if cell.runs else "", seeds_text(cell)]


def _costs_row(suite: SuiteOutcome, cell: CellOutcome) -> list[str]:
    by_seed = _references(suite, cell.task)
    reference_cost = random = iqm = worst = NOT_RUN
    if by_seed:
        reference_cost = _number(-fmean(each["return"] for each in by_seed.values()))
        random = _number(float(interquartile_mean([each["random"] / each["return"] for each in by_seed.values()])))
    # A row from an earlier run of the suite may have seeds that the reference has not played.
    if cell.runs and all(run["seed"] in by_seed for run in cell.runs):
        multiples = [run["return"] / by_seed[run["seed"]]["return"] for run in cell.runs]
        iqm = _number(float(interquartile_mean(multiples)))
        worst = _number(max(multiples))
    return [*_row_start(suite, cell), reference_cost, iqm, worst, random]


def costs_table(suite: SuiteOutcome) -> str:
    """Each entry's cost as a multiple of the reference's, seed by seed."""
    tasks = _tasks_with(suite, "cost")
    rows = [_costs_row(suite, cell) for task in tasks for cell in suite.cells.values() if cell.task == task]
    if not rows:
        return "No task of this suite has a reference."
    header = ["Task", "Entry", "Steps", "Seeds", "Reference's cost", "IQM", "Worst seed", "*Random play*"]
    return f"{markdown_table(header, rows)}\n\n{COSTS_KEY}{table_notes(suite, tasks)}"


def _gains_row(suite: SuiteOutcome, cell: CellOutcome) -> list[str]:
    by_seed = _references(suite, cell.task)
    if not cell.runs or any(run["seed"] not in by_seed for run in cell.runs):
        return [*_row_start(suite, cell), *[NOT_RUN] * 5]
    random, reference = (np.array([by_seed[run["seed"]][name] for run in cell.runs]) for name in ("random", "return"))
    shares = (cell.returns - random) / (reference - random)
    means = [_number(fmean(returns)) for returns in (random, reference, cell.returns)]
    return [*_row_start(suite, cell), *means, f"{shares.mean():.1%}", f"{shares.min():.1%}"]


def gains_table(suite: SuiteOutcome) -> str:
    """Each entry's gain over random play as a share of the reference's, seed by seed."""
    tasks = _tasks_with(suite, "gain")
    rows = [_gains_row(suite, cell) for task in tasks for cell in suite.cells.values() if cell.task == task]
    if not rows:
        return "No task of this suite has 'reference: gain'."
    header = ["Task", "Entry", "Steps", "Seeds", "*Random play*", "Reference", "Return", "Share of the gain", "Worst seed"]
    return f"{markdown_table(header, rows)}\n\n{GAINS_KEY}{table_notes(suite, tasks)}"


def _measured_mean(suite: SuiteOutcome, label: str, tasks: Sequence[str]) -> str:
    """The mean over these tasks, or nothing if one is missing: a partial mean could not be compared with the others."""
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
    blocks = [markdown_table(header, rows), PUBLISHED_KEY, sources, (partial + table_notes(suite)).strip()]
    return "\n\n".join(filter(None, blocks))


def yardstick_tables(suite: SuiteOutcome) -> list[str]:
    """The tables that the suite has yardsticks for."""
    tables = {"cost": costs_table, "gain": gains_table, "published": published_table}
    return [table(suite) for key, table in tables.items() if _tasks_with(suite, key)]
