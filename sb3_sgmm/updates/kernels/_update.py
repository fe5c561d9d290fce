"""
A whole update in one compiled call: draw the batch, take the gradient, step Adam and move the target network.

Its seventy arrays are converted for numba once, by a ``Freezer``. To do so at every call would take a sixth of an update.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from sb3_sgmm.updates.kernels._adam import adam_step, move_target
from sb3_sgmm.updates.kernels._compiler import entry_point, specialized
from sb3_sgmm.updates.kernels._gather import Drawing, draw
from sb3_sgmm.updates.kernels._loss import loss_gradient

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


@entry_point
def update(
    arrays: Any,
    objective: Any,
    rates: tuple[float, float, float, float, float],
    adam: tuple[float, float, float, bool],
    drawing: Drawing,
    step: int,
    tau: float,
) -> tuple[float, float, float, float]:
    """
    Return what ``loss_gradient`` does. Nothing changes unless that is finite.

    :param arrays: The address of the model's arrays, the optimiser's, the batch's and the buffer's
    :param rates: Of the factors, means, covariances, projection and shared value
    :param adam: beta1, beta2, eps, and whether there is one second moment for all
    :param drawing: With a negative seed, the batch is taken as it is
    :param step: The number of this step of Adam. With 0, only the gradient is taken
    """
    model, optimizer, batch, source = thawed(arrays)
    gradient, of_projection, online, target, n_components, tie_factors, heads, inputs, work = model
    first, second, projection, target_rows, online_rows = optimizer
    if drawing[0] >= 0:
        draw(batch, source, drawing)
    result = loss_gradient(
        gradient, of_projection, online, target, n_components, tie_factors, heads, inputs, work, batch, objective
    )
    loss, _, _, norm = result
    if step == 0 or not math.isfinite(loss + norm):
        return result

    beta1, beta2, eps, shares_second_moment = adam
    clip = objective.max_grad_norm / norm if norm > objective.max_grad_norm else 1.0
    shared = clip * norm * clip * norm if shares_second_moment else -1.0
    boost = 1.0 / (1.0 - math.pow(beta1, 0.0 + step))
    corrected = (boost * rates[0], boost * rates[1], boost * rates[2], boost * rates[3], boost * rates[4])
    constants = (beta1, beta2, eps, 1.0 - math.pow(beta2, 0.0 + step), clip, shared)
    adam_step(online, gradient, first, second, projection, n_components, work.matrices, corrected, constants)
    if tau > 0:
        move_target(target_rows, online_rows, tau)
    return result
