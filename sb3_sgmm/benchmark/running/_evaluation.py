"""Score the greedy policy on environments and seeds that training never sees."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.benchmark.running._stopwatch import Stopwatch
from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.evaluation._controllers import ModelPolicy, needs_masks
from sb3_sgmm.evaluation._loop import separate_steps
from sb3_sgmm.evaluation._normalizers import share_statistics

CURVE_STREAM, FINAL_STREAM = 1, 2
EPISODES_AT_ONCE = 20


def episode_seeds(run_seed: int, stream: int, count: int) -> list[int]:
    """Seeds for evaluation episodes: the same for every algorithm, and unrelated to the small ones of training."""
    return np.random.SeedSequence([run_seed, stream]).generate_state(count).tolist()


class Player(Protocol):
    """What evaluation needs of a model."""

    @property
    def predict(self) -> Callable[..., tuple[np.ndarray, Any]]: ...

    def get_vec_normalize_env(self) -> VecNormalize | None: ...


def _succeeded(info: dict[str, Any]) -> float:
    if "is_success" not in info:
        raise ValueError("'score: success' needs info['is_success'] at the end of an episode. Add it, or score the return.")
    return float(info["is_success"])


def _only_lost_a_life(info: dict[str, Any]) -> bool:
    """Atari's wrappers also report that as an end."""
    return bool(info.get("lives")) and "episode" not in info


class Evaluator:
    """
    Plays episodes side by side: one ``predict`` serves them all, and a finished one costs no more steps.

    :param make_env: Makes a vector of one evaluation environment.
    :param max_steps: An episode that lasts this long is scored as it stands.
    :param score: "return", or "success" to count 1 for an episode that ends in success and 0 for any other.
    """

    def __init__(self, make_env: Callable[[], VecEnv], max_steps: int, score: str = "return") -> None:
        self.make_env = make_env
        self.max_steps = max_steps
        self.score = score
        self.envs: list[VecEnv] = []

    def returns(self, model: Player, seeds: list[int]) -> list[float]:
        """The return of one greedy episode for each seed."""
        with own_randomness(seeds[0]):
            starts = range(0, len(seeds), EPISODES_AT_ONCE)
            return [score for start in starts for score in self._play(model, seeds[start : start + EPISODES_AT_ONCE])]

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _play(self, model: Player, seeds: list[int]) -> list[float]:
        while len(self.envs) < len(seeds):
            self.envs.append(self.make_env())
        envs = self.envs[: len(seeds)]
        for env in envs:
            share_statistics(model, env)
        scores = np.zeros(len(seeds))
        for step in separate_steps(ModelPolicy(model), envs, seeds, self.max_steps, needs_masks(model), _only_lost_a_life):
            if self.score == "return":
                scores += step.rewards
            for index in np.flatnonzero(step.dones).tolist():
                info = step.infos[index]
                if self.score != "return":
                    scores[index] = _succeeded(info)
                elif "episode" in info:
                    # The monitor saw the rewards before any wrapper shaped them.
                    scores[index] = info["episode"].get("r", scores[index])
        return scores.tolist()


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
