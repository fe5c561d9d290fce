"""``min``, ``max``, ``int`` and ``memcmp`` for kernels. For Python's own, numba compiles a function for each set of types."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from sb3_sgmm.updates.kernels._compiler import CAN_COMPILE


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
