"""Decide which runs of a suite are wanted, and which of those have no result yet."""

import fnmatch
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rl_zoo3 import ALGOS

from sb3_sgmm.benchmark import _provenance as provenance
from sb3_sgmm.benchmark._experiment import Experiment, find_environment, resolve
from sb3_sgmm.benchmark._floors import Floors
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.benchmark._run import Run
from sb3_sgmm.benchmark._suite import Entry, Suite, Task, check_names
from sb3_sgmm.sgmmq import SGMMQ


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or any(name == pattern or fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


@dataclass(frozen=True)
class Selection:
    """The command line's filters. An empty one lets everything through."""

    labels: Sequence[str] = ()
    tasks: Sequence[str] = ()
    seeds: Sequence[int] = ()
    floors_only: bool = False

    def check(self, suites: Sequence[Suite]) -> None:
        """Refuse a filter that matches nothing, since that is probably a typing mistake."""
        labels = [entry.label for suite in suites for entry in suite.entries]
        tasks = [task.name for suite in suites for task in suite.tasks]
        for patterns, names, what in ((self.labels, labels, "label"), (self.tasks, tasks, "task")):
            check_names([each for each in patterns if not any(_matches(name, [each]) for name in names)], names, what)
        seeds = {
            seed
            for suite in suites
            for entry in suite.entries
            for task in suite.tasks
            for seed in suite.options_for(entry, task)["seeds"]
        }
        for seed in self.seeds:
            if seed not in seeds:
                raise ValueError(f"No entry has seed {seed}. The seeds are: {' '.join(map(str, sorted(seeds)))}.")

    def chosen_seeds(self, entry: Entry, task: Task, seeds: list[int]) -> list[int]:
        if self.floors_only or not (_matches(entry.label, self.labels) and _matches(task.name, self.tasks)):
            return []
        return [seed for seed in seeds if not self.seeds or seed in self.seeds]


@dataclass(frozen=True)
class Cell:
    """An entry on a task. It has no experiment if it is filtered out and cannot be resolved on this machine."""

    entry: Entry
    task: Task
    seeds: list[int]
    chosen_seeds: list[int]
    experiment: Experiment | None

    @property
    def name(self) -> str:
        return f"{self.entry.label} on {self.task.name}"

    @property
    def plane(self) -> list[int] | None:
        return self.task.plane["columns"] if self.entry.gaussians and self.task.plane else None

    def runs(self) -> list[Run]:
        # The figure always shows the first seed's Gaussians, so that nobody can pick the best-looking ones.
        return [
            Run(f"{self.name}, seed {seed}", self.experiment, seed, self.plane if seed == self.seeds[0] else None)
            for seed in self.chosen_seeds
            if self.experiment
        ]


def _experiment(suite: Suite, entry: Entry, task: Task) -> Experiment:
    experiment = resolve(entry, task, suite.options_for(entry, task))
    if entry.gaussians and not issubclass(ALGOS[entry.algo], SGMMQ):
        raise ValueError(f"'gaussians: true' needs a mixture, and {entry.algo} is not one.")
    if entry.gaussians and not any(each.plane for each in suite.tasks):
        raise ValueError("'gaussians: true' needs a task with a plane, such as 'plane: {columns: [0, 1]}'.")
    # Cache the settings before the experiment is sent, so that a worker can check that it has the same defaults.
    _ = experiment.key
    return experiment


def plan_cells(suite: Suite, selection: Selection) -> list[Cell]:
    """Resolve every entry on every task that it runs on."""
    cells = []
    for entry in suite.entries:
        for task in suite.tasks:
            if not entry.runs_on(task):
                continue
            seeds = suite.options_for(entry, task)["seeds"]
            chosen = selection.chosen_seeds(entry, task, seeds)
            try:
                experiment = _experiment(suite, entry, task)
            except (ValueError, ImportError) as error:
                if chosen:
                    raise ValueError(f"Suite '{suite.name}', {entry.label} on {task.name}: {error}") from error
                experiment = None
            cells.append(Cell(entry, task, seeds, chosen, experiment))
    return cells


def _describe_task(suite: Suite, task: Task) -> dict[str, Any]:
    official = None
    if task.score == "return":
        with suppress(ValueError, ImportError):
            official = find_environment(task.env, task.gym_packages).reward_threshold
    return {
        "name": task.name,
        "solved": official if task.solved is None else task.solved,
        "own_threshold": task.solved not in (None, official),
        "score": task.score,
        "plane": task.plane,
        "floors": Floors.of(suite, task).key,
        **{name: value for name in ("reference", "published", "group") if (value := getattr(task, name))},
    }


def describe_suite(suite: Suite, cells: Sequence[Cell]) -> dict[str, Any]:
    """All that a report needs to know of a suite, whatever part of it has run."""
    return {
        "title": suite.title,
        **({"sources": suite.sources} if suite.sources else {}),
        "tasks": [_describe_task(suite, task) for task in suite.tasks],
        "entries": [
            {
                "label": entry.label,
                "series": entry.series,
                "speedup_target": entry.speedup_target,
                "gaussians": entry.gaussians,
            }
            for entry in suite.entries
        ],
        "cells": [
            {
                "label": cell.entry.label,
                "task": cell.task.name,
                "key": cell.experiment and cell.experiment.key,
                "seeds": cell.seeds,
            }
            for cell in cells
        ],
    }


def keep_earlier_rows(description: dict[str, Any], cells: Sequence[Cell], name: str, store: ResultStore) -> None:
    """Where a cell was filtered out and has no result under today's key, let it show the runs that it showed before."""
    before = {(row["label"], row["task"]): row for row in (store.read_suite(name) or {"cells": []})["cells"]}
    for row, cell in zip(description["cells"], cells, strict=True):
        earlier = before.get((row["label"], row["task"]))
        if earlier and not cell.chosen_seeds and not store.read(row["key"]) and store.read(earlier["key"]):
            # A cell that cannot be resolved here has no key to compare.
            row.update(earlier, **({"earlier": True} if row["key"] else {}))


def floors_to_measure(
    suites: Sequence[Suite], cells: Sequence[Cell], selection: Selection, store: ResultStore, rerun: str | None
) -> list[Floors]:
    """The floors of the chosen tasks that are missing, or that ``rerun`` repeats. Identical ones appear once."""
    wanted = {}
    for suite in suites:
        for task in suite.tasks:
            has_runs = any(cell.task is task and cell.chosen_seeds for cell in cells)
            if not (has_runs or (selection.floors_only and _matches(task.name, selection.tasks))):
                continue
            floors = Floors.of(suite, task)
            stored = store.read_floors(floors.key)
            is_current = stored is not None and provenance.has_todays_versions(stored["versions"], task.gym_packages)
            if stored is None or rerun == "all" or (rerun and not is_current):
                wanted[floors.key] = floors
    return list(wanted.values())


def _status(run: Run, result: dict[str, Any] | None) -> str:
    if result is None or (run.plane and result.get("gaussians", {}).get("columns") != run.plane):
        return "missing"
    same_code = result["code"] == provenance.code_fingerprint(ALGOS[run.experiment.algo])
    same_versions = provenance.has_todays_versions(result["versions"], run.experiment.gym_packages)
    return "done" if same_code and same_versions else "outdated"


def runs_by_status(cells: Sequence[Cell], store: ResultStore) -> dict[str, list[Run]]:
    """
    Sort the chosen runs into "missing", "done" and "outdated" (done with other code or package versions).

    Identical runs appear once. Every first seed comes before any second, so an unfinished suite is even.
    """
    ranked = sorted(((rank, run) for cell in cells for rank, run in enumerate(cell.runs())), key=lambda pair: pair[0])
    unique: dict[tuple[str, int], Run] = {}
    for _, run in ranked:
        if run.plane or (run.experiment.key, run.seed) not in unique:
            unique[run.experiment.key, run.seed] = run
    stored = {key: store.read(key) for key in {key for key, _ in unique}}
    groups: dict[str, list[Run]] = {"missing": [], "done": [], "outdated": []}
    for (key, seed), run in unique.items():
        groups[_status(run, stored[key].get(seed))].append(run)
    return groups
