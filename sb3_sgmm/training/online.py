"""The loop around the algorithm: one life over many calls of ``learn``, and only sound transitions in the buffer."""

import math
import warnings
from abc import abstractmethod
from typing import Any, TypeVar

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, TrainFreq
from stable_baselines3.common.utils import FloatSchedule, LinearSchedule

from sb3_sgmm.common import arguments
from sb3_sgmm.common.persistence import PersistentAlgorithm
from sb3_sgmm.model.observations import Observation, observation_fault
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import schedules
from sb3_sgmm.training.replay import Sampler, can_sample, n_transitions
from sb3_sgmm.training.upkeep import Upkeep
from sb3_sgmm.updates import make_stepper
from sb3_sgmm.updates.base import UpdateError

SelfOnline = TypeVar("SelfOnline", bound="OnlineAlgorithm")
#: Rebuilt by ``_setup_training``, and so neither saved nor copied.
_TRAINING_STATE = ("_stepper", "_sampler", "_upkeep")


class OnlineAlgorithm(PersistentAlgorithm):
    """SB3's off-policy loop, for a model whose schedules follow its whole life."""

    policy: SGMMQPolicy
    backend: str
    max_components: int | None
    _lifetime_steps: int

    @property
    def n_components(self) -> int:
        """The number of live Gaussians."""
        return self.policy.q_net.mixture.n_components

    @abstractmethod
    def _update_exploration_rate(self) -> None: ...

    @abstractmethod
    def _record_size(self) -> None: ...

    def _setup_policy_and_buffer(self) -> None:
        # SB3 writes its choice of buffer into the arguments, where it would outlive a change of n_steps or gamma.
        given = self.replay_buffer_class, self.replay_buffer_kwargs
        self.replay_buffer_kwargs = dict(self.replay_buffer_kwargs)
        # A model loaded only to act gets no buffer. SB3 makes one unless something stands in its place.
        postponed = self.env is None and self.replay_buffer is None
        if postponed:
            self.replay_buffer = NotImplemented
        super()._setup_model()
        if postponed:
            self.replay_buffer = None
        self.replay_buffer_class, self.replay_buffer_kwargs = given

    def _setup_training(self) -> None:
        self._stepper = make_stepper(self.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
        self._sampler: Sampler | None = None
        self._upkeep = Upkeep(self)  # type: ignore[arg-type]
        if not hasattr(self, "_logger"):
            self._logger = Logger(None, [])

    def _setup_lr_schedule(self) -> None:
        default = LinearSchedule(schedules.PEAK_LEARNING_RATE, 0.0, 1.0)
        self.lr_schedule = FloatSchedule(default if self.learning_rate is None else self.learning_rate)

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """Set the environment to learn from. A model loaded without one gets its replay buffer now."""
        super().set_env(env, force_reset)
        if self.replay_buffer is None:
            policy = self.policy
            self._setup_policy_and_buffer()
            self.policy = policy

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

        :param total_timesteps: Environment steps to take
        :param callback: Called at every step
        :param log_interval: Episodes between two logs
        :param tb_log_name: The run's name in TensorBoard
        :param reset_num_timesteps: Count ``num_timesteps`` from zero again
        :param progress_bar: Show a progress bar
        :return: The trained model
        """
        n_steps = arguments.whole(0)("total_timesteps", total_timesteps)
        if self.env is None:
            raise ValueError("This model has no environment to learn from. Pass env to load(), or call set_env().")
        total_timesteps, callback = self._setup_learn(n_steps, callback, reset_num_timesteps, tb_log_name, progress_bar)
        self._upkeep.start_plan(schedules.Plan(self._lifetime_steps, self._lifetime_steps + n_steps, self.n_components))
        self._update_exploration_rate()
        callback.on_training_start(locals(), globals())
        try:
            self._check_finite(self._last_obs, "first observation")
            self._run(total_timesteps, callback, log_interval)
        except BaseException:
            # The environment may be a step ahead of the last observation, so the next call must reset it.
            self._last_obs = None
            raise
        self._finish()
        callback.on_training_end()
        return self

    def _run(self, total_timesteps: int, callback: BaseCallback, log_interval: int) -> None:
        assert self.env is not None and self.replay_buffer is not None and isinstance(self.train_freq, TrainFreq)
        # A loaded model's buffer is empty. Updates on its first few transitions would undo what the model knows.
        refill = min(self.learning_starts, self.buffer_size // 2, (self._upkeep.plan.end - self._upkeep.plan.start) // 2)
        refill = refill if self._n_updates else 0
        while self.num_timesteps < total_timesteps:
            rollout = self.collect_rollouts(
                self.env, callback, self.train_freq, self.replay_buffer, None, self.learning_starts, log_interval
            )
            if not rollout.continue_training:
                self._last_obs = None
                return
            gradient_steps = self.gradient_steps if self.gradient_steps >= 0 else rollout.episode_timesteps
            warm = self._lifetime_steps > self.learning_starts and n_transitions(self.replay_buffer) >= refill
            if warm and gradient_steps > 0 and can_sample(self.replay_buffer):
                self.train(gradient_steps, self.batch_size)

    def _finish(self) -> None:
        budget, early = self.max_components, self._lifetime_steps < self._upkeep.plan.end
        if budget is not None and self.n_components > budget and self._n_updates and early:
            warnings.warn(
                f"Training stopped early with {self.n_components} Gaussians, so they were cut to max_components={budget} "
                "at once, with no training afterwards. Call learn() again to recover the score.",
                stacklevel=3,
            )
        self._upkeep.prune(budget)
        self._upkeep.plan = schedules.Plan.open_ended(self.n_components)
        self._record_size()

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: np.ndarray,
        new_obs: Observation,
        reward: np.ndarray,
        dones: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        # VecNormalize clips, which would hide an infinity.
        normalizer = self._vec_normalize_env
        raw_obs, raw_reward = (new_obs, reward) if normalizer is None else (normalizer.old_obs, normalizer.old_reward)
        self._check_finite(raw_obs, "observation")
        if not math.isfinite(sum(raw_reward.tolist())):
            raise self._stopped(f"the environment's reward is NaN or infinite ({raw_reward}). Fix the environment")
        for info in infos:
            if info.get("terminal_observation") is not None:
                self._check_finite(info["terminal_observation"], "last observation of an episode")
        self._upkeep.notice_rewards(reward)
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)

    def _check_finite(self, observation: Any, name: str) -> None:
        fault = observation_fault(self.observation_space, observation)
        if fault:
            raise self._stopped(f"the environment's {name} {fault}. Fix the environment")

    def _stopped(self, reason: object) -> ValueError:
        return ValueError(f"Training stopped at step {self.num_timesteps}: {reason}. The model is unharmed and can be saved.")

    def _learning_rate(self) -> float:
        if self.learning_rate is None:
            return self._upkeep.default_learning_rate(self._lifetime_steps)
        # The last rollout can overshoot, which makes the progress remaining negative.
        rate = float(self.lr_schedule(max(self._current_progress_remaining, 0.0)))
        if not 0 <= rate <= schedules.MAX_LEARNING_RATE:
            raise UpdateError(
                f"the update would diverge at a learning rate of {rate}. "
                f"Keep learning_rate from 0 to {schedules.MAX_LEARNING_RATE}; the default is {schedules.PEAK_LEARNING_RATE}"
            )
        return rate

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), *_TRAINING_STATE, "lr_schedule", "_chooses_device"]

    def __getstate__(self) -> dict[str, Any]:
        # A logger holds open files, and a copied environment may not be where the original is.
        state = {name: value for name, value in vars(self).items() if name not in (*_TRAINING_STATE, "_logger")}
        return {**state, "_custom_logger": False, "_last_obs": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._setup_training()
