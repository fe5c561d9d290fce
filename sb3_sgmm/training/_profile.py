"""What a sample of transitions says of a task, and of the agent's skill at it."""

from typing import NamedTuple

import numpy as np

from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.training import calibration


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
    returns: np.ndarray, discounts: np.ndarray, step_rewards: np.ndarray, step_discounts: np.ndarray
) -> TaskProfile:
    """
    Sizes come from the n-step returns that are learned from. Outcomes are judged by single steps, which can be compared.

    A discount is zero at a terminal state.
    """
    horizon = 1 / max(1 - discounts.mean(), 1 / calibration.MAX_HORIZON)
    typical_reward = float(np.abs(returns).sum() / max(np.count_nonzero(returns), 1))
    typical_value = max(float(np.abs(returns).mean() * horizon), typical_reward)
    usual = np.median(step_rewards)
    is_terminal = step_discounts == 0
    optimism = 0.0
    if usual > 0:
        # Where steps pay and episodes end, to stay alive is the task, and zero is the caution that it needs.
        optimism = 0.0 if is_terminal.any() else 2.0
        success_rate = float(np.ptp(step_rewards) > 0 or is_terminal.any())
    elif usual == 0:
        success_rate = float(np.mean(step_rewards > 0))
        if 0 < success_rate < RECIPE.rare or not step_rewards.any():
            optimism = 1.0
    else:
        # Where steps cost, zero is optimistic already, and to end an episode is a success.
        success_rate = float(np.mean((step_rewards > usual) | (is_terminal & (step_rewards == usual))))
    neutral_value = 0.0
    if discounts.all() and np.median(returns) < 0:
        neutral_value = min(float(returns.mean() * horizon), 0.0)
    return TaskProfile(typical_reward, typical_value, optimism, neutral_value, success_rate)
