"""Q-values for acting, straight from |W (s - m)|^2: for one state that is faster than monomials, and more accurate."""

from numpy import ndarray

from sb3_sgmm.model._mixture import MAX_EXPONENT
from sb3_sgmm.updates.kernels._algebra import combine
from sb3_sgmm.updates.kernels._arrays import Inputs, Parameters
from sb3_sgmm.updates.kernels._compiler import entry_point, formula
from sb3_sgmm.updates.kernels._forward import multiply_factors
from sb3_sgmm.updates.kernels._inputs import add_categories, load_numbers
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
