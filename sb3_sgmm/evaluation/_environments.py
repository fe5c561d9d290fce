"""The user's environment as a VecEnv in raw units, and the normaliser that a controller needs in it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
    sync_envs_normalization,
    unwrap_vec_normalize,
)

from sb3_sgmm._copying import observation_statistics
from sb3_sgmm.common._wording import warn
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.training._trainer import Trainer

#: The switch of Gymnasium's NormalizeObservation and NormalizeReward.
_UPDATES = "update_running_mean"


def _batch_of_one(space: spaces.Space, observation: Any) -> Any:
    """Real numbers keep the precision that the environment gave them."""
    if type(space) is spaces.Box and space.dtype.kind == "f":
        return np.array(observation).reshape(1, *space.shape)
    if isinstance(space, spaces.Dict):
        return {key: _batch_of_one(part, observation[key]) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(_batch_of_one, space.spaces, observation))
    return np.array(observation, space.dtype).reshape(1, *space.shape or ())


class _SingleEnv(DummyVecEnv):
    """One environment, without the automatic reset and the deep copies, which cost as much as a classic task's step."""

    def reset(self) -> Any:
        observation, self.reset_infos[0] = self.envs[0].reset(seed=self._seeds[0])
        self._reset_seeds()
        return _batch_of_one(self.observation_space, observation)

    def step(self, actions: np.ndarray) -> Any:
        observation, reward, terminated, truncated, info = self.envs[0].step(actions[0])
        if terminated or truncated:
            info = {**info, "TimeLimit.truncated": not terminated}
        rewards = np.array(reward, np.float64).reshape(1)
        return _batch_of_one(self.observation_space, observation), rewards, np.array([terminated or truncated], bool), [info]


@contextmanager
def opened(env: gym.Env | VecEnv | str) -> Iterator[tuple[VecEnv, VecNormalize | None]]:
    """
    Yield ``env`` as a VecEnv that gives raw observations, and the VecNormalize that was taken off it, if any.

    Rewards are raw too. A normaliser that cannot be taken off is frozen meanwhile.
    Only an environment that is made here is closed.
    """
    with ExitStack() as stack:
        if isinstance(env, str):
            try:
                env = stack.enter_context(gym.make(env))
            except gym.error.UnregisteredEnv as error:
                raise ValueError(f"Cannot make '{env}': {error}") from error
        if isinstance(env, gym.Env):
            single = env
            env = _SingleEnv([lambda: single])
        if not isinstance(env, VecEnv):
            raise ValueError(f"env must be a Gymnasium environment, its id or an SB3 VecEnv, not a {type(env).__name__}.")
        _freeze_gymnasiums_normalizers(env, stack)
        _bypass_normalize_reward(env, stack)
        inner = env
        while isinstance(inner, VecMonitor | VecCheckNan | VecTransposeImage):
            inner = inner.venv
        if isinstance(inner, VecNormalize):
            yield inner.venv, inner
            return
        if (buried := unwrap_vec_normalize(env)) is not None:
            stack.callback(vars(buried).update, training=buried.training, norm_reward=buried.norm_reward)
            buried.training = buried.norm_reward = False
        yield env, None


def _gymnasium_wrappers(env: VecEnv) -> Iterator[gym.Wrapper]:
    """Those around each of the environments that run in this process."""
    for layer in getattr(env.unwrapped, "envs", ()):
        while isinstance(layer, gym.Wrapper):
            yield layer
            layer = layer.env


def _freeze_gymnasiums_normalizers(env: VecEnv, stack: ExitStack) -> None:
    if hasattr(env.unwrapped, "envs"):
        for wrapper in _gymnasium_wrappers(env):
            if hasattr(wrapper, _UPDATES):
                stack.callback(setattr, wrapper, _UPDATES, getattr(wrapper, _UPDATES))
                setattr(wrapper, _UPDATES, False)
    elif env.has_attr(_UPDATES):
        # In another process only the outermost can be reached.
        for index, updates in enumerate(env.get_attr(_UPDATES)):
            stack.callback(env.env_method, "set_wrapper_attr", _UPDATES, updates, indices=index)
        env.env_method("set_wrapper_attr", _UPDATES, False)


class _UnitVariance:
    """Statistics under which Gymnasium's NormalizeReward, which adds 1e-8 to the variance, leaves rewards as they are."""

    var = 1 - 1e-8

    def update(self, returns: np.ndarray) -> None:
        pass


def _bypass_normalize_reward(env: VecEnv, stack: ExitStack) -> None:
    if not env.has_attr("return_rms"):
        return
    if any(env.env_is_wrapped(gym.RewardWrapper)):
        # That one may clip the rewards at a size which suits only normalised ones.
        warn(
            "NormalizeReward cannot be taken off beside another reward wrapper, so rewards and returns are normalised ones. "
            "For the plant's own, pass the environment without these wrappers."
        )
        return
    for index, statistics in enumerate(env.get_attr("return_rms")):
        stack.callback(env.env_method, "set_wrapper_attr", "return_rms", statistics, indices=index)
    env.env_method("set_wrapper_attr", "return_rms", _UnitVariance())


def inner_normalizer(env: VecEnv) -> str | None:
    """The name of a wrapper that still normalises the observations of ``env``."""
    normalizer = unwrap_vec_normalize(env)
    if normalizer is not None and normalizer.norm_obs:
        return "VecNormalize"
    if hasattr(env.unwrapped, "envs"):
        is_normalized = any(isinstance(each, gym.wrappers.NormalizeObservation) for each in _gymnasium_wrappers(env))
    else:
        is_normalized = env.has_attr("obs_rms")
    return "NormalizeObservation" if is_normalized else None


def normalizer_for(controller: Any, env: VecEnv, taken_off: VecNormalize | None) -> VecNormalize | None:
    """
    What must be applied to the observations of ``env`` before ``controller`` sees them.

    :param taken_off: The VecNormalize that ``env`` came in. It serves a controller that cannot say how it was trained
    """
    if isinstance(controller, MixtureData):
        return None if taken_off is None or _takes_raw_observations(controller, taken_off) else taken_off
    if unwrap_vec_normalize(env) is not None or not hasattr(controller, "get_vec_normalize_env"):
        return taken_off
    _warn_of_missing_wrapper(controller, env)
    own = controller.get_vec_normalize_env()
    if own is None:
        if taken_off is None and _has_lost_its_statistics(controller):
            warn(
                "The model was trained under VecNormalize, and a saved model does not hold those statistics. If they "
                "normalised observations, it now gets raw ones, and will act wrongly. Load it with them, as in "
                "load(path, env=VecNormalize.load(statistics, venv)). The commands take --vec-normalize."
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
        warn(
            "The model was trained under Gymnasium's NormalizeObservation, which this environment lacks, so it will act "
            "wrongly on the raw observations. Pass the wrapped environment that it was trained on."
        )


def _takes_raw_observations(mixture: MixtureData, normalizer: VecNormalize) -> bool:
    """Whether it is a student, or has the statistics folded in. Folding them in also sets ``clip``, if they clip."""
    if mixture.preferences or np.isfinite(mixture.clip).any():
        return True
    if np.isfinite(normalizer.clip_obs) or mixture.examples is None:
        return False
    # Otherwise ask whether its example states are likelier as raw observations than as standardised ones.
    centre, scale, _ = observation_statistics(normalizer, normalizer.observation_space)
    misfit_as_raw = np.square((mixture.examples - centre) / scale) + 2 * np.log(scale)
    return bool(misfit_as_raw.sum() < np.square(mixture.examples).sum())


def running_statistics(env: VecEnv) -> dict[str, Any]:
    """What the normalisers of ``env`` have gathered: its VecNormalize, and Gymnasium's around each environment."""
    statistics: dict[str, Any] = {name: env.get_attr(name) for name in ("obs_rms", "return_rms") if env.has_attr(name)}
    if (normalizer := unwrap_vec_normalize(env)) is not None:
        statistics["VecNormalize"] = {name: value for name, value in vars(normalizer).items() if name.endswith("_rms")}
    return statistics


def restore_statistics(env: VecEnv, statistics: dict[str, Any]) -> None:
    """Give the :func:`running_statistics` of one environment to another that was made alike."""
    for name, values in statistics.items():
        if name == "VecNormalize":
            vars(unwrap_vec_normalize(env)).update(values)
        else:
            for index, value in enumerate(values):
                env.env_method("set_wrapper_attr", name, value, indices=index)
