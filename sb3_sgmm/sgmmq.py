"""The SGMMQ algorithm: explore, sample, update, prune, log."""

import inspect
import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule, TrainFreq
from stable_baselines3.common.utils import FloatSchedule, LinearSchedule

from sb3_sgmm import archives, calibration, pruning, schedules, settings
from sb3_sgmm.files import replace_on_success
from sb3_sgmm.guards import single_threaded, uninterrupted
from sb3_sgmm.limits import WAY_OUT, check_spaces
from sb3_sgmm.observations import all_finite
from sb3_sgmm.policies import DEFAULT_COMPONENTS, MlpPolicy, MultiInputPolicy, SGMMQPolicy
from sb3_sgmm.q_network import MixtureQNetwork
from sb3_sgmm.replay import Sampler, n_transitions
from sb3_sgmm.updates.autograd import TorchStepper
from sb3_sgmm.updates.base import Batch, Objective, Statistics, Stepper, UpdateError
from sb3_sgmm.updates.fused import FusedStepper

if TYPE_CHECKING:
    from sb3_sgmm.explain import Explanation

SelfSGMMQ = TypeVar("SelfSGMMQ", bound="SGMMQ")

UPKEEP_INTERVAL = 1000
SURVEY_SIZE = 2048
SETTLED_CALIBRATION = 500
MAX_RATE = 10.0
TRAVEL_BETWEEN_BOUNDS = 2.0


class SGMMQ(OffPolicyAlgorithm):
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": MlpPolicy, "MultiInputPolicy": MultiInputPolicy}
    policy: SGMMQPolicy

    def __init__(
        self,
        policy: str | type[SGMMQPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 30_000,
        learning_starts: int = 1_000,
        batch_size: int = 128,
        tau: float = 0.05,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] = 1,
        gradient_steps: int = 1,
        replay_buffer_class: type[ReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int = 1,
        target_update_interval: int = 1,
        exploration_fraction: float | None = None,
        exploration_initial_eps: float = 1.0,
        exploration_final_eps: float = 0.05,
        max_grad_norm: float | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        *,
        sparsity_coef: float = 0.0,
        sparsity_warmup: bool = True,
        max_components: int | None = None,
        advantage_coef: float = 0.9,
        action_sharing: float = 0.0,
        double_q: bool = True,
        huber_delta: float | None = 5.0,
        scale_observations: bool = True,
        scale_rewards: bool = True,
        backend: str = "auto",
        **unknown: Any,
    ) -> None:
        settings.reject_unknown(unknown, self._argument_names(), "SGMMQ")
        if policy == "CnnPolicy":
            raise ValueError(f"SGMMQ has no CnnPolicy: it does not learn from raw images. {WAY_OUT}")
        super().__init__(
            policy,
            env,
            learning_rate,  # type: ignore[arg-type]
            buffer_size,
            learning_starts,
            batch_size,
            tau,
            gamma,
            train_freq,
            gradient_steps,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            policy_kwargs=policy_kwargs,
            stats_window_size=settings.whole(1)("stats_window_size", stats_window_size),
            tensorboard_log=tensorboard_log,
            verbose=settings.ALGORITHM_CHECKS["verbose"]("verbose", verbose),
            device="cpu" if device == "auto" else device,
            seed=seed,
            sde_support=False,
            support_multi_env=True,
        )
        self.target_update_interval = target_update_interval
        self.exploration_fraction = exploration_fraction
        self.exploration_initial_eps = exploration_initial_eps
        self.exploration_final_eps = exploration_final_eps
        self.max_grad_norm = max_grad_norm
        self.sparsity_coef = sparsity_coef
        self.sparsity_warmup = sparsity_warmup
        self.max_components = max_components
        self.advantage_coef = advantage_coef
        self.action_sharing = action_sharing
        self.double_q = double_q
        self.huber_delta = huber_delta
        self.scale_observations = scale_observations
        self.scale_rewards = scale_rewards
        self.backend = backend
        self.exploration_rate = 0.0
        self._lifetime_steps = 0
        self._exploration_progress = 0.0
        self._covariance_travel = 0.0
        self._n_calls = 0

        if _init_setup_model:
            self._setup_model()

    @classmethod
    def _argument_names(cls) -> list[str]:
        return [name for name in inspect.signature(SGMMQ).parameters if name not in ("unknown", "_init_setup_model")]

    def _setup_model(self) -> None:
        # Here and not in __init__, because load() writes its overrides straight into the attributes.
        for name, check in settings.ALGORITHM_CHECKS.items():
            setattr(self, name, check(name, getattr(self, name)))
        if not (isinstance(self.policy_class, type) and issubclass(self.policy_class, SGMMQPolicy)):
            raise ValueError(f"SGMMQ cannot train {self.policy_class}. Pass 'MlpPolicy' or 'MultiInputPolicy'.")
        own_arguments = self.policy_kwargs if self.policy_class.__init__ is not SGMMQPolicy.__init__ else ()
        self.policy_kwargs = settings.checked_policy_kwargs(self.policy_kwargs, own_arguments)
        flattens = self.policy_kwargs.get("features_extractor_class", FlattenExtractor) is FlattenExtractor
        check_spaces(
            self.observation_space, self.action_space, self.policy_kwargs.get("n_components", DEFAULT_COMPONENTS), flattens
        )
        buffer_choice = self.replay_buffer_class, self.replay_buffer_kwargs.copy()
        super()._setup_model()
        self.replay_buffer_class, self.replay_buffer_kwargs = buffer_choice
        self._stepper = self._make_stepper()
        self._sampler: Sampler | None = None
        self._plan = schedules.Plan(self._lifetime_steps, self._lifetime_steps + 1)
        self._next_upkeep = 0
        self._awaits_reward = True

    def _setup_lr_schedule(self) -> None:
        default = LinearSchedule(schedules.PEAK_LEARNING_RATE, 0.0, 1.0)
        self.lr_schedule = FloatSchedule(default if self.learning_rate is None else self.learning_rate)

    def _make_stepper(self) -> Stepper:
        fused = self.backend != "torch" and self.device.type == "cpu" and not self.policy.trains_extractor
        return (FusedStepper if fused else TorchStepper)(self.q_net, self.q_net_target, self.policy.optimizer)

    @property
    def q_net(self) -> MixtureQNetwork:
        return self.policy.q_net

    @property
    def q_net_target(self) -> MixtureQNetwork:
        return self.policy.q_net_target

    @property
    def n_components(self) -> int:
        return self.q_net.mixture.n_components

    @property
    def n_parameters(self) -> int:
        return self.q_net.mixture.n_parameters

    def q_values(self, observation):
        return self.policy.q_values(observation)

    def explain(self, observation, vec_normalize=None):
        from sb3_sgmm.explain import explain_model

        return explain_model(self, observation, vec_normalize)

    def export(self, path, vec_normalize=None):
        from sb3_sgmm.export import export_model

        export_model(self, path, vec_normalize)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        actions, state = self.policy.predict(observation, state, episode_start)
        if not deterministic and self.exploration_rate > 0:
            flat = actions.reshape(-1)
            for index in range(len(flat)):
                if np.random.random() < self.exploration_rate:
                    flat[index] = self.action_space.sample()
        return actions, state

    def _sample_action(self, learning_starts, action_noise=None, n_envs=1):
        if self._lifetime_steps < learning_starts:
            actions = np.array([self.action_space.sample() for _ in range(n_envs)])
        else:
            actions, _ = self.predict(self._last_obs)
        return actions, actions

    def _store_transition(self, replay_buffer, buffer_action, new_obs, reward, dones, infos):
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        if self._awaits_reward and reward.any():
            self._next_upkeep = 0

    def _on_step(self) -> None:
        self._lifetime_steps += self.n_envs
        self._n_calls += 1
        if self._n_calls % max(self.target_update_interval // self.n_envs, 1) == 0:
            self._stepper.update_target(self.tau)
        if self._exploration_progress < 1:
            fraction = self.exploration_fraction
            steps = schedules.EXPLORATION_STEPS if fraction is None else fraction * self._total_timesteps
            self._exploration_progress = min(self._exploration_progress + self.n_envs / max(steps, 1), 1.0)
        span = self.exploration_initial_eps - self.exploration_final_eps
        self.exploration_rate = self.exploration_final_eps + span * (1 - self._exploration_progress)

    def _survey(self) -> Batch:
        return Sampler(self.replay_buffer, SURVEY_SIZE, self.policy.first_action).sample(self.gamma, self._vec_normalize_env)

    def _upkeep(self):
        scaling = self.q_net.scaling
        with single_threaded(), uninterrupted():
            survey = self._survey()
            if self.scale_observations:
                if scaling.n_calibration_states == 0:
                    calibration.start_afresh(self.policy, survey)
                    scaling.n_calibration_states.fill_(n_transitions(self.replay_buffer))
                else:
                    calibration.follow_observations(self.policy, survey)
            if self.scale_rewards:
                calibration.follow_rewards(self.policy, survey)
            scaling.has_seen_reward |= bool(survey.rewards.any())
            self._awaits_reward = not scaling.has_seen_reward
            pruning.remove_dead(self.policy)
            if self.max_components is not None:
                allowed = self._plan.allowed_components(self._lifetime_steps, self._k0, self.max_components)
                if allowed < self.n_components:
                    pruning.shrink(self.policy, self.q_net.states(survey.observations), allowed)
        self._next_upkeep = self._lifetime_steps + min(UPKEEP_INTERVAL, (self._plan.end - self._plan.start) // 50)

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        if self._lifetime_steps >= self._next_upkeep:
            self._upkeep()
        if self._sampler is None or self._sampler.buffer is not self.replay_buffer or self._sampler.batch_size != batch_size:
            self._sampler = Sampler(self.replay_buffer, batch_size, self.policy.first_action)
        if self.learning_rate is None:
            rate = self._plan.learning_rate(self._lifetime_steps)
        else:
            rate = self.lr_schedule(max(self._current_progress_remaining, 0.0))
        self.policy.optimizer.set_learning_rate(rate)
        share = self._plan.sparsity_share(self._lifetime_steps) if self.sparsity_warmup else 1.0
        objective = Objective(
            self.sparsity_coef * share,
            self.advantage_coef,
            self.huber_delta or math.inf,
            self.double_q,
            self.tau < 1 or self.target_update_interval > 1,
            self.action_sharing,
            self.max_grad_norm or math.inf,
        )
        for _ in range(gradient_steps):
            self._statistics = self._stepper.step(self._sampler.sample(self.gamma, self._vec_normalize_env), objective)
            self._n_updates += 1
            self._covariance_travel += self.policy.optimizer.param_groups[2]["lr"]
            if self._covariance_travel > TRAVEL_BETWEEN_BOUNDS:
                self._covariance_travel = 0.0
                with single_threaded():
                    self.q_net.mixture.bound_widths()

    def learn(self, total_timesteps, callback=None, log_interval=4, tb_log_name="SGMMQ", reset_num_timesteps=True, progress_bar=False):
        self._plan = schedules.Plan(self._lifetime_steps, self._lifetime_steps + total_timesteps)
        self._k0 = self.n_components
        return super().learn(total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_stepper", "_sampler", "_plan", "_statistics", "lr_schedule"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []
