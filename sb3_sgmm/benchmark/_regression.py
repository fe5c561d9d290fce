"""Whether a suite's runs are worse than those of the same suite in another folder, by their mean or their worst seed."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sb3_sgmm.benchmark._outcomes import CellOutcome, SuiteOutcome
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.benchmark._tables import escape, score_text
from sb3_sgmm.common._wording import markdown_table

#: A fall counts only beyond this share of the stored return, or of its gain over random play if that is smaller.
TOLERANCE = 0.02
#: The confidence of the intervals that are shown. A large suite often leaves one of them by chance, so that is only a hint.
SHOWN = 0.95
#: The confidence that it takes to call runs worse.
DECISIVE = 0.99
#: The settings that define a task. Runs that differ in one of them cannot be compared.
TASK_SETTINGS = ("env", "env_kwargs", "steps", "final_episodes", "eval_max_steps", "score")
KEY = (
    "A score is the final return, less that of the task's reference if it has one. Change is the mean difference between"
    " runs with the same seed, with its 95% interval. A seed below the limit is worse than the stored seeds suggest."
)


class Change(NamedTuple):
    """
    The scores of two or more seeds, before and after. Runs with one seed are scored on the same episodes.

    :param tolerance: A fall that is too small to matter
    :param random: The score of random play, if it is known
    """

    old: np.ndarray
    new: np.ndarray
    tolerance: float
    random: float = -math.inf

    def mean_interval(self, confidence: float) -> tuple[float, float]:
        differences = self.new - self.old
        half_width = stats.t.ppf((1 + confidence) / 2, len(differences) - 1) * stats.sem(differences)
        return differences.mean() - half_width, differences.mean() + half_width

    def worst_limit(self, confidence: float) -> float:
        """The lower end of a prediction interval for all the new scores, if they are distributed like the old ones."""
        n = len(self.old)
        quantile = stats.t.ppf((1 - confidence) / 2 / n, n - 1)
        limit = self.old.mean() + quantile * self.old.std(ddof=1) * math.sqrt(1 + 1 / n)
        if confidence < DECISIVE:
            # Widely spread seeds can put that below random play. To lose half the worst one's gain still deserves a hint.
            limit = max(limit, (self.random + self.old.min()) / 2)
        # Scores are not always normal: an old seed that failed can lie below the interval too.
        return min(limit, self.old.min()) - self.tolerance

    def falls(self, confidence: float) -> list[str]:
        has_fallen = {
            "mean": self.mean_interval(confidence)[1] < -self.tolerance,
            "worst seed": self.new.min() < self.worst_limit(confidence),
        }
        return [name for name, fell in has_fallen.items() if fell]

    @property
    def verdict(self) -> str:
        for label, confidence in (("worse", DECISIVE), ("perhaps worse", SHOWN)):
            if falls := self.falls(confidence):
                return f"{label}: {' and '.join(falls)}"
        if np.array_equal(self.old, self.new):
            return "identical"
        return "better" if self.mean_interval(DECISIVE)[0] > self.tolerance else "no clear change"

    def cells(self) -> list[str]:
        low, high = map(score_text, self.mean_interval(SHOWN))
        change = f"{score_text(self.new.mean() - self.old.mean())} [{low}, {high}]"
        means = map(score_text, (self.old.mean(), self.new.mean()))
        worst = map(score_text, (self.old.min(), self.new.min(), self.worst_limit(SHOWN)))
        return [str(len(self.old)), *means, change, *worst, self.verdict]


def _task_of(cell: CellOutcome) -> list[Any]:
    return [*map(cell.settings.get, TASK_SETTINGS), cell.settings.get("hyperparams", {}).get("env_wrapper")]


def _change(new: CellOutcome, old: CellOutcome | None, floors: dict[str, Any]) -> Change | str:
    """The change, or why there is none to measure."""
    if old is None or not old.runs:
        return "no stored runs"
    if new.runs and _task_of(new) != _task_of(old):
        return "the task has changed"
    before, after = ({run["seed"]: run["return"] for run in cell.runs} for cell in (old, new))
    seeds = sorted(before.keys() & after.keys())
    if len(seeds) < 2:
        return "fewer than two seeds in common"
    returns = np.array([[before[seed], after[seed]] for seed in seeds]).T
    random = floors.get("random", -math.inf)
    tolerance = TOLERANCE * min(abs(returns[0].mean()), abs(returns[0].mean() - random))
    # The reference's return on the same episodes takes out the luck of their starts.
    references = {each["seed"]: each["return"] for each in floors.get("reference", [])}
    zeros = np.array([references[seed] for seed in seeds]) if references.keys() >= set(seeds) else np.zeros(1)
    return Change(returns[0] - zeros, returns[1] - zeros, tolerance, random - zeros.mean())


class Regressions:
    """Each entry on each task, beside the stored runs with the same label and task."""

    def __init__(self, new: SuiteOutcome, old: SuiteOutcome) -> None:
        self.changes = {
            (label, task): _change(cell, old.cells.get((label, task)), old.floors.get(task, {}))
            for (label, task), cell in new.cells.items()
        }
        self._shows_labels = len(new.entries) > 1

    def problems(self) -> list[str]:
        """Why the comparison has not passed. It has if there are none."""
        compared = {pair: change for pair, change in self.changes.items() if isinstance(change, Change)}
        if not compared:
            return ["Nothing could be compared with the stored runs. The table says why."]
        worse = [f"{label} on {task}" for (label, task), change in compared.items() if change.falls(DECISIVE)]
        return [f"{name} is worse than the stored runs." for name in worse]

    def table(self) -> str:
        header = ["Task", "Entry", "Seeds", "Stored mean", "Mean", "Change", "Stored worst", "Worst", "Limit", "Verdict"]
        rows = []
        for (label, task), change in self.changes.items():
            cells = change.cells() if isinstance(change, Change) else [*[""] * 7, f"not compared: {change}"]
            rows.append([escape(task), escape(label) if self._shows_labels else "", *cells])
        return f"{markdown_table(header, rows)}\n\n{KEY}"


def stored_suite(name: str, against: ResultStore, results: ResultStore) -> SuiteOutcome:
    """The suite in the folder that ``--against`` names."""
    if against.folder.resolve() == results.folder.resolve():
        raise ValueError(f"--against names the folder of the results, {results.folder}. Keep the two in different folders.")
    description = against.read_suite(name)
    if description is None:
        raise ValueError(f"{against.folder} has no results of the suite '{name}'. Give --against a folder where it has run.")
    return SuiteOutcome(description, against)
