"""One step of Riemannian Adam, and the Polyak average of the target network."""

from numpy import ndarray

from sb3_sgmm.updates.kernels._algebra import larger, transposed_product
from sb3_sgmm.updates.kernels._arrays import NEGLIGIBLE, Parameters
from sb3_sgmm.updates.kernels._backward import sum_of_squares
from sb3_sgmm.updates.kernels._compiler import entry_point, formula
from sb3_sgmm.updates.kernels._simd import LANES, flush, lanes, sqrt

#: beta1, beta2, eps, the second moment's bias correction, the gradient's clipping factor,
#: and the squared norm that every second moment takes in, or -1 when each takes its own.
Adam = tuple[float, float, float, float, float, float]


@formula
def first_moment(previous: ndarray, gradient: ndarray, adam: Adam) -> ndarray:
    beta1, _, _, _, clip, _ = adam
    return flush(beta1 * previous + (1.0 - beta1) * clip * gradient, NEGLIGIBLE)


@formula
def second_moment(previous: ndarray, squared_gradient: ndarray, adam: Adam) -> ndarray:
    _, beta2, _, _, clip, shared = adam
    square = squared_gradient * (clip * clip if shared < 0.0 else 0.0) + larger(shared, 0.0)
    return flush(beta2 * previous + (1.0 - beta2) * square, NEGLIGIBLE * NEGLIGIBLE)


@formula
def step_length(second: ndarray, rate: float, adam: Adam) -> ndarray:
    _, _, eps, correction, _, _ = adam
    return rate / (sqrt(second * (1.0 / correction)) + eps)


@formula
def euclidean_step(point: ndarray, gradient: ndarray, first: ndarray, second: ndarray, rate: float, adam: Adam) -> None:
    for i in range(len(point)):
        first[i] = first_moment(first[i], gradient[i], adam)
        second[i] = second_moment(second[i], gradient[i] * gradient[i], adam)
        point[i] = flush(point[i] - step_length(second[i], rate, adam) * first[i], NEGLIGIBLE)


@formula
def shared_value_step(point: ndarray, first: ndarray, second: ndarray, rate: float, adam: Adam) -> None:
    """One more step for the first factor of all actions together, by the sums of their moments."""
    first_sum, second_sum = first[0], second[0]
    for i in range(1, len(point)):
        first_sum, second_sum = first_sum + first[i], second_sum + second[i]
    move = step_length(second_sum, rate, adam) * first_sum
    for i in range(len(point)):
        point[i] = flush(point[i] - move, NEGLIGIBLE)


@formula
def retract(whitener: ndarray, half_step: ndarray, inner: ndarray, outer: ndarray) -> None:
    """W += X (W + X W / 2), for a symmetric X."""
    size = len(whitener)
    transposed_product(inner, half_step, whitener)
    for i in range(size):
        for j in range(size):
            inner[i, j] = whitener[i, j] + 0.5 * inner[i, j]
    transposed_product(outer, half_step, inner)
    for i in range(size):
        for j in range(size):
            whitener[i, j] = flush(whitener[i, j] + outer[i, j], NEGLIGIBLE)


@formula
def covariance_step(
    whitener: ndarray, gradient: ndarray, first: ndarray, second: ndarray, rate: float, adam: Adam, matrices: ndarray
) -> None:
    """One second moment serves the whole matrix. The first needs no transport, as the frame moves with the point."""
    second[0, 0] = second_moment(second[0, 0], sum_of_squares(gradient), adam)
    half_length = 0.5 * step_length(second[0, 0], rate, adam)
    for i in range(len(whitener)):
        for j in range(len(whitener)):
            first[i, j] = first_moment(first[i, j], gradient[i, j], adam)
            matrices[0, i, j] = half_length * first[i, j]
    retract(whitener, matrices[0], matrices[1], matrices[2])


@formula
def adam_step(
    model: Parameters,
    gradient: Parameters,
    first: Parameters,
    second: Parameters,
    projection: tuple[ndarray, ndarray, ndarray, ndarray],
    n_components: int,
    matrices: ndarray,
    rates: tuple[float, float, float, float, float],
    adam: Adam,
) -> None:
    """
    Update the model and its moments in place.

    ``rates`` are for the factors, means, covariances, projection and shared value, with the first moment's bias correction.
    """
    p, gp, mp, vp = projection
    euclidean_step(lanes(p, 0), lanes(gp, 0), lanes(mp, 0), lanes(vp, 0), rates[3], adam)
    for k in range(0, n_components, LANES):
        for j in range(len(model.factors)):
            u, g, m, v = model.factors[j], gradient.factors[j], first.factors[j], second.factors[j]
            euclidean_step(lanes(u, k), lanes(g, k), lanes(m, k), lanes(v, k), rates[0], adam)
        u, m, v = model.factors[0], first.factors[0], second.factors[0]
        shared_value_step(lanes(u, k), lanes(m, k), lanes(v, k), rates[4], adam)
        u, g, m, v = model.means, gradient.means, first.means, second.means
        euclidean_step(lanes(u, k), lanes(g, k), lanes(m, k), lanes(v, k), rates[1], adam)
        w, gw, mw, vw = model.whiteners, gradient.whiteners, first.whiteners, second.whiteners
        covariance_step(lanes(w, k), lanes(gw, k), lanes(mw, k), lanes(vw, k), rates[2], adam, lanes(matrices, 0))


@formula
def move_target(target: ndarray, online: ndarray, tau: float) -> None:
    """target += tau (online - target), over all the rows of a packed mixture."""
    for row in range(len(target)):
        for k in range(0, target.shape[1], LANES):
            follower = lanes(target, k)
            follower[row] = flush((1.0 - tau) * follower[row] + tau * lanes(online, k)[row], NEGLIGIBLE)


@entry_point
def polyak_step(target: ndarray, online: ndarray, tau: float) -> None:
    move_target(target, online, tau)
