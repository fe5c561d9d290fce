"""``min``, ``max`` and ``int`` for kernels. For the built-in ones numba would compile a function for each set of types."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic

from sb3_sgmm.updates.kernels.compiler import CAN_COMPILE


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


smaller: Any = _choice("<") if CAN_COMPILE else min
larger: Any = _choice(">") if CAN_COMPILE else max
whole: Any = _whole if CAN_COMPILE else int
