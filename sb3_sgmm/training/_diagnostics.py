"""Warnings about a run, each with what to try."""

import math
from collections.abc import Sequence

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.common._wording import warn
from sb3_sgmm.training._buffers import is_read_directly, stored_outcomes
from sb3_sgmm.training._masks import offers_masks
from sb3_sgmm.training._returns import Collapse, ReturnHistory, unbeaten_random_play
from sb3_sgmm.training._rewards import find_outliers, reward_limits
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState

#: A runaway is looked for in this many of the newest episodes, and in no more steps than this.
_RUNAWAY_EPISODES = 10
_RUNAWAY_STEPS = 5_000
#: A state has run away if it ends this many times further from the usual start than the starts lie, and is still leaving.
_RUNAWAY_FACTOR = 30.0


def warn_of_unused_masks(env: VecEnv) -> None:
    if offers_masks(env):
        warn(
            "The environment has action masks, and use_masking is off, so forbidden actions will be tried. "
            "Pass use_masking=True to obey them."
        )


def warn_of_missing_masks() -> None:
    warn(
        "This model was trained with action masks, and predict() got none, so it may choose a forbidden action. "
        "Pass action_masks, and evaluate with sb3-contrib's MaskableEvalCallback and evaluate_policy."
    )


def warn_of_cold_starts(n_cold_starts: int) -> None:
    if n_cold_starts == 2:
        warn(
            "This model has again been loaded without its replay buffer. It learns on better if you also call "
            "save_replay_buffer() and load_replay_buffer()."
        )


def warn_of_a_sudden_cut(n_components: int, budget: int | None) -> None:
    warn(
        f"Training stopped early with {n_components} Gaussians, so they were cut to max_components={budget} "
        "at once, with no training afterwards. Call learn() again to recover the score."
    )


def warn_of_equal_rewards(n_steps: int, n_in_this_call: int) -> None:
    """In a loop of short calls, this warns each time that the steps have doubled."""
    if n_steps >= RECIPE.maintenance_interval and n_steps.bit_length() > (n_steps - n_in_this_call).bit_length():
        warn(
            f"In {n_steps:,} steps every reward was the same, so the model had nothing to learn from. Train for longer, "
            "explore more (exploration_fraction=0.5, or a higher learning_starts), or reward progress towards the goal."
        )


def warn_of_a_rollback(collapse: Collapse, step: int, is_start_of_call: bool) -> None:
    place = "where this call began" if is_start_of_call else f"step {step:,} of its training"
    warn(
        f"The training return fell from {collapse.peak:.4g} to {collapse.last:.4g}, so the model has gone back to {place}. "
        "If the task was meant to get harder, pass keep_best=False."
    )


def warn_of_outliers(state: TrainingState, buffer: ReplayBuffer) -> bool:
    """Warn of rewards that are still outliers now that the whole call has been seen. Return whether there were any."""
    known = state.task.reward_limits
    if known is None or not is_read_directly(buffer) or not _is_long(state, RECIPE.maintenance_interval):
        return False
    rewards, terminated = stored_outcomes(buffer)
    if not len(rewards):
        return False
    low, high = reward_limits(rewards)
    low, high = min(low, known[0]), max(high, known[1])
    outliers = rewards[find_outliers(rewards, terminated, (low, high))]
    if len(outliers):
        warn(
            f"A reward of {outliers[np.abs(outliers).argmax()]:.4g} was taken for an outlier, and clipped to the range from "
            f"{low:.4g} to {high:.4g}. Look for its cause. Such a reward counts in full once it has come "
            f"{RECIPE.outlier_rank} times, and on one step in 10,000."
        )
    return bool(len(outliers))


def judge_run(settings: Settings, state: TrainingState, buffer: ReplayBuffer, collapses: Sequence[Collapse]) -> None:
    """Warn if the call of ``learn`` that is ending has failed."""
    # After an expert's log, equal rewards may only mean that nothing went wrong.
    if not state.task.outcomes_differ and state.task.first_success_step == math.inf and not state.log.end:
        warn_of_equal_rewards(state.task.n_equal_outcomes, state.step - state.plan.start)
    elif _is_long(state, RECIPE.exploration_steps) and state.exploration.rate <= 0.5:
        advice = _ending_of_advice(settings.gamma, buffer)
        failure = (
            _runaway(buffer)
            or describe_collapse(collapses, advice)
            or describe_no_progress(state.returns, state.returns.last(state.plan.start, state.step), advice)
        )
        if failure:
            warn(f"Learning seems to have failed. {failure}")


def _is_long(state: TrainingState, min_steps: int) -> bool:
    """Whether the call is worth judging. One of many short calls is not."""
    return state.step - state.plan.start >= min(state.plan.start, min_steps)


def _ending_of_advice(gamma: float, buffer: ReplayBuffer) -> str:
    """A shorter horizon makes Q easier to fit. But where rewards are sparse, it would hide them."""
    rewards, _ = stored_outcomes(buffer)
    is_dense = len(rewards) and np.mean(rewards != np.median(rewards)) > 5 * RECIPE.sparse_reward_rate
    shorter = " If an action shows its effect within a few steps, try a lower gamma, such as 0.9."
    return f"Runs differ, so also try other seeds.{shorter if is_dense and gamma > 0.95 else ''}"


def describe_collapse(collapses: Sequence[Collapse], advice: str) -> str:
    """Empty unless more than half of the gain over random play is lost."""
    collapse = next((each for each in collapses if each.share_lost > 0.5), None)
    if collapse is None:
        return ""
    return (
        f"The last training episodes had a mean return of {collapse.last:.4g}, far below the {collapse.peak:.4g} that "
        "training had reached. Try a larger buffer_size, a lower learning_rate or sparsity_coef=0, or keep the best model "
        f"with EvalCallback. {advice}"
    )


def describe_no_progress(history: ReturnHistory, last: Sequence[float], advice: str) -> str:
    """Empty unless the ``last`` returns are no better than those of random play."""
    random = unbeaten_random_play(history, last)
    if not random:
        return ""
    # Where prizes are rare, both medians are the return without one.
    name, average = ("mean", np.mean) if np.median(last) == np.median(random) else ("median", np.median)
    return (
        f"The last {len(last) * history.stride} training episodes had a {name} return of {average(last):.4g}, which is not "
        f"clearly better than the {average(random):.4g} of random play. Try more steps, more exploration "
        "(exploration_fraction=0.5) or a larger model (policy_kwargs=dict(n_components=128)), and check that the "
        f"observation shows all that the reward depends on. {advice}"
    )


def _runaway(buffer: ReplayBuffer) -> str:
    if factor := is_read_directly(buffer) and runaway_factor(buffer):
        return (
            f"In the last training episodes the state ran away, to {factor:,.0f} times its range at the start. "
            "End an episode there: return terminated=True, with a penalty, once it leaves a safe range."
        )
    return ""


def runaway_factor(buffer: ReplayBuffer) -> float:
    """How far the state typically went, if it ran away in a third of the last episodes of one of SB3's buffers. Else 0."""
    rows = (buffer.pos - np.arange(min(buffer.size() - 1, _RUNAWAY_STEPS), 0, -1)) % buffer.buffer_size
    parts = buffer.observations.values() if isinstance(buffer.observations, dict) else [buffer.observations]
    if not len(rows):
        return 0.0
    states = np.hstack([part[rows, 0].reshape(len(rows), -1) for part in parts]).astype(np.float64)
    rewards = buffer.rewards[rows, 0]
    ends = np.flatnonzero(buffer.dones[rows, 0])[-_RUNAWAY_EPISODES - 1 :]
    # A run without episodes is taken as one.
    episodes = list(zip(ends[:-1] + 1, ends[1:], strict=True)) if len(ends) > 1 else [(0, len(rows) - 1)]
    early = np.vstack([states[first : first + max((last - first) // 20, 1)] for first, last in episodes])
    center = np.median(early, axis=0)
    spreads = np.abs(early - center).max(axis=0)
    factors = []
    for first, last in episodes:
        middle = (first + last) // 2
        halfway, reached = np.abs(states[[middle, last]] - center) / np.where(spreads > 0, spreads, np.inf)
        factor = np.max(reached, where=reached > 3 * halfway, initial=0.0)
        # A clock or a distance travelled grows too, but more slowly, and costs nothing.
        if (
            factor > _RUNAWAY_FACTOR
            and rewards[last] < rewards[middle] < rewards[first]
            and not buffer.dones[rows[last], 0] > buffer.timeouts[rows[last], 0]
        ):
            factors.append(factor)
    return float(np.median(factors)) if 3 * len(factors) >= len(episodes) else 0.0
