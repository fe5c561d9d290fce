"""The trainer, which ``learn``, ``train`` and ``from_log`` all call. It knows nothing of the SB3 model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import Schedule

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import _schedules as schedules
from sb3_sgmm.training._buffers import can_sample, is_read_directly, n_transitions
from sb3_sgmm.training._keeper import Fall, Keeper
from sb3_sgmm.training._objective import objective_at
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.training._upkeep import Upkeep
from sb3_sgmm.updates._base import Statistics, UpdateError
from sb3_sgmm.updates._fused import make_stepper

#: Schedules are read once for a block of so many steps, or of fewer in a run that would have too few blocks.
BLOCK_STEPS = 100
FEWEST_BLOCKS = 100
_STATISTICS = tuple(f"train/{name}" for name in Statistics._fields)


class Trainer:
    """Updates a policy from a replay buffer, and does the upkeep that is due."""

    def __init__(self, policy: SGMMQPolicy, settings: Settings, state: TrainingState) -> None:
        self.policy = policy
        self.settings = settings
        self.state = state
        self.stepper = make_stepper(settings.backend, policy.q_net, policy.q_net_target, policy.optimizer)
        self._learning_rate = 0.0
        #: Whether a callback or a subclass may read the logs, or replace tensors and arrays, between any two updates.
        self.is_watched = True
        self.is_in_learn = False
        self._updater: Any = None
        self._statistics: tuple[float, ...] = ()
        self._ready_buffer: Any = None
        self._moves_target_always = False
        self._trains_extractor = policy.trains_extractor
        self._block_end = 0
        self._replay: Replay | None = None
        self.keeper: Keeper | None = None

    def configure(self, settings: Settings) -> None:
        if settings.backend != self.settings.backend:
            self.stepper = make_stepper(settings.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
        self.settings = settings
        self.end_block()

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
        if self._statistics:
            logger.record("train/learning_rate", self._learning_rate)
            logger.record("train/n_updates", self.state.n_updates, "tensorboard")
            for name, value in zip(_STATISTICS, self._statistics, strict=False):
                logger.record(name, value)

    def record_all(self, logger: Logger, with_size: bool = True) -> None:
        self.record(logger)
        if with_size:
            logger.record("train/n_components", self.policy.q_net.mixture.n_components)
            logger.record("train/n_parameters", self.policy.q_net.n_parameters)

    def enter(self, is_watched: bool) -> None:
        """Begin a call of ``learn``."""
        self.is_watched = is_watched
        self.is_in_learn = True
        self.keeper = Keeper(self.policy, self.state)

    def leave(self) -> None:
        """End a call of ``learn``, however it went. It leaves no collected steps for a later update to stand for."""
        self.is_watched = True
        self.is_in_learn = False
        self.keeper = None
        self.state.last_update_step = self.state.step

    def begin(self, n_steps: float, warm_up: int | None = None, start: int | None = None) -> None:
        """Plan a run of so many steps, from now or from ``start``. Only a run that collects its own data has a ``warm_up``."""
        state = self.state
        start = state.step if start is None else start
        end = int(min(start + n_steps, schedules.NEVER))
        state.plan = schedules.Plan(start, end, self.policy.q_net.mixture.n_components)
        if warm_up is not None and not state.n_updates:
            state.plan = state.plan._replace(first_update=warm_up, steady_share=RECIPE.steady_share)
        self._ready_buffer = None
        self.end_block()
        if self.upkeep(None).is_over_budget():
            state.due.pruning = 0

    def finish(self, replay: Replay | None) -> None:
        """End a run within the budget, and with no dead Gaussian."""
        self.upkeep(replay).prune(self.settings.max_components)

    def undo_fall(self, replay: Replay) -> Fall | None:
        """Go back to the best checkpoint of a call of ``learn`` that has ended far below it."""
        if self.keeper is None or not self.settings.keep_best:
            return None
        if fall := self.keeper.fall(self.settings.max_components):
            self.keeper.go_back(replay.normalizer)
            self.notice_new_parameters()
        return fall

    def notice_new_parameters(self) -> None:
        if self.keeper is not None:  # Whoever has set them wants no earlier ones back.
            self.keeper = Keeper(self.policy, self.state)
        self.state.due.calibration = 0
        self.end_block()
        self.state.task.has_own_units = False
        self.state.task.skilled_at = self.policy.q_net.scaling.informed_at.item()

    def notice_outcomes(self, rewards: list[float], any_terminal: bool) -> None:
        task = self.state.task
        task.take_in(rewards, any_terminal)
        if task.first_difference:
            self.state.due.calibration = 0
            self.end_block()

    def advance(self, n_steps: int) -> None:
        """Move the clock by one step of each of so many environments, and the target copy if it is due."""
        state = self.state
        state.step += n_steps
        interval = self.settings.target_update_interval // n_steps or 1
        self._moves_target_always = interval == 1
        if state.is_target_ahead:
            state.is_target_ahead = False
        elif state.step // n_steps % interval == 0:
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
        """Step along the gradient of the loss that ``updates.base.td_errors`` defines."""
        state = self.state
        if state.step >= self._block_end or replay is not self._replay:
            # Gaussians that were placed again make up for the first updates that they missed.
            if self._begin_block(replay):
                n_repeated = min(state.n_updates, RECIPE.settling)
                n_updates += n_repeated
                state.n_updates -= n_repeated
        state.last_update_step = state.step
        if self.settings.lr_schedule is not None:
            rate = _users_rate(self.settings.lr_schedule, progress_remaining)
            if self._updater is None or rate != self._learning_rate:
                self._set_rate(rate)
        is_bound = self._updater is not None and batch_size == self._sampler.batch_size
        if not is_bound or (self.is_watched and not (self.stepper.is_current() and self._sampler.is_current())):
            self._bind(replay, batch_size)
        if self._trains_extractor:
            self.policy.set_training_mode(True)
        while n_updates:
            n_updates -= 1
            # Where the target copy moves at every step, the last update makes the next step's move.
            moves_target = self._moves_target_always and not (n_updates or state.is_target_ahead)
            self._statistics = self._updater(self.settings.tau if moves_target else 0.0)
            state.is_target_ahead |= moves_target
            state.n_updates += 1
            if not state.n_updates % self._updates_between_bounds:
                self.upkeep(replay).bound_shapes(self._updates_between_bounds)

    def _bind(self, replay: Replay, batch_size: int) -> None:
        sampler = replay.sampler(batch_size)
        replay.restrict(sampler, self.state)
        self._updater = self.stepper.updater(sampler, self.settings.gamma, replay.normalizer, self._objective)
        self._sampler = sampler

    def _begin_block(self, replay: Replay) -> bool:
        """Do the upkeep that is due, and read the schedules for the steps to come. Return what :meth:`keep_up` does."""
        state = self.state
        plan = state.plan
        if self.policy.training:
            self.policy.set_training_mode(False)
        # Schedules are read halfway through the steps that the updates stand for, or a short call would get only their end.
        since = max(state.last_update_step, plan.start, min(plan.first_update, state.step - 1))
        restarted = self.keep_up(replay, (since + state.step) / 2)
        length = min(BLOCK_STEPS, max((plan.end - plan.start) // FEWEST_BLOCKS, 1))
        self._block_end = min(state.step + length, state.due.calibration, state.due.pruning, state.due.review)
        if self.settings.lr_schedule is None:
            self._set_rate(self._default_rate((since + max(self._block_end - 1, state.step)) / 2, replay))
        self._replay = replay
        self._updater = None
        # Preferences from a log without rewards become values with the first update after that fit.
        state.imitates &= state.step <= state.log.end
        self._objective = objective_at(state.step, self.settings, state)
        if self.settings.n_steps not in (None, 1) and is_read_directly(replay.buffer):
            replay.buffer.gamma = self.settings.gamma  # type: ignore[attr-defined]
        return restarted

    def end_block(self) -> None:
        """Have the next update read the schedules and the state anew."""
        self._block_end = 0

    def keep_up(self, replay: Replay, moment: float) -> bool:
        """Do the upkeep that is due. Return whether the mixture was started again, and so lost its updates."""
        step = self.state.step
        due = self.state.due
        upkeep = self.upkeep(replay)
        if self.keeper is not None and self.settings.keep_best:
            self.keeper.look(not upkeep.is_over_budget(), replay.normalizer)
        restarted = step >= due.calibration and upkeep.calibrate()
        if step >= due.pruning:
            upkeep.approach_budget()
        if step >= due.review:
            upkeep.review(self.state.plan.progress(moment))
        return restarted

    def _default_rate(self, moment: float, replay: Replay) -> float:
        return self.state.plan.learning_rate(moment) * math.sqrt(replay.share_remembered(self.state))

    def _set_rate(self, rate: float) -> None:
        self._learning_rate = rate
        self._updater = None
        self.policy.optimizer.set_learning_rate(rate)
        self.policy.optimizer.param_groups[-1]["lr"] *= self.state.guard.rate_share
        self._updates_between_bounds = self.upkeep(None).updates_between_bounds()


def _users_rate(schedule: Schedule, progress_remaining: float) -> float:
    # The last rollout can overshoot, which makes the progress remaining negative.
    rate = float(schedule(max(progress_remaining, 0.0)))
    if not 0 <= rate <= schedules.MAX_LEARNING_RATE:
        raise UpdateError(
            f"the update would diverge at a learning rate of {rate}. "
            f"Keep learning_rate from 0 to {schedules.MAX_LEARNING_RATE}; the default is {RECIPE.peak_learning_rate}"
        )
    return rate
