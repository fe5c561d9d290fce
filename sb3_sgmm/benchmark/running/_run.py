"""Train and score one seed of an experiment, in whichever process this is."""

import contextlib
import copy
import io
import math
import os
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from gymnasium.spaces import flatdim
from rl_zoo3 import ALGOS
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm import zoo
from sb3_sgmm.benchmark import _provenance as provenance
from sb3_sgmm.benchmark.running._evaluation import CurveCallback
from sb3_sgmm.benchmark.running._experiment import Experiment, find_environment
from sb3_sgmm.benchmark.running._measures import model_size, projected_gaussians
from sb3_sgmm.common._stopwatch import Stopwatch
from sb3_sgmm.evaluation._scoring import CURVE_STREAM, FINAL_STREAM, Evaluator, episode_seeds


@dataclass(frozen=True)
class Run:
    """One seed of an experiment. With ``plane``, the result keeps the Gaussians projected on those two columns."""

    name: str
    experiment: Experiment
    seed: int
    plane: list[int] | None = None


class _Manager(ExperimentManager):
    """The zoo's manager, given its hyperparameters instead of a file, and writing no logs."""

    def read_hyperparameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {**copy.deepcopy(self.custom_hyperparams or {}), "n_timesteps": self.n_timesteps}, {}

    def create_log_folder(self) -> None:
        pass

    def _save_config(self, saved_hyperparams: dict[str, Any]) -> None:
        pass

    def create_envs(self, n_envs: int, eval_env: bool = False, no_log: bool = False) -> VecEnv:
        return super().create_envs(n_envs, eval_env, no_log=True)


def _train_and_score(run: Run, stopwatch: Stopwatch) -> dict[str, Any]:
    experiment = run.experiment
    manager = _Manager(
        Namespace(),
        experiment.algo,
        experiment.env,
        log_folder=os.devnull,
        n_timesteps=experiment.steps,
        hyperparams=experiment.hyperparams,
        env_kwargs=copy.deepcopy(experiment.env_kwargs),
        seed=run.seed,
        eval_freq=-1,
        log_interval=-2,
        verbose=0,
        device="cpu",
    )
    with stopwatch.timing("setup"):
        model, _ = manager.setup_experiment()  # type: ignore[misc]
        # The default logger would leave an empty temporary folder behind for every run.
        model.set_logger(Logger(folder=None, output_formats=[]))
    if run.plane and max(run.plane) >= (n_columns := flatdim(model.observation_space)):
        raise ValueError(f"The plane's columns {run.plane} do not fit an observation of {n_columns} numbers.")
    evaluator = Evaluator(lambda: manager.create_envs(1, eval_env=True), experiment.eval_max_steps, experiment.score)
    result: dict[str, Any] = {}
    with contextlib.closing(evaluator):
        if experiment.eval_every:
            seeds = episode_seeds(run.seed, CURVE_STREAM, experiment.eval_episodes)
            callback = CurveCallback(evaluator, seeds, experiment.eval_every, stopwatch)
            manager.callbacks.append(callback)
            result["curve"] = callback.curve
        with stopwatch.timing("train"):
            manager.learn(model)
        with stopwatch.timing("evaluate"):
            returns = evaluator.returns(model, episode_seeds(run.seed, FINAL_STREAM, experiment.final_episodes))
    if not all(map(math.isfinite, [*returns, *result.get("curve", {}).get("returns", [])])):
        raise ValueError("An evaluation episode had a return that is not finite. Check the environment's rewards.")
    if run.plane:
        result["gaussians"] = projected_gaussians(model, run.plane)
    return {
        "seed": run.seed,
        "return": round(float(np.mean(returns)), 3),
        "return_std": round(float(np.std(returns)), 3),
        "steps": int(model.num_timesteps),
        "size": model_size(model),
        **result,
    }


def execute(run: Run) -> dict[str, Any]:
    """The run's result, with what made it."""
    experiment = run.experiment
    zoo.register()
    find_environment(experiment.env, experiment.gym_packages)
    if experiment.describe() != experiment.settings:
        raise ValueError("The worker has other default settings than the command. Install the same versions on both.")
    made_with = {
        "code": provenance.code_fingerprint(ALGOS[experiment.algo]),
        "versions": provenance.versions(experiment.gym_packages),
        "hardware": provenance.hardware(),
    }
    th.set_num_threads(1)
    stopwatch = Stopwatch()
    with contextlib.redirect_stdout(io.StringIO()), stopwatch.timing_compilation():
        result = _train_and_score(run, stopwatch)
    seconds = {activity: stopwatch.read(activity) for activity in ("train", "evaluate", "compile", "setup")}
    return {
        **result,
        "wall": {activity: wall for activity, (wall, _) in seconds.items()},
        "cpu": {activity: cpu for activity, (_, cpu) in seconds.items()},
        **made_with,
    }
