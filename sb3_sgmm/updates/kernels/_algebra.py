"""
Scalar functions and matrix products for kernels.

numba would compile Python's own ``min``, ``max`` and ``int`` anew for each set of types. BLAS is avoided because its thread
pool costs more than products of these sizes do.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy import ndarray

from sb3_sgmm.updates.kernels._compiler import CAN_COMPILE, formula
from sb3_sgmm.updates.kernels._simd import zero


def _choice(comparison: str) -> Any:
    def choose(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_types(first, second)

        def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
            return builder.select(compare(comparison, args[1], args[0]), args[1], args[0])

        return kind(kind, kind), generate

    return intrinsic(choose)


@intrinsic
def _whole(typing: Any, number: Any) -> Any:
    return types.intp(types.intp), lambda context, builder, call, args: args[0]


@intrinsic
def _same_bytes(typing: Any, first: Any, second: Any) -> Any:
    """Whether two contiguous rows of bytes are equal. A loop would take them one at a time."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        left, right = (context.make_array(first)(context, builder, each) for each in args)
        kind = ir.FunctionType(cgutils.int32_t, [cgutils.voidptr_t, cgutils.voidptr_t, cgutils.intp_t])
        has_length = builder.icmp_signed("==", left.nitems, right.nitems)
        length = builder.select(has_length, left.nitems, cgutils.intp_t(0))
        order = builder.call(cgutils.get_or_insert_function(builder.module, kind, "memcmp"), [left.data, right.data, length])
        return builder.and_(has_length, cgutils.is_null(builder, order))

    return types.boolean(first, second), generate


smaller: Any = _choice("<") if CAN_COMPILE else min
larger: Any = _choice(">") if CAN_COMPILE else max
whole: Any = _whole if CAN_COMPILE else int
same_bytes: Any = _same_bytes if CAN_COMPILE else np.array_equal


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
