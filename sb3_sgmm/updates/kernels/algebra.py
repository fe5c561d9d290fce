"""Matrix products. BLAS is avoided because its thread pool costs more than these sizes do."""

from numpy import ndarray

from sb3_sgmm.updates.kernels.compiler import formula
from sb3_sgmm.updates.kernels.simd import zero


@formula
def combine(out: ndarray, coefficients: ndarray, vectors: ndarray, n_rows: int, n_terms: int) -> None:
    """out[i] = sum_p coefficients[p, i] vectors[p]. Four rows at a time share each load and keep the multipliers busy."""
    last = n_rows - 1
    for i0 in range(0, n_rows, 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        sum0 = sum1 = sum2 = sum3 = zero(out)
        for p in range(n_terms):
            vector = vectors[p]
            sum0 += coefficients[p, i0] * vector
            sum1 += coefficients[p, i1] * vector
            sum2 += coefficients[p, i2] * vector
            sum3 += coefficients[p, i3] * vector
        out[i0], out[i1], out[i2], out[i3] = sum0, sum1, sum2, sum3


@formula
def transposed_product(out: ndarray, left: ndarray, right: ndarray) -> None:
    """out = left' right, for the square matrices of each lane."""
    size = len(out)
    for j in range(size):
        combine(out[:, j], left, right[:, j], size, size)
