"""Score a model on episodes that training never sees, and play what needs no learning: random and constant actions."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.evaluation._controllers import ModelPolicy, needs_masks
from sb3_sgmm.evaluation._environments import share_statistics
from sb3_sgmm.evaluation._episodes import separate_steps
from sb3_sgmm.model._actions import Actuators, BoxActuators

CURVE_STREAM, FINAL_STREAM = 1, 2
EPISODES_AT_ONCE = 20
#: The episodes on which the best constant action is chosen, as a share of those on which it is then scored.
CHOOSING_SHARE = 0.2
#: Evenly spaced values of a continuous actuator, its bounds among them.
BOX_LEVELS = 5
#: With more combinations than this, the actuators are chosen one after another.
MAX_COMBINATIONS = 32


def episode_seeds(run_seed: int, stream: int, count: int) -> list[int]:
    """Seeds for evaluation episodes: the same for every algorithm, and unrelated to the small ones of training."""
    return np.random.SeedSequence([run_seed, stream]).generate_state(count).tolist()


class Model(Protocol):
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

    def returns(self, model: Model, seeds: list[int]) -> list[float]:
        """The return of one greedy episode for each seed."""
        with own_randomness(seeds[0]):
            starts = range(0, len(seeds), EPISODES_AT_ONCE)
            return [score for start in starts for score in self._play(model, seeds[start : start + EPISODES_AT_ONCE])]

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _play(self, model: Model, seeds: list[int]) -> list[float]:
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


@dataclass(frozen=True)
class BlindPlayer:
    """
    Never looks at the observation. It plays at random without ``levels``, and wherever a mask forbids its level.

    :param levels: For each actuator, the place of its choice, or of its value among the ``BOX_LEVELS``
    """

    actuators: Actuators
    use_masking: bool
    levels: tuple[int, ...] | None = None

    def get_vec_normalize_env(self) -> None:
        return None

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool, action_masks: np.ndarray | None = None
    ) -> tuple[np.ndarray, None]:
        return self.actions(len(episode_start), action_masks), None

    def actions(self, count: int, masks: np.ndarray | None = None) -> np.ndarray:
        actuators = self.actuators
        if isinstance(actuators, BoxActuators):
            if self.levels is None:
                return actuators.unscale(np.random.uniform(-1, 1, (count, len(actuators.counts))))
            return actuators.unscale(np.tile(np.linspace(-1, 1, BOX_LEVELS)[list(self.levels)], (count, 1)))
        preferences = np.random.random((count, actuators.n_columns))
        if self.levels is not None:
            preferences[:, actuators.bounds[:-1] + self.levels] += 1
        return actuators.greedy(preferences, masks)


def best_levels(actuators: Actuators, score: Callable[[tuple[int, ...]], float]) -> tuple[int, ...]:
    """The ``levels`` of the constant action that has the highest ``score``."""
    counts = [BOX_LEVELS if actuators.is_continuous else count for count in actuators.counts]
    if math.prod(counts) <= MAX_COMBINATIONS:
        return max(itertools.product(*map(range, counts)), key=score)
    best = tuple(count // 2 for count in counts)
    for index, count in enumerate(counts):
        best = max(((*best[:index], level, *best[index + 1 :]) for level in range(count)), key=score)
    return best
