"""The temporal-difference loss of a batch, and its gradient."""

import math

from numpy import ndarray

from sb3_sgmm.updates.kernels.arrays import Parameters, Workspace
from sb3_sgmm.updates.kernels.backward import backpropagate
from sb3_sgmm.updates.kernels.compiler import entry_point, formula
from sb3_sgmm.updates.kernels.forward import batch_q_values, fill_monomials, standardize
from sb3_sgmm.updates.kernels.simd import LANES, lanes


@formula
def load_states(monomials: ndarray, first: int, features: ndarray, center: ndarray, inverse_scale: ndarray) -> bool:
    """Write the monomials of standardised features from column ``first`` on. Return whether all were finite."""
    finite = True
    for state in range(len(features)):
        for i in range(len(center)):
            finite &= math.isfinite(features[state, i])
            monomials[i, first + state] = standardize(features[state, i], center[i], inverse_scale[i])
    for column in range(first, first + len(features), LANES):
        fill_monomials(lanes(monomials, column), len(center))
    return finite


@formula
def best_value(q_values: ndarray, state: int) -> float:
    best = q_values[0, state]
    for action in range(1, len(q_values)):
        best = max(best, q_values[action, state])
    return best


@formula
def huber(error: float, delta: float) -> tuple[float, float]:
    """A loss that is error^2 up to ``delta`` and linear beyond, and its slope."""
    clipped = delta if error > delta else -delta if error < -delta else error
    return clipped * (2.0 * error - clipped), 2.0 * clipped


@entry_point
def loss_gradient(
    gradient: Parameters,
    online: Parameters,
    target: Parameters,
    n_components: int,
    tie_factors: bool,
    batch: tuple[ndarray, ndarray, ndarray, ndarray, ndarray],
    scaling: tuple[ndarray, ndarray, ndarray],
    objective: tuple[float, float, float, bool, tuple[float, float]],
    work: Workspace,
) -> tuple[float, float, float, float]:
    """
    Fill ``gradient``. Return the loss, the mean |TD error|, the mean Q and the gradient's norm,
    which is NaN if the batch holds a number that is not finite or an action that does not exist.
    """
    features, next_features, actions, rewards, discounts = batch
    center, inverse_scale, value_scale = scaling
    sparsity_coef, advantage_coef, huber_delta, has_target, (for_gains, for_losses) = objective
    size, n_actions, next_offset = len(actions), len(work.online_q), work.online_q.shape[1] // 2

    valid = True
    for state in range(size):
        valid &= (0 <= actions[state] < n_actions) & math.isfinite(rewards[state] + discounts[state])
    for first, states in ((size - size, features), (next_offset, next_features)):
        valid &= load_states(work.monomials, first, states, center, inverse_scale)
    if not valid:
        return math.nan, math.nan, math.nan, math.nan

    half = next_offset // LANES
    batch_q_values(work.online_q, online, n_components, (0, half if has_target else 2 * half, half), work)
    if has_target:
        batch_q_values(work.target_q, target, n_components, (half, 2 * half, 0), work)
    target_q = work.target_q if has_target else work.online_q

    loss = absolute_error = mean_q = 0.0
    for state in range(size):
        action, reward = actions[state], rewards[state] / value_scale[0]
        goal = reward + discounts[state] * best_value(target_q, next_offset + state)
        goal -= advantage_coef * (best_value(work.online_q, state) - work.online_q[action, state])
        error = work.online_q[action, state] - goal
        state_loss, slope = huber(error, huber_delta + max(for_gains * reward, -for_losses * reward))
        for other in range(n_actions):
            work.q_gradient[state, other] = 0.0
        work.q_gradient[state, action] = slope / size
        loss += state_loss
        absolute_error += abs(error)
        mean_q += work.online_q[action, state]

    squared_norm, penalty = backpropagate(gradient, online, n_components, tie_factors, actions, sparsity_coef, work)
    return loss / size + sparsity_coef * penalty, absolute_error / size, mean_q / size, math.sqrt(squared_norm)
