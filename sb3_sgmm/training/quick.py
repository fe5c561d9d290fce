"""
SB3's ``collect_rollouts`` for the commonest case, without its copies, which cost more than an update does.

It serves one environment in a ``DummyVecEnv`` and SB3's own buffer, while no method that it stands in for is overridden.
"""

import math
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.type_aliases import RolloutReturn, TrainFrequencyUnit
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_sgmm.training.masks import MaskedNStepReplayBuffer, MaskedReplayBuffer

_BUFFERS = (ReplayBuffer, NStepReplayBuffer, MaskedReplayBuffer, MaskedNStepReplayBuffer)
_OF_MODEL = frozenset({"collect_rollouts", "_store_transition", "_update_info_buffer"})
_OF_ENV = frozenset({"step", "step_async", "step_wait"})
_SB3S = (DummyVecEnv.step, DummyVecEnv.step_async, DummyVecEnv.step_wait, ReplayBuffer.add)
_IMMUTABLE = frozenset({bool, int, float, str, type(None), np.bool_, np.int64, np.float32, np.float64})
#: Up to this many numbers, Python sums an observation sooner than NumPy checks it.
_FEW = 32

#: Observations, rewards, dones and infos.
Outcome = tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]
#: Actions for the environment, those for the buffer, and what came of them.
Step = tuple[np.ndarray, np.ndarray, Outcome]


def quick_collector(model: Any, base: type, callback: BaseCallback) -> "QuickCollector | None":
    """A collector for the model as it is now, or None. ``base`` is the class whose methods it stands in for."""
    env, buffer = model.env, model.replay_buffer
    if not (type(env) is DummyVecEnv and env.num_envs == 1 and env.keys == [None] and type(buffer) in _BUFFERS):
        return None
    untouched = _SB3S == (DummyVecEnv.step, DummyVecEnv.step_async, DummyVecEnv.step_wait, ReplayBuffer.add)
    if not untouched or any(getattr(type(model), name) is not getattr(base, name) for name in _OF_MODEL):
        return None
    return None if buffer.optimize_memory_usage or buffer.n_envs != 1 else QuickCollector(model, callback)


class QuickCollector:
    def __init__(self, model: Any, callback: BaseCallback) -> None:
        self.model, self.env, self.buffer, self.callback = model, model.env, model.replay_buffer, callback
        self.is_watched = not (type(callback) is ConvertCallback and callback.callback is None)
        space = model.observation_space
        self._is_few_numbers = isinstance(space, spaces.Box) and len(space.shape) == 1 and space.shape[0] <= _FEW
        self._categories = range(space.start, space.start + space.n) if isinstance(space, spaces.Discrete) else range(0)

    def serves(self) -> bool:
        """Whether that is still so: a callback may have replaced a part, or a method of one."""
        model = self.model
        return (
            model.env is self.env
            and model.replay_buffer is self.buffer
            and model.__dict__.keys().isdisjoint(_OF_MODEL)
            and self.env.__dict__.keys().isdisjoint(_OF_ENV)
            and "add" not in self.buffer.__dict__
        )

    def collect(self, log_interval: int | None, taken: Step | None = None) -> RolloutReturn:
        """One rollout. Its first step may have been ``taken`` already."""
        model, callback, is_watched = self.model, self.callback, self.is_watched
        train_freq, learning_starts = model.train_freq, model.learning_starts
        counts_steps, n_steps, n_episodes = train_freq.unit is TrainFrequencyUnit.STEP, 0, 0
        if is_watched:
            callback.on_rollout_start()
        while (n_steps if counts_steps else n_episodes) < train_freq.frequency:
            actions, buffer_actions, (new_obs, rewards, dones, infos) = taken or self._act(learning_starts)
            taken = None
            model.num_timesteps += 1
            n_steps += 1
            if is_watched:
                callback.update_locals(
                    {
                        **{"self": model, "env": self.env, "callback": callback, "train_freq": train_freq},
                        **{"replay_buffer": self.buffer, "action_noise": None, "learning_starts": learning_starts},
                        **{"log_interval": log_interval, "continue_training": True},
                        **{"num_collected_steps": n_steps, "num_collected_episodes": n_episodes},
                        **{"actions": actions, "buffer_actions": buffer_actions},
                        **{"new_obs": new_obs, "rewards": rewards, "dones": dones, "infos": infos},
                    }
                )
                if not callback.on_step():
                    return RolloutReturn(n_steps, n_episodes, continue_training=False)
            done = dones[0]
            if done or "episode" in infos[0] or (is_watched and not self.serves()):
                model._update_info_buffer(infos, dones)
                model._store_transition(self.buffer, buffer_actions, new_obs, rewards, dones, infos)
            else:
                self.store(buffer_actions, new_obs, rewards, dones, infos)
            model._update_current_progress_remaining(model.num_timesteps, model._total_timesteps)
            model._on_step()
            if is_watched and train_freq != (1, TrainFrequencyUnit.STEP):
                callback.update_locals({"idx": 0, "done": done})
            if done:
                n_episodes += 1
                model._episode_num += 1
                if log_interval is not None and model._episode_num % log_interval == 0:
                    model.dump_logs()
        if is_watched:
            callback.on_rollout_end()
        return RolloutReturn(n_steps, n_episodes, True)

    def _act(self, learning_starts: int) -> Step:
        actions, buffer_actions = self.model._sample_action(learning_starts, None, 1)
        return actions, buffer_actions, self.step(actions)

    def step(self, actions: np.ndarray) -> Outcome:
        """``DummyVecEnv.step``."""
        env = self.env
        single, observations, env.actions = env.envs[0], env.buf_obs[None], actions
        observation, env.buf_rews[0], terminated, truncated, info = single.step(actions[0])
        env.buf_dones[0] = done = terminated or truncated
        info["TimeLimit.truncated"] = truncated and not terminated
        if done:
            info["terminal_observation"] = observation
            observation, env.reset_infos[0] = single.reset()
        observations[0], env.buf_infos[0] = observation, info
        if done or self.is_watched:
            info = dict(info) if type(info) is dict and _IMMUTABLE.issuperset(map(type, info.values())) else deepcopy(info)
        return observations.copy(), env.buf_rews.copy(), env.buf_dones.copy(), [info]

    def store(self, actions: np.ndarray, new_obs: np.ndarray, rewards: np.ndarray, dones: np.ndarray, infos: Any) -> None:
        """``_store_transition`` within an episode. Whatever is not plainly sound goes through the model's own checks."""
        model, buffer, reward = self.model, self.buffer, rewards.item()
        if self._is_few_numbers:
            is_sound = math.isfinite(sum(new_obs[0].tolist(), reward))
        else:
            is_sound = bool(self._categories) and new_obs.item() in self._categories and math.isfinite(reward)
        if not is_sound:
            model._check_step(new_obs, rewards, infos)
        row = buffer.pos
        if model.n_steps is None:
            model._trail.mark(buffer, actions)
        if model.use_masking:
            buffer.action_masks[row], buffer.next_action_masks[row] = model._advance_masks(dones, infos)
        if model._upkeep.awaits_news:
            model._upkeep.notice_rewards(rewards, dones, infos)
        model._last_original_obs = last_obs = model._last_obs
        buffer.observations[row, 0], buffer.next_observations[row, 0], buffer.actions[row, 0] = (
            last_obs[0],
            new_obs[0],
            actions[0],
        )
        buffer.rewards[row, 0], buffer.dones[row, 0], buffer.timeouts[row, 0] = reward, 0.0, 0.0
        buffer.pos = row = (row + 1) % buffer.buffer_size
        if row == 0:
            buffer.full = True
        model._last_obs = new_obs
