"""Which observations are like those of training. Explanations and the C header judge by the same limits."""

import numpy as np

from sb3_sgmm.model._visited import Visits

#: A familiar value lies within this share of the usual range's width beyond it.
_USUAL_SLACK = 0.5
#: It also lies within this share of the whole range's width beyond that.
_EXTREME_SLACK = 0.25


def familiar_limits(visits: Visits) -> np.ndarray:
    """The lowest and the highest familiar value of each axis, shape (2, D)."""
    usual_width = visits.usual_high - visits.usual_low
    # A rare flag has no usual width, so for whole numbers only the extremes count.
    only_extremes_count = visits.is_whole.astype(bool) | (usual_width == 0)
    usual_slack = np.where(only_extremes_count, np.inf, _USUAL_SLACK * usual_width)
    slack = _EXTREME_SLACK * (visits.high - visits.low) + 1e-6 * np.abs(visits.high)
    lowest = np.maximum(visits.usual_low - usual_slack, visits.low - slack)
    highest = np.minimum(visits.usual_high + usual_slack, visits.high + slack)
    return np.array([lowest, highest])


def is_familiar(visits: Visits | None, states: np.ndarray, activations: np.ndarray) -> np.ndarray:
    """Whether a Gaussian reaches each of the (..., D) states, and its axes lie within the limits, if those are known."""
    is_reached = np.asarray(activations.any(axis=-1))
    if visits is None:
        return is_reached
    lowest, highest = familiar_limits(visits)
    return is_reached & ((lowest <= states) & (states <= highest)).all(axis=-1)
