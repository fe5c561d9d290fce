"""The occasional work between updates: fit the units, bound the widths, move and remove Gaussians."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_sgmm._moved import serve_retired_names
from sb3_sgmm.common.guards import single_threaded, uninterrupted
from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.model.visited import pick_examples
from sb3_sgmm.training import calibration, pruning, reward_statistics, schedules
from sb3_sgmm.training.buffers import can_sample, n_transitions
from sb3_sgmm.training.learner import Learner
from sb3_sgmm.training.projection_guard import SpreadGuard
from sb3_sgmm.training.replay import Sampler, sampler_for
from sb3_sgmm.updates.base import AnyBatch, Objective, check_transitions, first_rows, td_errors

#: A budget is approached in this many stages.
BUDGET_STAGES = 100
#: Adam moves a log-width by about half the rate a step, so between two bounds a width changes by about e at most.
RATE_SUM_BETWEEN_BOUNDS = 2.0


@contextmanager
def _changing_the_model() -> Iterator[None]:
    with single_threaded(), uninterrupted():
        yield


class Upkeep:
    """Knows what is due at which step of the model's life. Holds nothing that a saved model needs."""

    def __init__(self, model: Learner) -> None:
        # The model owns this, so a strong reference would keep both, and the buffer, until the next garbage collection.
        self.model: Learner = weakref.proxy(model)
        self.plan = schedules.Plan.open_ended(model.n_components)
        self._next_calibration = self._next_pruning = self._next_review = 0
        self._rate_sum, self._guard = 0.0, SpreadGuard()
        self._sampler: Sampler | None = None
        self._first_reward = 0.0
        self._usual_reward: float | None = None
        self.has_seen_reward = False
        #: The step at which the agent first showed skill.
        self.informed_at = math.inf
        #: Whether every outcome so far was the same, and how many steps that has lasted.
        self.awaits_news, self.n_dull_steps = True, 0
        #: The share of epsilon's fall that is put off.
        self.least_exploration = 0.0
        #: A typical reward, in the mixture's units.
        self.reward_size = 0.0
        self._max_value = math.inf

    def state(self) -> dict[str, Any]:
        """What a copy of the model needs to go on as the original does."""
        return {name: value for name, value in vars(self).items() if name not in ("model", "_sampler")}

    def start_plan(self, plan: schedules.Plan) -> None:
        self.plan = plan
        if self.is_over_budget():
            self._next_pruning = 0

    def notice_new_parameters(self) -> None:
        self._next_calibration = 0

    def is_over_budget(self) -> bool:
        return self.model.max_components is not None and self.model.n_components > self.model.max_components

    def notice_rewards(self, rewards: np.ndarray, dones: Sequence[bool] = (), infos: Sequence[dict[str, Any]] = ()) -> None:
        """The first reward sets the unit of value, before any update sees it: a survey could miss it."""
        if not self.has_seen_reward and rewards.any():
            self._first_reward = float(np.abs(rewards).max())
            self._next_calibration = 0
        if self._usual_reward is None:
            self._usual_reward = float(rewards[0])
        ends = any(done and not info.get("TimeLimit.truncated") for done, info in zip(dones, infos, strict=True))
        if any(reward != self._usual_reward for reward in rewards.tolist()) or (ends and self._usual_reward != 0):
            self.awaits_news = False
        self.n_dull_steps += len(rewards)

    def notice_stored_rewards(self, buffer: ReplayBuffer) -> None:
        """Look for news in what the user has put in the buffer, which ``notice_rewards`` never saw."""
        rewards, dones, timeouts = (each[: buffer.size()] for each in (buffer.rewards, buffer.dones, buffer.timeouts))
        self.awaits_news = not (np.ptp(rewards) > 0 or (rewards.any() and np.any(dones > timeouts)))

    def share_remembered(self, n_seen: int) -> float:
        """How much the buffer holds of what it would, had no load emptied it. A small share is a poor guide."""
        buffer = self.model.replay_buffer
        assert buffer is not None
        return 1.0 if buffer.full else min(buffer.pos / max(min(n_seen / buffer.n_envs, buffer.buffer_size), 1), 1.0)

    def default_learning_rate(self, step: float, n_seen: int) -> float:
        rate = self.plan.learning_rate(step) * math.sqrt(self.share_remembered(n_seen))
        return rate if self.model.max_components is None else rate * self.plan.budget_rate_share(self.model.n_components)

    def objective(self, step: int) -> Objective:
        """The loss in force at a step."""
        model, share = self.model, 1.0
        if model.sparsity_warmup:
            # Until the agent has some skill, Q is best fitted by next to nothing, and the Gaussians would die.
            share = self.plan.sparsity_share(step, self.informed_at)
        return Objective(
            model.sparsity_coef * share,
            model.advantage_coef,
            (model.huber_delta or math.inf) * (self.reward_size or 1.0),
            model.tau < 1 or model.target_update_interval > 1,
            RECIPE.huber_widening,
            model.max_grad_norm or math.inf,
            model._penalty_coef and model._penalty_coef * schedules.penalty_share(step - model._log_updates),
            0.0 if model._imitates else 1.0,
            self._max_value,
        )

    def before_updates(self, step: int, n_seen: int | None = None, moment: float | None = None) -> bool:
        """
        Do what is due. Return whether the mixture was started again, and so lost its updates.

        :param step: The model's age
        :param n_seen: The transitions that it has collected, if not as many
        :param moment: The age that stands for this update within the plan, if not ``step``
        """
        restarted = False
        if step >= self._next_calibration:
            with _changing_the_model():
                restarted = self._calibrate(step)
        if step >= self._next_pruning:
            plan, budget = self.plan, self.model.max_components
            # Until the first update, nothing tells the useful Gaussians from the rest.
            plan = plan._replace(start=max(plan.start, self.model.learning_starts))
            self.prune(None if budget is None else plan.allowed_components(step, budget))
            self._next_pruning = step + (
                (plan.end - plan.start) // BUDGET_STAGES if self.is_over_budget() else RECIPE.review_interval
            )
        if step >= self._next_review:
            self._review(step, step if n_seen is None else n_seen, step if moment is None else moment)
        return restarted

    def set_learning_rate(self, rate: float) -> None:
        optimizer = self.model.policy.optimizer
        optimizer.set_learning_rate(rate)
        optimizer.param_groups[-1]["lr"] *= self._guard.rate_share

    def after_update(self, covariance_rate: float) -> None:
        self._rate_sum += covariance_rate
        if self._rate_sum > RATE_SUM_BETWEEN_BOUNDS:
            self._rate_sum = 0.0
            with single_threaded():
                self.model.policy.q_net.mixture.bound_widths()
        self._guard.after_update(self.model.policy)

    def prune(self, allowed: int | None) -> None:
        """Remove the dead Gaussians, and then as many as it takes to have no more than ``allowed``."""
        model = self.model
        with _changing_the_model():
            pruning.remove_dead(model.policy)
            if allowed is not None and model.n_components > allowed:
                has_states = model.replay_buffer is not None and can_sample(model.replay_buffer)
                states = (
                    model.policy.q_net.states(self._survey().observations) if has_states else model.policy.q_net.mixture.means
                )
                pruning.shrink(model.policy, states, model.n_components - allowed)

    def _review(self, step: int, n_seen: int, moment: float) -> None:
        """Move the least useful Gaussians, and remove any others that are not worth what rho charges for them."""
        model = self.model
        informed = step >= RECIPE.review_interval and self.share_remembered(n_seen) >= 0.5
        progress = self.plan.progress(moment)
        if not (informed and self.has_seen_reward and progress < RECIPE.merging_end):
            self._next_review = step + RECIPE.review_interval // 20
            return
        self._next_review = step + RECIPE.review_interval
        share = model.reseed_fraction if progress < RECIPE.sparsity_ramp[1] else 0.0
        n_moved = min(round(share * model.n_components), model.n_components - 1)
        # A model with a budget is to use all of it.
        merges = model.merge_redundant and model.max_components is None and model.policy.q_net.mixture.n_factors > 1
        price = self.objective(step).sparsity_coef if merges else 0.0
        if not (n_moved or price):
            return
        with _changing_the_model():
            survey = self._survey()
            states = model.policy.q_net.states(survey.observations)
            if price:
                pruning.shrink(
                    model.policy, states, pruning.count_redundant(model.policy.q_net.mixture, states, price) - n_moved
                )
            if n_moved:
                pruning.reseed(model.policy, states, self._errors(first_rows(survey, RECIPE.survey_size // 4), step), n_moved)

    def _errors(self, batch: AnyBatch, step: int) -> np.ndarray:
        """The size of each transition's TD error in the mixture's units, capped as the loss caps its pull."""
        network, objective = self.model.policy.q_net, self.objective(step)
        unit, offset = network.scaling.value_scale.item(), network.scaling.value_offset.item()
        values = (th.as_tensor(network.q_values(each) / unit - offset, device=network.device) for each in batch[:2])
        errors, _, rewards = td_errors(
            next(values), next(values), batch, network, objective.advantage_coef, objective.max_value
        )
        return th.minimum(errors.abs(), objective.thresholds(rewards)).cpu().numpy()

    def _survey(self) -> AnyBatch:
        model = self.model
        assert model.replay_buffer is not None
        if self._sampler is None or self._sampler.buffer is not model.replay_buffer:
            self._sampler = sampler_for(model, RECIPE.survey_size)
        batch = self._sampler.sample(model.gamma, model._vec_normalize_env)
        check_transitions(batch, model.policy.actuators)
        return batch

    def _fade_optimism(self, step: int, survey: AnyBatch) -> None:
        """Move the offset of Q, which is the worth of unknown states, to where it draws the agent nowhere."""
        scaling, left, left_next = self.model.policy.q_net.scaling, 1.0, 1.0
        if not self.awaits_news:
            left, left_next = (
                self.plan.optimism_share(step + ahead, self.informed_at) for ahead in (0, RECIPE.review_interval)
            )
        self.least_exploration = RECIPE.optimistic_exploration * left_next * bool(scaling.value_offset > 0)
        # The first reward may come after the time for fading, and so may a loaded model.
        if left_next < left or (left == 0 and scaling.value_offset > 0):
            neutral = calibration.neutral_value(survey.rewards, survey.discounts) / scaling.value_scale.item()
            scaling.value_offset.copy_(neutral + (scaling.value_offset - neutral) * (left and left_next / left))

    def _outcomes(self, survey: AnyBatch) -> tuple[np.ndarray, np.ndarray]:
        """The rewards of single steps, and the discounts, by which the task and the agent's skill are judged."""
        buffer = self.model.replay_buffer
        assert buffer is not None and self._sampler is not None
        if self.model.policy.actuators.is_continuous and self.informed_at == math.inf:
            rows = (buffer.pos - 1 - np.arange(min(buffer.size(), RECIPE.survey_size))) % buffer.buffer_size
            actions = buffer.actions[rows].reshape(-1, buffer.action_dim).astype(np.float64)
            rewards = reward_statistics.without_effort(buffer.rewards[rows].ravel().astype(np.float64), actions)
            if rewards is not None:
                return rewards, 1 - (buffer.dones[rows] * (1 - buffer.timeouts[rows])).ravel()
        return self._sampler.last_rewards(survey), survey.discounts

    def _calibrate(self, step: int) -> bool:
        model, scaling, survey = self.model, self.model.policy.q_net.scaling, self._survey()
        assert model.replay_buffer is not None
        n_used, n_states = int(scaling.n_calibration_states), n_transitions(model.replay_buffer)
        # A full buffer has seen more than it holds. One that a load has emptied has not.
        n_states = max(step, n_states) if model.replay_buffer.full else n_states
        restart = model.scale_observations and n_used < RECIPE.settling and 2 * n_used <= n_states
        # The few steps since a load are a worse guide to the units than the many that set them.
        is_guide = n_states >= min(n_used, RECIPE.settling)
        if restart:
            calibration.start_afresh(model.policy, survey)
        elif model.scale_observations and is_guide:
            calibration.follow_observations(model.policy, survey)
        if model.policy.q_net.features_extractor is None:
            calibration.record_visits(model.policy, survey)
            model._examples = pick_examples(model.policy.q_net.layout, survey.observations)
        outcomes = self._outcomes(survey)
        if model.scale_rewards and (restart or n_used == 0):
            scaling.value_offset.fill_(reward_statistics.optimism(*outcomes) * RECIPE.typical_value)
        n_used = n_states if restart or not model.scale_observations else n_used
        scaling.n_calibration_states.fill_(n_used)

        value = calibration.typical_value(survey.rewards, survey.discounts) or self._first_reward
        if value > 0 and (is_guide or scaling.reward_size == 0):
            if model.scale_rewards:
                calibration.follow_values(model.policy, value)
            scaling.reward_size.fill_(calibration.typical_reward(survey.rewards) or value)
        good_share = reward_statistics.good_share(*outcomes)
        if good_share >= RECIPE.luck:
            scaling.informed_at.clamp_(max=step)
        self.informed_at = scaling.informed_at.item()
        if model.scale_rewards:
            self._fade_optimism(step, survey)
        self._guard.take_in(model.policy, survey.observations, good_share)
        self.reward_size = (scaling.reward_size / scaling.value_scale).item()
        # A relabelled goal is reached only by the actions that were taken, so nothing corrects the values of the others, and
        # they feed on each other. Where no reward is positive, no value can be (Andrychowicz et al., 2017).
        is_capped = isinstance(model.replay_buffer, HerReplayBuffer) and survey.rewards.max() <= 0
        self._max_value = max(scaling.value_offset.item(), 0.0) if is_capped else math.inf
        self.has_seen_reward, self._first_reward = self.reward_size > 0, 0.0
        self._next_calibration = step + (
            max(2 * n_used - n_states, 1) if model.scale_observations and n_used < RECIPE.settling else RECIPE.review_interval
        )
        return restart


serve_retired_names(__name__)
