"""Time several things in turns, so that a busy spell on the machine slows them all alike."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    """One line of the report: a sample from each round, and the bound that the median should keep. No sample: not run."""

    measure: str
    samples: np.ndarray
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None

    def cells(self) -> list[str]:
        if not np.size(self.samples):
            return [self.measure, "not run", "", ""]
        low, median, high = np.quantile(self.samples, [0.25, 0.5, 0.75]) if np.size(self.samples) > 1 else [*self.samples] * 3
        spread = f"{_rounded(low)} to {_rounded(high)}" if np.size(self.samples) > 1 else ""
        target = ""
        if self.at_least is not None:
            target = f"at least {self.at_least:g}: {'met' if median >= self.at_least else 'missed'}"
        elif self.at_most is not None:
            target = f"at most {self.at_most:g}: {'met' if median <= self.at_most else 'missed'}"
        return [self.measure, f"{_rounded(median)} {self.unit}".strip(), spread, target]


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _seconds(task: Callable[[], Any], n_calls: int) -> float:
    start = time.perf_counter()
    for _ in range(n_calls):
        task()
    return time.perf_counter() - start


def microseconds(tasks: Mapping[Any, Callable[[], Any]], rounds: int, turn: float = 0.04) -> dict[Any, np.ndarray]:
    """Each task's time per call in each round. A turn lasts about ``turn`` seconds; a first call is not counted."""
    n_calls = {}
    for name, task in tasks.items():
        task()
        n_calls[name] = max(int(turn / _seconds(task, 1)), 1)
    turns = [[_seconds(task, n_calls[name]) / n_calls[name] for name, task in tasks.items()] for _ in range(rounds)]
    return dict(zip(tasks, 1e6 * np.transpose(turns), strict=True))
