"""The learning curve: the greedy policy's return at intervals during training."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sb3_sgmm.common._stopwatch import Stopwatch
from sb3_sgmm.evaluation._scoring import Evaluator


def next_evaluation(step: int, schedule: list[list[int]]) -> int:
    """The first step after ``step`` to evaluate at, given pairs of a step and the interval from there on."""
    later_starts = [start for start, _ in schedule if start > step]
    current = [start + ((step - start) // interval + 1) * interval for start, interval in schedule if start <= step]
    return min(current[-1:] + later_starts)


class CurveCallback(BaseCallback):
    """Records the mean greedy return against steps and training time."""

    def __init__(self, evaluator: Evaluator, seeds: list[int], schedule: list[list[int]], stopwatch: Stopwatch) -> None:
        super().__init__()
        self.evaluator = evaluator
        self.seeds = seeds
        self.schedule = schedule
        self.stopwatch = stopwatch
        self.due = next_evaluation(0, schedule)
        self.curve: dict[str, list[float]] = {"steps": [], "returns": [], "wall": [], "cpu": []}

    def _on_step(self) -> bool:
        if self.num_timesteps >= self.due:
            with self.stopwatch.timing("evaluate"):
                score = round(float(np.mean(self.evaluator.returns(self.model, self.seeds))), 3)
                for values, value in zip(
                    self.curve.values(), (self.num_timesteps, score, *self.stopwatch.read("train")), strict=True
                ):
                    values.append(value)
                self.due = next_evaluation(self.num_timesteps, self.schedule)
        return True
