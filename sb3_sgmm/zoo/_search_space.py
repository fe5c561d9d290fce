"""What ``train -optimize`` tries for SGMMQ."""

from typing import Any

import optuna
from rl_zoo3 import linear_schedule


def suggest(trial: optuna.Trial) -> dict[str, Any]:
    """Draw a point of the search space. Asking the same trial again gives the same point."""
    return {
        "learning_rate": trial.suggest_float("learning_rate", 5e-4, 2e-2, log=True),
        "batch_size_pow": trial.suggest_int("batch_size_pow", 5, 8),
        "one_minus_gamma": trial.suggest_float("one_minus_gamma", 1e-3, 5e-2, log=True),
        "tau": trial.suggest_float("tau", 5e-3, 0.5, log=True),
        "advantage_coef": trial.suggest_float("advantage_coef", 0.0, 0.95),
        "sparsity_coef": trial.suggest_float("sparsity_coef", 1e-5, 1e-2, log=True),
        "n_components": trial.suggest_int("n_components", 16, 256, log=True),
    }


def to_settings(sampled_params: dict[str, Any]) -> dict[str, Any]:
    """Turn a point into settings as a config file would hold them. This is the zoo's converter."""
    settings = dict(sampled_params)
    settings["learning_rate"] = f"lin_{settings['learning_rate']}"
    settings["batch_size"] = 2 ** settings.pop("batch_size_pow")
    settings["gamma"] = 1 - settings.pop("one_minus_gamma")
    settings["policy_kwargs"] = {"n_components": settings.pop("n_components")}
    return settings


def sample(trial: optuna.Trial, n_actions: int, n_envs: int, additional_args: dict[str, Any]) -> dict[str, Any]:
    """
    Draw constructor arguments. This is the zoo's sampler.

    It leaves out ``policy_kwargs``, with which the zoo would replace the configured ones: ``hooks.objective`` merges them.
    """
    point = suggest(trial)
    settings = to_settings(point)
    # The zoo prints and stores these beside the best trial, ready for a config file.
    for key in ("learning_rate", "batch_size", "gamma"):
        trial.set_user_attr(key, settings[key])
    del settings["policy_kwargs"]
    return settings | {"learning_rate": linear_schedule(point["learning_rate"])}
