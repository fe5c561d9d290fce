"""The trainer, which ``learn``, ``train`` and ``from_log`` all call. It knows nothing of the SB3 model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import schedules
from sb3_sgmm.training._objective import objective_at
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.training.buffers import can_sample, is_read_directly, n_transitions
from sb3_sgmm.training.upkeep import Upkeep
from sb3_sgmm.updates import make_stepper
from sb3_sgmm.updates.base import Statistics, UpdateError


class Trainer:
    """Updates a policy from a replay buffer, and does the upkeep that is due."""

    def __init__(self, policy: SGMMQPolicy, settings: Settings, state: TrainingState) -> None:
        self.policy = policy
        self.settings = settings
        self.state = state
        self.stepper = make_stepper(settings.backend, policy.q_net, policy.q_net_target, policy.optimizer)
        self._learning_rate = 0.0
        self._statistics: Statistics | None = None
        self._ready_buffer: Any = None

    def configure(self, settings: Settings) -> None:
        if settings.backend != self.settings.backend:
            self.stepper = make_stepper(settings.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
        self.settings = settings

    def upkeep(self, replay: Replay | None) -> Upkeep:
        return Upkeep(self.policy, self.settings, self.state, replay)

    def is_warming_up(self, learning_starts: int) -> bool:
        return not self.state.n_updates and self.state.step < learning_starts

    def is_ready_for(self, buffer: Any) -> bool:
        """Whether ``learn`` may update. A loaded model's buffer is empty, and its first few transitions would undo Q."""
        if buffer is not self._ready_buffer:
            plan = self.state.plan
            learning_starts = self.settings.learning_starts
            n_needed = min(learning_starts, buffer.buffer_size * buffer.n_envs // 2, (plan.end - plan.start - 1) / 2)
            if not self.is_warming_up(learning_starts + 1) and n_transitions(buffer) >= n_needed and can_sample(buffer):
                self._ready_buffer = buffer
        return buffer is self._ready_buffer

    def record(self, logger: Logger) -> None:
        if self._statistics is not None:
            logger.record("train/learning_rate", self._learning_rate)
            logger.record("train/n_updates", self.state.n_updates, "tensorboard")
            logger.record("train/loss", self._statistics.loss)
            logger.record("train/td_error", self._statistics.td_error)
            logger.record("train/mean_q", self._statistics.mean_q)

    def record_size(self, logger: Logger) -> None:
        logger.record("train/n_components", self.policy.q_net.mixture.n_components)
        logger.record("train/n_parameters", self.policy.q_net.n_parameters)

    def skip_to_now(self) -> None:
        """Leave no collected steps for a later update to stand for."""
        self.state.last_update_step = self.state.step

    def begin(self, n_steps: float, warm_up: int = 0, start: int | None = None) -> None:
        """Plan a run of so many steps, from now or from ``start``. A model that was never updated waits for ``warm_up``."""
        state = self.state
        start = state.step if start is None else start
        first_update = 0 if state.n_updates else warm_up
        end = int(min(start + n_steps, schedules.NEVER))
        state.plan = schedules.Plan(start, end, self.policy.q_net.mixture.n_components, first_update)
        self._ready_buffer = None
        if self.upkeep(None).is_over_budget():
            state.due.pruning = 0

    def finish(self, replay: Replay | None) -> None:
        """End a run within the budget, and with no dead Gaussian."""
        self.upkeep(replay).prune(self.settings.max_components)

    def notice_new_parameters(self) -> None:
        self.state.due.calibration = 0
        self.state.task.skilled_at = self.policy.q_net.scaling.informed_at.item()

    def notice_outcomes(self, rewards: list[float], any_terminal: bool) -> None:
        task = self.state.task
        task.take_in(rewards, any_terminal)
        if task.first_nonzero_size:
            self.state.due.calibration = 0

    def advance(self, n_steps: int) -> None:
        """Move the clock by one step of each of so many environments, and the target copy if it is due."""
        self.state.step += n_steps
        if self.state.step // n_steps % (self.settings.target_update_interval // n_steps or 1) == 0:
            self.stepper.update_target(self.settings.tau)

    def steps_alone(self) -> Iterator[int]:
        """Move the clock through the plan with no environment, for an update at each step. Yield how many are behind."""
        while self.state.step < self.state.plan.end:
            self.advance(1)
            yield self.state.step - 1 - self.state.plan.start

    def run_alone(self, replay: Replay, batch_size: int, n_updates: int, progress_remaining: float) -> None:
        """Take updates as a run of their own. Each counts as a step, unless steps were collected since the last update."""
        state = self.state
        if not can_sample(replay.buffer):
            raise ValueError("The replay buffer is empty. Call learn(), or add transitions, before train().")
        if not state.task.outcomes_differ:  # The user may have filled the buffer.
            buffer = replay.buffer
            rewards, dones, timeouts = (each[: buffer.size()] for each in (buffer.rewards, buffer.dones, buffer.timeouts))
            self.notice_outcomes([float(rewards.min()), float(rewards.max())], bool(np.any(dones > timeouts)))
        if state.step > state.last_update_step:
            self.begin(state.step - state.last_update_step, start=state.last_update_step)
            self.update(replay, batch_size, n_updates, progress_remaining)
        else:
            self.begin(n_updates)
            for _ in self.steps_alone():
                self.update(replay, batch_size, 1, progress_remaining)
        if self.upkeep(replay).is_over_budget():
            self.finish(replay)

    def update(self, replay: Replay, batch_size: int, n_updates: int, progress_remaining: float) -> None:
        """Do the upkeep that is due, then step along the gradient of the loss that ``updates.base.td_errors`` defines."""
        state, policy = self.state, self.policy
        # Schedules are read halfway through the steps since the last update, or a call of one step would get only their end.
        moment = (state.step + max(state.last_update_step, state.plan.start, min(state.plan.first_update, state.step - 1))) / 2
        state.last_update_step = state.step
        # Preferences from a log without rewards become values with the first update after that fit.
        state.imitates &= state.step <= state.log.end
        self._learning_rate = self._scheduled_rate(moment, replay, progress_remaining)
        if policy.training:
            policy.set_training_mode(False)
        # Gaussians that were placed again make up for the updates that they missed.
        n_repeated = state.n_updates if self.keep_up(replay, moment) else 0
        policy.optimizer.set_learning_rate(self._learning_rate)
        policy.optimizer.param_groups[-1]["lr"] *= state.guard.rate_share
        if policy.trains_extractor:
            policy.set_training_mode(True)
        objective = objective_at(state.step, self.settings, state)
        sampler = replay.sampler(batch_size)
        sampler.window = replay.window(state)
        if self.settings.n_steps not in (None, 1) and is_read_directly(replay.buffer):
            replay.buffer.gamma = self.settings.gamma  # type: ignore[attr-defined]
        for index in range(n_repeated + n_updates):
            self._statistics = self.stepper.step(sampler.sample(self.settings.gamma, replay.normalizer), objective)
            self.upkeep(replay).bound_shapes(1)
            state.n_updates += index >= n_repeated

    def keep_up(self, replay: Replay, moment: float) -> bool:
        """Do the upkeep that is due. Return whether the mixture was started again, and so lost its updates."""
        step = self.state.step
        due = self.state.due
        upkeep = self.upkeep(replay)
        restarted = step >= due.calibration and upkeep.calibrate()
        if step >= due.pruning:
            upkeep.approach_budget()
        if step >= due.review:
            upkeep.review(self.state.plan.progress(moment))
        return restarted

    def _scheduled_rate(self, moment: float, replay: Replay, progress_remaining: float) -> float:
        plan = self.state.plan
        if self.settings.lr_schedule is None:
            rate = plan.learning_rate(moment) * math.sqrt(replay.share_remembered(self.state))
            if self.settings.max_components is not None:
                rate *= plan.budget_rate_share(self.policy.q_net.mixture.n_components)
            return rate
        # The last rollout can overshoot, which makes the progress remaining negative.
        rate = float(self.settings.lr_schedule(max(progress_remaining, 0.0)))
        if not 0 <= rate <= schedules.MAX_LEARNING_RATE:
            raise UpdateError(
                f"the update would diverge at a learning rate of {rate}. "
                f"Keep learning_rate from 0 to {schedules.MAX_LEARNING_RATE}; the default is {RECIPE.peak_learning_rate}"
            )
        return rate
