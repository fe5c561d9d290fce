"""
Search the choices that the paper leaves open, with all that it states held fixed.

    python -m sb3_sgmm.benchmark.paper LunarLander-v3 --minutes 60 --table trials.csv

A later call goes on with the same study, or from the table if the database is gone. Several calls can run at once.
"""

import argparse
import csv
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import optuna
import torch as th
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_sgmm.benchmark._experiment import merge_settings
from sb3_sgmm.benchmark.paper._policy import PaperPolicy
from sb3_sgmm.envs._wrappers import AcrobotAngles
from sb3_sgmm.evaluation._scoring import CURVE_STREAM, Evaluator, episode_seeds
from sb3_sgmm.sgmmq import SGMMQ
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml

N_EPISODES = 10
#: The rate is constant, so a policy swings between evaluations. A trial's score is the mean of its last few.
N_AVERAGED = 4
#: A trial's seed is its number, up to where the seeds of the published runs begin.
N_TUNING_SEEDS = 1000


class Task(NamedTuple):
    steps: int
    #: The paper's interval between evaluations.
    eval_every: int
    #: The steps at which a trial stops if it is behind the median of the finished ones.
    cuts: tuple[int, ...]
    #: For each searched scale, the columns whose initial widths and means it multiplies. A column may have two.
    scaled: dict[str, list[int]]
    #: Columns that are never negative, so that their means may start off centre.
    shifted: dict[str, list[int]]


TASKS = {
    "Acrobot-v1": Task(100_000, 10_000, (30_000, 60_000), {"velocity_scale": [-2, -1]}, {}),
    # An earlier cut favours low discounts, which soon learn to hover and never to land.
    "LunarLander-v3": Task(
        300_000,
        20_000,
        (200_000,),
        {"velocity_scale": [2, 3, 5], "angle_scale": [4, 5], "leg_scale": [6, 7]},
        {"height_centre": [1], "leg_centre": [6, 7]},
    ),
}
#: The first trial: common values, and a start of about the size of a state.
FIRST_POINT = {
    "velocity_scale": 1.5,
    "angle_scale": 1,
    "leg_scale": 1,
    "height_centre": 0,
    "leg_centre": 0,
    "one_minus_gamma": 0.01,
    "factor": 5,
    "weight": 0.3,
    "weight_std": 0.04,
    "common_std": 0.01,
    "mean_std": 0.6,
    "width": 1.2,
    "one_minus_beta1": 0.1,
    "one_minus_beta2": 0.001,
    "shared_second_moment": False,
}


def suggest(trial: optuna.trial.BaseTrial, env_id: str) -> tuple[dict[str, Any], bool]:
    """SGMMQ's arguments at a point of the search, and whether the state is Acrobot's four numbers."""

    def size(name: str, low: float, high: float) -> float:
        return float(f"{trial.suggest_float(name, low, high, log=True):.2g}")

    angles = env_id == "Acrobot-v1" and bool(trial.suggest_categorical("four_numbers", [True, False]))
    scales = np.ones(make_env(env_id, angles).observation_space.shape or ())
    centre = np.zeros_like(scales)
    for name, columns in TASKS[env_id].scaled.items():
        scales[columns] *= size(name, 0.2, 8)
    for name, columns in TASKS[env_id].shifted.items():
        centre[columns] = round(trial.suggest_float(name, 0, 1), 2)
    choices = {
        "gamma": 1 - size("one_minus_gamma", 2e-3, 5e-2),
        "policy_kwargs": {
            "factor": size("factor", 0.5, 100),
            "weight": size("weight", 1e-3, 10),
            "weight_std": size("weight_std", 1e-2, 3),
            "common_std": size("common_std", 1e-2, 100),
            "mean_std": size("mean_std", 0.1, 3),
            "centre": centre.tolist(),
            "width": size("width", 0.2, 5),
            "axis_scales": scales.round(3).tolist(),
            "optimizer_kwargs": {
                "betas": (1 - size("one_minus_beta1", 1e-2, 0.5), 1 - size("one_minus_beta2", 1e-4, 5e-2)),
                "shared_second_moment": trial.suggest_categorical("shared_second_moment", [True, False]),
            },
        },
    }
    stated = read_yaml(hyperparams_path("sgmmq_paper_printed.yml"))[env_id]
    del stated["policy"], stated["n_timesteps"]
    return merge_settings(stated, choices), angles


def choices_of(env_id: str) -> dict[str, optuna.distributions.BaseDistribution]:
    trial = optuna.create_study().ask()
    suggest(trial, env_id)
    return trial.distributions


def make_env(env_id: str, angles: bool) -> gym.Env:
    env = gym.make(env_id)
    return AcrobotAngles(env) if angles else env


def objective(trial: optuna.Trial, env_id: str) -> float:
    task, seed, began = TASKS[env_id], trial.number % N_TUNING_SEEDS, time.process_time()
    settings, angles = suggest(trial, env_id)
    model = SGMMQ(PaperPolicy, make_env(env_id, angles), seed=seed, **settings)
    model.set_logger(Logger(folder=None, output_formats=[]))
    evaluator = Evaluator(lambda: DummyVecEnv([lambda: make_env(env_id, angles)]), max_steps=10_000)
    returns: list[float] = []
    while model.num_timesteps < task.steps:
        # The paper has no schedule, so training in parts is training at one go.
        model.learn(task.eval_every, reset_num_timesteps=False)
        returns.append(float(np.mean(evaluator.returns(model, episode_seeds(seed, CURVE_STREAM, N_EPISODES)))))
        score = float(np.mean(returns[-N_AVERAGED:]))
        trial.set_user_attr("returns", " ".join(f"{each:.0f}" for each in returns))
        trial.set_user_attr("seconds", round(time.process_time() - began))
        if model.num_timesteps in task.cuts:
            trial.report(score, model.num_timesteps)
            if trial.should_prune():
                raise optuna.TrialPruned
    return score


def write_table(study: optuna.Study, path: Path) -> None:
    """One row for each trial: its point, the returns of its evaluations, and its score if it ran to the end."""
    rows = [
        {
            "trial": trial.number,
            "score": f"{trial.value:.1f}" if trial.state == optuna.trial.TrialState.COMPLETE else "",
            **{name: f"{value:.2g}" if isinstance(value, float) else value for name, value in trial.params.items()},
            **trial.user_attrs,
        }
        for trial in study.trials
        if trial.user_attrs
    ]
    with path.open("w", newline="") as file:
        names = dict.fromkeys(name for row in reversed(rows) for name in row)
        writer = csv.DictWriter(file, list(names), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def read_table(path: Path, env_id: str) -> list[optuna.trial.FrozenTrial]:
    """The trials of a table, as far as the sampler and the pruner need them."""
    task, choices = TASKS[env_id], choices_of(env_id)
    trials: list[optuna.trial.FrozenTrial] = []
    for row in csv.DictReader(path.read_text().splitlines()):
        while len(trials) < int(row["trial"]):  # A failed trial has no row, but its number (its seed) is taken.
            trials.append(optuna.trial.create_trial(state=optuna.trial.TrialState.FAIL))
        point = {name: json.loads(row[name].lower()) for name in choices if row.get(name)}
        returns = [float(each) for each in row["returns"].split()]
        ends = {cut: cut // task.eval_every for cut in task.cuts if cut // task.eval_every <= len(returns)}
        trial = optuna.trial.create_trial(
            state=optuna.trial.TrialState.COMPLETE if row["score"] else optuna.trial.TrialState.PRUNED,
            value=float(row["score"]) if row["score"] else None,
            params=point,
            distributions={name: choices[name] for name in point},
            user_attrs={"returns": row["returns"], "seconds": int(row["seconds"])},
            intermediate_values={cut: float(np.mean(returns[:end][-N_AVERAGED:])) for cut, end in ends.items()},
        )
        trials.append(trial)
    return trials


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("env", choices=TASKS)
    parser.add_argument("--minutes", type=float, required=True, help="start no trial after so long")
    parser.add_argument("--table", type=Path, required=True, help="the CSV file to write all trials to")
    parser.add_argument("--storage", default="sqlite:///paper_search.db", help="Optuna's database (%(default)s)")
    parser.add_argument(
        "--point", type=json.loads, action="append", default=[], help='try this first, as {"factor": 5}; the rest is drawn'
    )
    args = parser.parse_args(argv)
    names = choices_of(args.env)
    if not all(isinstance(point, dict) and point.keys() <= names.keys() for point in args.point):
        parser.error(f"--point takes a JSON object with some of these names: {', '.join(names)}.")
    if not args.table.parent.is_dir():
        parser.error(f"The folder of {args.table} does not exist. Create it first.")
    th.set_num_threads(1)
    study = optuna.create_study(
        storage=args.storage,
        sampler=optuna.samplers.TPESampler(n_startup_trials=12),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2),
        study_name=args.env,
        direction="maximize",
        load_if_exists=True,
    )
    if not study.trials and args.table.exists():
        study.add_trials(read_table(args.table, args.env))
    first = {name: value for name, value in FIRST_POINT.items() if name in names}
    for point in args.point if study.trials else [first, *args.point]:
        study.enqueue_trial(point, skip_if_exists=True)
    study.optimize(
        lambda trial: objective(trial, args.env),
        timeout=60 * args.minutes,
        catch=ValueError,  # A trial that diverges is logged as failed.
        callbacks=[lambda *_: write_table(study, args.table)],
    )


if __name__ == "__main__":
    main()
