"""The user's environment as a VecEnv in raw units, whose statistics playing leaves alone."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
    unwrap_vec_normalize,
)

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

    A normaliser that cannot be taken off is frozen meanwhile. Only an environment that is made here is closed.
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
