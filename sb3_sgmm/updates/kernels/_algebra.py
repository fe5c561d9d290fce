"""Matrix products. BLAS is avoided because its thread pool costs more than these sizes do."""

from numpy import ndarray

from sb3_sgmm.updates.kernels._compiler import formula
from sb3_sgmm.updates.kernels._scalars import smaller
from sb3_sgmm.updates.kernels._simd import zero


@formula
def non_negative(index: int) -> int:
    """The same index, in a form that spares numba its handling of negative ones, which costs as much as a short loop."""
    return index & 0x3FFFFFFF


@formula
def combine_eight(out: ndarray, coefficients: ndarray, vectors: ndarray, first: int, n_terms: int) -> None:
    """The rows of ``combine`` from ``first`` on. Eight sums share each load, and keep two multipliers busy."""
    first = non_negative(first)
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = zero(out)
    for p in range(n_terms):
        vector = vectors[p]
        sum0 += coefficients[p, first] * vector
        sum1 += coefficients[p, first + 1] * vector
        sum2 += coefficients[p, first + 2] * vector
        sum3 += coefficients[p, first + 3] * vector
        sum4 += coefficients[p, first + 4] * vector
        sum5 += coefficients[p, first + 5] * vector
        sum6 += coefficients[p, first + 6] * vector
        sum7 += coefficients[p, first + 7] * vector
    out[first], out[first + 1], out[first + 2], out[first + 3] = sum0, sum1, sum2, sum3
    out[first + 4], out[first + 5], out[first + 6], out[first + 7] = sum4, sum5, sum6, sum7


@formula
def combine(out: ndarray, coefficients: ndarray, vectors: ndarray, n_rows: int, n_terms: int) -> None:
    """out[i] = sum_p coefficients[p, i] vectors[p]: eight rows at a time, and the rest in fours."""
    last, rest = non_negative(n_rows - 1), n_rows - n_rows % 8
    for first in range(0, rest, 8):
        combine_eight(out, coefficients, vectors, first, n_terms)
    for first in range(rest, n_rows, 4):
        i0 = non_negative(first)
        i1, i2, i3 = smaller(i0 + 1, last), smaller(i0 + 2, last), smaller(i0 + 3, last)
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
