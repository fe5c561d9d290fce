"""A suite's stored results, arranged by label and task for tables and figures."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.evaluation._statistics import Median, censored_median


@dataclass(frozen=True)
class CellOutcome:
    """The finished seeds of one entry on one task."""

    label: str
    task: str
    threshold: float | None
    seeds: list[int]
    runs: list[dict[str, Any]]
    #: Whether the suite's settings, or the defaults beneath them, have changed since these runs.
    is_earlier: bool = False
    #: All that decided these runs besides their seeds.
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def missing_seeds(self) -> list[int]:
        return sorted(set(self.seeds) - {run["seed"] for run in self.runs})

    @property
    def returns(self) -> list[float]:
        return [run["return"] for run in self.runs]

    @property
    def n_solved(self) -> int | None:
        return None if self.threshold is None else sum(score >= self.threshold for score in self.returns)

    @property
    def has_curves(self) -> bool:
        return bool(self.runs) and all(run.get("curve", {}).get("steps") for run in self.runs)

    @property
    def median_steps(self) -> float:
        return float(np.median([run["steps"] for run in self.runs]))

    def median(self, group: str, name: str) -> float | None:
        """The median of a recorded number, such as ``("size", "parameters")``, if these runs have it."""
        values = [run[group][name] for run in self.runs if name in run[group]]
        return float(np.median(values)) if values else None

    def _first_success(self, run: dict[str, Any], unit: str) -> tuple[float, bool]:
        curve = run["curve"]
        for cost, score in zip(curve[unit], curve["returns"], strict=True):
            if score >= self.threshold:
                return cost, True
        return run["steps"] if unit == "steps" else run[unit]["train"], run["return"] >= self.threshold

    def to_threshold(self, unit: str) -> Median | None:
        """The median "steps", "wall" or "cpu" seconds until the first evaluation at the threshold."""
        if self.threshold is None or not self.has_curves:
            return None
        costs, reached = zip(*(self._first_success(run, unit) for run in self.runs), strict=True)
        return censored_median(costs, reached)

    @property
    def n_reached(self) -> int:
        """How many seeds were at the threshold in some evaluation."""
        return sum(self._first_success(run, "steps")[1] for run in self.runs)


class SuiteOutcome:
    """A suite as far as it has run."""

    def __init__(self, description: dict[str, Any], store: ResultStore) -> None:
        self.title: str = description["title"]
        self.tasks: dict[str, dict[str, Any]] = {task["name"]: task for task in description["tasks"]}
        self.entries: dict[str, dict[str, Any]] = {entry["label"]: entry for entry in description["entries"]}
        #: Where the tasks' published scores come from, by their names.
        self.sources: dict[str, str] = description.get("sources", {})
        self.cells: dict[tuple[str, str], CellOutcome] = {}
        for cell in description["cells"]:
            label, task, stored = cell["label"], cell["task"], store.read(cell["key"])
            runs = [stored[seed] for seed in cell["seeds"] if seed in stored]
            threshold = self.tasks[task]["solved"]
            self.cells[label, task] = CellOutcome(
                label, task, threshold, cell["seeds"], runs, cell.get("earlier", False), store.read_settings(cell["key"])
            )
        measured = {name: store.read_floors(task.get("floors")) for name, task in self.tasks.items()}
        #: By task, where they have been measured.
        self.floors: dict[str, dict[str, Any]] = {name: floors for name, floors in measured.items() if floors}

    @property
    def reference(self) -> str:
        """The label that the others are compared with: the first."""
        return next(iter(self.entries))

    def finished(self, task: str | None = None) -> list[CellOutcome]:
        """The cells with at least one result, on one task or on all."""
        return [cell for cell in self.cells.values() if cell.runs and task in (None, cell.task)]
