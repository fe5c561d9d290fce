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
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm import zoo
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.benchmark import _provenance as provenance
from sb3_sgmm.benchmark._experiment import Experiment, find_environment
from sb3_sgmm.common._stopwatch import Stopwatch
from sb3_sgmm.evaluation._scoring import CURVE_STREAM, FINAL_STREAM, Evaluator, episode_seeds
from sb3_sgmm.explain._drawing import cross_section
from sb3_sgmm.explain._measurements import typical_state
from sb3_sgmm.model._mixture_data import MixtureData

CRITIC_PARTS = ("value_net", "vf_features_extractor", "lstm_critic", "critic")


def model_size(model: Any) -> dict[str, int]:
    """The number of parameters without target networks, and also of a mixture's Gaussians or an actor's parameters."""
    named = [(name.split("."), parameter.numel()) for name, parameter in model.policy.named_parameters()]
    if hasattr(model, "n_parameters"):
        size = {"parameters": int(model.n_parameters)}
    else:
        size = {"parameters": sum(count for parts, count in named if not parts[0].endswith("_target"))}
    if hasattr(model, "n_components"):
        size["components"] = int(model.n_components)
    if isinstance(model.policy, ActorCriticPolicy | MaskableActorCriticPolicy):
        size["actor"] = sum(count for parts, count in named if not any(part in CRITIC_PARTS for part in parts))
    return size


def projected_gaussians(model: Any, columns: list[int]) -> dict[str, Any]:
    """For each Gaussian: its centre (2), its covariance (xx, xy, yy) and its weight for each action."""
    mixture: MixtureData = PlainMixture.from_model(model, model.get_vec_normalize_env())
    if not set(columns) <= set(mixture.used_axes):
        raise ValueError(f"The plane's columns {columns} must be among those the mixture uses: {mixture.used_axes.tolist()}.")
    x, y = columns
    if mixture.projection is not None:
        mixture, (x, y) = cross_section(mixture, columns, typical_state(mixture)), (0, 1)
    covariances = mixture.covariances[:, [x, x, y], [x, y, y]]
    rows = np.column_stack([mixture.means[:, [x, y]], covariances, mixture.weights])
    rounded = [[float(f"{value:.4g}") for value in row] for row in rows]
    return {"columns": columns, "actions": list(mixture.action_names), "rows": rounded}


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
    with contextlib.redirect_stdout(io.StringIO()), stopwatch.timing_compilation(), experiment.own_recipe():
        result = _train_and_score(run, stopwatch)
    seconds = {activity: stopwatch.read(activity) for activity in ("train", "evaluate", "compile", "setup")}
    return {
        **result,
        "wall": {activity: wall for activity, (wall, _) in seconds.items()},
        "cpu": {activity: cpu for activity, (_, cpu) in seconds.items()},
        **made_with,
    }
