"""The SGMMQ algorithm: act, store, update, and save."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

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
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, RolloutReturn, Schedule
from stable_baselines3.common.vec_env import VecNormalize, unwrap_vec_normalize

from sb3_sgmm._compat import _formats_training
from sb3_sgmm._copying import channel_last_keys
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.common import _arguments, _hyperparameters, _persistence
from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.common._persistence import REPORT_KEY, STATE_KEY, Location
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._capacity import WAY_OUT, default_buffer_size, replay_window
from sb3_sgmm.model._names import numbered_actions, task_names
from sb3_sgmm.model._observations import Observation
from sb3_sgmm.policies import MlpPolicy, MultiInputPolicy, SGMMQPolicy
from sb3_sgmm.q_network import MixtureQNetwork
from sb3_sgmm.training import _buffers, _environments, _fast_loop, _masks
from sb3_sgmm.training._collector import Collector
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._settings import Assignments, check_attributes
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.training._trainer import Trainer
from sb3_sgmm.updates._base import UpdateError

if TYPE_CHECKING:
    from sb3_sgmm._log import Log
    from sb3_sgmm.evaluation import BestOfReport
    from sb3_sgmm.explain import Explanation
    from sb3_sgmm.offline._report import LogReport

SelfSGMMQ = TypeVar("SelfSGMMQ", bound="SGMMQ")

DEFAULT_TAU = 0.15
#: Rebuilt by ``_setup_parts``, and so not saved.
_PARTS = ("trainer", "_collector", "_assignments", "_replay")
_UNSAVED = ("lr_schedule", "_chooses_device", "_last_seed", "log_report")


class SGMMQ(OffPolicyAlgorithm):
    """
    Q-learning with a sparse mixture of Gaussians, trained online by Riemannian Adam.

    Paper: Vu and Slavakis, https://arxiv.org/abs/2509.14585. Arguments that DQN also has mean what they do there.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment to learn from, or its id
    :param learning_rate: A number, or a function of the progress remaining (from 1 to 0).
        None starts at 0.0045, and falls to zero by the end of each call of ``learn``
    :param buffer_size: Size of the replay buffer. None for 50,000 or more, of which the newest are learned from
    :param learning_starts: Random steps before the first update, once in a model's life.
        They also set the scaling and the places of the Gaussians
    :param batch_size: Transitions in each update, the newest among them
    :param tau: How far the target network moves towards the model; None for 0.15.
        With 1 and ``target_update_interval=1`` there is none
    :param gamma: The discount factor
    :param train_freq: The number of steps between updates, or a tuple such as ``(2, "episode")``
    :param gradient_steps: Updates after each rollout. None for one for each environment; -1 for as many as it had steps
    :param replay_buffer_class: Replay buffer class, such as ``HerReplayBuffer``; None chooses one
    :param replay_buffer_kwargs: Keyword arguments of the replay buffer
    :param optimize_memory_usage: Store each observation once, not twice
    :param n_steps: Length of the n-step returns. None for two steps, or one where the second action was random
    :param target_update_interval: Environment steps between two updates of the target network
    :param exploration_fraction: Share of training over which epsilon falls; None for 5,000 steps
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
    :param scale_rewards: Scale, centre and compress values, clip a wild reward, and be optimistic where rewards are rare
    :param backend: "numba" for the compiled CPU update, "torch" for autograd, "auto" for the first where possible
    :param use_masking: Obey the environment's ``action_masks()``, or else its ``info["action_mask"]``
    :param action_noise: For a Box of actions, one of SB3's noise classes, on actions scaled to [-1, 1].
        None for Gaussian noise of 0.2 to 0.35, or less with very many actuators
    :param keep_best: If a call of ``learn`` ends far below its best training returns, go back to the model that earned them
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": MlpPolicy, "MultiInputPolicy": MultiInputPolicy}
    policy: SGMMQPolicy
    _mixture_class: ClassVar[type[PlainMixture]] = PlainMixture
    #: Labels for explanations and exports, saved with the model. Assign your own, here or on the environment.
    axis_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None
    #: Assign a function of the progress remaining to set epsilon by it, as in DQN.
    exploration_schedule: Schedule | None = None
    #: How far the model that ``from_log`` returned can be trusted. Print it.
    log_report: "LogReport | None" = None

    def __init__(
        self,
        policy: str | type[SGMMQPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        buffer_size: int | None = None,
        learning_starts: int = 1_000,
        batch_size: int = 32,
        tau: float | None = None,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] = 1,
        gradient_steps: int | None = None,
        replay_buffer_class: type[ReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int | None = None,
        target_update_interval: int = 1,
        exploration_fraction: float | None = None,
        exploration_initial_eps: float = 1.0,
        exploration_final_eps: float = 0.005,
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
        keep_best: bool = True,
        **unknown: Any,
    ) -> None:
        _hyperparameters.reject_unknown(unknown, _persistence.argument_names(type(self)), "SGMMQ")
        # SB3's constructor would only assert these.
        if policy == "CnnPolicy":
            raise ValueError(f"SGMMQ has no CnnPolicy: it does not learn from raw images. {WAY_OUT}")
        if env is not None:
            env = maybe_make_env(env, verbose)
            Actuators.from_space(env.action_space)
        super().__init__(
            policy,
            env,
            learning_rate,  # type: ignore[arg-type]
            buffer_size,  # type: ignore[arg-type]
            learning_starts,
            batch_size,
            tau,  # type: ignore[arg-type]
            gamma,
            train_freq,
            gradient_steps,  # type: ignore[arg-type]
            action_noise=action_noise,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,  # type: ignore[arg-type]
            policy_kwargs=policy_kwargs,
            stats_window_size=_arguments.whole(1)("stats_window_size", stats_window_size),
            tensorboard_log=tensorboard_log,
            verbose=_hyperparameters.ALGORITHM_CHECKS["verbose"]("verbose", verbose),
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
        self.keep_best = keep_best
        self.exploration_rate = 0.0
        self._chooses_device = device == "auto"
        self._last_seed: int | None = None
        #: What ``gradient_steps=None`` stood for. Loaded with other environments, the model chooses again.
        self._default_gradient_steps: int | None = None
        if _init_setup_model:
            self._setup_model()

    @classmethod
    def from_log(
        cls,
        log: "Log",
        env: GymEnv | str | None = None,
        *,
        caution: float = 1.0,
        n_updates: int | None = None,
        progress_bar: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """
        Learn from a log, directly and in a simulator of it. A log with no rewards is imitated. ``log_report`` has a verdict.

        :param log: The steps to learn from. A tenth is held back for the report
        :param env: An environment in which ``learn`` can go on, with the log in its buffer and no random warm-up
        :param caution: How closely the policy keeps to the log. From 3 on only the direct fit is used; 10 is nearly imitation
        :param n_updates: Updates on each route. None chooses
        :param progress_bar: Show a progress bar. None shows one on a terminal
        :param kwargs: Arguments of the constructor
        """
        from sb3_sgmm.offline._fitting import fit

        model = fit(cls, log, env, caution, n_updates, progress_bar, kwargs)
        model._n_updates = model.trainer.state.n_updates
        return model

    @classmethod
    def best_of(
        cls,
        n_runs: int,
        policy: str | type[SGMMQPolicy],
        env: Callable[[], GymEnv] | GymEnv | str,
        total_timesteps: int,
        *,
        vary: Mapping[str, Iterable[Any]] | None = None,
        seed: int | None = None,
        n_eval_episodes: int = 30,
        max_episode_steps: int = 10_000,
        n_jobs: int | None = None,
        scheduler: str | None = None,
        verbose: int = 1,
        **kwargs: Any,
    ) -> Self:
        """
        Train several models in parallel, and return the one that earns most. Its ``best_of_report`` has the scores.

        A run that fails is left out, and Ctrl-C returns the best so far.

        :param n_runs: The number of models to train
        :param policy: As in the constructor
        :param env: A function that makes an environment or a VecEnv, an id, or an environment to copy
        :param total_timesteps: The steps of each run
        :param vary: Lists of values for arguments of the constructor. The runs take their combinations in turn
        :param seed: That of the first run. The others count up from it
        :param n_eval_episodes: Greedy episodes on which the runs are compared, and fresh ones that then score the winner
        :param max_episode_steps: One of those episodes that lasts this long is scored as it stands
        :param n_jobs: Runs at a time. None for one on each core
        :param scheduler: The address of a Dask scheduler, to train on its workers instead
        :param verbose: 1 prints a line for each run, and the report. 0 prints nothing
        :param kwargs: Arguments of the constructor that all runs share
        """
        from sb3_sgmm.evaluation._best_of import Training, best_of

        training = Training.checked(cls, policy, env, total_timesteps, kwargs, seed, n_eval_episodes, max_episode_steps)
        return best_of(training, n_runs, vary, n_jobs, scheduler, verbose)

    @property
    def best_of_report(self) -> "BestOfReport | None":
        """How ``best_of`` chose this model, and what it earned then. Print it."""
        from sb3_sgmm.evaluation import BestOfReport

        return BestOfReport(**vars(self)["_best_of"]) if "_best_of" in vars(self) else None

    def _setup_model(self) -> None:
        # SB3's own set-up knows neither masks nor Tuples, and writes its choice of buffer into the arguments.
        _formats_training.upgrade_attributes(vars(self))
        self._check_arguments()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        policy = self.policy_class(self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.policy = policy.to(self.device)  # type: ignore[assignment]
        sizes = (self.policy.actuators, self.q_net.mixture.n_features)
        has_default_buffer = self.buffer_size is None
        if has_default_buffer:
            self.buffer_size = default_buffer_size(*sizes)
        self._setup_parts()
        if has_default_buffer:
            self.trainer.set_replay_window(replay_window(*sizes))
        self._adopt_env()

    def _check_arguments(self) -> None:
        """Here and not in ``__init__``, because ``load`` writes its overrides straight into the attributes."""
        if not hasattr(self, "observation_space"):
            raise ValueError("SGMMQ needs an environment. Pass one, or its id; to use a saved model, call SGMMQ.load().")
        if not (isinstance(self.policy_class, type) and issubclass(self.policy_class, SGMMQPolicy)):
            raise ValueError(f"SGMMQ cannot train {self.policy_class}. Pass 'MlpPolicy' or 'MultiInputPolicy'.")
        has_default_tau = self.tau in (None, "None")
        if has_default_tau:
            self.tau = DEFAULT_TAU
        if self.gradient_steps in (None, "None", self._default_gradient_steps):
            self.gradient_steps = self._default_gradient_steps = self.n_envs
        check_attributes(self)
        if has_default_tau:
            _hyperparameters.warn_of_a_slow_target(self.target_update_interval, self.tau)
        own_arguments = self.policy_kwargs if self.policy_class.__init__ is not SGMMQPolicy.__init__ else ()
        self.policy_kwargs = _hyperparameters.checked_policy_kwargs(self.policy_kwargs, own_arguments)
        flattens = self.policy_kwargs.get("features_extractor_class", FlattenExtractor) is FlattenExtractor
        if self._chooses_device and (flattens or self.backend == "numba"):
            self.device = th.device("cpu")

    def _setup_parts(self) -> None:
        """Build what is not saved, from what :meth:`_plain_data` gave."""
        state = TrainingState.from_dict(vars(self).pop(STATE_KEY))
        if (report := vars(self).pop(REPORT_KEY, None)) is not None and "log_report" not in vars(self):
            from sb3_sgmm.offline._report import LogReport

            self.log_report = LogReport.from_dict(report)
        self._assignments = Assignments(self)
        self.trainer = Trainer(self.policy, self._assignments.settings(self), state)
        self._collector = Collector(self.trainer, self.observation_space, self.action_space)
        self._replay: Replay | None = None
        if not hasattr(self, "_logger"):
            self._logger = Logger(None, [])

    def _adopt_env(self) -> None:
        """A model that is loaded only to act has no environment, and gets no buffer."""
        self._vec_normalize_env = _environments.replay_normalizer(self.env)
        if self.env is None:
            return
        _environments.let_normalizer_take_tuples(self.env)
        self.trainer.set_channel_last_keys(channel_last_keys(self.env))
        if not self.trainer.state.n_updates:
            self._note_normalizer()
        if getattr(self, "replay_buffer", None) is None:
            self.replay_buffer = _buffers.make_buffer(self)
        n_actions = len(numbered_actions(self.policy.actuators))
        axis_names, action_names = task_names(self.env, spaces.flatdim(self.observation_space), n_actions)
        self.axis_names = axis_names if self.axis_names is None else self.axis_names
        self.action_names = action_names if self.action_names is None else self.action_names

    def _note_normalizer(self) -> None:
        normalizer = self.get_vec_normalize_env()
        self.trainer.set_normalized(normalizer is not None and normalizer.norm_obs)

    def _setup_lr_schedule(self) -> None:
        self.lr_schedule = _hyperparameters.lr_schedule_of(self.learning_rate)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "SGMMQ",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train, with DQN's arguments. ``total_timesteps`` may be infinite. A second call goes on from the first."""
        n_steps = total_timesteps if total_timesteps == math.inf else _arguments.whole(0)("total_timesteps", total_timesteps)
        total_timesteps, callback = self._setup_learn(n_steps, callback, reset_num_timesteps, tb_log_name, progress_bar)
        assert self.env is not None
        self.trainer.begin_learn(n_steps, self.env, is_watched=type(self) is not SGMMQ or _fast_loop.watches(callback))
        try:
            callback.on_training_start(dict(locals()), globals())
            if fault := self._collector.first_fault(self._last_obs):
                raise self._stopped(f"the environment's first observation {fault}. Fix the environment")
            while self.num_timesteps < total_timesteps:
                if not hasattr(self.train_freq, "unit"):  # A callback has assigned a number.
                    self.trainer.configure(self._assignments.settings(self))
                context: Any = (self.env, callback, self.train_freq, self.replay_buffer, self.action_noise)
                rollout = self.collect_rollouts(*context, self.learning_starts, log_interval)
                if not rollout.continue_training:
                    self._last_obs = None
                    break
                gradient_steps = self.gradient_steps if self.gradient_steps >= 0 else rollout.episode_timesteps
                if gradient_steps > 0 and self.trainer.is_ready_for(self.replay_buffer):
                    self.train(gradient_steps, self.batch_size)
            self.trainer.finish_learn(self._current_replay())
            self.trainer.record(self._logger, with_size=True)
            self.trainer.leave_learn()
            callback.on_training_end()
        except BaseException:
            self._last_obs = None  # The environment may be a step ahead of it, so the next call must reset.
            raise
        finally:
            self.trainer.leave_learn()
            callback.locals.pop("callback", None)  # Or it would keep itself alive, and with it this model and its buffer.
        return self

    def _setup_learn(self, total_timesteps: int, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise ValueError("This model has no environment to learn from. Pass env to load(), or call set_env().")
        self.trainer.configure(self._assignments.settings(self))
        self._note_normalizer()
        _buffers.check_can_be_filled(self._current_replay().buffer, self.n_envs)
        if isinstance(self.action_noise, VectorizedActionNoise) and self.action_noise.n_envs != self.n_envs:
            self.action_noise = self.action_noise.base_noise
        self._collector.resume(self.env)
        if self.use_masking and self._collector.has_lost_masks_of(self.env):
            self._last_obs = None
        last_obs = self._last_obs
        total_timesteps, callback = super()._setup_learn(total_timesteps, *args, **kwargs)
        if self._last_obs is not last_obs:
            self._collector.notice_reset(self.n_envs)
        self.trainer.prepare_to_learn(self.env, self._current_replay().buffer, self.num_timesteps)
        self._update_exploration_rate()
        return total_timesteps, callback

    def collect_rollouts(self, env: Any, *args: Any, **kwargs: Any) -> RolloutReturn:
        """Step the environment and fill the buffer, with SB3's arguments: through a faster loop than SB3's where possible."""
        try:
            follower: Any = self._collector.follow_masks(env) if self.use_masking else None
            if _fast_loop.serves(env):
                return _fast_loop.collect_rollouts(self, env, follower and follower.reader.advance, *args, **kwargs)
            return super().collect_rollouts(follower or env, *args, **kwargs)
        except _masks.MaskError as error:
            raise self._stopped(error) from None

    def _sample_action(self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1) -> Any:
        allowed = self._acting_masks() if self.use_masking else None
        if self.trainer.is_warming_up(learning_starts):
            actions = self._collector.random_actions(allowed, n_envs)
        elif allowed is None:
            actions, _ = self.predict(self._last_obs)
        else:
            actions, _ = self.predict(self._last_obs, action_masks=allowed)
        return self._collector.with_noise(actions, action_noise)

    def _acting_masks(self) -> np.ndarray:
        follower = self._collector.mask_follower or self._collector.follow_masks(self.env)
        if follower.reader.was_bypassed():  # An evaluation has used the training environment, so its masks do not hold.
            self._last_obs = follower.reset()
            self.trainer.drop_running_episodes(self.n_envs)
            if self._vec_normalize_env is not None:
                self._last_original_obs = self._vec_normalize_env.get_original_obs()
        return follower.reader.before_acting()

    def _store_transition(
        self, replay_buffer: ReplayBuffer, buffer_action: np.ndarray, new_obs: Any, reward: np.ndarray, dones: Any, infos: Any
    ) -> None:
        collector = self._collector
        if not dones[0] and collector.store_directly(replay_buffer, self._last_obs, new_obs, buffer_action, reward):
            self._last_original_obs = self._last_obs
            self._last_obs = new_obs
            return
        if fault := collector.record(replay_buffer, self._vec_normalize_env, buffer_action, new_obs, reward, dones, infos):
            raise self._stopped(f"the environment's {fault}. Fix the environment")
        self._last_obs = collector.storable(self._last_obs)
        infos = collector.storable_infos(replay_buffer, dones, infos)
        super()._store_transition(replay_buffer, buffer_action, collector.storable(new_obs), reward, dones, infos)

    def _on_step(self) -> None:
        if self._assignments.are_pending(self):
            self.trainer.configure(self._assignments.settings(self))
        self.trainer.count_step(self.n_envs, self._total_timesteps)
        self._update_exploration_rate()

    def _update_exploration_rate(self) -> None:
        self.exploration_rate = self.trainer.update_epsilon(
            self.exploration_schedule, self.num_timesteps, self._total_timesteps
        )
        self._logger.record("rollout/exploration_rate", self.exploration_rate)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """
        Take ``gradient_steps`` updates on batches from the replay buffer.

        Outside ``learn`` the call is a run of its own: each update counts as a step, and it ends within ``max_components``.
        """
        trainer = self.trainer
        if trainer.is_watched and self._assignments.are_pending(self):
            trainer.configure(self._assignments.settings(self))
        run = trainer.update if trainer.is_in_learn else trainer.run_alone
        try:
            run(self._current_replay(), batch_size, gradient_steps, self._current_progress_remaining)
        except UpdateError as error:
            raise self._stopped(error) from None
        finally:
            self._n_updates = trainer.state.n_updates
        if trainer.is_watched:
            trainer.record(self._logger)

    def _current_replay(self) -> Replay:
        replay = self._replay
        if replay is None or replay.buffer is not self.replay_buffer or replay.normalizer is not self._vec_normalize_env:
            buffer = self._checked_buffer()
            if self.n_steps is not None:
                buffer = self.replay_buffer = _buffers.as_configured(buffer, self)
            replay = self._replay = Replay(buffer, self._vec_normalize_env, self.trainer.settings, self.policy.first_action)
        return replay

    def _checked_buffer(self) -> ReplayBuffer:
        """The user may have assigned or loaded it."""
        if self.replay_buffer is None:
            raise ValueError("This model has no replay buffer. Call set_env() or load_replay_buffer() before you train it.")
        _buffers.check_fits(self.replay_buffer, self)
        return self.replay_buffer

    def _stopped(self, reason: object) -> ValueError:
        return ValueError(f"Training stopped at step {self.num_timesteps}: {reason}. The model is unharmed and can be saved.")

    def dump_logs(self) -> None:
        self.trainer.record(self._logger, with_size=bool(self._logger.output_formats))  # Counting takes a while.
        super().dump_logs()

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """
        Choose an action for one observation or for each of a batch. Return the actions, and ``state`` as it is.

        :param deterministic: Act greedily. Otherwise each action is random with probability ``exploration_rate``
        :param action_masks: Which actions are allowed, as for sb3-contrib's ``MaskablePPO``
        """
        if action_masks is not None:
            actions, state = self.policy.predict(observation, state, episode_start, action_masks=action_masks)
        else:
            actions, state = self.policy.predict(observation, state, episode_start)
            if self.use_masking:
                self._collector.warn_once_of_missing_masks()
        if not deterministic:
            self._collector.explorer.explore(actions, self.exploration_rate, self.action_space, action_masks)
        return actions, state

    def q_values(self, observation: Observation, actions: np.ndarray | None = None) -> np.ndarray:
        """
        Q-values in the units of the rewards. With ``advantage_coef`` above 0, only the best action's estimates a return.

        :param observation: One observation or a batch, as ``predict`` takes them
        :param actions: One action or a batch, as the environment takes them
        :return: The Q of each given action. Without ``actions``, (columns,) or (batch, columns): a column for each discrete
            choice, and for each continuous actuator three, at its low end, its middle and its high end
        """
        return self.policy.q_values(observation) if actions is None else self.policy.action_values(observation, actions)

    def explain(
        self, observation: Observation, vec_normalize: VecNormalize | None = None, action_masks: np.ndarray | None = None
    ) -> "Explanation":
        """Say what a decision rests on and what would change it. With training's ``vec_normalize``, in raw units."""
        from sb3_sgmm.explain import explain_model

        return explain_model(self, observation, vec_normalize, action_masks)

    def export(self, path: str | os.PathLike[str], vec_normalize: VecNormalize | None = None) -> None:
        """
        Write the policy as C (.h), Structured Text (.st), PLCopen XML (.xml), ONNX (.onnx) or JSON (.json).

        :param vec_normalize: The ``VecNormalize`` of training, if any, to be folded in
        """
        from sb3_sgmm.export import export_model

        export_model(self, path, vec_normalize)

    @property
    def q_net(self) -> MixtureQNetwork:
        """The Q-function as a torch module, as in DQN."""
        return self.policy.q_net

    @property
    def q_net_target(self) -> MixtureQNetwork:
        """The target network."""
        return self.policy.q_net_target

    @property
    def n_parameters(self) -> int:
        """The numbers that define Q: d + d(d+1)/2 + A for each Gaussian on d axes, and any projection and offset."""
        return self.q_net.n_parameters

    @property
    def n_components(self) -> int:
        """The number of live Gaussians."""
        return self.policy.q_net.mixture.n_components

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

    def set_parameters(self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto") -> None:
        """Load parameters from an archive or from ``get_parameters()``, taking on their sizes and units."""
        source = _persistence.checked_parameters(load_path_or_dict, self.n_components)
        with uninterrupted():
            super().set_parameters(source, exact_match, device)
        self.trainer.notice_new_parameters()

    def save(self, path: Location, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save the model as a zip archive, as DQN does. If this fails, an earlier file of that name stays whole."""
        exclude = [*(exclude or ())]
        exclude += [REPORT_KEY] if "log_report" in exclude else []
        vars(self).update(self._plain_data())
        try:
            with _persistence.safe_destination(path, "zip") as file:
                super().save(file, exclude, include)
        finally:
            del vars(self)[STATE_KEY], vars(self)[REPORT_KEY]

    def _plain_data(self) -> dict[str, Any]:
        """What is saved in place of this package's own objects, so that files do not depend on their classes."""
        self._assignments.reconcile_rates(self)
        return {
            _persistence.FORMAT_KEY: _persistence.FORMAT_VERSION,
            STATE_KEY: self.trainer.state.to_dict(),
            REPORT_KEY: None if self.log_report is None else self.log_report.to_dict(),
        }

    @classmethod
    def load(
        cls,
        path: Location,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Load a model, with DQN's arguments. Archives hold pickles: load only those of people you trust."""
        path = _persistence.archive_path(path)
        saved = _persistence.checked_data(path)
        overrides = _formats_training.added_attributes(saved) | _persistence.load_arguments(cls, saved, custom_objects, kwargs)
        given = {**(custom_objects or {}), **kwargs}
        if "gradient_steps" in given:
            overrides["_default_gradient_steps"] = None
        model = super().load(path, env, device, custom_objects, print_system_info, force_reset, **overrides)
        model.trainer.has_own_returns = True
        if "lr_schedule" in given:
            model.lr_schedule = given["lr_schedule"]
        if given.get("buffer_size") is not None:
            model.trainer.set_replay_window(None)
        if "tau" not in given and model.target_update_interval > saved.get("target_update_interval", math.inf):
            _hyperparameters.warn_of_a_slow_target(model.target_update_interval, model.tau)
        return model

    def save_replay_buffer(self, path: Location) -> None:
        """Save the replay buffer as a pickle. If this fails, an earlier file of that name stays whole."""
        with _persistence.safe_destination(path, "pkl") as file:
            super().save_replay_buffer(file)

    def load_replay_buffer(self, path: Location, truncate_last_traj: bool = True) -> None:
        """Load a replay buffer, to which this model's ``n_steps`` applies. If it does not fit, the model keeps its own."""
        before = getattr(self, "replay_buffer", None)
        try:
            super().load_replay_buffer(path, truncate_last_traj)
            self.replay_buffer = _buffers.as_configured(self._checked_buffer(), self)
        except BaseException:
            self.replay_buffer = before
            raise

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), *_PARTS, *_UNSAVED]

    def __getstate__(self) -> dict[str, Any]:
        # A logger holds open files, and a copied environment may not be where the original is.
        plain_data = self._plain_data()
        state = {name: value for name, value in vars(self).items() if name not in (*_PARTS, "_logger", "log_report")}
        return {**state, "_custom_logger": False, "_last_obs": None, **plain_data}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _formats_training.upgrade_attributes(vars(self))
        self._setup_lr_schedule()
        self._setup_parts()
