"""The occasional work between updates: fit the units, and move and remove Gaussians."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_sgmm.common._guards import single_threaded, uninterrupted
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import _pruning as pruning
from sb3_sgmm.training._buffers import can_sample, is_read_directly
from sb3_sgmm.training._objective import objective_at
from sb3_sgmm.training._profile import reward_limits
from sb3_sgmm.training._projection_guard import UPDATES_BETWEEN_SPREADS
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.training._units import Calibration
from sb3_sgmm.updates._base import AnyBatch, Objective, check_transitions, first_rows, td_errors

#: A budget is approached in this many stages.
BUDGET_STAGES = 100
#: Adam moves a log-width by about half the rate a step, so between two bounds a width changes by about e at most.
RATE_SUM_BETWEEN_BOUNDS = 2.0


@contextmanager
def _changing_the_model() -> Iterator[None]:
    with single_threaded(), uninterrupted():
        yield


@dataclass(frozen=True)
class Upkeep:
    """Each kind of upkeep is one method, which also says when it is next due."""

    policy: SGMMQPolicy
    settings: Settings
    state: TrainingState
    replay: Replay | None

    @property
    def _n_components(self) -> int:
        return self.policy.q_net.mixture.n_components

    def is_over_budget(self) -> bool:
        return self.settings.max_components is not None and self._n_components > self.settings.max_components

    def calibrate(self) -> bool:
        """Return whether the mixture was started again."""
        assert self.replay is not None
        with _changing_the_model():
            if self.settings.scale_rewards:
                self._find_outliers(self.replay.buffer)
            return Calibration(self.policy, self.settings, self.state, self._survey(), self.replay).run()

    def _find_outliers(self, buffer: ReplayBuffer) -> None:
        """The limits never narrow: a penalty that the agent has learned to avoid is no outlier."""
        rewards = buffer.rewards[: buffer.size()].ravel()
        task = self.state.task
        if not is_read_directly(buffer) or len(rewards) < RECIPE.settling:
            return
        extremes = (rewards.min(), rewards.max())
        known_low, known_high = task.reward_limits or (math.inf, -math.inf)
        if np.isfinite(extremes).all() and not (known_low < extremes[0] and extremes[1] < known_high):
            low, high = reward_limits(rewards)
            task.reward_limits = (min(low, known_low), max(high, known_high)) if math.isfinite(low) else task.reward_limits

    def updates_between_bounds(self) -> int:
        is_fast = UPDATES_BETWEEN_SPREADS * self.policy.optimizer.param_groups[2]["lr"] > RATE_SUM_BETWEEN_BOUNDS / 2
        return 1 if is_fast else UPDATES_BETWEEN_SPREADS

    def bound_shapes(self, n_updates: int) -> None:
        """After so many updates, keep the Gaussians' widths and the projection within their bounds."""
        self.state.rate_sum += n_updates * self.policy.optimizer.param_groups[2]["lr"]
        if self.state.rate_sum > RATE_SUM_BETWEEN_BOUNDS:
            self.state.rate_sum = 0.0
            with single_threaded():
                self.policy.q_net.mixture.bound_widths()
        self.state.guard.after_update(self.policy, n_updates)

    def approach_budget(self) -> None:
        plan = self.state.plan
        budget = self.settings.max_components
        self.prune(None if budget is None else plan.allowed_components(self.state.step, budget))
        wait = (plan.end - plan.training_start) // BUDGET_STAGES if self.is_over_budget() else RECIPE.review_interval
        self.state.due.pruning = self.state.step + wait

    def prune(self, n_allowed: int | None) -> None:
        """Remove the dead Gaussians, and then as many as it takes to have no more than ``n_allowed``."""
        network = self.policy.q_net
        with _changing_the_model():
            pruning.remove_dead(self.policy)
            if n_allowed is not None and self._n_components > n_allowed:
                has_states = self.replay is not None and can_sample(self.replay.buffer)
                states = network.states(self._survey().observations) if has_states else network.mixture.means
                pruning.shrink(self.policy, states, self._n_components - n_allowed)

    def review(self, progress: float) -> None:
        """Move the least useful Gaussians, and remove any others that are not worth what rho charges for them."""
        assert self.replay is not None
        state = self.state
        settings = self.settings
        has_data = state.step >= RECIPE.review_interval and self.replay.share_remembered(state) >= 0.5
        if not (has_data and state.task.reward_size > 0 and progress < RECIPE.merging_end):
            state.due.review = state.step + RECIPE.review_interval // 20
            return
        state.due.review = state.step + RECIPE.review_interval
        share = settings.reseed_fraction if progress < RECIPE.sparsity_ramp[1] else 0.0
        n_moved = min(round(share * self._n_components), self._n_components - 1)
        objective = objective_at(state.step, settings, state)
        # A model with a budget is to use all of it.
        merges = settings.merge_redundant and settings.max_components is None and self.policy.q_net.mixture.n_factors > 1
        price = objective.sparsity_coef if merges else 0.0
        if not (n_moved or price):
            return
        with _changing_the_model():
            survey = self._survey()
            states = self.policy.q_net.states(survey.observations)
            if price:
                n_redundant = pruning.count_redundant(self.policy.q_net.mixture, states, price)
                pruning.shrink(self.policy, states, n_redundant - n_moved)
            if n_moved:
                errors = self._errors(first_rows(survey, RECIPE.survey_size // 4), objective)
                pruning.reseed(self.policy, states, errors, n_moved)

    def _errors(self, batch: AnyBatch, objective: Objective) -> np.ndarray:
        """The size of each transition's TD error in the mixture's units, capped as the loss caps its pull."""
        network = self.policy.q_net
        values, next_values = (th.tensor(network.sums(each), device=network.device) for each in batch[:2])
        errors, _, rewards = td_errors(values, next_values, batch, network, objective.advantage_coef, objective.max_value)
        return th.minimum(errors.abs(), objective.thresholds(rewards)).cpu().numpy()

    def _survey(self) -> AnyBatch:
        assert self.replay is not None
        self.replay.restrict(self.replay.surveyor, self.state)
        batch = self.replay.surveyor.sample(self.settings.gamma, self.replay.normalizer)
        check_transitions(batch, self.policy.actuators)
        return batch
