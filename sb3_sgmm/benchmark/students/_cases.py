"""The teachers and students of the benchmark. Each is made once, and kept in a folder."""

import hashlib
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env

from sb3_sgmm.benchmark._provenance import code_fingerprint, hardware, source_fingerprint
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.distillation._distill import MAX_EPISODE_STEPS, distill
from sb3_sgmm.evaluation._controllers import random_policy
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import Player, play
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.sgmmq import SGMMQ

#: The zoo's settings for the lander, with shorter rollouts, larger batches and a higher rate, for a shorter training.
PPO_SETTINGS: dict[str, Any] = dict(
    n_steps=512, batch_size=256, learning_rate=1.5e-3, gae_lambda=0.98, gamma=0.999, n_epochs=6, ent_coef=0.01
)
PPO_ENVS = 16
#: Beyond the seeds that training and distilling use.
FIRST_EPISODE_SEED = 2**31


class Case(NamedTuple):
    algo: str
    env_id: str
    n_steps: int
    n_components: int
    axis_aligned: bool = False
    env_kwargs: dict[str, Any] | None = None

    def make_env(self) -> gym.Env:
        return gym.make(self.env_id, **self.env_kwargs or {})


CASES = {
    "lander": Case("SGMMQ", "LunarLander-v3", 100_000, 4),
    "lander-aligned": Case("SGMMQ", "LunarLander-v3", 100_000, 6, axis_aligned=True),
    "acrobot": Case("SGMMQ", "Acrobot-v1", 20_000, 2),
    "mountain-car": Case("SGMMQ", "MountainCar-v0", 50_000, 4),
    "pendulum": Case("SGMMQ", "Pendulum-v1", 10_000, 6),
    "continuous-lander": Case("SGMMQ", "LunarLanderContinuous-v3", 100_000, 6),
    "ppo-lander": Case("PPO", "LunarLander-v3", 400_000, 6),
}


def _kept(folder: Path, name: str, key: Any, make: Callable[[Path], dict[str, Any]]) -> dict[str, Any]:
    """The record that ``make`` gave for this key. It gets the stem for its own files, and is called once."""
    stem = folder / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:10]}"
    path = Path(f"{stem}.record.json")
    if not path.is_file():
        record = {**make(stem), "stem": stem.name, "hardware": hardware()}
        with replace_on_success(path) as file:
            file.write(json.dumps(record).encode())
    return json.loads(path.read_text())


def _mean_return(controller: Any, case: Case, seed: int, n_episodes: int) -> float:
    """The teacher, its students and random play all get the same starts."""
    with case.make_env() as env:
        episodes = play(controller, env, n_episodes, FIRST_EPISODE_SEED + seed * n_episodes, MAX_EPISODE_STEPS)
    return float(episodes.returns.mean())


def teacher_record(case: Case, seed: int, n_episodes: int, folder: Path) -> dict[str, Any]:
    def train(stem: Path) -> dict[str, Any]:
        model: BaseAlgorithm
        if case.algo == "PPO":
            model = PPO("MlpPolicy", make_vec_env(case.make_env, PPO_ENVS), seed=seed, device="cpu", **PPO_SETTINGS)
        else:
            # Compiling and loading kernels is not training.
            with warnings.catch_warnings(action="ignore"):
                SGMMQ("MlpPolicy", case.env_id).learn(1100)
            # Given an id, SB3 asks for pictures, and the lander's exhaust would flatter the student's share of the time.
            model = SGMMQ("MlpPolicy", case.make_env(), seed=seed)
        start = time.process_time()
        model.learn(case.n_steps)
        seconds = time.process_time() - start
        model.save(f"{stem}.zip")
        return {
            "seconds": seconds,
            "return": _mean_return(model, case, seed, n_episodes),
            "n_components": getattr(model, "n_components", None),
        }

    recipe = (PPO_SETTINGS, PPO_ENVS) if case.algo == "PPO" else code_fingerprint(SGMMQ)
    return _kept(folder, f"{case.algo}-{case.env_id}-{seed}", (case.n_steps, case.env_kwargs, n_episodes, recipe), train)


def student_record(case: Case, seed: int, n_episodes: int, folder: Path) -> dict[str, Any]:
    teacher = teacher_record(case, seed, n_episodes, folder)

    def train(stem: Path) -> dict[str, Any]:
        model = (PPO if case.algo == "PPO" else SGMMQ).load(folder / f"{teacher['stem']}.zip", device="cpu")
        model.predict(model.observation_space.sample())
        start = time.process_time()
        with case.make_env() as env, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The student of")  # The table shows it.
            student = distill(model, env, case.n_components, case.axis_aligned, seed)
        seconds = time.process_time() - start
        student.export(f"{stem}.json")
        return {
            "seconds": seconds,
            "return": _mean_return(student, case, seed, n_episodes),
            "n_parameters": student.n_parameters,
            "teacher": teacher,
        }

    code = source_fingerprint(distill.__module__, Path(__file__).resolve().parents[3])
    return _kept(folder, f"student-{case.env_id}-{seed}", (case, teacher["stem"], code), train)


def random_return(env_id: str, n_episodes: int, folder: Path) -> float:
    def score(stem: Path) -> dict[str, Any]:
        with opened(env_id) as (env, _):
            player = Player(env, Actuators.from_space(env.action_space), False, FIRST_EPISODE_SEED, MAX_EPISODE_STEPS)
            episodes = player.play(random_policy(player.actuators, np.random.default_rng(0)), 0, n_episodes)
        return {"return": float(episodes.returns.mean())}

    return _kept(folder, f"random-{env_id}", n_episodes, score)["return"]
