"""The environment's side of training: what is known of each step besides what SB3 stores, and how much to explore."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.model._observations import keyed
from sb3_sgmm.training import _advice as advice
from sb3_sgmm.training import _buffers as buffers
from sb3_sgmm.training import _masks as masks
from sb3_sgmm.training._environments import step_fault
from sb3_sgmm.training._explorer import Explorer
from sb3_sgmm.training._greedy_marks import mark_step
from sb3_sgmm.training._trainer import Trainer

Infos = list[dict[str, Any]]


class Collector:
    def __init__(self, trainer: Trainer, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        self._trainer = trainer
        self._state = trainer.state
        self._has_tuples = isinstance(observation_space, spaces.Tuple)
        self._has_few_numbers = isinstance(observation_space, spaces.Box) and math.prod(observation_space.shape) <= 64
        self._observation_space = observation_space
        self._action_space = action_space
        self.explorer = Explorer(trainer.policy.actuators)
        self.mask_follower: masks.VecMaskFollower | None = None
        self._has_warned_of_masks = False
        self._routine_buffer: Any = None

    def resume(self, num_timesteps: int, was_reset: bool) -> None:
        """Begin a call of ``learn``. Epsilon goes on falling from where it was, unless its settings have changed."""
        self._routine_buffer = None
        if was_reset:
            self.mask_follower = None
            self._state.episodes.drop_running_episodes()
        exploration = self._state.exploration
        settings = [self._trainer.settings.exploration_initial_eps, self._trainer.settings.exploration_fraction]
        if exploration.settings not in (None, settings):
            exploration.progress = 0.0
            exploration.start = num_timesteps
        exploration.settings = settings
        exploration.start = min(exploration.start, num_timesteps)

    def follow_masks(self, env: Any) -> masks.VecMaskFollower:
        if self.mask_follower is None or self.mask_follower.venv is not env:
            self.mask_follower = masks.VecMaskFollower(env, self.explorer.actuators)
        return self.mask_follower

    def has_lost_masks_of(self, env: VecEnv) -> bool:
        return self.mask_follower is None or self.mask_follower.venv is not env

    def warn_once_of_missing_masks(self) -> None:
        if not self._has_warned_of_masks:
            self._has_warned_of_masks = True
            advice.warn_of_missing_masks()

    def random_actions(self, allowed: np.ndarray | None, n_envs: int) -> np.ndarray:
        self.explorer.greedy_actions = None
        return np.array([self.explorer.random_action(self._action_space, allowed, index) for index in range(n_envs)])

    def with_noise(self, actions: np.ndarray, noise: ActionNoise | None) -> tuple[np.ndarray, np.ndarray]:
        """The actions for the environments, and the same as the buffer holds them: continuous ones scaled to [-1, 1]."""
        if self.explorer.actuators.is_continuous:
            return self.explorer.perturb(actions, noise)
        return actions, actions

    def take_in(
        self,
        buffer: ReplayBuffer,
        normalizer: VecNormalize | None,
        actions: np.ndarray,
        reached: Any,
        rewards: np.ndarray,
        dones: np.ndarray,
        infos: Infos,
    ) -> str:
        """Note a step that is about to be stored. Return what keeps it from being learned from, if anything does."""
        raw_rewards = rewards
        if normalizer is not None:  # It clips, which would hide an infinity.
            reached = normalizer.old_obs
            raw_rewards = normalizer.old_reward
        if fault := step_fault(self._observation_space, reached, raw_rewards, infos):
            return fault
        state = self._state
        state.episodes.add(state.step, raw_rewards, dones, self._trainer.is_warming_up(self._trainer.settings.learning_starts))
        any_terminal = any(done and not info.get("TimeLimit.truncated") for done, info in zip(dones, infos, strict=True))
        state.task.has_ended |= any_terminal
        if not state.task.outcomes_differ:
            self._trainer.notice_outcomes(rewards.tolist(), any_terminal)
            state.task.n_equal_outcomes += len(rewards)
        if self._trainer.settings.n_steps is None and buffers.is_read_directly(buffer):
            mark_step(buffer, actions, self.explorer.greedy_actions)
        self.explorer.greedy_actions = None
        is_routine = state.n_updates and state.task.outcomes_differ and self._has_few_numbers and normalizer is None
        is_marked = self._trainer.settings.n_steps is None
        self._routine_buffer = buffer if is_routine and is_marked and type(buffer) is ReplayBuffer else None
        return ""

    def store_routinely(self, buffer: Any, left: Any, reached: Any, actions: np.ndarray, rewards: np.ndarray) -> bool:
        """Note and store a step within an episode, if it needs no more than most steps do. Return whether it was."""
        row = buffer.pos
        if buffer is not self._routine_buffer or row != buffer.marked_until:
            return False
        reward = rewards.item(0)
        # Python checks a few numbers sooner than NumPy does.
        if not math.isfinite(sum(reached.ravel().tolist(), reward)):
            return False
        if not buffers.try_to_add(buffer, left, reached, actions, rewards):
            return False
        explorer = self.explorer
        buffer.greedy_steps[row, 0] = actions.tolist() == explorer.greedy_actions
        buffer.marked_until = buffer.pos
        explorer.greedy_actions = None
        self._state.episodes.add_within(0, reward)
        return True

    def storable(self, observations: Any) -> Any:
        """SB3's buffers know no Tuple."""
        return keyed(observations) if self._has_tuples else observations

    def storable_infos(self, buffer: ReplayBuffer, dones: np.ndarray, infos: Infos) -> Infos:
        """The infos with the masks that were reached, and with last observations as the buffer holds them."""
        if self.mask_follower is not None:
            reader = self.mask_follower.reader
            if reader.awaits_step:  # A subclass has a collect_rollouts of its own.
                reader.advance(dones, infos)
            buffer.acting_masks = reader.acted_on  # type: ignore[attr-defined]
            infos = [{**info, masks.INFO_KEY: mask} for info, mask in zip(infos, reader.reached, strict=True)]
        if self._has_tuples:
            infos = [{**info, "terminal_observation": keyed(info.get("terminal_observation"))} for info in infos]
        return infos

    def count_step(self, n_envs: int, total_timesteps: int) -> None:
        """Move the clock, and with it the target copy and epsilon."""
        self._state.n_collected += n_envs
        self._trainer.advance(n_envs)
        exploration = self._state.exploration
        if exploration.progress < 1:
            fraction = self._trainer.settings.exploration_fraction
            if fraction is None:
                duration = self._state.plan.exploration_steps(self._trainer.policy.n_pairs)
            else:
                duration = fraction and fraction * (total_timesteps - exploration.start)
            exploration.progress = min(exploration.progress + n_envs / max(duration, 1), 1.0)

    def epsilon(self, schedule: Schedule | None, num_timesteps: int, total_timesteps: int) -> float:
        """The chance of a random action from now on: by the user's ``schedule``, if there is one."""
        settings = self._trainer.settings
        exploration = self._state.exploration
        if schedule is not None:
            exploration.rate = schedule(max(1 - num_timesteps / max(total_timesteps, 1), 0.0))
            return exploration.rate
        share = 1 - exploration.progress
        if share < exploration.postponed and settings.exploration_fraction is None:
            share = exploration.postponed
        final = settings.exploration_final_eps
        exploration.rate = final + (settings.exploration_initial_eps - final) * share
        return exploration.rate
