"""Score the greedy policy on environments and seeds that training never sees."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, sync_envs_normalization

from sb3_sgmm.benchmark.running.stopwatch import Stopwatch
from sb3_sgmm.common.guards import own_randomness
from sb3_sgmm.distillation.episodes import combine
from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.training.masks import MaskReader
from sb3_sgmm.zoo.masking import needs_masks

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

    def _reset(self, model: Player, index: int, seed: int) -> Any:
        if index == len(self.envs):
            self.envs.append(self.make_env())
        if model.get_vec_normalize_env() is not None:
            sync_envs_normalization(model.env, self.envs[index])  # type: ignore[attr-defined]
        self.envs[index].seed(seed)
        return self.envs[index].reset()

    def _play(self, model: Player, seeds: list[int]) -> list[float]:
        observations = [self._reset(model, index, seed) for index, seed in enumerate(seeds)]
        returns = [0.0] * len(seeds)
        playing = list(range(len(seeds)))
        state = None
        readers = [
            MaskReader(env, Actuators.from_space(env.action_space)) for env in self.envs[: len(seeds)] if needs_masks(model)
        ]
        for step in range(self.max_steps):
            starts = np.full(len(seeds), step == 0)
            masks = {"action_masks": np.vstack([reader.current for reader in readers])} if readers else {}
            actions, state = model.predict(combine(np.concatenate, observations), state, starts, deterministic=True, **masks)
            for index in list(playing):
                observations[index], rewards, dones, (info,) = self.envs[index].step(actions[index : index + 1])
                if readers:
                    readers[index].advance(dones, [info])
                returns[index] += float(rewards[0]) if self.score == "return" else 0.0
                # Atari's wrappers also report a lost life as an end.
                if dones[0] and ("episode" in info or not info.get("lives")):
                    # The monitor saw the rewards before any wrapper shaped them.
                    total = float(info.get("episode", {}).get("r", returns[index]))
                    returns[index] = total if self.score == "return" else _succeeded(info)
                    playing.remove(index)
            if not playing:
                break
        return returns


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
