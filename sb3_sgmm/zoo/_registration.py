"""Add this package's algorithms to the zoo's tables."""

import functools
from collections.abc import Callable, Collection
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm


def algorithms() -> dict[str, type[BaseAlgorithm]]:
    """The algorithms that this package adds, by their names in the zoo."""
    from sb3_contrib import MaskablePPO

    from sb3_sgmm.baselines import ALGORITHMS
    from sb3_sgmm.sgmmq import SGMMQ

    return {"sgmmq": SGMMQ, **ALGORITHMS, "maskable_ppo": MaskablePPO}


def register() -> None:
    """
    Add SGMMQ and its baselines to RL Baselines3 Zoo, in this process.

    Call it before the zoo's ``train()`` or ``enjoy()``, or before making an ``ExperimentManager``.
    Each algorithm's default config is then ``hyperparams/NAME.yml``, and SGMMQ can be tuned with ``-optimize``.
    The zoo's own algorithms behave as before. Calling it again changes nothing.
    """
    # Imported here, so that reading a config file does not load the zoo and Optuna.
    from rl_zoo3 import ALGOS, exp_manager
    from rl_zoo3.exp_manager import ExperimentManager
    from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER

    from sb3_sgmm.zoo import _hooks as hooks
    from sb3_sgmm.zoo import _masking as masking
    from sb3_sgmm.zoo import _search_space as search_space

    ours = algorithms()
    for name, algorithm in ours.items():
        ALGOS.setdefault(name, algorithm)
    HYPERPARAMS_SAMPLER.setdefault("sgmmq", search_space.sample)
    HYPERPARAMS_CONVERTER.setdefault("sgmmq", search_space.to_settings)
    for shared_hook in (hooks.read_hyperparameters, hooks._preprocess_hyperparams, hooks.setup_experiment):
        _wrap(ExperimentManager, shared_hook, ours)
    for hook in (hooks.objective, hooks.create_envs, hooks._preprocess_action_noise):
        _wrap(ExperimentManager, hook, ["sgmmq"])
    # No hook can reach the callback that a trial makes, so its class is replaced. It differs only for a model with masks.
    exp_manager.TrialEvalCallback = masking.MaskedTrialEvalCallback  # type: ignore[misc]


def _wrap(manager_class: type, hook: Callable[..., Any], names: Collection[str]) -> None:
    """Send calls of the method named like ``hook`` through it, for the algorithms in ``names`` only."""
    zoo_method = getattr(manager_class, hook.__name__)
    if getattr(zoo_method, "sgmm_hook", None) is hook:
        return

    @functools.wraps(zoo_method)
    def method(manager: Any, *args: Any, **kwargs: Any) -> Any:
        if manager.algo in names:
            return hook(zoo_method, manager, *args, **kwargs)
        return zoo_method(manager, *args, **kwargs)

    method.sgmm_hook = hook  # type: ignore[attr-defined]
    setattr(manager_class, hook.__name__, method)
