"""The SGMMQ algorithm: explore, sample, update, prune, log."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm.common import arguments
from sb3_sgmm.common.persistence import argument_names
from sb3_sgmm.model.limits import WAY_OUT
from sb3_sgmm.model.observations import Observation
from sb3_sgmm.policies import MlpPolicy, MultiInputPolicy, SGMMQPolicy
from sb3_sgmm.portable.names import built_in_names, env_id_of
from sb3_sgmm.q_network import MixtureQNetwork
from sb3_sgmm.training.assembly import DEFAULT_TAU
from sb3_sgmm.training.online import OnlineAlgorithm
from sb3_sgmm.training.replay import Sampler
from sb3_sgmm.updates.base import Statistics, UpdateError

if TYPE_CHECKING:
    from sb3_sgmm.explain import Explanation

SelfSGMMQ = TypeVar("SelfSGMMQ", bound="SGMMQ")

_NO_MASKS = (
    "This model was trained with action masks, and predict() got none, so it may choose a forbidden action. "
    "Pass action_masks, and evaluate with sb3-contrib's MaskableEvalCallback and evaluate_policy."
)


class SGMMQ(OnlineAlgorithm):
    """
    Q-learning with a sparse mixture of Gaussians, trained online by Riemannian Adam.

    Paper: Vu and Slavakis, https://arxiv.org/abs/2509.14585. Arguments that DQN also has mean what they do there.

    :param policy: "MlpPolicy", or "MultiInputPolicy" for Dict observations
    :param env: The environment to learn from, or its id
    :param learning_rate: A number, or a function of the progress remaining (from 1 to 0).
        None falls linearly to zero within each call of ``learn``
    :param buffer_size: Size of the replay buffer
    :param learning_starts: Random steps before the first update, once in a model's life.
        They also set the scaling and the places of the Gaussians
    :param batch_size: Transitions in each update, the newest among them
    :param tau: How far the target copy moves towards the model. With 1 and ``target_update_interval=1`` there is no copy
    :param gamma: The discount factor
    :param train_freq: Update every so many steps, or a tuple such as ``(2, "episode")``
    :param gradient_steps: Updates after each rollout; -1 for as many as it had steps
    :param replay_buffer_class: Replay buffer class, such as ``HerReplayBuffer``; None chooses one
    :param replay_buffer_kwargs: Keyword arguments of the replay buffer
    :param optimize_memory_usage: Store each observation once, not twice
    :param n_steps: Length of the n-step returns. None for two steps, or one where the second action explored
    :param target_update_interval: Environment steps between two moves of the target copy
    :param exploration_fraction: Share of training over which epsilon falls; None for 5,000 steps. It never rises again
    :param exploration_initial_eps: Initial probability of a random action
    :param exploration_final_eps: Final probability of a random action
    :param max_grad_norm: Clip the Riemannian norm of the gradient, in the mixture's units; None not to clip
    :param stats_window_size: Episodes over which logged returns are averaged
    :param tensorboard_log: Folder for TensorBoard logs
    :param policy_kwargs: Arguments of the policy, such as ``n_components`` and ``n_factors``
    :param verbose: 0 for no output, 1 for progress
    :param seed: Seed of the random number generators
    :param device: Where the model runs. "auto" is the CPU, unless a features extractor can use a GPU
    :param _init_setup_model: Whether to build the model now
    :param sparsity_coef: The paper's rho: the higher, the more Gaussians die
    :param sparsity_warmup: Bring rho in gradually, instead of from the first update
    :param merge_redundant: Also remove a Gaussian once the others can stand in for it at less cost than rho charges.
        Not under ``max_components``, which is used in full
    :param max_components: End every call of ``learn`` with at most this many Gaussians
    :param reseed_fraction: Share of the Gaussians, the least useful, that move now and then to where TD errors are large
    :param advantage_coef: Advantage learning: how much of its gap to the best action is taken off an action's target.
        Above 0, only the greedy action's Q estimates a return
    :param huber_delta: TD error beyond which the loss is linear, in typical rewards; None for the squared loss
    :param scale_observations: Standardise observations, and start the Gaussians on visited states
    :param scale_rewards: Learn in units in which a typical return is 100
    :param backend: "numba" for the fused CPU update, "torch" for autograd, "auto" for the first where it can serve
    :param use_masking: Obey the environment's ``action_masks()``, or else its ``info["action_mask"]``
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": MlpPolicy, "MultiInputPolicy": MultiInputPolicy}
    #: Labels for explanations and exports, saved with the model. Assign your own; the classic tasks have theirs.
    axis_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None
    _has_warned_of_masks = False

    def __init__(
        self,
        policy: str | type[SGMMQPolicy],
        env: GymEnv | str,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 50_000,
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
        **unknown: Any,
    ) -> None:
        arguments.reject_unknown(unknown, argument_names(type(self)), "SGMMQ")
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
        # Unlike num_timesteps, these go on counting through every call of learn() and every load.
        self._lifetime_steps = 0
        self._exploration_progress = 0.0
        self._n_calls = 0

        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        super()._setup_model()
        known = built_in_names(env_id_of(self.env), spaces.flatdim(self.observation_space), self.policy.actuators.n_columns)
        self.axis_names = known[0] if self.axis_names is None else self.axis_names
        self.action_names = known[1] if self.action_names is None else self.action_names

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

    def q_values(self, observation: Observation) -> np.ndarray:
        """
        Q-values in the units of the rewards. With ``advantage_coef`` above 0, only the largest estimates a return.

        :param observation: One observation or a batch, as ``predict`` takes them
        :return: (n_actions,) or (batch, n_actions)
        """
        return self.policy.q_values(observation)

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
                warnings.warn(_NO_MASKS, stacklevel=2)
        if not deterministic:
            self._explore(actions, action_masks)
        return actions, state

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

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        masks = self._acting_masks() if self.use_masking else None
        self._greedy_choice = None
        if self._lifetime_steps < learning_starts and not self._n_updates:
            actions = np.array([self._random_action(masks, index) for index in range(n_envs)])
        elif masks is None:
            actions, _ = self.predict(self._last_obs)  # type: ignore[arg-type]
        else:
            actions, _ = self.predict(self._last_obs, action_masks=masks)  # type: ignore[arg-type]
        self._trail.greedy_actions = self._greedy_choice
        return actions, actions

    def _on_step(self) -> None:
        self._count_step(self.n_envs)
        self._explore_less()

    def _count_step(self, n_envs: int) -> None:
        self._lifetime_steps += n_envs
        self._n_calls += 1
        if self._n_calls % (self.target_update_interval // n_envs or 1) == 0:
            self._stepper.update_target(self.tau)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """
        Take ``gradient_steps`` updates on batches from the replay buffer.

        Outside ``learn`` the call is a run of its own: each update counts as a step, and it ends within ``max_components``.
        """
        sampler = self._batches(batch_size)
        for n_updates in (gradient_steps,) if self._is_learning else self._own_run(gradient_steps):
            self._update(sampler, n_updates)

    def _update(self, sampler: Sampler, gradient_steps: int) -> None:
        policy, upkeep, step = self.policy, self._upkeep, self._lifetime_steps
        # Schedules are read halfway through the steps since the last update, or a call of one step would get only their end.
        moment = (step + max(self._trained_at, upkeep.plan.start, min(self.learning_starts, step - 1))) / 2
        self._trained_at = step
        try:
            learning_rate = self._learning_rate(moment)
            if policy.training:
                policy.set_training_mode(False)
            # Gaussians that were placed again make up for the updates that they missed.
            repeated = self._n_updates if upkeep.before_updates(step, step - self._own_loop_steps, moment) else 0
            upkeep.set_learning_rate(learning_rate)
            if policy.trains_extractor:
                policy.set_training_mode(True)
            objective, statistics = upkeep.objective(step), None
            for index in range(repeated + gradient_steps):
                statistics = self._stepper.step(sampler.sample(self.gamma, self._vec_normalize_env), objective)
                upkeep.after_update(policy.optimizer.param_groups[2]["lr"])
                self._n_updates += index >= repeated
        except UpdateError as error:
            raise self._stopped(error) from None
        if statistics is not None:
            self._record(statistics, learning_rate)

    def _record(self, statistics: Statistics, learning_rate: float) -> None:
        record = self._logger.record
        record("train/learning_rate", learning_rate)
        record("train/n_updates", self._n_updates, exclude="tensorboard")
        record("train/loss", statistics.loss)
        record("train/td_error", statistics.td_error)
        record("train/mean_q", statistics.mean_q)

    def _record_size(self) -> None:
        self._logger.record("train/n_components", self.n_components)
        self._logger.record("train/n_parameters", self.n_parameters)

    def dump_logs(self) -> None:
        """Write the logs."""
        self._record_size()
        super().dump_logs()
