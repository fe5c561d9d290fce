"""
SB3's ``collect_rollouts`` for one environment in a ``DummyVecEnv``, without the copies that cost more than an update does.

It calls the same methods of the model and of the callback in the same order, so overriding them works as in SB3.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import RolloutReturn, TrainFreq, TrainFrequencyUnit
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

_SB3S_STEP = (DummyVecEnv.step, DummyVecEnv.step_async, DummyVecEnv.step_wait)
_STEP_METHODS = frozenset(method.__name__ for method in _SB3S_STEP)
_IMMUTABLE = frozenset({bool, int, float, str, type(None), np.bool_, np.int64, np.float32, np.float64})
_ONE_STEP = RolloutReturn(1, 0, continue_training=True)

Infos = list[dict[str, Any]]


def serves(env: VecEnv) -> bool:
    """Whether ``env`` is a ``DummyVecEnv`` of one environment, with array observations, that steps as SB3 wrote it."""
    return (
        type(env) is DummyVecEnv
        and env.num_envs == 1
        and None in env.buf_obs
        and _SB3S_STEP == (DummyVecEnv.step, DummyVecEnv.step_async, DummyVecEnv.step_wait)
        and _STEP_METHODS.isdisjoint(env.__dict__)
    )


def watches(callback: BaseCallback) -> bool:
    """False for the callback that SB3 makes up when it is given none."""
    return type(callback) is not ConvertCallback or callback.callback is not None


def collect_rollouts(
    self: OffPolicyAlgorithm,
    env: DummyVecEnv,
    after_step: Callable[[np.ndarray, Infos], object] | None,
    callback: BaseCallback,
    train_freq: TrainFreq,
    replay_buffer: ReplayBuffer,
    action_noise: ActionNoise | None = None,
    learning_starts: int = 0,
    log_interval: int | None = None,
) -> RolloutReturn:
    """
    One rollout. The local variables have SB3's names, since callbacks read them.

    :param after_step: Gets the dones and infos before any callback can touch the environment
    """
    is_watched = watches(callback)
    counts_steps, num_collected_steps, num_collected_episodes = train_freq.unit is TrainFrequencyUnit.STEP, 0, 0
    done = np.False_
    new_obs: Any
    if is_watched:
        callback.on_rollout_start()
    while (num_collected_steps if counts_steps else num_collected_episodes) < train_freq.frequency:
        actions, buffer_actions = self._sample_action(learning_starts, action_noise, 1)
        new_obs, rewards, dones, infos = (
            env.step(actions) if num_collected_steps and not serves(env) else _step(env, actions, is_watched)
        )
        if after_step is not None:
            after_step(dones, infos)
        self.num_timesteps += 1
        num_collected_steps += 1
        if is_watched:
            seen = {
                "self": self,
                "env": env,
                "callback": callback,
                "train_freq": train_freq,
                "replay_buffer": replay_buffer,
                "action_noise": action_noise,
                "learning_starts": learning_starts,
                "log_interval": log_interval,
                "num_collected_steps": num_collected_steps,
                "num_collected_episodes": num_collected_episodes,
                "continue_training": True,
                "actions": actions,
                "buffer_actions": buffer_actions,
                "new_obs": new_obs,
                "rewards": rewards,
                "dones": dones,
                "infos": infos,
            }
            callback.update_locals(seen if num_collected_steps == 1 else {**seen, "idx": 0, "done": done})
            if not callback.on_step():
                return RolloutReturn(num_collected_steps, num_collected_episodes, continue_training=False)

        self._update_info_buffer(infos, dones)
        self._store_transition(replay_buffer, buffer_actions, new_obs, rewards, dones, infos)
        self._update_current_progress_remaining(self.num_timesteps, self._total_timesteps)
        self._on_step()

        done = dones[0]
        if done:
            num_collected_episodes += 1
            self._episode_num += 1
            if action_noise is not None:
                action_noise.reset()
            if log_interval is not None and self._episode_num % log_interval == 0:
                self.dump_logs()
    if is_watched:
        callback.on_rollout_end()
    is_usual = num_collected_steps == 1 and not done
    return _ONE_STEP if is_usual else RolloutReturn(num_collected_steps, num_collected_episodes, True)


def _step(env: DummyVecEnv, actions: np.ndarray, is_watched: bool) -> tuple[Any, np.ndarray, np.ndarray, Infos]:
    """``DummyVecEnv.step``, which copies ``info`` only if someone may keep it."""
    single, (observations,), env.actions = env.envs[0], env.buf_obs.values(), actions
    observation, env.buf_rews[0], terminated, truncated, info = single.step(actions[0])
    env.buf_dones[0] = done = terminated or truncated
    info["TimeLimit.truncated"] = truncated and not terminated
    if done:
        info["terminal_observation"] = observation
        observation, env.reset_infos[0] = single.reset()
    observations[0], env.buf_infos[0] = observation, info
    if done or is_watched or "episode" in info:
        info = dict(info) if type(info) is dict and _IMMUTABLE.issuperset(map(type, info.values())) else deepcopy(info)
    return observations.copy(), env.buf_rews.copy(), env.buf_dones.copy(), [info]
