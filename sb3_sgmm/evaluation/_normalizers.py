"""Which normaliser a controller's observations must pass through."""

import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, sync_envs_normalization, unwrap_vec_normalize

from sb3_sgmm.evaluation._environments import inner_normalizer
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.portable._normalizing import observation_statistics
from sb3_sgmm.portable._plain import PlainMixture
from sb3_sgmm.training._trainer import Trainer


def normalizer_for(controller: Any, env: VecEnv, taken_off: VecNormalize | None) -> VecNormalize | None:
    """
    What must be applied to the observations of ``env`` before ``controller`` sees them.

    :param taken_off: The VecNormalize that ``env`` came in. It serves a controller that cannot say how it was trained
    """
    if isinstance(controller, PlainMixture):
        return None if taken_off is None or _takes_raw_observations(controller, taken_off) else taken_off
    if unwrap_vec_normalize(env) is not None or not hasattr(controller, "get_vec_normalize_env"):
        return taken_off
    _warn_of_missing_wrapper(controller, env)
    own = controller.get_vec_normalize_env()
    if own is None:
        if taken_off is None and _has_lost_its_statistics(controller):
            warnings.warn(
                "The model was trained under VecNormalize, and a saved model does not hold those statistics. If they "
                "normalised observations, it now acts on numbers that it does not know. Load it with them, as in "
                "load(path, env=VecNormalize.load(statistics, venv)). The commands take --vec-normalize.",
                stacklevel=2,
            )
        return None if _has_trained_in_its_env(controller) else taken_off
    if own.norm_obs and _shapes(own) != _shapes(env):
        raise ValueError(
            f"The model was trained under a VecNormalize of {own.observation_space}, but this environment gives "
            f"{env.observation_space}. Pass a VecEnv with that VecNormalize and the wrappers around it, as in training."
        )
    return own


def share_statistics(model: Any, env: VecEnv) -> None:
    """Give an environment that is wrapped as the model's own is the statistics that the model has now."""
    if model.get_vec_normalize_env() is not None:
        sync_envs_normalization(model.env, env)


def _shapes(env: VecEnv) -> dict[str | None, tuple[int, ...]]:
    return {part.key: part.shape for part in layout_of(env.observation_space)}


def _has_trained_in_its_env(model: Any) -> bool:
    """``load`` forgets the last observation, so an environment that was only given to it does not count."""
    return isinstance(model, BaseAlgorithm) and model.env is not None and model._last_obs is not None


def _has_lost_its_statistics(model: Any) -> bool:
    """SB3's on-policy algorithms keep a raw observation only under VecNormalize. Its off-policy ones leave no sign."""
    if isinstance(model, OnPolicyAlgorithm):
        return model._last_original_obs is not None
    trainer = getattr(model, "trainer", None)
    return isinstance(trainer, Trainer) and trainer.state.was_normalized


def _warn_of_missing_wrapper(model: Any, env: VecEnv) -> None:
    # Only environments of this process are asked: a finished training may have closed its workers.
    own_env = getattr(model, "env", None)
    if own_env is None or not hasattr(own_env.unwrapped, "envs"):
        return
    if inner_normalizer(own_env.unwrapped) and not inner_normalizer(env):
        warnings.warn(
            "The model was trained under Gymnasium's NormalizeObservation, which this environment lacks, so it will act "
            "on numbers that it does not know. Pass the wrapped environment that it was trained on.",
            stacklevel=2,
        )


def _takes_raw_observations(mixture: PlainMixture, normalizer: VecNormalize) -> bool:
    """Whether it is a student, or has the statistics folded in. Those bring their clipping with them, if there is any."""
    if mixture.preferences or np.isfinite(mixture.clip).any():
        return True
    if np.isfinite(normalizer.clip_obs) or mixture.examples is None:
        return False
    # Then its states of training tell: are they likelier as raw observations than as standardised ones?
    centre, scale, _ = observation_statistics(normalizer, normalizer.observation_space)
    misfit_as_raw = np.square((mixture.examples - centre) / scale) + 2 * np.log(scale)
    return bool(misfit_as_raw.sum() < np.square(mixture.examples).sum())
