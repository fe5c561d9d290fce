"""The loop around the algorithm: one life over many calls of ``learn``, and only sound transitions in the buffer."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback, TrainFreq

from sb3_sgmm.common import arguments
from sb3_sgmm.model.observations import Observation, keyed, observation_fault
from sb3_sgmm.training import schedules
from sb3_sgmm.training.exploration import ExploringAlgorithm
from sb3_sgmm.training.masks import INFO_KEY, MaskReader, check_has_masks
from sb3_sgmm.training.quick import quick_collector
from sb3_sgmm.training.replay import Sampler, can_sample, is_read_directly, n_transitions, sampler_for
from sb3_sgmm.training.steady import can_run_steadily, run_steadily
from sb3_sgmm.updates.base import UpdateError

SelfOnline = TypeVar("SelfOnline", bound="OnlineAlgorithm")
_EMPTY = "The replay buffer is empty. Call learn(), or add transitions, before train()."


class OnlineAlgorithm(ExploringAlgorithm):
    """SB3's off-policy loop, for a model whose schedules follow its whole life."""

    _own_loop_steps = 0
    _n_cold_starts = 0

    @abstractmethod
    def _count_step(self, n_envs: int) -> None: ...

    @abstractmethod
    def _record_size(self) -> None: ...

    def learn(
        self: SelfOnline,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "SGMMQ",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> SelfOnline:
        """
        Train the model. A second call goes on from the first: it repeats neither the warm-up nor the exploration.

        :param total_timesteps: Environment steps to take; infinity to go on until a callback stops it
        :param callback: Called at every step
        :param log_interval: Episodes between two logs
        :param tb_log_name: The run's name in TensorBoard
        :param reset_num_timesteps: Count ``num_timesteps`` from zero again
        :param progress_bar: Show a progress bar
        :return: The trained model
        """
        n_steps = total_timesteps if total_timesteps == math.inf else arguments.whole(0)("total_timesteps", total_timesteps)
        if self.env is None:
            raise ValueError("This model has no environment to learn from. Pass env to load(), or call set_env().")
        self._follow_assignments()
        if self.use_masking:
            check_has_masks(self.replay_buffer)
        if self.use_masking and (
            reset_num_timesteps or self._last_obs is None or getattr(self._masks, "env", None) is not self.env
        ):
            self._last_obs = self._masks = None
        if reset_num_timesteps or self._last_obs is None:
            self._trail.break_off()
        total_timesteps, callback = self._setup_learn(n_steps, callback, reset_num_timesteps, tb_log_name, progress_bar)
        start = self._lifetime_steps
        self._upkeep.start_plan(schedules.Plan(start, min(start + n_steps, schedules.NEVER), self.n_components))
        self._start_exploring()
        self._warn_of_cold_starts()
        self._is_learning = True
        try:
            callback.on_training_start(locals(), globals())
            self._check_finite(self._last_obs, "first observation")
            if self.use_masking and self._masks is None:
                self._masks = MaskReader(self.env, self.policy.actuators)
            with self._masks.catching_last_masks() if self._masks else nullcontext():
                self._run(total_timesteps, callback, log_interval)
        except BaseException:
            # The environment may be a step ahead of the last observation, so the next call must reset it.
            self._last_obs = None
            raise
        finally:
            self._is_learning, self._trained_at = False, self._lifetime_steps
        self._finish(start)
        callback.on_training_end()
        return self

    def _run(self, total_timesteps: int, callback: BaseCallback, log_interval: int) -> None:
        # A loaded model's buffer is empty. Updates on its first few transitions would undo what the model knows.
        plan = self._upkeep.plan
        refill = min(self.learning_starts, self.buffer_size // 2, (plan.end - plan.start) // 2)
        quick, ready, is_steady = quick_collector(self, OnlineAlgorithm, callback), None, False
        can_be_steady = quick is not None and can_run_steadily(self, quick)
        while self.num_timesteps < total_timesteps:
            env, buffer = self.env, self.replay_buffer
            assert env is not None and buffer is not None
            if type(self.train_freq) is not TrainFreq:
                self._follow_assignments()
            if quick is not None and quick.serves():
                rollout = quick.collect(log_interval, run_steadily(self, quick, total_timesteps) if is_steady else None)
            else:
                train_freq: Any = self.train_freq
                rollout = self.collect_rollouts(env, callback, train_freq, buffer, None, self.learning_starts, log_interval)
            if not rollout.continue_training:
                self._last_obs = None
                return
            if ready is not self.replay_buffer and n_transitions(buffer) >= refill and can_sample(buffer):
                ready = buffer
            gradient_steps = self.gradient_steps if self.gradient_steps >= 0 else rollout.episode_timesteps
            if ready is self.replay_buffer and self._lifetime_steps > self.learning_starts and gradient_steps > 0:
                self.train(gradient_steps, self.batch_size)
                is_steady = can_be_steady

    def _finish(self, start: int) -> None:
        budget, step = self.max_components, self._lifetime_steps
        if self._upkeep.is_over_budget() and self._n_updates and step < self._upkeep.plan.end:
            warnings.warn(
                f"Training stopped early with {self.n_components} Gaussians, so they were cut to max_components={budget} "
                "at once, with no training afterwards. Call learn() again to recover the score.",
                stacklevel=3,
            )
        # A loop of short calls hears this each time its steps have doubled.
        n_dull = self._upkeep.n_dull_steps if self._upkeep.awaits_news and self._upkeep.informed_at == math.inf else 0
        if (
            self._n_updates
            and n_dull >= schedules.REVIEW_INTERVAL
            and n_dull.bit_length() > (n_dull - step + start).bit_length()
        ):
            warnings.warn(
                f"In {n_dull:,} steps every reward was the same, so the model had nothing to learn from. Train for longer, "
                "explore more (exploration_fraction=0.5, or a higher learning_starts), or reward progress towards the goal.",
                stacklevel=3,
            )
        self._upkeep.prune(budget)
        self._record_size()

    def _own_run(self, gradient_steps: int) -> Iterator[int]:
        """Plan a call of ``train`` from outside ``learn`` as a run of its own. Yield how many updates to take at a time."""
        start = self._lifetime_steps
        if start > self._trained_at:  # The user has called collect_rollouts, which counted the steps.
            self._upkeep.start_plan(schedules.Plan(self._trained_at, start, self.n_components))
            yield gradient_steps
        else:
            self._upkeep.start_plan(schedules.Plan(start, start + gradient_steps, self.n_components))
            for _ in range(gradient_steps):
                self._own_loop_steps += 1
                self._count_step(1)
                yield 1
        if self._upkeep.is_over_budget():
            self._upkeep.prune(self.max_components)

    def _warn_of_cold_starts(self) -> None:
        if self._n_updates and self.replay_buffer is not None and self.replay_buffer.size() == 0:
            self._n_cold_starts += 1
            if self._n_cold_starts == 2:
                warnings.warn(
                    "This model has again been loaded without its replay buffer. It learns on better if you also call "
                    "save_replay_buffer() and load_replay_buffer().",
                    stacklevel=3,
                )

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: np.ndarray,
        new_obs: Observation,
        reward: np.ndarray,
        dones: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        self._check_step(new_obs, reward, infos)
        if self.use_masking:
            replay_buffer.acting_masks, next_masks = self._advance_masks(dones, infos)  # type: ignore[attr-defined]
            infos = [{**info, INFO_KEY: mask} for info, mask in zip(infos, next_masks, strict=True)]
        if self._upkeep.awaits_news:
            self._upkeep.notice_rewards(reward, dones, infos)  # type: ignore[arg-type]
        if type(new_obs) is tuple:
            self._last_obs = keyed(self._last_obs)
            infos = [{**info, "terminal_observation": keyed(info.get("terminal_observation"))} for info in infos]
        if self.n_steps is None and is_read_directly(replay_buffer):
            self._trail.mark(replay_buffer, buffer_action)
        super()._store_transition(replay_buffer, buffer_action, keyed(new_obs), reward, dones, infos)

    def _acting_masks(self) -> np.ndarray:
        """The masks of the last observations. A user who calls ``collect_rollouts`` has no reader yet."""
        if self._masks is None:
            assert self.env is not None
            self._masks = MaskReader(self.env, self.policy.actuators)
        return self._masks.current

    def _advance_masks(self, dones: np.ndarray, infos: list[dict[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
        """The masks before and after a step."""
        try:
            return self._acting_masks(), self._masks.advance(dones, infos)  # type: ignore[union-attr]
        except ValueError as error:
            raise self._stopped(error) from error

    def _check_step(self, new_obs: Observation, reward: np.ndarray, infos: list[dict[str, Any]]) -> None:
        # VecNormalize clips, which would hide an infinity.
        normalizer = self._vec_normalize_env
        raw_obs, raw_reward = (new_obs, reward) if normalizer is None else (normalizer.old_obs, normalizer.old_reward)
        self._check_finite(raw_obs, "observation")
        if not math.isfinite(sum(raw_reward.tolist())):
            raise self._stopped(f"the environment's reward is NaN or infinite ({raw_reward}). Fix the environment")
        for info in infos:
            if info.get("terminal_observation") is not None:
                self._check_finite(info["terminal_observation"], "last observation of an episode")

    def _check_finite(self, observation: Any, name: str) -> None:
        fault = observation_fault(self.observation_space, observation)
        if fault:
            raise self._stopped(f"the environment's {name} {fault}. Fix the environment")

    def _stopped(self, reason: object) -> ValueError:
        return ValueError(f"Training stopped at step {self.num_timesteps}: {reason}. The model is unharmed and can be saved.")

    def _learning_rate(self, moment: float) -> float:
        if self.learning_rate is not self._scheduled[0] or self.lr_schedule is not self._scheduled[1]:
            self._follow_rate_assignments()
        if self.learning_rate is None:
            return self._upkeep.default_learning_rate(moment, self._lifetime_steps - self._own_loop_steps)
        # The last rollout can overshoot, which makes the progress remaining negative.
        rate = float(self.lr_schedule(max(self._current_progress_remaining, 0.0)))
        if not 0 <= rate <= schedules.MAX_LEARNING_RATE:
            raise UpdateError(
                f"the update would diverge at a learning rate of {rate}. "
                f"Keep learning_rate from 0 to {schedules.MAX_LEARNING_RATE}; the default is {schedules.PEAK_LEARNING_RATE}"
            )
        return rate

    def _batches(self, batch_size: int) -> Sampler:
        buffer, sampler = self.replay_buffer, self._sampler
        if buffer is None or not (buffer.pos or buffer.full):
            raise ValueError(_EMPTY)
        if sampler is None or sampler.buffer is not buffer or sampler.batch_size != batch_size:
            if not can_sample(buffer):
                raise ValueError(_EMPTY)
            sampler = self._sampler = sampler_for(self, batch_size)
        if self.n_steps not in (None, 1) and self.replay_buffer_class is None:
            buffer.gamma = self.gamma  # type: ignore[attr-defined]
        return sampler
