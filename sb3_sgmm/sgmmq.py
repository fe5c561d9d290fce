"""The SGMMQ algorithm: act, store, update, and save."""

import copy
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import ActionNoise, VectorizedActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, RolloutReturn, Schedule, TensorDict, TrainFreq
from stable_baselines3.common.utils import FloatSchedule, LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_sgmm.common import arguments, persistence
from sb3_sgmm.common.guards import uninterrupted
from sb3_sgmm.common.persistence import Location
from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.model.capacity import default_buffer_size
from sb3_sgmm.model.limits import WAY_OUT
from sb3_sgmm.model.observations import Observation, keyed, observation_fault
from sb3_sgmm.policies import MlpPolicy, MultiInputPolicy, SGMMQPolicy
from sb3_sgmm.portable.grids import channel_last_keys
from sb3_sgmm.portable.names import built_in_names, env_id_of, numbered_actions
from sb3_sgmm.q_network import MixtureQNetwork
from sb3_sgmm.training import advice, buffers, environments, fast_loop, masks, schedules
from sb3_sgmm.training.exploration import Explorer
from sb3_sgmm.training.greedy_marks import mark_step
from sb3_sgmm.training.progress import EpisodeRecord
from sb3_sgmm.training.replay import Sampler, sampler_for
from sb3_sgmm.training.upkeep import Upkeep
from sb3_sgmm.updates import make_stepper
from sb3_sgmm.updates.base import Statistics, UpdateError

if TYPE_CHECKING:
    from sb3_sgmm.explain import Explanation
    from sb3_sgmm.offline.log import Log
    from sb3_sgmm.offline.trust import LogReport

SelfSGMMQ = TypeVar("SelfSGMMQ", bound="SGMMQ")

#: Told from a user's 0.15 by being this very object.
DEFAULT_TAU = 0.15
#: Rebuilt by ``_setup_parts``, and so not saved.
_PARTS = (
    "_stepper",
    "_sampler",
    "_explorer",
    "_episodes",
    "_unlogged_update",
    "_logs_lazily",
    "_mask_follower",
    "_upkeep",
    "_built_with",
    "_scheduled",
)
#: Settings that were used up in building the buffer and the policy.
_STRUCTURAL = ("buffer_size", "n_steps", "optimize_memory_usage", "use_masking", "replay_buffer_class", "policy_kwargs")
#: Changing one of these starts exploration again.
_EXPLORATION_SETTINGS = ("exploration_initial_eps", "exploration_fraction")


class SGMMQ(OffPolicyAlgorithm):
    """
    Q-learning with a sparse mixture of Gaussians, trained online by Riemannian Adam.

    Paper: Vu and Slavakis, https://arxiv.org/abs/2509.14585. Arguments that DQN also has mean what they do there.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment to learn from, or its id
    :param learning_rate: A number, or a function of the progress remaining (from 1 to 0).
        None falls from 0.0045 to zero within each call of ``learn``
    :param buffer_size: Size of the replay buffer. None for 20,000 to 200,000, by the size of the task
    :param learning_starts: Random steps before the first update, once in a model's life.
        They also set the scaling and the places of the Gaussians
    :param batch_size: Transitions in each update, the newest among them
    :param tau: How far the target network moves towards the model. With 1 and ``target_update_interval=1`` there is none
    :param gamma: The discount factor
    :param train_freq: Update every so many steps, or a tuple such as ``(2, "episode")``
    :param gradient_steps: Updates after each rollout; -1 for as many as it had steps
    :param replay_buffer_class: Replay buffer class, such as ``HerReplayBuffer``; None chooses one
    :param replay_buffer_kwargs: Keyword arguments of the replay buffer
    :param optimize_memory_usage: Store each observation once, not twice
    :param n_steps: Length of the n-step returns. None for two steps, or one where the second action was random
    :param target_update_interval: Environment steps between two updates of the target network
    :param exploration_fraction: Share of training over which epsilon falls; None for 5,000 steps, or more on a wide task
    :param exploration_initial_eps: Initial probability of a random action
    :param exploration_final_eps: Final probability of a random action
    :param max_grad_norm: Clip the Riemannian norm of the gradient, after scaling; None not to clip
    :param stats_window_size: Episodes over which logged returns are averaged
    :param tensorboard_log: Folder for TensorBoard logs
    :param policy_kwargs: Arguments of the policy, such as ``n_components`` and ``n_factors``
    :param verbose: 0 for no output, 1 for progress
    :param seed: Seed of the random number generators
    :param device: Where the model runs. "auto" is the CPU, unless a features extractor can use a GPU
    :param _init_setup_model: Whether to build the model now
    :param sparsity_coef: The weight of the sparsity penalty, the paper's rho. The higher, the fewer Gaussians; 0 keeps all
    :param sparsity_warmup: Bring that penalty in late in training, instead of from the first update
    :param merge_redundant: Also remove a Gaussian once the others can stand in for it at less cost than its penalty.
        Not under ``max_components``, which is used in full
    :param max_components: End every call of ``learn`` with at most this many Gaussians
    :param reseed_fraction: Share of the Gaussians, the least useful, that move now and then to where TD errors are large
    :param advantage_coef: Advantage learning: how much of its gap to the best action is taken off an action's target.
        Above 0, only the greedy action's Q estimates a return
    :param huber_delta: TD error beyond which the loss is linear, in typical rewards; None for the squared loss
    :param scale_observations: Standardise observations, and start the Gaussians on visited states
    :param scale_rewards: Scale rewards so that a typical return is 100, and start optimistic where rewards are rare
    :param backend: "numba" for the compiled CPU update, "torch" for autograd, "auto" for the first where possible
    :param use_masking: Obey the environment's ``action_masks()``, or else its ``info["action_mask"]``
    :param action_noise: For a Box of actions, one of SB3's noise classes, on actions scaled to [-1, 1].
        None for Gaussian noise of 0.2 to 0.35, or less with very many actuators
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": MlpPolicy, "MultiInputPolicy": MultiInputPolicy}
    policy: SGMMQPolicy
    #: Labels for explanations and exports, saved with the model. Assign your own; the classic tasks have theirs.
    axis_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None
    #: Assign a function of the progress remaining to set epsilon by it, as in DQN.
    exploration_schedule: Schedule | None = None
    #: How far the model that ``from_log`` returned can be trusted. Print it.
    log_report: "LogReport | None" = None

    # Defaults on the class also serve models that were pickled before these existed.
    use_masking = False
    #: Steps of the model's life, through every ``learn`` and load. In a loop of the user's own, an update is a step.
    _lifetime_steps = 0
    _own_loop_steps = _n_calls = _n_cold_starts = _exploration_start = 0
    _exploration_progress = 0.0
    _explored_with: list[float | None] | None = None
    _last_seed: int | None = None
    _is_learning = _logs_lazily = _has_warned_of_masks = _has_warned_of_failure = False
    #: The images that the environment gives with their channels last, and that SB3 transposes for the policy.
    _channel_last_keys: Sequence[str | None] = ()
    #: A few flattened observations of training, with which explanations compare a decision.
    _examples: np.ndarray | None = None
    #: Set by ``from_log``: the conservative penalty's weight, the updates on the log, and whether it had no rewards.
    _penalty_coef, _log_updates, _imitates = 0.0, 0, False

    def __init__(
        self,
        policy: str | type[SGMMQPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        buffer_size: int | None = None,
        learning_starts: int = 1_000,
        batch_size: int = 64,
        tau: float = DEFAULT_TAU,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] = 1,
        gradient_steps: int = 1,
        replay_buffer_class: type[ReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int | None = None,
        target_update_interval: int = 1,
        exploration_fraction: float | None = None,
        exploration_initial_eps: float = 1.0,
        exploration_final_eps: float = 0.02,
        max_grad_norm: float | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        *,
        sparsity_coef: float = 3e-4,
        sparsity_warmup: bool = True,
        merge_redundant: bool = True,
        max_components: int | None = None,
        reseed_fraction: float = 0.06,
        advantage_coef: float = 0.85,
        huber_delta: float | None = 3.0,
        scale_observations: bool = True,
        scale_rewards: bool = True,
        backend: str = "auto",
        use_masking: bool = False,
        action_noise: ActionNoise | None = None,
        **unknown: Any,
    ) -> None:
        arguments.reject_unknown(unknown, persistence.argument_names(type(self)), "SGMMQ")
        if policy == "CnnPolicy":
            raise ValueError(f"SGMMQ has no CnnPolicy: it does not learn from raw images. {WAY_OUT}")
        if env is not None:
            env = maybe_make_env(env, verbose)
            Actuators.from_space(env.action_space)  # Says how to bound a Box, where SB3 would only assert.
        super().__init__(
            policy,
            env,
            learning_rate,  # type: ignore[arg-type]
            buffer_size,  # type: ignore[arg-type]
            learning_starts,
            batch_size,
            tau,
            gamma,
            train_freq,
            gradient_steps,
            action_noise=action_noise,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,  # type: ignore[arg-type]
            policy_kwargs=policy_kwargs,
            stats_window_size=arguments.whole(1)("stats_window_size", stats_window_size),
            tensorboard_log=tensorboard_log,
            verbose=arguments.ALGORITHM_CHECKS["verbose"]("verbose", verbose),
            device=device,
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
        self.merge_redundant = merge_redundant
        self.max_components = max_components
        self.reseed_fraction = reseed_fraction
        self.advantage_coef = advantage_coef
        self.huber_delta = huber_delta
        self.scale_observations = scale_observations
        self.scale_rewards = scale_rewards
        self.backend = backend
        self.use_masking = use_masking
        self.exploration_rate = 0.0
        self._chooses_device = device == "auto"

        if _init_setup_model:
            self._setup_model()

    @classmethod
    def from_log(
        cls: type[SelfSGMMQ],
        log: "Log",
        env: GymEnv | str | None = None,
        *,
        caution: float = 1.0,
        n_updates: int | None = None,
        progress_bar: bool | None = None,
        **kwargs: Any,
    ) -> SelfSGMMQ:
        """
        Learn from a log, without acting. A log with no rewards is imitated. ``log_report`` says how well it went.

        :param log: The steps to learn from. A tenth is held back for the report
        :param env: An environment in which ``learn`` can go on, with the log in its buffer and no random warm-up
        :param caution: How closely the policy keeps to the logged actions. 0 is plain Q-learning, and 10 nearly imitation
        :param n_updates: The length of training. None grows with the log
        :param progress_bar: Show a progress bar. None shows one on a terminal
        :param kwargs: Arguments of the constructor
        :return: The trained model
        """
        from sb3_sgmm.offline.fitting import fit

        return fit(cls, log, env, caution, n_updates, progress_bar, kwargs)

    def _setup_model(self) -> None:
        # Checked here and not in __init__, because load() writes its overrides straight into the attributes.
        if self.tau is DEFAULT_TAU:
            interval = arguments.ALGORITHM_CHECKS["target_update_interval"](
                "target_update_interval", self.target_update_interval
            )
            arguments.warn_of_a_slow_target(interval, self.tau)
        if not hasattr(self, "observation_space"):
            raise ValueError("SGMMQ needs an environment. Pass one, or its id; to use a saved model, call SGMMQ.load().")
        if not (isinstance(self.policy_class, type) and issubclass(self.policy_class, SGMMQPolicy)):
            raise ValueError(f"SGMMQ cannot train {self.policy_class}. Pass 'MlpPolicy' or 'MultiInputPolicy'.")
        self._check_settings()
        own_arguments = self.policy_kwargs if self.policy_class.__init__ is not SGMMQPolicy.__init__ else ()
        self.policy_kwargs = arguments.checked_policy_kwargs(self.policy_kwargs, own_arguments)
        flattens = self.policy_kwargs.get("features_extractor_class", FlattenExtractor) is FlattenExtractor
        if self._chooses_device and (flattens or self.backend == "numba"):
            self.device = th.device("cpu")

        # SB3's own set-up knows neither masks nor Tuples, and writes its choice of buffer into the arguments.
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self.policy_class(self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.policy = self.policy.to(self.device)
        self.buffer_size = self.buffer_size or default_buffer_size(self.policy.actuators, self.q_net.mixture.n_features)
        self._setup_parts()
        self._adopt_env()
        n_action_names = len(numbered_actions(self.policy.actuators))
        known = built_in_names(env_id_of(self.env), spaces.flatdim(self.observation_space), n_action_names)
        self.axis_names = known[0] if self.axis_names is None else self.axis_names
        self.action_names = known[1] if self.action_names is None else self.action_names

    def _setup_parts(self) -> None:
        self._stepper = make_stepper(self.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
        self._sampler: Sampler | None = None
        self._explorer = Explorer(self.policy.actuators)
        self._episodes = EpisodeRecord()
        self._unlogged_update: tuple[Statistics, float] | None = None
        self._mask_follower: masks.VecMaskFollower | None = None
        self._upkeep = Upkeep(self)
        self._trained_at = self._lifetime_steps
        self._built_with = {name: copy.copy(getattr(self, name)) for name in (*_STRUCTURAL, "backend")}
        if not hasattr(self, "_logger"):
            self._logger = Logger(None, [])

    def _adopt_env(self) -> None:
        """A model that is loaded only to act has no environment, and gets no buffer."""
        if self.env is not None:
            environments.let_normalizer_take_tuples(self.env)
            self._vec_normalize_env = environments.replay_normalizer(self.env)
            self._channel_last_keys = channel_last_keys(self.env)
            if self.replay_buffer is None:
                self.replay_buffer = buffers.make_buffer(self)

    def _setup_lr_schedule(self) -> None:
        default = LinearSchedule(RECIPE.peak_learning_rate, 0.0, 1.0)
        self.lr_schedule = FloatSchedule(default if self.learning_rate is None else self.learning_rate)
        self._scheduled = (self.learning_rate, self.lr_schedule)

    def learn(
        self: SelfSGMMQ,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "SGMMQ",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> SelfSGMMQ:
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
        total_timesteps, callback = self._setup_learn(n_steps, callback, reset_num_timesteps, tb_log_name, progress_bar)
        start = self._lifetime_steps
        self._upkeep.start_plan(schedules.Plan(start, min(start + n_steps, schedules.NEVER), self.n_components))
        # A loaded model's buffer is empty. Updates on its first few transitions would undo what the model knows.
        refill, ready = min(self.learning_starts, self.buffer_size // 2, n_steps / 2 - 0.5), None
        # Without a callback or a subclass, nobody reads the logger between two dumps.
        self._is_learning, self._logs_lazily = True, type(self) is SGMMQ and not fast_loop.watches(callback)
        try:
            callback.on_training_start(dict(locals()), globals())
            if fault := observation_fault(self.observation_space, self._last_obs):
                raise self._stopped(f"the environment's first observation {fault}. Fix the environment")
            while self.num_timesteps < total_timesteps:
                env, buffer = self.env, self.replay_buffer
                assert env is not None and buffer is not None
                if type(self.train_freq) is not TrainFreq:
                    self._follow_assignments()
                train_freq: Any = self.train_freq
                rollout = self.collect_rollouts(
                    env, callback, train_freq, buffer, self.action_noise, self.learning_starts, log_interval
                )
                if not rollout.continue_training:
                    self._last_obs = None
                    break
                if ready is not self.replay_buffer and buffers.n_transitions(buffer) >= refill and buffers.can_sample(buffer):
                    ready = buffer
                gradient_steps = self.gradient_steps if self.gradient_steps >= 0 else rollout.episode_timesteps
                if ready is self.replay_buffer and self._lifetime_steps > self.learning_starts and gradient_steps > 0:
                    self.train(gradient_steps, self.batch_size)
            self._is_learning = self._logs_lazily = False
            self._finish_learning(start)
            callback.on_training_end()
        except BaseException:
            # The environment may be a step ahead of the last observation, so the next call must reset it.
            self._last_obs = None
            raise
        finally:
            self._is_learning, self._logs_lazily, self._trained_at = False, False, self._lifetime_steps
            self._record_update()
            # Through its own locals the callback would keep itself alive, and with it this model and its buffer.
            callback.locals.pop("callback", None)
        return self

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise ValueError("This model has no environment to learn from. Pass env to load(), or call set_env().")
        self._follow_assignments()
        self._imitates = False
        buffer = self._checked_buffer()
        buffers.check_can_be_filled(buffer, self.n_envs)
        if isinstance(self.action_noise, VectorizedActionNoise) and self.action_noise.n_envs != self.n_envs:
            self.action_noise = self.action_noise.base_noise
        if self.use_masking and getattr(self._mask_follower, "venv", None) is not self.env:
            self._last_obs = None
        resets = reset_num_timesteps or self._last_obs is None
        total_timesteps, callback = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        if resets:
            self._mask_follower = None
            self._explorer.let_go()
            self._episodes.drop_running_episodes()
            if not (self.use_masking or self._lifetime_steps or self.policy.actuators.is_continuous):
                advice.warn_of_unused_masks(self.env)
        if self._n_updates and buffer.size() == 0:
            self._n_cold_starts += 1
            advice.warn_of_cold_starts(self._n_cold_starts)

        settings = [getattr(self, name) for name in _EXPLORATION_SETTINGS]
        if self._explored_with not in (None, settings):
            self._exploration_progress, self._exploration_start = 0.0, self.num_timesteps
        self._explored_with, self._exploration_start = settings, min(self._exploration_start, self.num_timesteps)
        self._update_exploration_rate()
        return total_timesteps, callback

    def _finish_learning(self, start: int) -> None:
        upkeep = self._upkeep
        if self._n_updates:
            if upkeep.is_over_budget() and self._lifetime_steps < upkeep.plan.end:
                advice.warn_of_a_sudden_cut(self.n_components, self.max_components)
            # After an expert's log, equal rewards may only mean that nothing went wrong.
            if upkeep.awaits_news and upkeep.informed_at == math.inf and not self._log_updates:
                advice.warn_of_equal_rewards(upkeep.n_dull_steps, self._lifetime_steps - start)
            # A short call of many is too early to judge, and so are episodes that are mostly exploration.
            elif 2 * start <= self._lifetime_steps and self.exploration_rate <= 0.5 and not self._has_warned_of_failure:
                self._has_warned_of_failure = advice.warn_of_failure(self._episodes)
        upkeep.prune(self.max_components)
        self._record_size()

    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        train_freq: TrainFreq,
        replay_buffer: ReplayBuffer,
        action_noise: ActionNoise | None = None,
        learning_starts: int = 0,
        log_interval: int | None = None,
    ) -> RolloutReturn:
        """Step the environment and fill the buffer, as SB3 does: through its loop, or a faster one where that serves."""
        rest = (callback, train_freq, replay_buffer, action_noise, learning_starts, log_interval)
        try:
            follower = self._follow_masks(env) if self.use_masking else None
            if fast_loop.serves(env):
                return fast_loop.collect_rollouts(self, env, *rest, follower and follower.reader.advance)  # type: ignore[arg-type]
            return super().collect_rollouts(follower or env, *rest)
        except masks.MaskError as error:
            raise self._stopped(error) from None

    def _follow_masks(self, env: VecEnv) -> masks.VecMaskFollower:
        if self._mask_follower is None or self._mask_follower.venv is not env:
            self._mask_follower = masks.VecMaskFollower(env, self.policy.actuators)
        return self._mask_follower

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The actions for the environments, and the same as the buffer holds them: continuous ones scaled to [-1, 1]."""
        explorer, allowed = self._explorer, self._acting_masks() if self.use_masking else None
        explorer.greedy_actions = None
        if self._lifetime_steps < learning_starts and not self._n_updates:
            actions = np.array([explorer.random_action(self.action_space, allowed, index) for index in range(n_envs)])
        elif allowed is None:
            actions, _ = self.predict(self._last_obs)  # type: ignore[arg-type]
        else:
            actions, _ = self.predict(self._last_obs, action_masks=allowed)  # type: ignore[arg-type]
        if explorer.actuators.is_continuous:
            return explorer.perturb(actions, action_noise, holds=self._upkeep.informed_at == math.inf)
        return actions, actions

    def _acting_masks(self) -> np.ndarray:
        assert self.env is not None
        follower = self._mask_follower or self._follow_masks(self.env)
        if follower.reader.was_bypassed():
            # An evaluation has used the training environment, so neither the last observation nor its masks hold.
            self._last_obs = follower.reset()
            self._episodes.drop_running_episodes()
            if self._vec_normalize_env is not None:
                self._last_original_obs = self._vec_normalize_env.get_original_obs()
        return follower.reader.before_acting()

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
        if fault := environments.step_fault(self.observation_space, raw_obs, raw_reward, infos):
            raise self._stopped(f"the environment's {fault}. Fix the environment")
        self._episodes.add(
            self._lifetime_steps, raw_reward, dones, self._lifetime_steps < self.learning_starts and not self._n_updates
        )
        if self._upkeep.awaits_news:
            self._upkeep.notice_rewards(reward, dones, infos)  # type: ignore[arg-type]
        if self.n_steps is None and buffers.is_read_directly(replay_buffer):
            mark_step(replay_buffer, buffer_action, self._explorer.greedy_actions)
        is_plain = normalizer is None and not dones[0]
        if is_plain and buffers.try_to_add(replay_buffer, self._last_obs, new_obs, buffer_action, reward):
            self._last_original_obs, self._last_obs = self._last_obs, new_obs  # type: ignore[assignment]
            return

        self._explorer.let_go(dones)
        if self._mask_follower is not None:
            reader = self._mask_follower.reader
            if reader.awaits_step:  # A subclass has a collect_rollouts of its own.
                reader.advance(dones, infos)
            replay_buffer.acting_masks = reader.acted_on  # type: ignore[attr-defined]
            infos = [{**info, masks.INFO_KEY: mask} for info, mask in zip(infos, reader.reached, strict=True)]
        if isinstance(self.observation_space, spaces.Tuple):
            self._last_obs, new_obs = keyed(self._last_obs), keyed(new_obs)
            infos = [{**info, "terminal_observation": keyed(info.get("terminal_observation"))} for info in infos]
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)  # type: ignore[arg-type]

    def _on_step(self) -> None:
        """Move the target copy, and lower epsilon."""
        self._count_step(self.n_envs)
        if self._exploration_progress < 1:
            fraction = self.exploration_fraction
            if fraction is None:
                duration = self._upkeep.plan.exploration_steps(self.policy.n_pairs)
            else:
                duration = fraction and fraction * (self._total_timesteps - self._exploration_start)
            self._exploration_progress = min(self._exploration_progress + self.n_envs / max(duration, 1), 1.0)
        self._update_exploration_rate()

    def _count_step(self, n_envs: int) -> None:
        self._lifetime_steps += n_envs
        self._n_calls += 1
        if self._n_calls % (self.target_update_interval // n_envs or 1) == 0:
            self._stepper.update_target(self.tau)

    def _update_exploration_rate(self) -> None:
        if self.exploration_schedule is None:
            span = self.exploration_initial_eps - self.exploration_final_eps
            least = self._upkeep.least_exploration if self.exploration_fraction is None else 0.0
            self.exploration_rate = self.exploration_final_eps + span * max(1 - self._exploration_progress, least)
        else:
            self.exploration_rate = self.exploration_schedule(max(1 - self.num_timesteps / max(self._total_timesteps, 1), 0.0))
        self._logger.record("rollout/exploration_rate", self.exploration_rate)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """
        Take ``gradient_steps`` updates on batches from the replay buffer.

        Outside ``learn`` the call is a run of its own: each update counts as a step, and it ends within ``max_components``.
        """
        sampler = self._batches(batch_size)
        if self._upkeep.awaits_news and not self._is_learning:
            self._upkeep.notice_stored_rewards(sampler.buffer)
        for n_updates in (gradient_steps,) if self._is_learning else self._own_run(gradient_steps):
            self._update(sampler, n_updates)

    def _update(self, sampler: Sampler, gradient_steps: int) -> None:
        """Do the upkeep that is due, then step along the gradient of the loss that ``updates.base.td_errors`` defines."""
        policy, upkeep, step = self.policy, self._upkeep, self._lifetime_steps
        # Schedules are read halfway through the steps since the last update, or a call of one step would get only their end.
        moment = (step + max(self._trained_at, upkeep.plan.start, min(self.learning_starts, step - 1))) / 2
        self._trained_at, statistics = step, None
        try:
            learning_rate = self._learning_rate(moment)
            if policy.training:
                policy.set_training_mode(False)
            # Gaussians that were placed again make up for the updates that they missed.
            repeated = self._n_updates if upkeep.before_updates(step, step - self._own_loop_steps, moment) else 0
            upkeep.set_learning_rate(learning_rate)
            if policy.trains_extractor:
                policy.set_training_mode(True)
            objective = upkeep.objective(step)
            for index in range(repeated + gradient_steps):
                statistics = self._stepper.step(sampler.sample(self.gamma, self._vec_normalize_env), objective)
                upkeep.after_update(policy.optimizer.param_groups[2]["lr"])
                self._n_updates += index >= repeated
        except UpdateError as error:
            raise self._stopped(error) from None
        if statistics is not None:
            self._unlogged_update = statistics, learning_rate
            if not self._logs_lazily:
                self._record_update()

    def _record_update(self) -> None:
        if self._unlogged_update is not None:
            (statistics, learning_rate), self._unlogged_update, record = self._unlogged_update, None, self._logger.record
            record("train/learning_rate", learning_rate)
            record("train/n_updates", self._n_updates, "tensorboard")
            record("train/loss", statistics.loss)
            record("train/td_error", statistics.td_error)
            record("train/mean_q", statistics.mean_q)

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

    def _batches(self, batch_size: int) -> Sampler:
        buffer, sampler = self.replay_buffer, self._sampler
        if (
            sampler is None
            or sampler.buffer is not buffer
            or sampler.batch_size != batch_size
            or not (buffer.pos or buffer.full)
        ):
            if buffer is None or not buffers.can_sample(buffer):
                raise ValueError("The replay buffer is empty. Call learn(), or add transitions, before train().")
            buffer = self._checked_buffer()
            sampler = self._sampler = sampler_for(self, batch_size)
        if self.n_steps not in (None, 1) and self.replay_buffer_class is None:
            buffer.gamma = self.gamma  # type: ignore[attr-defined]
        return sampler

    def _checked_buffer(self) -> ReplayBuffer:
        """The replay buffer, which the user may have assigned or loaded."""
        assert self.replay_buffer is not None
        if self._sampler is None or self._sampler.buffer is not self.replay_buffer:
            buffers.check_fits(self.replay_buffer, self)
            if self.n_steps is not None:
                self.replay_buffer = buffers.as_configured(self.replay_buffer, self)
        return self.replay_buffer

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
                f"Keep learning_rate from 0 to {schedules.MAX_LEARNING_RATE}; the default is {RECIPE.peak_learning_rate}"
            )
        return rate

    def _stopped(self, reason: object) -> ValueError:
        return ValueError(f"Training stopped at step {self.num_timesteps}: {reason}. The model is unharmed and can be saved.")

    def _record_size(self) -> None:
        self._logger.record("train/n_components", self.n_components)
        self._logger.record("train/n_parameters", self.n_parameters)

    def dump_logs(self) -> None:
        """Write the logs."""
        self._record_update()
        if self._logger.output_formats:  # Counting the parameters costs as much as several steps.
            self._record_size()
        super().dump_logs()

    def predict(
        self,
        observation: Observation,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """
        Choose an action for one observation or for each of a batch.

        :param observation: One observation or a batch
        :param state: Unused, and returned as it is
        :param episode_start: Unused
        :param deterministic: Act greedily. Otherwise each action is random with probability ``exploration_rate``
        :param action_masks: Which actions are allowed, as for sb3-contrib's ``MaskablePPO``
        :return: The actions and ``state``
        """
        if action_masks is not None:
            actions, state = self.policy.predict(observation, state, episode_start, action_masks=action_masks)
        else:
            actions, state = self.policy.predict(observation, state, episode_start)
            if self.use_masking and not self._has_warned_of_masks:
                self._has_warned_of_masks = True
                advice.warn_of_missing_masks()
        if not deterministic:
            self._explorer.explore(actions, self.exploration_rate, self.action_space, action_masks)
        return actions, state

    def q_values(self, observation: Observation, actions: np.ndarray | None = None) -> np.ndarray:
        """
        Q-values in the units of the rewards. With ``advantage_coef`` above 0, only the best action's estimates a return.

        :param observation: One observation or a batch, as ``predict`` takes them
        :param actions: One action or a batch, as the environment takes them
        :return: The Q of each given action. Without ``actions``, (columns,) or (batch, columns): a column for each discrete
            choice, and for each continuous actuator three, at its low end, its middle and its high end
        """
        q_values = self.policy.q_values(observation)
        return q_values if actions is None else self.policy.actuators.values(q_values, actions)

    def explain(
        self, observation: Observation, vec_normalize: VecNormalize | None = None, action_masks: np.ndarray | None = None
    ) -> "Explanation":
        """
        Say what a decision rests on, what would change it, and whether training saw such observations.

        :param observation: One observation
        :param vec_normalize: The ``VecNormalize`` of training, to explain a raw observation in raw units
        :param action_masks: Which actions are allowed
        """
        from sb3_sgmm.explain import explain_model

        return explain_model(self, observation, vec_normalize, action_masks)

    def export(self, path: str | os.PathLike[str], vec_normalize: VecNormalize | None = None) -> None:
        """
        Write the policy as a C header, an ONNX model or JSON.

        :param path: A file name that ends in .h, .onnx or .json
        :param vec_normalize: The ``VecNormalize`` of training, to fold into the export
        """
        from sb3_sgmm.export import export_model

        export_model(self, path, vec_normalize)

    @property
    def q_net(self) -> MixtureQNetwork:
        """The Q-function as a torch module, as in DQN."""
        return self.policy.q_net

    @property
    def q_net_target(self) -> MixtureQNetwork:
        """The target copy of ``q_net``."""
        return self.policy.q_net_target

    @property
    def n_parameters(self) -> int:
        """The numbers that define Q: d + d(d+1)/2 + A for each Gaussian on d axes, and any projection and offset."""
        return self.q_net.n_parameters

    @property
    def n_components(self) -> int:
        """The number of live Gaussians."""
        return self.policy.q_net.mixture.n_components

    def _check_settings(self) -> None:
        for name, check in arguments.ALGORITHM_CHECKS.items():
            setattr(self, name, check(name, getattr(self, name)))
        if self.use_masking and isinstance(self.action_space, spaces.Box):
            raise ValueError("use_masking applies to discrete actions only, and these are continuous. Leave it out.")
        if self.action_noise is not None and not isinstance(self.action_space, spaces.Box):
            raise ValueError("action_noise applies to a Box of actions only. Set exploration_final_eps for discrete ones.")

    def _follow_rate_assignments(self) -> None:
        """Obey whichever of ``lr_schedule`` and ``learning_rate`` the user has assigned."""
        if self.lr_schedule is not self._scheduled[1]:
            self.learning_rate = self.lr_schedule
        if self.learning_rate is not self._scheduled[0]:
            self.learning_rate = arguments.ALGORITHM_CHECKS["learning_rate"]("learning_rate", self.learning_rate)
            self._setup_lr_schedule()

    def _follow_assignments(self) -> None:
        """Check the settings again, since users assign them, and obey those that need more than to be read."""
        self._follow_rate_assignments()
        self._check_settings()
        for name in _STRUCTURAL:
            if getattr(self, name) != self._built_with[name]:
                way = "Make a new model" if name == "policy_kwargs" else f"Save it, and call load(path, env, {name}=...)"
                raise ValueError(f"{name} was assigned, but cannot change on a model that is built. {way}, or set it back.")
        if self.backend != self._built_with["backend"]:
            self._stepper = make_stepper(self.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
            self._built_with["backend"] = self.backend

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the generators and the environment, also one that is set later."""
        super().set_random_seed(seed)
        self._last_seed = self._last_seed if seed is None else seed

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """Set the environment to learn from. A model loaded without one gets its replay buffer now."""
        is_first = self.env is None
        super().set_env(env, force_reset)
        if is_first and self._last_seed is not None:
            self.set_random_seed(self._last_seed)
        self._adopt_env()

    def get_vec_normalize_env(self) -> VecNormalize | None:
        """The ``VecNormalize`` wrapper of the training environment, if it has one."""
        return None if self.env is None else unwrap_vec_normalize(self.env)

    def set_parameters(
        self, load_path_or_dict: str | TensorDict, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Load parameters from an archive or from ``get_parameters()``, taking on their sizes and units."""
        source = persistence.checked_parameters(load_path_or_dict, self.n_components)
        with uninterrupted():
            super().set_parameters(source, exact_match, device)
        self._upkeep.notice_new_parameters()

    def save(self, path: Location, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """
        Save the model as a zip archive. If this fails, an earlier file of that name stays whole.

        :param path: where to save
        :param exclude: attributes to leave out, besides the usual ones
        :param include: attributes to save though they are usually left out
        """
        self._follow_rate_assignments()
        is_continuous = self.policy.actuators.is_continuous
        setattr(
            self, persistence.FORMAT_KEY, persistence.FORMAT_VERSION if is_continuous else persistence.DISCRETE_FORMAT_VERSION
        )
        with persistence.safe_destination(path, "zip") as file:
            super().save(file, exclude, include)

    @classmethod
    def load(
        cls: type[SelfSGMMQ],
        path: Location,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> SelfSGMMQ:
        """
        Load a model. Archives hold pickles: load only those of people you trust.

        :param path: the archive
        :param env: the environment, which only learning needs
        :param device: where the model runs
        :param custom_objects: values that replace saved ones without unpickling them
        :param print_system_info: print this system's versions and those of the one that saved
        :param force_reset: reset the environment before learning on
        :param kwargs: arguments of the constructor to change
        """
        path = persistence.archive_path(path)
        saved, given = persistence.checked_data(path), {**(custom_objects or {}), **kwargs}
        overrides = persistence.load_arguments(cls, saved, custom_objects, kwargs)
        model = super().load(path, env, device, custom_objects, print_system_info, force_reset, **overrides)
        if "lr_schedule" in given:
            model.lr_schedule = given["lr_schedule"]
        if "tau" not in given and model.target_update_interval > saved.get("target_update_interval", math.inf):
            arguments.warn_of_a_slow_target(model.target_update_interval, model.tau)
        if model._explored_with is None:
            model._explored_with = [saved.get(name, getattr(model, name)) for name in _EXPLORATION_SETTINGS]
        return model

    def save_replay_buffer(self, path: Location) -> None:
        """Save the replay buffer as a pickle. If this fails, an earlier file of that name stays whole."""
        with persistence.safe_destination(path, "pkl") as file:
            super().save_replay_buffer(file)

    def load_replay_buffer(self, path: Location, truncate_last_traj: bool = True) -> None:
        """Load a replay buffer, to which this model's ``n_steps`` applies. If it does not fit, the model keeps its own."""
        before = self.replay_buffer
        try:
            super().load_replay_buffer(path, truncate_last_traj)
            self.replay_buffer = buffers.as_configured(self._checked_buffer(), self)
        except BaseException:
            self.replay_buffer = before
            raise

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    def _excluded_save_params(self) -> list[str]:
        unsaved = (
            "lr_schedule",
            "_chooses_device",
            "_is_learning",
            "_last_seed",
            "_has_warned_of_masks",
            "_has_warned_of_failure",
        )
        return [*super()._excluded_save_params(), *_PARTS, *unsaved]

    def __getstate__(self) -> dict[str, Any]:
        # A logger holds open files, and a copied environment may not be where the original is.
        self._follow_rate_assignments()
        state = {name: value for name, value in vars(self).items() if name not in (*_PARTS, "_logger")}
        return {**state, "_custom_logger": False, "_last_obs": None, "_is_learning": False, "_upkeep": self._upkeep.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._setup_lr_schedule()
        self._setup_parts()
        vars(self._upkeep).update(state.get("_upkeep", {}))
