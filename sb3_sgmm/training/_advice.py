"""Warnings about a run, each with what to try."""

import math
import sys
import warnings

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.training._buffers import is_read_directly
from sb3_sgmm.training._keeper import Fall
from sb3_sgmm.training._masks import offers_masks
from sb3_sgmm.training._profile import reward_limits
from sb3_sgmm.training._progress import EpisodeRecord
from sb3_sgmm.training._runaway import runaway_factor
from sb3_sgmm.training._state import TaskKnowledge
from sb3_sgmm.training._trainer import Trainer


def _warn(message: str) -> None:
    """Warn at the line that called into this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("sb3_sgmm."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def warn_of_unused_masks(env: VecEnv) -> None:
    if offers_masks(env):
        _warn(
            "The environment has action masks, and use_masking is off, so forbidden actions will be tried. "
            "Pass use_masking=True to obey them."
        )


def warn_of_missing_masks() -> None:
    _warn(
        "This model was trained with action masks, and predict() got none, so it may choose a forbidden action. "
        "Pass action_masks, and evaluate with sb3-contrib's MaskableEvalCallback and evaluate_policy."
    )


def warn_of_cold_starts(n_cold_starts: int) -> None:
    if n_cold_starts == 2:
        _warn(
            "This model has again been loaded without its replay buffer. It learns on better if you also call "
            "save_replay_buffer() and load_replay_buffer()."
        )


def warn_of_a_sudden_cut(n_components: int, budget: int | None) -> None:
    _warn(
        f"Training stopped early with {n_components} Gaussians, so they were cut to max_components={budget} "
        "at once, with no training afterwards. Call learn() again to recover the score."
    )


def warn_of_equal_rewards(n_steps: int, n_in_this_call: int) -> None:
    """A loop of short calls hears this each time its steps have doubled."""
    if n_steps >= RECIPE.review_interval and n_steps.bit_length() > (n_steps - n_in_this_call).bit_length():
        _warn(
            f"In {n_steps:,} steps every reward was the same, so the model had nothing to learn from. Train for longer, "
            "explore more (exploration_fraction=0.5, or a higher learning_starts), or reward progress towards the goal."
        )


def warn_of_failure(episodes: EpisodeRecord) -> bool:
    """Return whether there was one to warn of."""
    if failure := episodes.failure():
        _warn(f"Learning seems to have failed. {failure}")
    return bool(failure)


def _warn_of_a_runaway(buffer: ReplayBuffer) -> bool:
    """Return whether there was one to warn of."""
    if factor := is_read_directly(buffer) and runaway_factor(buffer):
        _warn(
            f"Learning seems to have failed. In the last training episodes the state ran away, to {factor:,.0f} times its "
            "range at the start. End an episode there: return terminated=True, with a penalty, once it leaves a safe range."
        )
    return bool(factor)


def _warn_of_outliers(task: TaskKnowledge, buffer: ReplayBuffer) -> None:
    """Once in a model's life, of rewards that lie beyond the limits even now that all have been seen."""
    if task.reward_limits is None or task.has_warned_of_outliers or not is_read_directly(buffer):
        return
    rewards, dones, timeouts = (each[: buffer.size()] for each in (buffer.rewards, buffer.dones, buffer.timeouts))
    low, high = reward_limits(rewards.ravel())
    low = min(low, task.reward_limits[0])
    high = max(high, task.reward_limits[1])
    outliers = rewards[(rewards < low) | ((rewards > high) & (dones <= timeouts))]
    if len(outliers):
        task.has_warned_of_outliers = True
        _warn(
            f"A reward of {outliers[np.abs(outliers).argmax()]:.4g} was taken for an outlier, and clipped to the range from "
            f"{low:.4g} to {high:.4g}. Look for its cause. Such a reward counts in full once it has come "
            f"{RECIPE.recurrences} times."
        )


def _warn_of_a_fall(fall: Fall) -> None:
    _warn(
        f"The training return fell from {fall.best_return:.4g} to {fall.last_return:.4g}, so the model has gone back to "
        f"step {fall.step:,} of its life. If the task was meant to get harder, pass keep_best=False."
    )


def judge_run(trainer: Trainer, buffer: ReplayBuffer, exploration_rate: float, undone_fall: Fall | None = None) -> None:
    """Warn of what went wrong in the call of ``learn`` that is ending."""
    state = trainer.state
    if not state.n_updates:
        return
    if trainer.upkeep(None).is_over_budget() and state.step < state.plan.end:
        warn_of_a_sudden_cut(trainer.policy.q_net.mixture.n_components, trainer.settings.max_components)
    # A short call of many is too early to judge.
    is_long = 2 * state.plan.start <= state.step
    if is_long or state.step - state.plan.start >= RECIPE.review_interval:
        _warn_of_outliers(state.task, buffer)
    if undone_fall is not None:
        _warn_of_a_fall(undone_fall)
    # After an expert's log, equal rewards may only mean that nothing went wrong.
    if not state.task.outcomes_differ and state.task.skilled_at == math.inf and not state.log.end:
        warn_of_equal_rewards(state.task.n_equal_outcomes, state.step - state.plan.start)
    elif is_long and exploration_rate <= 0.5 and not state.has_warned_of_failure:
        state.has_warned_of_failure = _warn_of_a_runaway(buffer) or warn_of_failure(state.episodes)


def judge_start(trainer: Trainer, env: VecEnv, buffer: ReplayBuffer) -> None:
    """Warn of what is amiss as a call of ``learn`` begins."""
    state = trainer.state
    if not (trainer.settings.use_masking or state.step or trainer.policy.actuators.is_continuous):
        warn_of_unused_masks(env)
    if state.n_updates and buffer.size() == 0 and not state.imitates:
        state.n_cold_starts += 1
        warn_of_cold_starts(state.n_cold_starts)
