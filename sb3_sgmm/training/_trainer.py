"""The trainer, which ``learn``, ``train`` and ``from_log`` all call. It alone writes the training state."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._guards import single_threaded, uninterrupted
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import _diagnostics, _projection_guard, _pruning, _schedules
from sb3_sgmm.training._buffers import can_sample, is_read_directly, n_transitions, stored_outcomes
from sb3_sgmm.training._calibration import Calibration
from sb3_sgmm.training._checkpoints import BestCheckpoint, Checkpoint
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._returns import Collapse
from sb3_sgmm.training._schedules import Scheduled
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import NEVER, LogPhase, Plan, TrainingState
from sb3_sgmm.updates._base import Statistics, UpdateError
from sb3_sgmm.updates._fused import make_stepper

#: For speed, the schedules are read once for a block of this many steps. A short run has shorter blocks.
BLOCK_STEPS = 100
MIN_BLOCKS = 100
#: A size limit is approached in this many stages.
BUDGET_STAGES = 100
#: Adam moves a log-width by about half the learning rate a step, so between two checks a width changes by about e at most.
RATE_SUM_BETWEEN_BOUNDS = 2.0
#: Adam's steps are about as large as its learning rate, so up to here no single one can overflow a parameter.
MAX_LEARNING_RATE = 1.0
_STATISTICS = tuple(f"train/{name}" for name in Statistics._fields)
#: The part of the state that belongs to the parameters. The rest describes the model's own environment and buffer.
_LEARNED_STATE = (
    *("step", "n_updates", "last_update_step", "is_target_ahead", "plan", "due"),
    *("task", "guard", "rate_sum", "imitates", "examples"),
)


@contextmanager
def _changing_the_model() -> Iterator[None]:
    with single_threaded(), uninterrupted():
        yield


class Trainer:
    """Updates a policy from a replay buffer, and does the maintenance that is due. It knows nothing of the SB3 model."""

    def __init__(self, policy: SGMMQPolicy, settings: Settings, state: TrainingState) -> None:
        self.policy = policy
        self.settings = settings
        self.state = state
        self.stepper = make_stepper(settings.backend, policy.q_net, policy.q_net_target, policy.optimizer)
        #: Whether a callback or a subclass may read the logs, or replace tensors and arrays, between any two updates.
        self.is_watched = True
        self.is_in_learn = False
        #: Set this for a call of ``learn`` that the user did not make, to silence its warnings.
        self.is_quiet = False
        #: Whether the last recorded returns were earned by the present parameters, and not by some that were replaced.
        self.has_own_returns = True
        self._checkpoints: BestCheckpoint | None = None
        self._learning_rate = 0.0
        self._updater: Any = None
        self._statistics: tuple[float, ...] = ()
        self._ready_buffer: Any = None
        self._moves_target_always = False
        self._trains_extractor = policy.trains_extractor
        self._block_end = 0
        self._replay: Replay | None = None

    def configure(self, settings: Settings) -> None:
        if settings.backend != self.settings.backend:
            self.stepper = make_stepper(settings.backend, self.policy.q_net, self.policy.q_net_target, self.policy.optimizer)
        self.settings = settings
        self._end_block()

    def scheduled_at(self, step: float) -> Scheduled:
        return _schedules.scheduled_at(step, self.settings, self.state)

    def is_warming_up(self, learning_starts: int) -> bool:
        return not self.state.n_updates and self.state.step < learning_starts

    def is_over_budget(self) -> bool:
        return not self.settings.allows(self.policy.q_net.mixture.n_components)

    def is_ready_for(self, buffer: Any) -> bool:
        """Whether ``learn`` may update. A loaded model's buffer is empty, and to fit its first few steps would ruin Q."""
        if buffer is not self._ready_buffer:
            learning_starts = self.settings.learning_starts
            n_needed = min(learning_starts, buffer.buffer_size * buffer.n_envs // 2, (self.state.plan.n_steps - 1) / 2)
            if not self.is_warming_up(learning_starts + 1) and n_transitions(buffer) >= n_needed and can_sample(buffer):
                self._ready_buffer = buffer
        return buffer is self._ready_buffer

    def record(self, logger: Logger, with_size: bool = False) -> None:
        if self._statistics:
            logger.record("train/learning_rate", self._learning_rate)
            logger.record("train/n_updates", self.state.n_updates, "tensorboard")
            for name, value in zip(_STATISTICS, self._statistics, strict=False):
                logger.record(name, value)
        if with_size:
            logger.record("train/n_components", self.policy.q_net.mixture.n_components)
            logger.record("train/n_parameters", self.policy.q_net.n_parameters)

    # What the model tells the trainer about itself

    def set_replay_window(self, n_transitions: int | None) -> None:
        self.state.replay_window = n_transitions

    def set_channel_last_keys(self, keys: Sequence[str | None]) -> None:
        self.state.channel_last_keys = keys

    def set_normalized(self, is_normalized: bool) -> None:
        self.state.was_normalized = is_normalized

    def notice_new_parameters(self) -> None:
        """Parameters were set from outside: calibrate for them, and never roll back to earlier ones."""
        self.has_own_returns = False
        if self._checkpoints is not None:
            self._checkpoints = BestCheckpoint(self.policy, self.settings, self.state, self._checkpoints.env, [])
        self.state.due.calibration = 0
        self.state.task.has_own_units = False
        self.state.task.first_success_step = self.policy.q_net.scaling.first_success_step.item()
        self._end_block()

    # A call of learn

    def prepare_to_learn(self, env: VecEnv, buffer: ReplayBuffer, num_timesteps: int) -> None:
        """Warn of what is amiss. Epsilon goes on falling from where it was, unless its settings have changed."""
        state = self.state
        exploration = state.exploration
        exploration_settings = [self.settings.exploration_initial_eps, self.settings.exploration_fraction]
        if exploration.settings not in (None, exploration_settings):
            exploration.progress = 0.0
            exploration.start = num_timesteps
        exploration.settings = exploration_settings
        exploration.start = min(exploration.start, num_timesteps)
        if not (self.settings.use_masking or state.step or self.policy.actuators.is_continuous):
            _diagnostics.warn_of_unused_masks(env)
        if state.n_updates and buffer.size() == 0 and not state.imitates:
            state.n_cold_starts += 1
            _diagnostics.warn_of_cold_starts(state.n_cold_starts)

    def begin_learn(self, n_steps: float, env: VecEnv, is_watched: bool) -> None:
        state = self.state
        earlier_returns = state.returns.last(state.plan.start, state.step) if self.has_own_returns else []
        self._plan(n_steps)
        if not state.n_updates:
            state.plan.first_update = self.settings.learning_starts
            state.plan.steady_share = RECIPE.steady_share
        self.is_watched = is_watched
        self.is_in_learn = True
        self._checkpoints = BestCheckpoint(self.policy, self.settings, state, env, earlier_returns)

    def finish_learn(self, replay: Replay) -> None:
        """Roll back if the call has collapsed, warn of what went wrong, and end within the size limit."""
        assert self._checkpoints is not None
        state = self.state
        collapses = self._checkpoints.collapses(self.settings)
        # A callback that stops the call has chosen its model.
        may_roll_back = self.settings.keep_best and state.step >= state.plan.end
        usable = [pair for pair in collapses if pair[0].contents is not None and self.settings.allows(pair[0].n_components)]
        self.has_own_returns = True
        if may_roll_back and usable:
            self._roll_back(*usable[0])
        elif state.n_updates and not self.is_quiet:
            _diagnostics.judge_run(self.settings, state, replay.buffer, [collapse for _, collapse in collapses])
        if state.n_updates and not self.is_quiet:
            if self.is_over_budget() and state.step < state.plan.end:
                _diagnostics.warn_of_a_sudden_cut(self.policy.q_net.mixture.n_components, self.settings.max_components)
            if not state.task.has_warned_of_outliers:
                state.task.has_warned_of_outliers = _diagnostics.warn_of_outliers(state, replay.buffer)
        self.prune(replay, self.settings.max_components)

    def _roll_back(self, checkpoint: Checkpoint, collapse: Collapse) -> None:
        assert self._checkpoints is not None
        self._checkpoints.restore(checkpoint)
        self._checkpoints = None
        self.state.returns.forget_after(checkpoint.step)
        self.state.imitates = checkpoint.imitates
        self.notice_new_parameters()
        if not self.is_quiet:
            _diagnostics.warn_of_a_rollback(collapse, checkpoint.step, checkpoint.step == self.state.plan.start)

    def leave_learn(self) -> None:
        """End a call of ``learn``, however it went."""
        self.is_watched = True
        self.is_in_learn = False
        self._checkpoints = None
        self.state.last_update_step = self.state.step

    # A step of the environments

    def drop_running_episodes(self, n_envs: int) -> None:
        self.state.returns.drop_running_episodes(n_envs)

    def record_step(self, rewards: list[float], raw_rewards: list[float], dones: list[bool], any_terminal: bool) -> None:
        """Note one step of each environment. ``raw_rewards`` are those from before ``VecNormalize``."""
        state = self.state
        state.returns.add(state.step, raw_rewards, dones, self.is_warming_up(self.settings.learning_starts))
        state.task.has_ended |= any_terminal
        if not state.task.outcomes_differ:
            self._notice_outcomes(rewards, any_terminal)
            state.task.n_equal_outcomes += len(rewards)

    def record_reward(self, reward: float) -> None:
        """:meth:`record_step` for a single environment whose episode goes on."""
        state = self.state
        if state.n_updates and state.task.outcomes_differ:
            state.returns.running[0] += reward
        else:
            self.record_step([reward], [reward], [False], False)

    def _notice_outcomes(self, rewards: list[float], any_terminal: bool) -> None:
        """The first different reward calls for a calibration. So does a terminal state, unless nothing is ever paid."""
        task = self.state.task
        first = task.first_reward = rewards[0] if task.first_reward is None else task.first_reward
        if difference := max(abs(reward - first) for reward in rewards) or any_terminal * abs(first):
            task.outcomes_differ = True
            if not task.reward_size:
                task.first_difference = difference
        if task.first_difference:
            self.state.due.calibration = 0
            self._end_block()

    def count_step(self, n_envs: int, total_timesteps: int) -> None:
        """Move the clock, and with it the target network and epsilon's fall."""
        state = self.state
        state.n_collected += n_envs
        self._advance(n_envs)
        exploration = state.exploration
        if exploration.progress < 1:
            fraction = self.settings.exploration_fraction
            duration: float = RECIPE.exploration_steps
            if fraction is not None:
                duration = fraction and fraction * (total_timesteps - exploration.start)
            exploration.progress = min(exploration.progress + n_envs / max(duration, 1), 1.0)

    def update_epsilon(self, schedule: Schedule | None, num_timesteps: int, total_timesteps: int) -> float:
        """Return the chance of a random action from now on: by the user's ``schedule``, if there is one."""
        exploration = self.state.exploration
        if schedule is None:
            exploration.rate = _schedules.epsilon(self.settings, exploration)
        else:
            exploration.rate = schedule(max(1 - num_timesteps / max(total_timesteps, 1), 0.0))
        return exploration.rate

    def _advance(self, n_envs: int) -> None:
        state = self.state
        state.step += n_envs
        interval = self.settings.target_update_interval // n_envs or 1
        self._moves_target_always = interval == 1
        if state.is_target_ahead:
            state.is_target_ahead = False
        elif state.step // n_envs % interval == 0:
            self.stepper.update_target(self.settings.tau)

    # Runs without an environment

    def run_alone(self, replay: Replay, batch_size: int, n_updates: int, progress_remaining: float) -> None:
        """Take updates as a run of their own. Each counts as a step, unless steps were collected since the last update."""
        state = self.state
        if not can_sample(replay.buffer):
            raise ValueError("The replay buffer is empty. Call learn(), or add transitions, before train().")
        if not state.task.outcomes_differ:  # The user may have filled the buffer.
            rewards, terminated = stored_outcomes(replay.buffer)
            self._notice_outcomes([float(rewards.min()), float(rewards.max())], bool(terminated.any()))
        if state.step > state.last_update_step:
            self._plan(state.step - state.last_update_step, start=state.last_update_step)
            self.update(replay, batch_size, n_updates, progress_remaining)
        else:
            self._plan(n_updates)
            while state.step < state.plan.end:
                self._advance(1)
                self.update(replay, batch_size, 1, progress_remaining)
        if self.is_over_budget():
            self.prune(replay, self.settings.max_components)

    def for_log(self, **settings: Any) -> "Trainer":
        """A trainer of the same policy and state for :meth:`fit_log`, with some other ``settings``."""
        return Trainer(self.policy, dataclasses.replace(self.settings, transforms_values=False, **settings), self.state)

    def fit_log(self, buffer: ReplayBuffer, n_updates: int, penalty_coef: float, imitates: bool) -> Iterator[int]:
        """
        Train a new policy on a buffer that holds a log. Yield each update's index just before taking it.

        :param penalty_coef: The weight of the conservative penalty
        :param imitates: Whether to leave out the TD loss, as for a log without rewards
        """
        state = self.state
        state.imitates = imitates
        replay = Replay(buffer, None, self.settings, self.policy.first_action, includes_newest=False)
        self.maintain(replay, 0)
        scaling = self.policy.q_net.scaling
        # Optimism would draw the policy to actions that the log lacks, and a short log is no reason to restart later.
        scaling.value_transform = scaling.value_transform._replace(offset=0.0)
        scaling.n_calibration_states.clamp_(min=RECIPE.min_calibration_samples)
        self._plan(n_updates)
        self.replan_log_fit(n_updates, penalty_coef)
        while state.step < state.plan.end:
            index = state.step - state.plan.start
            self._advance(1)
            yield index
            self.update(replay, self.settings.batch_size, 1, 1 - index / state.plan.n_steps)
        self.prune(replay, self.settings.max_components)

    def replan_log_fit(self, n_updates: int, penalty_coef: float) -> None:
        """Change the total length and the penalty of a running :meth:`fit_log`."""
        state = self.state
        state.plan.end = state.plan.start + n_updates
        state.log = LogPhase(penalty_coef, state.plan.end)

    def end_exploration(self) -> None:
        """Let a later ``learn`` start at the final epsilon."""
        self.state.exploration.progress = 1.0

    def take_over(self, other: "Trainer") -> None:
        """Go on from a trainer in a simulator, whose parameters this policy has been given."""
        state = self.state
        for name in _LEARNED_STATE:
            setattr(state, name, getattr(other.state, name))
        state.log = LogPhase(end=state.step)

    # Updates

    def _plan(self, n_steps: float, start: int | None = None) -> None:
        state = self.state
        start = state.step if start is None else start
        state.plan = Plan(start, int(min(start + n_steps, NEVER)), self.policy.q_net.mixture.n_components)
        self._ready_buffer = None
        self._end_block()
        if self.is_over_budget():
            state.due.pruning = 0

    def update(self, replay: Replay, batch_size: int, n_updates: int, progress_remaining: float) -> None:
        """Take steps along the gradient of the loss, whose TD errors ``updates._base.td_errors`` defines."""
        state = self.state
        if state.step >= self._block_end or replay is not self._replay:
            if self._begin_block(replay):  # Gaussians that were placed anew repeat the updates that they have lost.
                n_repeated = min(state.n_updates, RECIPE.min_calibration_samples)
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
        is_per_env = self.settings.updates_per_env and self.is_in_learn
        while n_updates:
            n_updates -= 1
            # If the target network moves at every step, the last update makes the next step's move, which saves a call.
            moves_target = self._moves_target_always and not (n_updates or state.is_target_ahead)
            if is_per_env:  # Each update then does what it would do after a step of a single environment.
                self._sampler.n_pending = n_updates % replay.buffer.n_envs
                moves_target |= n_updates > 0 and self.settings.target_update_interval == 1
            self._statistics = self._updater(self.settings.tau if moves_target else 0.0)
            state.is_target_ahead |= moves_target and not n_updates
            state.n_updates += 1
            if not state.n_updates % self._updates_between_bounds:
                self._bound_shapes(self._updates_between_bounds)

    def _bind(self, replay: Replay, batch_size: int) -> None:
        sampler = replay.sampler(batch_size, self.state)
        self._updater = self.stepper.updater(sampler, self.settings.gamma, replay.normalizer, self._objective)
        self._sampler = sampler

    def _begin_block(self, replay: Replay) -> bool:
        """Do the maintenance that is due, and read the schedules for the next steps. Return what :meth:`maintain` does."""
        state = self.state
        if self.policy.training:
            self.policy.set_training_mode(False)
        # Schedules are read in the middle of the steps that the updates stand for. At their end, a short call's rate is zero.
        since = max(state.last_update_step, state.plan.start, min(state.plan.first_update, state.step - 1))
        has_restarted = self.maintain(replay, (since + state.step) / 2)
        length = min(BLOCK_STEPS, max(state.plan.n_steps // MIN_BLOCKS, 1))
        self._block_end = min(state.step + length, state.due.calibration, state.due.pruning, state.due.merging)
        if self.settings.lr_schedule is None:
            middle = (since + max(self._block_end - 1, state.step)) / 2
            self._set_rate(self.scheduled_at(middle).learning_rate * math.sqrt(replay.buffer_fill_ratio(state)))
        self._replay = replay
        self._updater = None
        # Preferences from a log without rewards become values with the first update after that fit.
        state.imitates &= state.step <= state.log.end
        self._objective = self.scheduled_at(state.step).objective
        if self.settings.n_steps not in (None, 1) and is_read_directly(replay.buffer):
            replay.buffer.gamma = self.settings.gamma  # type: ignore[attr-defined]
        return has_restarted

    def _end_block(self) -> None:
        """Have the next update read the schedules and the state again."""
        self._block_end = 0

    def _set_rate(self, rate: float) -> None:
        optimizer = self.policy.optimizer
        self._learning_rate = rate
        self._updater = None
        optimizer.set_learning_rate(rate)
        optimizer.param_groups[-1]["lr"] *= self.state.guard.rate_share
        self._updates_between_bounds = self.updates_between_bounds()

    # Maintenance

    def maintain(self, replay: Replay, step: float) -> bool:
        """Do what is due, by the schedules at ``step``. Return whether the Gaussians were placed anew."""
        state = self.state
        if self._checkpoints is not None:
            self._checkpoints.update(self.settings)
        has_restarted = state.step >= state.due.calibration and self.calibrate(replay)
        if state.step >= state.due.pruning:
            self.approach_budget(replay)
        if state.step >= state.due.merging:
            self.merge_and_reseed(replay, step)
        return has_restarted

    def calibrate(self, replay: Replay) -> bool:
        """Fit the units to the buffer. Return whether the Gaussians were placed anew."""
        state = self.state
        with _changing_the_model():
            findings = Calibration(self.policy, self.settings, state, replay).run()
            state.task = findings.task
            state.examples = findings.examples
            state.exploration.postponed = findings.postponed_exploration
            state.guard.rate_share = _projection_guard.rate_share(self.policy, findings.success_rate)
            state.guard.probes = _projection_guard.pick_probes(self.policy, findings.observations)
            state.due.calibration = state.step + findings.steps_to_next
        return findings.has_restarted

    def approach_budget(self, replay: Replay | None) -> None:
        state = self.state
        self.prune(replay, self.scheduled_at(state.step).max_components)
        stage = (state.plan.end - state.plan.training_start) // BUDGET_STAGES
        state.due.pruning = state.step + (stage if self.is_over_budget() else RECIPE.maintenance_interval)

    def prune(self, replay: Replay | None, max_components: int | None) -> None:
        """Remove the dead Gaussians, and then as many as it takes to have no more than ``max_components``."""
        network = self.policy.q_net
        with _changing_the_model():
            _pruning.remove_dead(self.policy)
            if max_components is not None and network.mixture.n_components > max_components:
                states: th.Tensor = network.mixture.means
                if replay is not None and can_sample(replay.buffer):
                    states = network.states(
                        replay.large_batch(network.actuators, self.settings.gamma, self.state).observations
                    )
                _pruning.shrink(self.policy, states, network.mixture.n_components - max_components)

    def merge_and_reseed(self, replay: Replay, step: float) -> None:
        """Remove the Gaussians that are not worth what rho charges for them, and move the least useful of the rest."""
        state = self.state
        scheduled = self.scheduled_at(step)
        has_data = state.step >= RECIPE.maintenance_interval and replay.buffer_fill_ratio(state) >= 0.5
        if not (has_data and state.task.reward_size > 0):
            state.due.merging = state.step + RECIPE.maintenance_interval // 20
            return
        state.due.merging = state.step + RECIPE.maintenance_interval
        mixture = self.policy.q_net.mixture
        n_moved = min(round(scheduled.reseed_fraction * mixture.n_components), mixture.n_components - 1)
        objective = self.scheduled_at(state.step).objective
        # A model with a size limit is meant to use all of it.
        merges = self.settings.merge_redundant and self.settings.max_components is None and mixture.n_factors > 1
        price = objective.sparsity_coef if merges else 0.0
        if n_moved or price:
            with _changing_the_model():
                batch = replay.large_batch(self.policy.actuators, self.settings.gamma, state)
                _pruning.merge_and_reseed(self.policy, batch, objective, price, n_moved)

    def updates_between_bounds(self) -> int:
        usual = _projection_guard.UPDATES_BETWEEN_SPREADS
        return 1 if usual * self._covariance_rate() > RATE_SUM_BETWEEN_BOUNDS / 2 else usual

    def _covariance_rate(self) -> float:
        return self.policy.optimizer.param_groups[2]["lr"]

    def _bound_shapes(self, n_updates: int) -> None:
        """After this many further updates, keep the Gaussians' widths and the projection within their bounds."""
        state = self.state
        state.rate_sum += n_updates * self._covariance_rate()
        if state.rate_sum > RATE_SUM_BETWEEN_BOUNDS:
            state.rate_sum = 0.0
            with single_threaded():
                self.policy.q_net.mixture.bound_widths()
        state.guard.n_updates += n_updates
        _projection_guard.enforce(self.policy, state.guard, n_updates)


def _users_rate(schedule: Schedule, progress_remaining: float) -> float:
    # The last rollout can overshoot, which makes the progress remaining negative.
    rate = float(schedule(max(progress_remaining, 0.0)))
    if not 0 <= rate <= MAX_LEARNING_RATE:
        raise UpdateError(
            f"the update would diverge at a learning rate of {rate}. "
            f"Keep learning_rate from 0 to {MAX_LEARNING_RATE}; the default is {RECIPE.peak_learning_rate}"
        )
    return rate
