"""A calibration: the steps that bring a policy's units, and what is known of its task, up to date with a survey."""

import math

import numpy as np
from stable_baselines3 import HerReplayBuffer

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._visited import pick_examples
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import _calibration as calibration
from sb3_sgmm.training._buffers import is_read_directly, n_transitions
from sb3_sgmm.training._profile import TaskProfile, profile_task, working_point
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._reward_statistics import without_effort
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.updates._base import AnyBatch

#: The relative error of a reward in the replay buffer's float32.
ROUNDING = 1e-7


class Calibration:
    """
    :param survey: A large batch
    :param replay: Whose surveyor has just drawn it
    """

    def __init__(
        self, policy: SGMMQPolicy, settings: Settings, state: TrainingState, survey: AnyBatch, replay: Replay
    ) -> None:
        self.policy = policy
        self.scaling = policy.q_net.scaling
        self.settings = settings
        self.state = state
        self.survey = survey
        self.sampler = replay.surveyor
        self.normalizer = replay.normalizer
        #: The transitions that the observations' units rest on, and those that there are now.
        self.n_used = int(self.scaling.n_calibration_states)
        self.n_available = n_transitions(replay.buffer)
        if replay.buffer.full:  # It has seen more than it holds. One that a load has emptied has not.
            self.n_available = max(state.step, self.n_available)
        #: The few steps since a load are a worse guide to the units than the many that set them.
        self.is_representative = self.n_available >= min(self.n_used, RECIPE.settling)

    def run(self) -> bool:
        """Return whether the mixture was started again, and so lost its updates."""
        step_rewards, step_discounts = self._single_steps()
        restarts = self._has_too_few_states() and 2 * self.n_used <= self.n_available
        if self._has_found_narrower_range(step_rewards):
            restarts = True
            self.scaling.reward_size.zero_()
        is_fresh = self.settings.scale_rewards and (restarts or self.n_used == 0)
        self.state.task.has_ended |= not step_discounts.all()
        if is_fresh:
            self._choose_value_map(step_rewards, step_discounts)
        elif self.state.task.has_ended and not self.scaling.compression:
            self._drop_origin()
        self._fit_observation_units(restarts)
        self._record_observations()
        profile = self._profile(step_rewards, step_discounts)
        if is_fresh:
            self.scaling.value_offset.fill_(profile.optimism * RECIPE.typical_value)
        self._fit_value_unit(profile)
        self._judge_skill(profile)
        if self.settings.scale_rewards:
            self._fade_optimism(profile)
        self.state.guard.take_in(self.policy, self.survey.observations, profile.success_rate)
        self._cap_values()
        self._schedule_next()
        return restarts

    def _has_too_few_states(self) -> bool:
        return self.settings.scale_observations and self.n_used < RECIPE.settling

    def _has_found_narrower_range(self, step_rewards: np.ndarray) -> bool:
        """A warm-up of few episodes, or with a strong actuator, sees little of the working range. Early training sees more."""
        _, scale, _, compression = self.scaling.value_transform
        is_young = self.state.task.has_own_units and self.state.step <= RECIPE.exploration_steps + RECIPE.settling
        if not (compression and is_young and self.settings.scale_observations):
            return False
        return RECIPE.narrowing * working_point(step_rewards)[1] < scale / compression / RECIPE.linear_costs

    def _choose_value_map(self, step_rewards: np.ndarray, step_discounts: np.ndarray) -> None:
        """
        Where episodes only time out, a constant in the rewards means nothing, and costs may grow without bound.

        They may also where episodes end, if no step pays and most steps lead on to others.
        """
        origin = compression = 0.0
        reward, working_cost = working_point(step_rewards)
        has_wide_costs = working_cost < math.inf and step_rewards.max() <= 0 and np.median(step_discounts) > 0
        if self.settings.maps_values and self.settings.gamma < 1 and (has_wide_costs or not self.state.task.has_ended):
            origin = reward / (1 - self.settings.gamma)
            if origin and not self.scaling.reward_size:
                # Until rewards differ any unit serves. In this one, optimism is what a cost for each step gives.
                self.scaling.value_scale.fill_(abs(origin) / RECIPE.typical_value)
            compression = self.scaling.value_scale.item() / (RECIPE.linear_costs * working_cost)
        self.scaling.value_origin.fill_(origin)
        self.scaling.compression.fill_(compression)
        self.state.task.has_own_units = True

    def _drop_origin(self) -> None:
        """An episode has ended, so the sign of the rewards matters after all. Q stays as it is."""
        self.scaling.value_offset.add_(self.scaling.value_origin / self.scaling.value_scale)
        self.scaling.value_origin.zero_()

    def _profile(self, step_rewards: np.ndarray, step_discounts: np.ndarray) -> TaskProfile:
        origin, scale, _, compression = self.scaling.value_transform

        def from_origin(rewards: np.ndarray, discounts: np.ndarray | float) -> np.ndarray:
            centered = rewards - (1 - discounts) * origin
            return np.where(np.abs(centered) > ROUNDING * np.abs(rewards), centered, 0.0)

        discounts = self.survey.discounts
        step_rewards = from_origin(step_rewards, self.settings.gamma)
        returns = from_origin(self.survey.rewards, discounts)
        return profile_task(returns, discounts, step_rewards, step_discounts, compression / scale)

    def _fit_observation_units(self, restarts: bool) -> None:
        """While they rest on few states, they start afresh whenever those have doubled."""
        if restarts:
            calibration.start_afresh(self.policy, self.survey)
        elif self.settings.scale_observations and self.is_representative:
            calibration.follow_observations(self.policy, self.survey)
        if restarts or not self.settings.scale_observations:
            self.n_used = self.n_available
            self.scaling.n_calibration_states.fill_(self.n_used)

    def _record_observations(self) -> None:
        if self.policy.q_net.features_extractor is None:
            calibration.record_visits(self.policy, self.survey)
            self.state.examples = pick_examples(self.policy.q_net.layout, self.survey.observations)

    def _single_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The rewards and discounts by which the task and the agent's skill are judged."""
        rewards, discounts = self._raw_steps()
        if self.normalizer is not None and is_read_directly(self.sampler.buffer):
            rewards = self.normalizer.normalize_reward(rewards)
        return rewards.astype(np.float64), discounts

    def _raw_steps(self) -> tuple[np.ndarray, np.ndarray]:
        buffer = self.sampler.buffer
        if self.policy.actuators.is_continuous and self.state.task.skilled_at == math.inf:
            rows = (buffer.pos - 1 - np.arange(min(buffer.size(), RECIPE.survey_size))) % buffer.buffer_size
            actions = buffer.actions[rows].reshape(-1, buffer.action_dim).astype(np.float64)
            rewards = without_effort(buffer.rewards[rows].ravel().astype(np.float64), actions)
            if rewards is not None:
                return rewards, 1 - (buffer.dones[rows] * (1 - buffer.timeouts[rows])).ravel()
        return self.sampler.last_rewards(self.survey), self.survey.discounts

    def _fit_value_unit(self, profile: TaskProfile) -> None:
        task = self.state.task
        # A survey can miss the first reward, which must set the unit before any update sees it.
        value = profile.typical_value or task.first_difference
        if task.skilled_at == math.inf and self.scaling.reward_size and self.settings.scale_rewards:
            # Until then prizes are so few that a survey often has none, and the unit would swing.
            value = max(value, self.scaling.value_scale.item() * RECIPE.typical_value)
        if value > 0 and (self.is_representative or self.scaling.reward_size == 0):
            if self.settings.scale_rewards:
                calibration.follow_values(self.policy, value)
            self.scaling.reward_size.fill_(profile.typical_reward or value)
        task.reward_size = (self.scaling.reward_size / self.scaling.value_scale).item()
        task.first_difference = 0.0

    def _judge_skill(self, profile: TaskProfile) -> None:
        if profile.success_rate >= RECIPE.luck:
            self.scaling.informed_at.clamp_(max=self.state.step)
        self.state.task.skilled_at = self.scaling.informed_at.item()

    def _fade_optimism(self, profile: TaskProfile) -> None:
        """Move the offset of Q, which is the worth of unknown states, to where it draws the agent nowhere."""
        state = self.state
        offset = self.scaling.value_offset
        share = next_share = 1.0
        if state.task.outcomes_differ:
            share = state.plan.optimism_share(state.step, state.task.skilled_at)
            next_share = state.plan.optimism_share(state.step + RECIPE.review_interval, state.task.skilled_at)
        state.exploration.postponed = RECIPE.optimistic_exploration * next_share * bool(offset > 0)
        # The first reward may come after the time for fading, and so may a loaded model.
        if next_share < share or (share == 0 and offset > 0):
            # A survey can miss terminal states that are rare.
            has_neutral = self.scaling.compression or not state.task.has_ended
            neutral = profile.neutral_value / self.scaling.value_scale.item() if has_neutral else 0.0
            offset.copy_(neutral + (offset - neutral) * (share and next_share / share))

    def _cap_values(self) -> None:
        """
        A relabelled goal is reached only by the actions that were taken, so nothing corrects the values of the others, and
        they feed on each other. Where no reward is positive, no value can be (Andrychowicz et al., 2017).
        """
        is_capped = isinstance(self.sampler.buffer, HerReplayBuffer) and self.survey.rewards.max() <= 0
        origin, scale, offset, _ = self.scaling.value_transform
        self.state.task.max_value = max(offset, -origin / scale) if is_capped else math.inf

    def _schedule_next(self) -> None:
        wait = max(2 * self.n_used - self.n_available, 1) if self._has_too_few_states() else RECIPE.review_interval
        self.state.due.calibration = self.state.step + wait
