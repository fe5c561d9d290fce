"""
Acting: Q-values straight from |W (s - m)|^2, which for one state is faster and more accurate than monomials are.

``BoxActuators``' arithmetic is repeated here, since on so few numbers NumPy's calls would cost as much as an update.
"""

from numpy import ndarray

from sb3_sgmm.model._mixture import MAX_EXPONENT
from sb3_sgmm.updates.kernels._algebra import combine, larger, smaller
from sb3_sgmm.updates.kernels._arrays import Inputs, Parameters
from sb3_sgmm.updates.kernels._compiler import entry_point, formula, inlined
from sb3_sgmm.updates.kernels._forward import multiply_factors
from sb3_sgmm.updates.kernels._inputs import add_categories, load_numbers
from sb3_sgmm.updates.kernels._loss import parabola_peak
from sb3_sgmm.updates.kernels._simd import LANES, decay, lanes, total, zero


@formula
def activation(whitener: ndarray, offset: ndarray, whitened: ndarray) -> ndarray:
    """exp(-|W (s - m)|^2)."""
    size = len(whitener)
    combine(whitened, whitener.T, offset, size, size)
    exponent = zero(whitener)
    for i in range(size):
        exponent += whitened[i] * whitened[i]
    return decay(exponent, MAX_EXPONENT)


@formula
def load_state(state: ndarray, numbers: ndarray, features: ndarray, index: int, inputs: Inputs) -> bool:
    """Write the state of one row of features down the first column. Return whether the row was valid."""
    projection = inputs.projection
    if len(projection) == 0:
        return load_numbers(state, index - index, features, index, inputs)
    valid = load_numbers(numbers, index - index, features, index, inputs)
    for i in range(len(state)):
        state[i, 0] = 0.0
    for row in range(len(inputs.center)):
        for i in range(len(state)):
            state[i, 0] += numbers[row, 0] * projection[row, i]
    return valid & add_categories(state, index - index, features, index, inputs)


@entry_point
def predict_q_values(
    q_values: ndarray,
    features: ndarray,
    model: Parameters,
    n_components: int,
    inputs: Inputs,
    scratch: tuple[ndarray, ndarray, ndarray],
) -> bool:
    """Fill the (N, A) ``q_values`` with the sums of the Gaussians. Return whether every feature was valid."""
    vectors, state, numbers = scratch
    offset, whitened, weights = lanes(vectors[0], 0), lanes(vectors[1], 0), lanes(vectors[2], 0)[: q_values.shape[1]]
    valid = True
    for index in range(len(features)):
        valid &= load_state(state, numbers, features, index, inputs)
        for action in range(len(weights)):
            q_values[index, action] = 0.0
        for block in range(0, n_components, LANES):
            means = lanes(model.means, block)
            for i in range(len(means)):
                offset[i] = state[i, 0] - means[i]
            gaussians = activation(lanes(model.whiteners, block), offset, whitened)
            multiply_factors(weights, lanes(model.factors, block))
            for action in range(len(weights)):
                q_values[index, action] += total(gaussians * weights[action])
    return valid


@inlined
def unscaled(action: float, low: float, high: float, is_whole: bool) -> float:
    value = smaller(larger(low * (0.5 - 0.5 * action) + high * (0.5 + 0.5 * action), low), high)
    return float(round(value)) if is_whole else value


@inlined
def scaled(action: float, low: float, high: float) -> float:
    return (2.0 * action - low - high) / (high - low) if high > low else 0.0


@entry_point
def best_in_box(limits: ndarray, is_whole: bool, actions: ndarray, q_values: ndarray) -> None:
    """Fill the (N, H) ``actions``, in the task's units, from (N, 3 H) Q-values."""
    for row in range(len(actions)):
        for head in range(actions.shape[1]):
            actions[row, head] = unscaled(parabola_peak(q_values.T, row, 3 * head), limits[0, head], limits[1, head], is_whole)


@entry_point
def add_noise(limits: ndarray, is_whole: bool, actions: ndarray, noise: ndarray) -> None:
    """Add scaled ``noise`` to the (N, H) ``actions``, and leave the scaled results in its place."""
    for row in range(len(actions)):
        for head in range(actions.shape[1]):
            low, high = limits[0, head], limits[1, head]
            actions[row, head] = unscaled(scaled(actions[row, head], low, high) + noise[row, head], low, high, is_whole)
            noise[row, head] = smaller(larger(scaled(actions[row, head], low, high), -1.0), 1.0)
