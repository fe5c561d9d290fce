"""The loss of a batch and its gradient: the TD loss, and the conservative penalty that ``updates._autograd`` defines."""

import math
from typing import Any

from numpy import ndarray

from sb3_sgmm.model._actions import MAX_SCALED_ACTION
from sb3_sgmm.model._value_transform import MAX_GROWTH
from sb3_sgmm.updates.kernels._algebra import larger, smaller, whole
from sb3_sgmm.updates.kernels._arrays import Inputs, Parameters, Workspace
from sb3_sgmm.updates.kernels._backward import backpropagate
from sb3_sgmm.updates.kernels._compiler import formula, inlined
from sb3_sgmm.updates.kernels._forward import batch_q_values, fill_monomials
from sb3_sgmm.updates.kernels._inputs import load_tile, projection_gradient
from sb3_sgmm.updates.kernels._simd import LANES, lanes, total, zero

#: Features, next features, (N, H) actions, rewards, discounts, masks and next masks. Masks may be empty.
Transitions = tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray, ndarray]
#: Where each actuator's columns start and the last one's end, and the reaches of continuous actuators, or an empty array.
Heads = tuple[ndarray, ndarray]
#: An ``Objective``.
Loss = Any
#: The curvature that a parabola is pulled towards, in the mixture's units. A sharper one credits its peak with value
#: that no logged action earned, which adds up over the horizon. A flatter one lets small errors move the peak far.
CURVATURE = 5.0
#: Beyond this error the pull no longer grows, so that a peak settles near the median of noisy, clipped actions.
PULL_LIMIT = 3.0


@formula
def load_states(work: Workspace, first: int, features: ndarray, inputs: Inputs) -> bool:
    """Write the monomials of the features' states from column ``first`` on. Return whether all were valid."""
    valid = True
    for state in range(0, len(features), LANES):
        # Only the numbers of the first half are needed again, so the second half shares the last tile.
        numbers = work.numbers[smaller((first + state) // LANES, len(work.numbers) - 1)]
        valid &= load_tile(work.monomials, first + state, numbers, features, state, inputs)
        fill_monomials(lanes(work.monomials, first + state), work.matrices.shape[1])
    return valid


@inlined
def best_action(q_values: ndarray, column: int, start: int, stop: int, masks: ndarray, state: int) -> int:
    """The best allowed action from ``start`` to ``stop``, or -1 if none is allowed."""
    best, best_value = -1, -math.inf
    for action in range(start, stop):
        if (len(masks) == 0 or masks[state, action]) and not q_values[action, column] <= best_value:
            best, best_value = action, q_values[action, column]
    return best


@inlined
def parabola_value(q_values: ndarray, column: int, first: int, action: float) -> float:
    """The Q of a continuous actuator, whose three rows start at ``first``, at a scaled action."""
    low, middle, high = 0.0 + q_values[first, column], 0.0 + q_values[first + 1, column], 0.0 + q_values[first + 2, column]
    return middle + action * (0.5 * (high - low) - action * (middle - 0.5 * (high + low)))


@inlined
def parabola_peak(q_values: ndarray, column: int, first: int) -> float:
    """The best scaled action, as ``BoxActuators.best_scaled`` finds it."""
    low, middle, high = 0.0 + q_values[first, column], 0.0 + q_values[first + 1, column], 0.0 + q_values[first + 2, column]
    slope, curvature = 0.5 * (high - low), middle - 0.5 * (high + low)
    if abs(slope) < 2.0 * curvature:
        return slope / (2.0 * curvature)
    return 1.0 if slope > 0 else -1.0 if slope < 0 or curvature < 0 else 0.0


@inlined
def head_value(q_values: ndarray, column: int, heads: Heads, head: int, masks: ndarray, state: int) -> float:
    """One actuator's best allowed Q, or minus infinity if it has no choice."""
    bounds, reaches = heads
    if len(reaches):
        return parabola_value(q_values, column, bounds[head], reaches[head] * parabola_peak(q_values, column, bounds[head]))
    best = best_action(q_values, column, bounds[head], bounds[head + 1], masks, state)
    return -math.inf if best < 0 else 0.0 + q_values[best, column]


@inlined
def best_value(q_values: ndarray, column: int, heads: Heads, masks: ndarray, state: int) -> tuple[float, bool]:
    """The mean over the actuators of the best allowed Q, and whether each had a choice."""
    value, n_heads = 0.0, len(heads[0]) - 1
    for head in range(n_heads):
        value += head_value(q_values, column, heads, head, masks, state)
    return (0.0, False) if value == -math.inf else (value / n_heads, True)


@inlined
def taken_value_and_gap(q_values: ndarray, state: int, heads: Heads, actions: ndarray, masks: ndarray) -> tuple[float, float]:
    """Q of the action taken, and how far it lies below the best allowed one."""
    (bounds, reaches), taken, gap = heads, 0.0, 0.0
    for head in range(len(bounds) - 1):
        action = actions[state, head]
        value = parabola_value(q_values, state, bounds[head], action) if len(reaches) else 0.0 + q_values[whole(action), state]
        taken += value
        gap += larger(head_value(q_values, state, heads, head, masks, state) - value, 0.0)
    return taken / (len(bounds) - 1), gap / (len(bounds) - 1)


@inlined
def spread_slope(q_gradient: ndarray, state: int, slope: float, heads: Heads, actions: ndarray) -> None:
    """Give each column its part of the ``slope`` of the loss in each actuator's Q."""
    bounds, reaches = heads
    for column in range(q_gradient.shape[1]):
        q_gradient[state, column] = 0.0
    for head in range(len(bounds) - 1):
        action, first = actions[state, head], bounds[head]
        if len(reaches):
            q_gradient[state, first] = slope * 0.5 * action * (action - 1.0)
            q_gradient[state, first + 1] = slope * (1.0 - action * action)
            q_gradient[state, first + 2] = slope * 0.5 * action * (action + 1.0)
        else:
            q_gradient[state, whole(action)] = slope


@inlined
def expanded(level: float, compression: float) -> tuple[float, float]:
    """``expand`` and ``slope`` of ``ValueTransform``."""
    if not level * compression < 0:
        return level, 1.0
    rising = math.exp(smaller(-compression * level, MAX_GROWTH))
    return 0.5 * (1.0 / rising - rising) / compression, 0.5 * (1.0 / rising + rising)


@inlined
def huber(error: float, delta: float) -> tuple[float, float]:
    """A loss that is error^2 up to ``delta`` and linear beyond, and its slope."""
    clipped = delta if error > delta else -delta if error < -delta else error
    return clipped * (2.0 * error - clipped), 2.0 * clipped


@formula
def kept_share(q_values: ndarray, first: int, size: int, heads: Heads, masks: ndarray, objective: Loss) -> float:
    """What ``Objective.shrinkage`` leaves of the sums of the ``size`` next states, whose columns start at ``first``."""
    limit, share = objective.shrinkage
    mean = 0.0
    for state in range(size):
        mean += best_value(q_values, first + state, heads, masks, state)[0]
    mean /= size
    return 1.0 - share * (1.0 - limit / mean) if mean > limit else 1.0


@formula
def td_loss(
    work: Workspace, target_q: ndarray, batch: Transitions, heads: Heads, inputs: Inputs, objective: Loss
) -> tuple[float, float, float]:
    """Fill ``work.q_gradient``. Return the means of the loss, of |TD error| and of Q."""
    _, _, actions, rewards, discounts, masks, next_masks = batch
    for_gains, for_losses = objective.huber_widening
    size, n_heads, offset = len(actions), actions.shape[1], inputs.value_offset[0]
    origin, unit, compression = inputs.value_origin[0], inputs.value_scale[0], inputs.compression[0]
    kept = kept_share(target_q, len(work.pulls), size, heads, next_masks, objective)
    loss = absolute_error = mean_q = 0.0
    for state in range(size):
        discount = discounts[state]
        reward = (rewards[state] - (1.0 - discount) * origin) / unit
        next_sum, is_known = best_value(target_q, len(work.pulls) + state, heads, next_masks, state)
        next_value, _ = expanded(kept * next_sum + offset, compression)
        taken, gap = taken_value_and_gap(work.online_q, state, heads, actions, masks)
        value, growth = expanded(taken + objective.advantage_coef * gap + offset, compression)
        error = value - reward - discount * smaller(next_value, objective.max_value) if is_known or discount == 0 else 0.0
        widening = larger(for_gains * reward, -for_losses * reward) / growth
        state_loss, slope = huber(error / growth, objective.huber_delta + widening)
        spread_slope(work.q_gradient, state, objective.td_coef * slope / (size * n_heads), heads, actions)
        loss += state_loss
        absolute_error += abs(error) / growth
        mean_q += value - objective.advantage_coef * gap
    return objective.td_coef * loss / size, unit * absolute_error / size, origin + unit * mean_q / size


@formula
def are_valid(actions: ndarray, rewards: ndarray, discounts: ndarray, heads: Heads) -> bool:
    (bounds, reaches), valid = heads, True
    for state in range(len(actions)):
        valid &= math.isfinite(rewards[state] + discounts[state])
        for head in range(len(bounds) - 1):
            action = actions[state, head]
            if len(reaches):
                valid &= abs(action) <= MAX_SCALED_ACTION
            else:
                valid &= bounds[head] <= action < bounds[head + 1] and action == whole(action)
    return valid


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


@formula
def loss_gradient(
    gradient: Parameters,
    of_projection: tuple[ndarray, ndarray],
    online: Parameters,
    target: Parameters,
    n_components: int,
    tie_factors: bool,
    heads: Heads,
    inputs: Inputs,
    work: Workspace,
    batch: Transitions,
    objective: Loss,
) -> tuple[float, float, float, float]:
    """
    Fill ``gradient``, and the projection's, which comes as a matrix and as whole vectors. Return the loss, the mean
    |TD error|, the mean Q and the gradient's norm, which is NaN if the batch holds a value that cannot be.
    """
    features, next_features, actions, rewards, discounts, masks, _ = batch
    sparsity_coef = objective.sparsity_coef
    has_target = objective.has_target
    next_offset, projects = len(work.pulls), len(inputs.projection) > 0

    valid = are_valid(actions, rewards, discounts, heads)
    for first, states in ((next_offset - next_offset, features), (next_offset, next_features)):
        valid &= load_states(work, first, states, inputs)
    if not valid:
        return math.nan, math.nan, math.nan, math.nan

    half = next_offset // LANES
    # A literal 0 would be a type of its own, for which the formula would be compiled again.
    batch_q_values(work.online_q, online, n_components, (half - half, half if has_target else 2 * half, half), work)
    if has_target:
        batch_q_values(work.target_q, target, n_components, (half, 2 * half, half), work)
    loss, td_error, mean_q = td_loss(work, work.target_q if has_target else work.online_q, batch, heads, inputs, objective)
    if objective.penalty_coef:
        loss += add_penalty(work.q_gradient, work.online_q, heads, actions, masks, objective.penalty_coef)

    squared_norm, penalty = backpropagate(gradient, online, n_components, tie_factors, sparsity_coef, projects, work)
    if projects:
        projection_gradient(of_projection[0], features, inputs, work)
        vectors = lanes(of_projection[1], 0)
        squares = zero(vectors)
        for row in range(len(vectors)):
            squares += vectors[row] * vectors[row]
        squared_norm += total(squares)
    return loss + sparsity_coef * penalty, td_error, mean_q, math.sqrt(squared_norm)
