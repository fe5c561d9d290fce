"""
The Riemannian gradient, derived by hand. With the pull c = dL/dG * G of each state on a Gaussian,
one matrix product gives sum c s, sum c and sum c s s', and the gradient follows from those.
"""

from numpy import ndarray

from sb3_sgmm.updates.kernels._algebra import combine, smaller, transposed_product
from sb3_sgmm.updates.kernels._arrays import NEGLIGIBLE, Parameters, Workspace
from sb3_sgmm.updates.kernels._compiler import formula
from sb3_sgmm.updates.kernels._forward import multiply_factors
from sb3_sgmm.updates.kernels._inputs import add_block_monomial_gradient
from sb3_sgmm.updates.kernels._simd import LANES, flush, lanes, total, zero


@formula
def factor_gradient(gradient: ndarray, factors: ndarray, weight_gradient: ndarray, sparsity_coef: float) -> None:
    """dL/dU_j = dL/dxi * (the other factors) + 2 rho U_j."""
    for action in range(len(weight_gradient)):
        for j in range(len(factors)):
            product = flush(weight_gradient[action], NEGLIGIBLE)
            for other in range(len(factors)):
                if other != j:
                    product = flush(product * factors[other, action], NEGLIGIBLE)
            gradient[j, action] = flush(product + 2.0 * sparsity_coef * factors[j, action], NEGLIGIBLE)


@formula
def tie_gradient(gradient: ndarray) -> None:
    """Give every factor but the first its mean gradient over the actions."""
    n_actions = gradient.shape[1]
    for j in range(1, len(gradient)):
        mean = zero(gradient)
        for action in range(n_actions):
            mean += gradient[j, action] * (1.0 / n_actions)
        for action in range(n_actions):
            gradient[j, action] = flush(mean, NEGLIGIBLE)


@formula
def state_pulls(pulls: ndarray, activations: ndarray, weights: ndarray, q_gradient: ndarray) -> None:
    """c = G sum_a dL/dQ[a] xi[a], for each state."""
    combine(pulls, q_gradient.T, weights, len(q_gradient), len(weights))
    for state in range(len(q_gradient)):
        pulls[state] = flush(pulls[state] * activations[state], NEGLIGIBLE)


@formula
def center_moments(scatter: ndarray, moments: ndarray, means: ndarray) -> None:
    """Turn the sums into scatter = sum c (s - m)(s - m)', and the first of ``moments`` into sum c (s - m)."""
    n_features = len(means)
    row = n_features + 1
    for i in range(n_features):
        raw = moments[i]
        moments[i] = raw - moments[n_features] * means[i]
        for j in range(i + 1):
            scatter[i, j] = scatter[j, i] = moments[row] - raw * means[j] - means[i] * moments[j]
            row += 1


@formula
def mean_gradient(gradient: ndarray, whitener: ndarray, offset: ndarray, scratch: ndarray) -> None:
    """dL/dm = 2 W'W sum c (s - m)."""
    size = len(gradient)
    combine(scratch, whitener.T, offset, size, size)
    combine(gradient, whitener, scratch, size, size)
    for i in range(size):
        gradient[i] = flush(2.0 * gradient[i], NEGLIGIBLE)


@formula
def covariance_gradient(gradient: ndarray, whitener: ndarray, scatter: ndarray, scratch: ndarray) -> None:
    """The gradient in the whitened frame, W scatter W'."""
    transposed_product(scratch, scatter, whitener.T)
    for j in range(len(gradient)):
        combine(gradient[j], whitener.T, scratch[:, j], j + 1, len(gradient))
        for i in range(j + 1):
            gradient[i, j] = gradient[j, i] = flush(gradient[j, i], NEGLIGIBLE)


@formula
def sum_of_squares(matrix: ndarray) -> ndarray:
    """The squared Frobenius norm in each lane."""
    result = zero(matrix)
    for i in range(len(matrix)):
        row = zero(matrix)
        for j in range(matrix.shape[1]):
            row += matrix[i, j] * matrix[i, j]
        result += row
    return result


@formula
def backpropagate(
    gradient: Parameters,
    model: Parameters,
    n_components: int,
    tie_factors: bool,
    sparsity_coef: float,
    projects: bool,
    work: Workspace,
) -> tuple[float, float]:
    """Fill ``gradient`` from ``work.q_gradient``. Return its squared norm, and the regulariser."""
    weights, weight_gradient, pulls = lanes(work.weights, 0), lanes(work.q_part, 0), lanes(work.pulls, 0)
    moments, matrices = lanes(work.coefficients, 0), lanes(work.matrices, 0)
    squared_norm = penalty = zero(weights)
    for block in range(0, n_components, LANES):
        factors, whitener = lanes(model.factors, block), lanes(model.whiteners, block)
        of_factors, of_means = lanes(gradient.factors, block), lanes(gradient.means, block)
        of_covariance = lanes(gradient.whiteners, block)
        activations = lanes(work.activations[block // LANES], 0)

        combine(weight_gradient, work.q_gradient, activations, len(weights), len(work.q_gradient))
        factor_gradient(of_factors, factors, weight_gradient, sparsity_coef)
        if tie_factors:
            tie_gradient(of_factors)
        multiply_factors(weights, factors)
        state_pulls(pulls, activations, weights, work.q_gradient)
        if projects:
            add_block_monomial_gradient(block // LANES, smaller(LANES, n_components - block), work)
        combine(moments, work.monomials.T, pulls, len(moments), len(work.q_gradient))
        center_moments(matrices[0], moments, lanes(model.means, block))
        mean_gradient(of_means, whitener, moments, matrices[1, 0])
        covariance_gradient(of_covariance, whitener, matrices[0], matrices[1])

        squared_norm += sum_of_squares(of_factors) + sum_of_squares(of_covariance)
        for i in range(len(of_means)):
            squared_norm += of_means[i] * of_means[i]
        penalty += sum_of_squares(factors)
    return total(squared_norm), total(penalty)
