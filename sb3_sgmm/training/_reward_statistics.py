"""Rewards without what they charge for effort."""

import numpy as np

from sb3_sgmm.common._recipe import RECIPE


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
    rest, tolerance = rewards - efforts, RECIPE.rare * np.ptp(efforts) + 1e-6 * abs(high)
    is_explained = np.abs(rest) <= tolerance
    if is_explained.mean() < 1 - 2 * RECIPE.rare:
        return None
    idle = efforts.max()
    return np.where(is_explained, 0.0, rest) + (idle if abs(idle) > tolerance else 0.0)
