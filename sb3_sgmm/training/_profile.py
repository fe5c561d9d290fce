"""What a sample of transitions says of a task, and of the agent's skill at it."""

import math
from typing import NamedTuple

import numpy as np

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._value_transform import compress
from sb3_sgmm.training import _calibration as calibration


class TaskProfile(NamedTuple):
    #: The mean size of the rewards that are not zero.
    typical_reward: float
    #: The rough size of a return: the mean |reward| over the effective horizon, and no less than one reward.
    typical_value: float
    #: What a state far from every Gaussian should be worth, in typical values, to draw an agent with no skill there.
    optimism: float
    #: A worth of such states that draws it nowhere.
    neutral_value: float
    #: The share of the steps that turned out better than idling would have.
    success_rate: float


def profile_task(
    returns: np.ndarray, discounts: np.ndarray, step_rewards: np.ndarray, step_discounts: np.ndarray, compression: float = 0.0
) -> TaskProfile:
    """
    Sizes come from the n-step returns that are learned from. Outcomes are judged by single steps, which can be compared.

    Rewards count from the value map's origin, and sizes are those of compressed values. A terminal state has a discount of 0.
    """
    horizon = 1 / max(1 - discounts.mean(), 1 / calibration.MAX_HORIZON)
    sizes = np.abs(compress(returns * horizon, compression))
    typical_reward = float(sizes.sum() / horizon / max(np.count_nonzero(sizes), 1))
    typical_value = max(float(sizes.mean()), typical_reward)
    if compression:
        typical_value *= RECIPE.typical_value / RECIPE.compressed_value
        typical_reward *= RECIPE.compressed_huber_share
    usual = np.median(step_rewards)
    is_terminal = step_discounts == 0
    optimism = 0.0
    if usual > 0:
        # Where steps pay, to stay alive is the task, and zero is the caution that it needs.
        success_rate = float(np.ptp(step_rewards) > 0 or is_terminal.any())
    elif usual == 0:
        success_rate = float(np.mean(step_rewards > 0))
        if success_rate < RECIPE.rare and (success_rate > 0 or not step_rewards.any() or not is_terminal.any()):
            optimism = 1.0
    else:
        # Where steps cost, zero is optimistic already, and to end an episode is a success.
        success_rate = float(np.mean((step_rewards > usual) | (is_terminal & (step_rewards == usual))))
    neutral_value = 0.0
    if discounts.all():
        neutral_value = float(compress(min(returns.mean() * horizon, 0.0), compression))
    return TaskProfile(typical_reward, typical_value, optimism, neutral_value, success_rate)


def working_point(step_rewards: np.ndarray) -> tuple[float, float]:
    """
    For a task whose episodes only time out: the reward that others count from, and the width of the working range below it.

    A random warm-up may stray far, but its best steps show what a good controller meets. The range has no end where
    the worst steps cost little more than those, or the usual step is among the best, as where rewards are rare.
    """
    good = float(np.quantile(step_rewards, 1 - RECIPE.working_share, method="lower"))
    if good == np.median(step_rewards):
        return good, math.inf
    costs = step_rewards.max() - step_rewards
    low, usual, high = np.quantile(costs[costs > 0], [RECIPE.working_share, 0.5, 1 - RECIPE.working_share])
    # Costs that grow without bound spread both ways from the usual one. A few prizes above a floor do not.
    working_cost = float(max(low, usual * usual / high / 2))
    return good, working_cost if costs.max() > RECIPE.working_costs * working_cost else math.inf


def reward_limits(rewards: np.ndarray) -> tuple[float, float]:
    """A reward beyond these is an outlier: it lies many times further from the usual one than any that has recurred."""
    usual = float(np.median(rewards))
    distances = np.abs(rewards - usual)
    rank = max(len(distances) - RECIPE.recurrences, 0)
    reach = float(np.partition(distances, rank)[rank]) or abs(usual) or math.inf
    return usual - RECIPE.outlier_factor * reach, usual + RECIPE.outlier_factor * reach
