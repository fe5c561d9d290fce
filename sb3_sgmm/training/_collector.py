"""The environment's side of training: choosing exploring actions, and checking and storing each step."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.model._observations import keyed, observation_fault
from sb3_sgmm.training import _buffers, _diagnostics, _masks
from sb3_sgmm.training._environments import NormalizerStatistics, step_fault
from sb3_sgmm.training._exploration import Explorer
from sb3_sgmm.training._trainer import Trainer

Infos = list[dict[str, Any]]


class Collector:
    def __init__(self, trainer: Trainer, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        self._trainer = trainer
        self._has_tuples = isinstance(observation_space, spaces.Tuple)
        self._has_few_numbers = isinstance(observation_space, spaces.Box) and math.prod(observation_space.shape) <= 64
        self._observation_space = observation_space
        self._action_space = action_space
        self.explorer = Explorer(trainer.policy.actuators)
        self.mask_follower: _masks.VecMaskFollower | None = None
        self._has_warned_of_masks = False
        #: The buffer that :meth:`store_directly` may write to, and whether its greedy steps are marked.
        self._direct_buffer: Any = None
        self._marks_steps = False
        #: ``VecNormalize``'s statistics after the last valid step.
        self._statistics = NormalizerStatistics(None)

    def resume(self, env: VecEnv) -> None:
        """Begin a call of ``learn``, before the environment is reset."""
        self._direct_buffer = None
        self._statistics = NormalizerStatistics(env)
        if not self._statistics.are_finite():
            raise ValueError(
                "The statistics of VecNormalize are NaN or infinite, so all that it gives is too. The environment has given "
                "such a number before. Wrap it in a new VecNormalize, or load statistics that were saved earlier."
            )

    def notice_reset(self, n_envs: int) -> None:
        self.mask_follower = None
        self._trainer.drop_running_episodes(n_envs)

    def first_fault(self, observations: Any) -> str:
        """What keeps the first observation of a call from being learned from. Empty if nothing does."""
        return self._without_trace(observation_fault(self._observation_space, observations))

    def _without_trace(self, fault: str) -> str:
        """``VecNormalize`` has already added the faulty numbers to its statistics, which would stay NaN for good."""
        if fault:
            self._statistics.restore()
        return fault

    def follow_masks(self, env: Any) -> _masks.VecMaskFollower:
        if self.mask_follower is None or self.mask_follower.venv is not env:
            self.mask_follower = _masks.VecMaskFollower(env, self.explorer.actuators)
        return self.mask_follower

    def has_lost_masks_of(self, env: VecEnv) -> bool:
        return self.mask_follower is None or self.mask_follower.venv is not env

    def warn_once_of_missing_masks(self) -> None:
        if not self._has_warned_of_masks:
            self._has_warned_of_masks = True
            _diagnostics.warn_of_missing_masks()

    def random_actions(self, allowed: np.ndarray | None, n_envs: int) -> np.ndarray:
        self.explorer.greedy_actions = None
        return np.array([self.explorer.random_action(self._action_space, allowed, index) for index in range(n_envs)])

    def with_noise(self, actions: np.ndarray, noise: ActionNoise | None) -> tuple[np.ndarray, np.ndarray]:
        """The actions for the environments, and the same as the buffer holds them: continuous ones scaled to [-1, 1]."""
        if self.explorer.actuators.is_continuous:
            return self.explorer.perturb(actions, noise)
        return actions, actions

    def record(
        self,
        buffer: ReplayBuffer,
        normalizer: VecNormalize | None,
        actions: np.ndarray,
        next_obs: Any,
        rewards: np.ndarray,
        dones: np.ndarray,
        infos: Infos,
    ) -> str:
        """Check and note a step that SB3 is about to store. Return what keeps it from being learned from, if anything."""
        raw_rewards = rewards
        if normalizer is not None:  # It clips, which would hide an infinity.
            next_obs = normalizer.old_obs
            raw_rewards = normalizer.old_reward
        if fault := self._without_trace(step_fault(self._observation_space, next_obs, raw_rewards, infos)):
            return fault
        self._statistics.refresh()
        any_terminal = any(done and not info.get("TimeLimit.truncated") for done, info in zip(dones, infos, strict=True))
        self._trainer.record_step(rewards.tolist(), raw_rewards.tolist(), dones.tolist(), any_terminal)
        self._marks_steps = self._trainer.settings.n_steps is None and _buffers.is_read_directly(buffer)
        if self._marks_steps:
            _buffers.mark_step(buffer, actions, self.explorer.greedy_actions)
        self.explorer.greedy_actions = None
        self._direct_buffer = None if self._statistics.normalizers or normalizer is not None else buffer
        return ""

    def store_directly(self, buffer: Any, obs: Any, next_obs: Any, actions: np.ndarray, rewards: np.ndarray) -> bool:
        """
        :meth:`record` and ``ReplayBuffer.add`` for the usual step: a valid one of a single environment, within an episode.

        SB3's copies cost a third of such a step. Return False, having changed nothing, if this is not one.
        """
        row = buffer.pos
        if buffer is not self._direct_buffer or (self._marks_steps and row != buffer.marked_until):
            return False
        reward = rewards.item(0)
        if self._has_few_numbers:  # Python checks a few numbers sooner than NumPy does.
            is_valid = math.isfinite(sum(next_obs.ravel().tolist(), reward))
        else:
            is_valid = math.isfinite(reward) and not observation_fault(self._observation_space, next_obs)
        if not (is_valid and _buffers.try_to_add(buffer, obs, next_obs, actions, rewards)):
            return False
        if self._marks_steps:
            buffer.greedy_steps[row, 0] = actions.tolist() == self.explorer.greedy_actions
            buffer.marked_until = buffer.pos
        self.explorer.greedy_actions = None
        self._trainer.record_reward(reward)
        return True

    def storable(self, observations: Any) -> Any:
        """SB3's buffers cannot hold a Tuple, so it becomes a dict."""
        return keyed(observations) if self._has_tuples else observations

    def storable_infos(self, buffer: ReplayBuffer, dones: np.ndarray, infos: Infos) -> Infos:
        """The infos with the masks of the next states, and with last observations as the buffer holds them."""
        if self.mask_follower is not None:
            reader = self.mask_follower.reader
            if reader.awaits_step:  # A subclass has a collect_rollouts of its own.
                reader.advance(dones, infos)
            buffer.acting_masks = reader.acted_on  # type: ignore[attr-defined]
            infos = [{**info, _masks.INFO_KEY: mask} for info, mask in zip(infos, reader.reached, strict=True)]
        if self._has_tuples:
            infos = [{**info, "terminal_observation": keyed(info.get("terminal_observation"))} for info in infos]
        return infos
