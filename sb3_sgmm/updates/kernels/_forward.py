"""
Q-values of a batch. The exponent is linear in the monomials (s_i s_j, s_i, 1), so it is one matrix product.

Work goes a block of ``LANES`` Gaussians at a time, to stay in the first-level cache.
"""

from numpy import ndarray

from sb3_sgmm.model._mixture import MAX_EXPONENT
from sb3_sgmm.updates.kernels._algebra import combine, smaller, transposed_product
from sb3_sgmm.updates.kernels._arrays import NEGLIGIBLE, Parameters, Workspace
from sb3_sgmm.updates.kernels._compiler import formula
from sb3_sgmm.updates.kernels._simd import LANES, decay, flush, lanes, store_transposed, zero


@formula
def fill_monomials(monomials: ndarray, n_features: int) -> None:
    """Given s_i in the first rows, append 1 and every s_i s_j with j <= i."""
    monomials[n_features] = zero(monomials) + 1.0
    row = n_features + 1
    for i in range(n_features):
        for j in range(i + 1):
            monomials[row] = monomials[i] * monomials[j]
            row += 1


@formula
def exponent_coefficients(coefficients: ndarray, means: ndarray, precision: ndarray) -> None:
    """(s - m)' P (s - m) = -2 (P m)' s + m' P m + s' P s, in the order of the monomials."""
    n_features = len(means)
    combine(coefficients, precision, means, n_features, n_features)
    constant = zero(means)
    row = n_features + 1
    for i in range(n_features):
        constant += coefficients[i] * means[i]
        coefficients[i] *= -2.0
        for j in range(i + 1):
            coefficients[row] = precision[i, j] * (1.0 if i == j else 2.0)
            row += 1
    coefficients[n_features] = constant


@formula
def multiply_factors(weights: ndarray, factors: ndarray) -> None:
    """xi = U_1 * ... * U_J."""
    for action in range(len(weights)):
        product = factors[0, action]
        for j in range(1, len(factors)):
            product = flush(product * factors[j, action], NEGLIGIBLE)
        weights[action] = product


@formula
def add_block_values(q_values: ndarray, monomials: ndarray, n_live: int, work: Workspace) -> None:
    """Add the block's part of Q at ``LANES`` states, and leave its activations there in ``work.tile``."""
    tile, part = lanes(work.tile, 0), lanes(work.q_part, 0)
    combine(tile, work.coefficients, monomials, n_live, len(monomials))
    for k in range(n_live):
        tile[k] = decay(tile[k], MAX_EXPONENT)
    combine(part, work.weights.T, tile, len(part), n_live)
    for action in range(len(part)):
        q_values[action] += part[action]


@formula
def keep_activations(activations: ndarray, tile: ndarray, first_state: int, n_live: int) -> None:
    """Store a tile transposed, because the backward pass has the Gaussians in its lanes."""
    for k in range(n_live, LANES):
        tile[k] = zero(tile)
    store_transposed(activations, first_state, tile)


@formula
def batch_q_values(
    q_values: ndarray, model: Parameters, n_components: int, tiles: tuple[int, int, int], work: Workspace
) -> None:
    """Q at the tiles of states from ``tiles[0]`` to ``tiles[1]``. Activations are kept for those before ``tiles[2]``."""
    first, stop, keep_until = tiles
    for tile in range(first, stop):
        values = lanes(q_values, tile * LANES)
        for action in range(len(values)):
            values[action] = zero(values)
    precision = lanes(work.matrices, 0)[0]
    for block in range(0, n_components, LANES):
        n_live = smaller(LANES, n_components - block)
        whitener = lanes(model.whiteners, block)
        transposed_product(precision, whitener, whitener)
        exponent_coefficients(lanes(work.coefficients, 0), lanes(model.means, block), precision)
        if first < keep_until and len(work.kept_coefficients):
            kept, coefficients = lanes(work.kept_coefficients[block // LANES], 0), lanes(work.coefficients, 0)
            for row in range(len(kept)):
                kept[row] = coefficients[row]
        multiply_factors(lanes(work.weights, 0), lanes(model.factors, block))
        for tile in range(first, stop):
            add_block_values(lanes(q_values, tile * LANES), lanes(work.monomials, tile * LANES), n_live, work)
            if tile < keep_until:
                keep_activations(lanes(work.activations[block // LANES], 0), lanes(work.tile, 0), tile * LANES, n_live)
