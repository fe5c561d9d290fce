"""What a sample of rewards says of a task, and of the agent's skill at it."""

import numpy as np

from sb3_sgmm._moved import serve_retired_names
from sb3_sgmm.common.recipe import RECIPE


def optimism(rewards: np.ndarray, discounts: np.ndarray) -> float:
    """
    What a state far from every Gaussian should be worth, in typical values, to draw an agent with no skill there.

    Zero already does that where steps cost. Where they pay and episodes end, to stay alive is the task, and zero is
    the caution that it needs. That leaves steps that all but never pay, and steps that pay whatever the agent does.
    """
    usual = float(np.median(rewards))
    if usual == 0:
        return 1.0 if 0 < np.mean(rewards > 0) < RECIPE.rare or not rewards.any() else 0.0
    return 2.0 if usual > 0 and discounts.all() else 0.0


def good_share(rewards: np.ndarray, discounts: np.ndarray) -> float:
    """
    The share of the transitions that turned out better than idling would have: those that paid more than the usual step.

    Where steps cost, to end an episode is such an outcome too. Where they pay, all are, once there is a worse one.
    """
    usual = np.median(rewards)
    if usual > 0:
        return float(np.ptp(rewards) > 0 or not discounts.all())
    return float(np.mean((rewards > usual) | ((discounts == 0) & (rewards == usual) & (usual < 0))))


def without_effort(rewards: np.ndarray, actions: np.ndarray) -> np.ndarray | None:
    """
    One-step rewards as if continuous actions were free, or None unless the action alone decides nearly all of them.

    A task that charges for effort and pays at a distant goal is a sparse one, though no two of its rewards are equal.
    """
    terms = np.hstack([np.ones((len(actions), 1)), actions, actions**2, np.abs(actions)])
    low, high = np.quantile(rewards, [RECIPE.rare, 1 - RECIPE.rare])
    is_usual = (low <= rewards) & (rewards <= high)
    if is_usual.sum() < 10 * terms.shape[1]:
        return None
    efforts = terms @ np.linalg.lstsq(terms[is_usual], rewards[is_usual])[0]
    rest, tolerance = rewards - efforts, RECIPE.rare * (high - low) + 1e-6 * abs(high)
    is_explained = np.abs(rest) <= tolerance
    if is_explained.mean() < 1 - 2 * RECIPE.rare:
        return None
    idle = efforts.max()
    return np.where(is_explained, 0.0, rest) + (idle if abs(idle) > tolerance else 0.0)


serve_retired_names(__name__)
