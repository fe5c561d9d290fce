"""Q-values for acting, straight from |W (s - m)|^2: for one state that is faster than monomials, and more accurate."""

import math

from numpy import ndarray

from sb3_sgmm.model.mixture import MAX_EXPONENT
from sb3_sgmm.updates.kernels.algebra import combine
from sb3_sgmm.updates.kernels.arrays import Parameters
from sb3_sgmm.updates.kernels.compiler import entry_point, formula
from sb3_sgmm.updates.kernels.forward import multiply_factors, standardize
from sb3_sgmm.updates.kernels.simd import LANES, decay, lanes, total, zero


@formula
def activation(whitener: ndarray, offset: ndarray, whitened: ndarray) -> ndarray:
    """exp(-|W (s - m)|^2)."""
    size = len(whitener)
    combine(whitened, whitener.T, offset, size, size)
    exponent = zero(whitener)
    for i in range(size):
        exponent += whitened[i] * whitened[i]
    return decay(exponent, MAX_EXPONENT)


@entry_point
def predict_q_values(
    q_values: ndarray,
    features: ndarray,
    model: Parameters,
    n_components: int,
    scaling: tuple[ndarray, ndarray, ndarray],
    scratch: ndarray,
) -> bool:
    """Fill the (N, A) ``q_values``, in the user's units. Return whether every feature was finite."""
    center, inverse_scale, value_scale = scaling
    offset, whitened, weights = lanes(scratch[0], 0), lanes(scratch[1], 0), lanes(scratch[2], 0)[: q_values.shape[1]]
    finite = True
    for state in range(len(features)):
        for action in range(len(weights)):
            q_values[state, action] = 0.0
        for block in range(0, n_components, LANES):
            means = lanes(model.means, block)
            for i in range(len(means)):
                finite &= math.isfinite(features[state, i])
                offset[i] = standardize(features[state, i], center[i], inverse_scale[i]) - means[i]
            gaussians = activation(lanes(model.whiteners, block), offset, whitened)
            multiply_factors(weights, lanes(model.factors, block))
            for action in range(len(weights)):
                q_values[state, action] += total(gaussians * weights[action]) * value_scale[0]
    return finite
