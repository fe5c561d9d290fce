"""
A numba type for one vector register, so that kernels read as scalar formulas and always vectorise.

``lanes(array, start)`` views ``LANES`` neighbours on the last axis as one number. Such numbers support
``+ - * /`` with each other and with scalars, and the functions below.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

_FEATURES = numba.config.CPU_FEATURES
LANES = 16 if "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES) else 8

# Lets a multiply and an add fuse, and nothing else of fast-math.
_FUSE = ("contract",)
_INT32 = ir.VectorType(ir.IntType(32), LANES)


class Lanes(types.Type):
    def __init__(self, scalar: types.Float) -> None:
        self.scalar = scalar
        super().__init__(name=f"{scalar}x{LANES}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.scalar).get_value_type(), LANES))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, target: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    vector = ir.Constant(context.get_value_type(target), ir.Undefined)
    first = builder.insert_element(vector, context.cast(builder, value, kind, target.scalar), cgutils.int32_t(0))
    return builder.shuffle_vector(first, vector, ir.Constant(_INT32, None))


def _call_llvm(builder: Any, name: str, vector: Any) -> Any:
    suffix = f"v{LANES}{vector.type.element.intrinsic_name}"
    function_type = ir.FunctionType(vector.type, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.{suffix}"), [vector])


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    def generic(self: Any, args: tuple[Any, ...], keywords: Any) -> Any:
        vectors = [kind for kind in args if isinstance(kind, Lanes)]
        return signature(vectors[0], *args) if vectors else None

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        # Loops over vectors are short and already wide. LLVM would unroll them, which costs run time and compile time.
        builder.function.attributes.add("optsize")
        operands = [_broadcast(context, builder, *pair, call.return_type) for pair in zip(args, call.args, strict=True)]
        return getattr(builder, instruction)(*operands, flags=_FUSE)

    for function in operators:
        infer_global(function)(type("LanesOperator", (AbstractTemplate,), {"generic": generic}))
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


@intrinsic
def lanes(typing: Any, array: Any, start: Any) -> Any:
    """View ``array[..., start : start + LANES]`` as an array of vectors. The last axis must be contiguous."""
    view_type = types.Array(Lanes(array.dtype), array.ndim - 1, "A", aligned=False)

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(view_type)(context, builder)
        populate_array(
            view,
            data=builder.bitcast(builder.gep(source.data, [args[1]]), view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, LANES * array.dtype.bitwidth // 8),
            meminfo=None,
        )
        return view._getvalue()

    return view_type(array, types.intp), generate


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """A vector of zeros of the kind that ``array`` holds."""
    return array.dtype(array), lambda context, builder, call, args: ir.Constant(context.get_value_type(array.dtype), None)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        sums, stride = args[0], LANES // 2
        while stride:
            partners = ir.Constant(_INT32, [lane ^ stride for lane in range(LANES)])
            sums, stride = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners)), stride // 2
        return builder.extract_element(sums, cgutils.int32_t(0))

    return vector.scalar(vector), generate


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, call, args: _call_llvm(builder, "sqrt", args[0])


@intrinsic
def flush(typing: Any, vector: Any, threshold: Any) -> Any:
    """Zero the lanes whose magnitude is below ``threshold``. A NaN stays."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        limit = _broadcast(context, builder, args[1], threshold, vector)
        tiny = builder.fcmp_ordered("<", _call_llvm(builder, "fabs", args[0]), limit)
        return builder.select(tiny, ir.Constant(args[0].type, None), args[0])

    return vector(vector, threshold), generate


@intrinsic
def store_transposed(typing: Any, out: Any, first: Any, square: Any) -> Any:
    """Write the transpose of ``LANES`` vectors to ``out[first : first + LANES]``."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        def pointer(kind: Any, value: Any, index: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, value), [index])

        half, offsets = LANES // 2, [cgutils.intp_t(row) for row in range(LANES)]
        rows = [builder.load(pointer(square, args[2], offset), align=1) for offset in offsets]
        # Interleaving the two halves of the rows, log2(LANES) times over, transposes them.
        masks = [ir.Constant(_INT32, [start + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for start in (0, half)]
        for _ in range(half.bit_length()):
            rows = [builder.shuffle_vector(rows[i], rows[i + half], mask) for i in range(half) for mask in masks]
        for offset, row in zip(offsets, rows, strict=True):
            builder.store(row, pointer(out, args[0], builder.add(args[1], offset)), align=1)
        return context.get_dummy_value()

    return types.void(out, types.intp, square), generate


def _float32_exp(builder: Any, power: Any) -> Any:
    """exp as 2^n exp(r) with |r| <= ln(2) / 2, by Taylor's series: libm's exp does not vectorise."""

    def constant(value: float) -> Any:
        return ir.Constant(power.type, [value] * LANES)

    def multiply_add(left: Any, right: Any, addend: Any) -> Any:
        return builder.fadd(builder.fmul(left, right, flags=_FUSE), addend, flags=_FUSE)

    # Adding 1.5 * 2^23 rounds to a whole number, which then sits in the lowest bits.
    rounder = constant(1.5 * 2**23)
    rounded = multiply_add(power, constant(math.log2(math.e)), rounder)
    remainder = multiply_add(builder.fsub(rounded, rounder), constant(-math.log(2)), power)
    series = constant(1 / math.factorial(6))
    for order in reversed(range(6)):
        series = multiply_add(series, remainder, constant(1 / math.factorial(order)))
    exponent_bits = builder.shl(builder.bitcast(rounded, _INT32), ir.Constant(_INT32, [23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(series, _INT32), exponent_bits), power.type)


@intrinsic
def decay(typing: Any, vector: Any, cutoff: Any) -> Any:
    """exp(-x) for x below ``cutoff`` (at most 80), else zero. An x below zero, a rounding error, counts as zero."""

    def generate(context: Any, builder: Any, call: Any, args: Any) -> Any:
        zeros = ir.Constant(args[0].type, None)
        near = builder.fcmp_ordered("<", args[0], _broadcast(context, builder, args[1], cutoff, vector))
        power = builder.fneg(builder.select(builder.fcmp_ordered(">", args[0], zeros), args[0], zeros))
        value = _float32_exp(builder, power) if vector.scalar == types.float32 else _call_llvm(builder, "exp", power)
        return builder.select(near, value, zeros)

    return vector(vector, cutoff), generate
