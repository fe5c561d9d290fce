"""The conservative penalty and its gradient. ``updates.autograd.conservative_penalty`` defines it."""

import math

from numpy import ndarray

from sb3_sgmm.updates.kernels._compiler import formula
from sb3_sgmm.updates.kernels._scalars import larger, smaller, whole

#: The curvature that a parabola is pulled towards, in the mixture's units. A sharper one credits its peak with value
#: that no logged action earned, which adds up over the horizon. A flatter one lets small errors move the peak far.
CURVATURE = 5.0
#: Beyond this error the pull no longer grows, so that a peak settles near the median of noisy, clipped actions.
PULL_LIMIT = 3.0


@formula
def pull(error: float) -> tuple[float, float]:
    """Huber's loss, and its slope."""
    slope = smaller(larger(error, -PULL_LIMIT), PULL_LIMIT)
    return slope * (error - 0.5 * slope), slope


@formula
def add_penalty(
    q_gradient: ndarray, q_values: ndarray, heads: tuple[ndarray, ndarray], actions: ndarray, masks: ndarray, coef: float
) -> float:
    """Add the gradient of ``coef`` times the penalty to ``q_gradient``, and return that product."""
    (bounds, reaches), weight, penalty = heads, coef / actions.size, 0.0
    for state in range(len(actions)):
        for head in range(actions.shape[1]):
            first, stop, action = bounds[head], bounds[head + 1], actions[state, head]
            if len(reaches):
                low, high = 0.0 + q_values[first, state], 0.0 + q_values[first + 2, state]
                of_slope, on_slope = pull(0.5 * (high - low) - 2.0 * CURVATURE * action)
                of_curvature, on_curvature = pull(q_values[first + 1, state] - 0.5 * (high + low) - CURVATURE)
                q_gradient[state, first] -= weight * 0.5 * (on_slope + on_curvature)
                q_gradient[state, first + 1] += weight * on_curvature
                q_gradient[state, first + 2] += weight * 0.5 * (on_slope - on_curvature)
                penalty += of_slope + of_curvature
                continue
            taken = whole(action)
            largest, total = 0.0 + q_values[taken, state], 0.0
            for column in range(first, stop):
                if len(masks) == 0 or masks[state, column]:
                    largest = larger(largest, 0.0 + q_values[column, state])
            for column in range(first, stop):
                if len(masks) == 0 or masks[state, column] or column == taken:
                    total += math.exp(q_values[column, state] - largest)
            for column in range(first, stop):
                if len(masks) == 0 or masks[state, column] or column == taken:
                    # The floor keeps denormal numbers, which are slow, out of the gradient.
                    q_gradient[state, column] += weight * math.exp(larger(q_values[column, state] - largest, -50.0)) / total
            q_gradient[state, taken] -= weight
            penalty += largest + math.log(total) - q_values[taken, state]
    return weight * penalty
