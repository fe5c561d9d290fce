"""Arguments that are converted for a kernel once, and not at every call: with seventy arrays that is a sixth of an update."""

from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from sb3_sgmm.updates.kernels._compiler import entry_point, specialized

_CAPACITY = 16_384


class Address(types.Type):
    """Of a tuple in numba's own layout. Python passes it as an int, and a kernel reads it with :func:`thawed`."""

    def __init__(self, content: types.Type) -> None:
        self.content = content
        super().__init__(name=f"Address({content})")


register_model(Address)(models.OpaqueModel)


@unbox(Address)
def _unbox(kind: Address, value: Any, context: Any) -> Any:
    return NativeValue(context.pyapi.long_as_voidptr(value))


@intrinsic
def thawed(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(args[0], context.get_value_type(address.content).as_pointer()), align=1)

    return address.content(address), generate


@intrinsic
def _write(typing: Any, memory: Any, content: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        assert context.get_abi_sizeof(args[1].type) <= _CAPACITY
        start = context.make_array(memory)(context, builder, args[0]).data
        builder.store(args[1], builder.bitcast(start, args[1].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(memory, content), generate


@entry_point
def _freeze(memory: np.ndarray, content: Any) -> None:
    _write(memory, content)


class Freezer:
    """Holds one tuple at a time, of the types of ``example``, at ``address``."""

    def __init__(self, example: tuple[Any, ...]) -> None:
        self.type = Address(numba.typeof(example))
        self._memory = np.zeros(_CAPACITY, np.uint8)
        self.address = self._memory.ctypes.data
        self._freeze = specialized(_freeze, self._memory, example)

    def hold(self, content: tuple[Any, ...]) -> None:
        self._freeze(self._memory, content)
        self.content = content  # The memory has only pointers to its arrays.
