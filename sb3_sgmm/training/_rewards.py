"""What a sample of rewards says about a task: its scale, its outliers, and how often the agent succeeds."""

import math
from typing import NamedTuple

import numpy as np

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._value_transform import ValueTransform

#: The effective horizon is taken to be at most this many steps, also with gamma = 1.
MAX_HORIZON = 1000
#: A long log or a large buffer may repeat a fault a few times. Rewards that are rarer than this can still be outliers.
_OUTLIER_SHARE = 1e-4


class TaskProfile(NamedTuple):
    #: The mean size of the rewards that are not zero.
    typical_reward: float
    #: The rough size of a return: the mean |reward| times the effective horizon, and no less than one reward.
    typical_value: float
    #: What a state far from every Gaussian should be worth, in typical values, so that the agent explores it.
    optimism: float
    #: The value of such states at which they attract the agent no more than the known ones do.
    neutral_value: float
    #: The share of the steps that turned out better than the usual one.
    success_rate: float


def profile_task(
    returns: np.ndarray,
    discounts: np.ndarray,
    step_rewards: np.ndarray,
    step_discounts: np.ndarray,
    transform: ValueTransform,
) -> TaskProfile:
    """
    Sizes come from the n-step ``returns`` that are learned from, after compression. Successes are counted in single steps.

    All rewards are already centred by the ``transform``. A terminal state has a discount of 0.
    """
    horizon = 1 / max(1 - discounts.mean(), 1 / MAX_HORIZON)
    sizes = np.abs(transform.compressed(returns * horizon))
    typical_reward = float(sizes.sum() / horizon / max(np.count_nonzero(sizes), 1))
    typical_value = max(float(sizes.mean()), typical_reward)
    if np.median(sizes) > 0 and not step_rewards.any():
        # Only effort has been charged so far. A rare prize that repays it is far larger, and optimism has to outweigh it too.
        typical_reward /= RECIPE.sparse_reward_rate
        typical_value /= RECIPE.sparse_reward_rate
    if transform.compression:
        typical_reward *= RECIPE.compressed_huber_share
    usual = np.median(step_rewards)
    is_terminal = step_discounts == 0
    optimism = 0.0
    if usual > 0:
        # The task is to stay alive, and a value of zero rightly makes unknown states look dangerous.
        success_rate = float(np.ptp(step_rewards) > 0 or is_terminal.any())
    elif usual == 0:
        success_rate = float(np.mean(step_rewards > 0))
        if success_rate < RECIPE.sparse_reward_rate and (success_rate > 0 or not step_rewards.any() or not is_terminal.any()):
            optimism = 1.0
    else:
        # Where every step costs, zero is optimistic already, and to end an episode is a success.
        success_rate = float(np.mean((step_rewards > usual) | (is_terminal & (step_rewards == usual))))
    neutral_value = 0.0
    if discounts.all():
        neutral_value = float(transform.compressed(min(returns.mean() * horizon, 0.0)))
    return TaskProfile(typical_reward, typical_value, optimism, neutral_value, success_rate)


def near_goal(step_rewards: np.ndarray) -> tuple[float, float]:
    """
    The reward of a step near the goal, and its cost: how far it lies below the best reward.

    A random warm-up may stray far, but its best steps show what a good controller meets. The cost is infinite where
    compression would not help: if the worst steps cost little more, or if the usual step is among the best.
    """
    reward = float(np.quantile(step_rewards, 1 - RECIPE.near_goal_share, method="lower"))
    if reward == np.median(step_rewards):
        return reward, math.inf
    costs = step_rewards.max() - step_rewards
    low, usual, high = np.quantile(costs[costs > 0], [RECIPE.near_goal_share, 0.5, 1 - RECIPE.near_goal_share])
    # Unbounded costs spread by similar factors on both sides of the median. A few prizes above a floor do not.
    cost = float(max(low, usual * usual / high / 2))
    return reward, cost if costs.max() > RECIPE.working_cost_ratio * cost else math.inf


def reward_limits(rewards: np.ndarray) -> tuple[float, float]:
    """The range beyond which a reward is an outlier: far further from the median than any reward that recurs."""
    median = float(np.median(rewards))
    distances = np.abs(rewards - median)
    rank = max(RECIPE.outlier_rank, math.ceil(_OUTLIER_SHARE * len(rewards)))
    index = max(len(distances) - rank, 0)
    reach = float(np.partition(distances, index)[index]) or abs(median) or math.inf
    return median - RECIPE.outlier_factor * reach, median + RECIPE.outlier_factor * reach


def find_outliers(rewards: np.ndarray, terminated: np.ndarray, limits: tuple[float, float] | None = None) -> np.ndarray:
    """A mask of the rewards beyond the ``limits``, by default their own. A prize that ends an episode is never one."""
    low, high = limits or reward_limits(rewards)
    return (rewards < low) | ((rewards > high) & ~terminated)


def without_effort(rewards: np.ndarray, actions: np.ndarray) -> np.ndarray | None:
    """
    One-step rewards as if continuous actions were free, or None unless the action alone decides nearly all of them.

    A task that charges for effort and pays at a distant goal has sparse rewards, though no two of them are equal.
    """
    rare = RECIPE.sparse_reward_rate
    terms = np.hstack([np.ones((len(actions), 1)), actions, actions**2, np.abs(actions)])
    low, high = np.quantile(rewards, [rare, 1 - rare])
    is_usual = (low <= rewards) & (rewards <= high)
    if is_usual.sum() < 10 * terms.shape[1]:
        return None
    efforts = terms @ np.linalg.lstsq(terms[is_usual], rewards[is_usual])[0]
    rest = rewards - efforts
    tolerance = rare * np.ptp(efforts) + 1e-6 * abs(high)
    is_explained = np.abs(rest) <= tolerance
    if is_explained.mean() < 1 - 2 * rare:
        return None
    idle = efforts.max()
    return np.where(is_explained, 0.0, rest) + (idle if abs(idle) > tolerance else 0.0)
