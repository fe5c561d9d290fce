"""Fit a policy's units to the task, and keep them fitted as the agent finds new states and rewards."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch as th
from stable_baselines3 import HerReplayBuffer

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._visited import pick_examples, summarize_categories, summarize_numbers
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training._buffers import is_read_directly, n_transitions, stored_outcomes
from sb3_sgmm.training._projection_guard import spread_of
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._rewards import TaskProfile, near_goal, profile_task, reward_limits, without_effort
from sb3_sgmm.training._schedules import scheduled_at
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TaskKnowledge, TrainingState
from sb3_sgmm.updates._base import AnyBatch

#: Columns whose standardised values differ by less than this are one column, up to rounding.
REPEAT_TOLERANCE = 1e-3
#: The relative error of a reward in the replay buffer's float32.
_ROUNDING = 1e-7


class Findings(NamedTuple):
    """What a calibration hands to the trainer."""

    task: TaskKnowledge
    #: Whether the Gaussians were placed anew, and so lost their updates.
    has_restarted: bool
    #: The share of epsilon's fall that waits until optimism has faded.
    postponed_exploration: float
    success_rate: float
    #: The observations that it was based on, and a few of them flattened, unless a features extractor reads them.
    observations: object
    examples: np.ndarray | None
    steps_to_next: int


class Calibration:
    """One pass over a large batch. It changes the policy's units in place, and only reads the training state."""

    def __init__(self, policy: SGMMQPolicy, settings: Settings, state: TrainingState, replay: Replay) -> None:
        self.policy = policy
        self.scaling = policy.q_net.scaling
        self.settings = settings
        self.replay = replay
        self.task = dataclasses.replace(state.task)
        self.state = dataclasses.replace(state, task=self.task)
        #: The number of transitions that the observations' units rest on, and the number that there are now.
        self.n_used = int(self.scaling.n_calibration_states)
        self.n_available = n_transitions(replay.buffer)
        if replay.buffer.full:  # It has then seen more transitions than it holds.
            self.n_available = max(state.step, self.n_available)
        #: False just after a load, when the few new steps are a worse guide than the many that set the units.
        self.is_representative = self.n_available >= min(self.n_used, RECIPE.min_calibration_samples)

    def run(self) -> Findings:
        scale_rewards = self.settings.scale_rewards
        if scale_rewards:
            self._widen_reward_limits()
        batch = self.replay.large_batch(self.policy.actuators, self.settings.gamma, self.state)
        step_rewards, step_discounts = self._single_steps(batch)
        self.task.has_ended |= not step_discounts.all()

        restarts = self._has_too_few_states() and 2 * self.n_used <= self.n_available
        if self._has_found_smaller_costs(step_rewards):
            restarts = True
            self.scaling.reward_size.zero_()
        is_fresh = scale_rewards and (restarts or self.n_used == 0)
        if is_fresh:
            self._choose_value_transform(step_rewards, step_discounts)
        elif self.task.has_ended and not self.scaling.compression:
            # Where episodes can end, the sign of the rewards matters after all.
            self.scaling.value_transform = self.scaling.value_transform.without_origin()
        self._fit_observation_units(batch, restarts)
        examples = self._record_observations(batch)

        profile = self._profile(batch, step_rewards, step_discounts)
        if is_fresh:
            self._set_offset(profile.optimism * RECIPE.typical_value)
        self._fit_value_scale(profile)
        if profile.success_rate > 0:
            self.scaling.first_success_step.clamp_(max=self.state.step)
        self.task.first_success_step = self.scaling.first_success_step.item()
        postponed = self._fade_optimism(profile) if scale_rewards else self.state.exploration.postponed
        self._cap_values(batch)

        wait = max(2 * self.n_used - self.n_available, 1) if self._has_too_few_states() else RECIPE.maintenance_interval
        return Findings(self.task, restarts, postponed, profile.success_rate, batch.observations, examples, wait)

    def _widen_reward_limits(self) -> None:
        """The limits never narrow: a penalty that the agent has learned to avoid is no outlier."""
        buffer = self.replay.buffer
        if not is_read_directly(buffer) or n_transitions(buffer) < RECIPE.min_calibration_samples:
            return
        rewards, _ = stored_outcomes(buffer)
        lowest, highest = rewards.min(), rewards.max()
        known_low, known_high = self.task.reward_limits or (math.inf, -math.inf)
        if np.isfinite([lowest, highest]).all() and not (known_low < lowest and highest < known_high):
            low, high = reward_limits(rewards)
            if math.isfinite(low):
                self.task.reward_limits = (min(low, known_low), max(high, known_high))

    def _single_steps(self, batch: AnyBatch) -> tuple[np.ndarray, np.ndarray]:
        """The rewards and discounts of single steps, by which successes are counted."""
        buffer = self.replay.buffer
        rewards = None
        if self.policy.actuators.is_continuous and self.task.first_success_step == math.inf:
            rows = (buffer.pos - 1 - np.arange(min(buffer.size(), RECIPE.maintenance_batch_size))) % buffer.buffer_size
            actions = buffer.actions[rows].reshape(-1, buffer.action_dim).astype(np.float64)
            rewards = without_effort(buffer.rewards[rows].ravel().astype(np.float64), actions)
            discounts = 1 - (buffer.dones[rows] * (1 - buffer.timeouts[rows])).ravel()
        if rewards is None:
            rewards = self.replay.large_sampler.last_rewards(batch)
            discounts = batch.discounts
        if self.replay.normalizer is not None and is_read_directly(buffer):
            rewards = self.replay.normalizer.normalize_reward(rewards)
        return rewards.astype(np.float64), discounts

    def _has_too_few_states(self) -> bool:
        return self.settings.scale_observations and self.n_used < RECIPE.min_calibration_samples

    def _has_found_smaller_costs(self, step_rewards: np.ndarray) -> bool:
        """A warm-up of few episodes, or with a strong actuator, may never come near the goal. Early training does."""
        transform = self.scaling.value_transform
        is_early = self.state.step <= RECIPE.exploration_steps + RECIPE.min_calibration_samples
        if not (transform.compression and is_early and self.task.has_own_units and self.settings.scale_observations):
            return False
        assumed_cost = transform.scale / transform.compression / RECIPE.linear_cost_ratio
        return RECIPE.restart_cost_ratio * near_goal(step_rewards)[1] < assumed_cost

    def _choose_value_transform(self, step_rewards: np.ndarray, step_discounts: np.ndarray) -> None:
        """
        Centre and compress values where episodes only time out: a constant reward means nothing there, and costs may be
        unbounded. Do the same where episodes can end, if no step pays and the costs range as widely.
        """
        transform = self.scaling.value_transform._replace(origin=0.0, compression=0.0)
        reward, cost = near_goal(step_rewards)
        gamma = self.settings.gamma
        has_wide_costs = cost < math.inf and step_rewards.max() <= 0 and np.median(step_discounts) > 0
        if self.settings.transforms_values and gamma < 1 and (has_wide_costs or not self.task.has_ended):
            origin = reward / (1 - gamma)
            # Until rewards differ, any scale serves. This one makes the optimism as large as the origin.
            scale = abs(origin) / RECIPE.typical_value if origin and not self.scaling.reward_size else transform.scale
            transform = transform._replace(origin=origin, scale=scale, compression=scale / (RECIPE.linear_cost_ratio * cost))
        self.scaling.value_transform = transform
        self.task.has_own_units = True

    def _set_offset(self, offset: float) -> None:
        self.scaling.value_transform = self.scaling.value_transform._replace(offset=offset)

    def _fit_observation_units(self, batch: AnyBatch, restarts: bool) -> None:
        if restarts:
            start_afresh(self.policy, batch)
        elif self.settings.scale_observations and self.is_representative:
            follow_observations(self.policy, batch)
        if restarts or not self.settings.scale_observations:
            self.n_used = self.n_available
            self.scaling.n_calibration_states.fill_(self.n_used)

    def _record_observations(self, batch: AnyBatch) -> np.ndarray | None:
        if self.policy.q_net.features_extractor is not None:
            return None
        record_visits(self.policy, batch)
        return pick_examples(self.policy.q_net.layout, batch.observations)

    def _profile(self, batch: AnyBatch, step_rewards: np.ndarray, step_discounts: np.ndarray) -> TaskProfile:
        transform = self.scaling.value_transform

        def centered(rewards: np.ndarray, discounts: np.ndarray | float) -> np.ndarray:
            differences = transform.centered(rewards, discounts)
            return np.where(np.abs(differences) > _ROUNDING * np.abs(rewards), differences, 0.0)

        returns = centered(batch.rewards, batch.discounts)
        return profile_task(returns, batch.discounts, centered(step_rewards, self.settings.gamma), step_discounts, transform)

    def _fit_value_scale(self, profile: TaskProfile) -> None:
        task = self.task
        # The batch can miss the first reward, which must set the scale before any update sees it.
        value = profile.typical_value or task.first_difference
        if task.first_success_step == math.inf and self.scaling.reward_size and self.settings.scale_rewards:
            # Prizes are still so few that a batch often has none, so the scale may only grow.
            value = max(value, self.scaling.value_transform.scale * RECIPE.typical_value)
        if value > 0 and (self.is_representative or self.scaling.reward_size == 0):
            if self.settings.scale_rewards:
                follow_values(self.policy, value)
            self.scaling.reward_size.fill_(profile.typical_reward or value)
        task.reward_size = self.scaling.reward_size.item() / self.scaling.value_transform.scale
        task.first_difference = 0.0

    def _fade_optimism(self, profile: TaskProfile) -> float:
        """Move the value of unknown states towards a neutral one. Return the share of epsilon's fall that must wait."""
        _, scale, offset, compression = self.scaling.value_transform
        share, next_share = (
            scheduled_at(self.state.step + ahead, self.settings, self.state).optimism
            for ahead in (0, RECIPE.maintenance_interval)
        )
        # The second case is that of a first reward, or of loaded parameters, that came after the time for fading.
        if next_share < share or (share == 0 and offset > 0):
            # The batch can miss rare terminal states, and would then suggest too low a value.
            neutral = profile.neutral_value / scale if compression or not self.task.has_ended else 0.0
            self._set_offset(neutral + (offset - neutral) * (share and next_share / share))
        return RECIPE.optimistic_exploration * next_share * (offset > 0)

    def _cap_values(self, batch: AnyBatch) -> None:
        """
        A relabelled goal is reached only by the actions that were taken, so nothing corrects the values of the others, and
        they can grow without bound. Where no reward is positive, no value can be (Andrychowicz et al., 2017).
        """
        is_capped = isinstance(self.replay.buffer, HerReplayBuffer) and batch.rewards.max() <= 0
        origin, scale, offset, _ = self.scaling.value_transform
        self.task.max_value = max(offset, -origin / scale) if is_capped else math.inf


def _repeats(columns: th.Tensor) -> th.Tensor:
    """Which of the (D, N) standardised columns equal an earlier one, or its negative."""
    # Equal columns have equal weighted sums, so after sorting by such a sum only neighbours need to be compared.
    sums = columns @ th.as_tensor(np.random.default_rng(0).standard_normal(columns.shape[1])).to(columns)
    order = sums.abs().argsort(stable=True)
    aligned = (columns * th.where(sums < 0, -1.0, 1.0).unsqueeze(1))[order]
    differs = (aligned[1:] - aligned[:-1]).abs().amax(dim=1) >= REPEAT_TOLERANCE
    groups = th.cat([differs.new_zeros(1), differs]).cumsum(dim=0)
    firsts = th.full_like(order, len(order)).scatter_reduce(0, groups, order, "amin")
    return ~th.isin(th.arange(len(order), device=order.device), firsts)


def measure_columns(features: th.Tensor, is_working: np.ndarray | None = None) -> tuple[th.Tensor, th.Tensor]:
    """
    The centre and inverse scale of each column of (N, D) float64 features.

    :param is_working: The rows near the goal. A column that is much narrower there is measured there
    """
    low, high = features.aminmax(dim=0)
    if not len(low):
        return low, high
    varies = high > low
    span = th.where(varies, high - low, 1.0)
    # In units of the range, where no square can overflow.
    unit_features = (features - low) / span
    spread = unit_features.std(dim=0, correction=0).clamp(min=RECIPE.range_share)
    repeats = _repeats(((unit_features - unit_features.mean(dim=0)) / spread).T)
    middle = unit_features.mean(dim=0)
    if is_working is not None and is_working.sum() > 1:
        working = unit_features[th.as_tensor(is_working)]
        working_spread = working.std(dim=0)
        # An unstable plant runs away along one line, where its columns would pass for repeats.
        repeats &= _repeats(((working - working.mean(dim=0)) / th.where(working_spread > 0, working_spread, 1.0)).T)
        is_narrower = (working_spread < spread / 2) & (working_spread > 0)
        spread = th.where(is_narrower, working_spread, spread)
        middle = th.where(is_narrower, working.mean(dim=0), middle)
    return low + span * middle, th.where(varies & ~repeats, 1 / (span * spread), 0.0)


def _numbers(policy: SGMMQPolicy, batch: AnyBatch) -> th.Tensor:
    """The features that the scaling applies to, of the batch's observations and of the next ones."""
    features = np.vstack([policy.q_net.features(batch.observations), policy.q_net.features(batch.next_observations)])
    return th.as_tensor(features[:, : len(policy.q_net.scaling.center)], device=policy.device)


def _is_near_goal(policy: SGMMQPolicy, batch: AnyBatch) -> np.ndarray | None:
    """For each row of :func:`_numbers`, whether its transition costs little. None where values are not compressed."""
    transform = policy.q_net.scaling.value_transform
    if not transform.compression:
        return None
    costs = -transform.centered(batch.rewards, batch.discounts)
    n_steps = (1 - batch.discounts) / (1 - batch.discounts.max() + 1e-12)
    limit = RECIPE.working_cost_ratio / RECIPE.linear_cost_ratio * transform.scale / transform.compression
    return np.tile(costs / n_steps <= limit, 2)


def _states(policy: SGMMQPolicy, batch: AnyBatch) -> th.Tensor:
    return th.cat([policy.q_net.states(batch.observations), policy.q_net.states(batch.next_observations)])


@th.no_grad()
def start_afresh(policy: SGMMQPolicy, batch: AnyBatch) -> None:
    """Standardise by the batch's observations, and start the Gaussians on them."""
    scaling = policy.q_net.scaling
    for buffer, measured in zip(
        (scaling.center, scaling.inverse_scale),
        measure_columns(_numbers(policy, batch), _is_near_goal(policy, batch)),
        strict=True,
    ):
        buffer.copy_(measured)
    if policy.q_net.projection is not None:
        _start_projection(policy, policy.q_net.projection, batch)
    policy.q_net.mixture.initialize(_states(policy, batch))
    policy.q_net_target.mixture.load_state_dict(policy.q_net.mixture.state_dict())
    policy.optimizer.reset_state()


def _start_projection(policy: SGMMQPolicy, projection: Projection, batch: AnyBatch) -> None:
    """Give the axes a unit spread, and scale the learning rate so that they move equally fast for any observation size."""
    matrix, in_use = projection.matrix, policy.q_net.scaling.inverse_scale > 0
    in_use = th.cat([in_use, in_use.new_ones(len(matrix) - len(in_use))])
    projection.initialize(in_use)
    if matrix.shape != (projection.n_numbers,) * 2:
        matrix.div_(spread_of(_states(policy, batch)))
    row_length = float(matrix[in_use].square().sum(dim=1).mean().sqrt()) if in_use.any() else 1.0
    policy.optimizer.param_groups[-1]["rate_scale"] = row_length


@th.no_grad()
def follow_observations(policy: SGMMQPolicy, batch: AnyBatch) -> None:
    """Rescale the columns that have outgrown their scale, leaving Q as it is, and start using those that began to vary."""
    scaling, projection = policy.q_net.scaling, policy.q_net.projection
    center, inverse_scale = measure_columns(_numbers(policy, batch), _is_near_goal(policy, batch))
    in_use = scaling.inverse_scale > 0
    outgrown = (inverse_scale * RECIPE.rescale_ratio < scaling.inverse_scale) & (inverse_scale > 0)
    inverse_scale = th.where(outgrown | ~in_use, inverse_scale, scaling.inverse_scale)
    if th.equal(inverse_scale, scaling.inverse_scale):
        return
    stretch = th.where(in_use, scaling.inverse_scale / inverse_scale, 1.0)
    shift = th.where(in_use, (scaling.center - center) * inverse_scale, 0.0)
    mixtures = (policy.q_net.mixture, policy.q_net_target.mixture)
    if projection is None:
        for mixture in mixtures:
            mixture.means.copy_(mixture.means / stretch + shift)
            mixture.whiteners.copy_(mixture.whiteners * stretch)
        _rescale_moments(policy, mixtures[0].means, stretch)
    else:
        # The projection takes up the stretch, so that the Gaussians keep their axes.
        rows = projection.matrix[: len(stretch)]
        rows.copy_(rows * stretch.unsqueeze(1))
        for mixture in mixtures:
            mixture.means.copy_(mixture.means + shift @ rows.double())
    scaling.center.copy_(center)
    scaling.inverse_scale.copy_(inverse_scale)


def _rescale_moments(policy: SGMMQPolicy, parameter: th.Tensor, factors: th.Tensor) -> None:
    moments = policy.optimizer.state[parameter]
    moments["exp_avg"] *= factors
    moments["exp_avg_sq"] *= factors**2


def record_visits(policy: SGMMQPolicy, batch: AnyBatch) -> None:
    """Bring the policy's summary of the observations that it trained on up to date."""
    blocks = []
    for part in policy.q_net.layout:
        values = batch.observations if part.key is None else batch.observations[part.key]
        is_category = bool(part.categories)
        blocks.append(
            summarize_categories(part.hot_columns(values), part.width)
            if is_category
            else summarize_numbers(part.entries(values))
        )
    policy.visited.update(np.hstack(blocks))


@th.no_grad()
def follow_values(policy: SGMMQPolicy, value: float) -> None:
    """Choose the scale at which ``value`` is the recipe's typical one, leaving Q as it is."""
    scaling = policy.q_net.scaling
    transform = scaling.value_transform
    scale = value / RECIPE.typical_value
    # Until the first reward, Q is only its random initialisation, which need not be kept.
    if scaling.reward_size > 0:
        ratio = transform.scale / scale
        if 1 / RECIPE.rescale_ratio < ratio < RECIPE.rescale_ratio:
            return
        for mixture in (policy.q_net.mixture, policy.q_net_target.mixture):
            mixture.factors.mul_(ratio ** (1 / mixture.n_factors))
        transform = transform._replace(offset=transform.offset * ratio)
    scaling.value_transform = transform.with_scale(scale)
