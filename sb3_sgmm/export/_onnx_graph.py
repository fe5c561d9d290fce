"""The policy as an ONNX graph of standard operators."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.export._float32 import output_name, to_float32
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._value_transform import MAX_GROWTH

# Old enough for every runtime in use. Left alone, onnx stamps its newest versions, which runtimes refuse for months.
_OPSET = 13
_IR_VERSION = 7


def onnx_bytes(mixture: MixtureData) -> bytes:
    """The serialised model, from ``observation`` and any ``action_mask`` to the outputs and ``action``."""
    onnx = require("onnx", "onnx")
    rounded = to_float32(mixture)
    nodes, constants = [], []

    def constant(name: str, values: Any, dtype: type = np.float32) -> str:
        constants.append(onnx.numpy_helper.from_array(np.asarray(values, dtype=dtype), name))
        return name

    def node(operator: str, inputs: list[str], output: str, **attributes: Any) -> str:
        nodes.append(onnx.helper.make_node(operator, inputs, [output], name=output, **attributes))
        return output

    states = "observation"
    if rounded.origin.any():
        states = node("Sub", [states, constant("origin", rounded.origin)], "shifted")
    for side, comparison, limits in zip(("low", "high"), ("Less", "Greater"), rounded.clip, strict=True):
        if np.isfinite(limits).any():
            # Runtimes disagree on what Min and Max make of NaN; a comparison always lets it through.
            beyond = node(comparison, [states, constant(f"clip_{side}", limits)], f"too_{side}")
            states = node("Where", [beyond, f"clip_{side}", states], f"clipped_{side}")

    # Gaussians come first, (K, batch, D), so that one MatMul whitens for all of them.
    points = states
    if rounded.projection is not None:
        points = node("MatMul", [states, constant("projection_transposed", rounded.projection.T)], "projected")
    offsets = node("Sub", [points, constant("means", rounded.means[:, None, :])], "offsets")
    whitened = node("MatMul", [offsets, constant("whiteners_transposed", rounded.triangles.transpose(0, 2, 1))], "whitened")
    exponents = node("ReduceSumSquare", [whitened], "exponents", axes=[2], keepdims=0)
    heights = node("Exp", [node("Neg", [exponents], "negated")], "heights")
    in_reach = node("Less", [exponents, constant("cutoff", mixture.cutoff)], "in_reach")
    activations = node("Where", [in_reach, heights, constant("zero", 0.0)], "activations")
    by_row = node("Transpose", [activations], "activations_by_row", perm=[1, 0])
    sums = node("MatMul", [by_row, constant("weights", rounded.weights)], "sums")
    outputs = _add_values(mixture, sums, node, constant)
    # The cutoff would turn a NaN observation into a plausible zero.
    zero_or_nan = node("ReduceSumSquare", [node("Sub", [states, states], "self_difference")], "zero_or_nan", axes=[1])
    outputs = node("Add", [outputs, zero_or_nan], output_name(mixture))

    # Acting takes the sums, since an offset would round away small differences.
    tensor, types, actuators = onnx.helper.make_tensor_value_info, onnx.TensorProto, mixture.actuators
    if isinstance(actuators, BoxActuators):
        action_type = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(actuators.dtype))
        _add_settings(actuators, sums, node, constant, types.DOUBLE, action_type)
    else:
        action_type = types.INT64
        _add_choices(mixture, sums, node, constant)

    graph = onnx.helper.make_graph(
        nodes,
        "sgmmq_policy",
        [tensor("observation", types.FLOAT, ["batch", mixture.n_axes])]
        + [tensor("action_mask", types.BOOL, ["batch", mixture.n_actions])] * mixture.use_masking,
        [
            tensor(outputs, types.FLOAT, ["batch", mixture.n_actions]),
            tensor("action", action_type, ["batch", *actuators.action_shape]),
        ],
        constants,
    )
    model = onnx.helper.make_model(
        graph, producer_name="sb3-sgmm", ir_version=_IR_VERSION, opset_imports=[onnx.helper.make_opsetid("", _OPSET)]
    )
    names = {"axis_names": json.dumps(mixture.axis_names), "action_names": json.dumps(mixture.action_names)}
    onnx.helper.set_model_props(model, names)
    onnx.checker.check_model(model, full_check=True)
    return model.SerializeToString()


def _add_values(mixture: MixtureData, sums: str, node: Callable[..., str], constant: Callable[..., str]) -> str:
    """``PlainMixture.values_of_sums``."""
    values = sums
    if mixture.offset:
        values = node("Add", [values, constant("offset", mixture.offset)], "offset_sums")
    if mixture.compression:
        compression = constant("compression", mixture.compression)
        growth = node("Mul", [values, compression], "growth")
        growth = node("Clip", [growth, constant("least_growth", -MAX_GROWTH), "zero"], "bounded_growth")
        expanded = node("Div", [node("Sinh", [growth], "sinh"), compression], "expanded")
        values = node("Where", [node("Less", [values, "zero"], "is_compressed"), expanded, values], "above_origin")
    if mixture.origin:
        values = node("Add", [values, constant("value_origin", mixture.origin)], "with_origin")
    return values


def _add_choices(mixture: MixtureData, values: str, node: Callable[..., str], constant: Callable[..., str]) -> None:
    actuators = mixture.actuators
    if mixture.use_masking:
        values = node("Where", ["action_mask", values, constant("forbidden", -np.inf)], "allowed_sums")
    if actuators.is_vector:
        parts = [
            node(
                "Gather",
                [values, constant(f"columns_{index}", range(part.start, part.stop), np.int64)],
                f"sums_{index}",
                axis=1,
            )
            for index, part in enumerate(actuators.slices)
        ]
        best = node("Concat", [node("ArgMax", [part], f"best_of_{part}", axis=1) for part in parts], "best", axis=1)
    else:
        best = node("ArgMax", [values], "best", axis=1, keepdims=0)
    node(
        "Add",
        [best, constant("first_action", actuators.firsts if actuators.is_vector else mixture.first_action, np.int64)],
        "action",
    )


def _add_settings(
    actuators: BoxActuators, sums: str, node: Callable[..., str], constant: Callable[..., str], double: int, action_type: int
) -> None:
    """``BoxActuators.greedy``. ``double`` and ``action_type`` are ONNX's numbers for those types."""
    at_low, at_middle, at_high = (
        node("Gather", [sums, constant(f"{place}_columns", range(start, actuators.n_columns, 3), np.int64)], place, axis=1)
        for start, place in enumerate(("at_low", "at_middle", "at_high"))
    )
    half = constant("half", 0.5)
    slope = node("Mul", [node("Sub", [at_high, at_low], "rise"), half], "slope")
    bend = node("Sub", [node("Add", [at_middle, at_middle], "twice_middle"), node("Add", [at_high, at_low], "ends")], "bend")
    falls = node("Or", [node("Less", [slope, "zero"], "slopes_down"), node("Less", [bend, "zero"], "opens_up")], "falls")
    end = node("Where", [falls, constant("minus_one", -1.0), "zero"], "low_or_middle")
    end = node("Where", [node("Greater", [slope, "zero"], "slopes_up"), constant("one", 1.0), end], "better_end")
    has_peak = node("Less", [node("Abs", [slope], "steepness"), bend], "has_peak")
    peak = node("Div", [slope, node("Where", [has_peak, bend, "one"], "divisor")], "peak")
    shift = node("Mul", [node("Where", [has_peak, peak, end], "scaled"), half], "shift")

    # Some runtimes lack doubles, so they serve only the bounds that need them.
    dtype = np.float32 if actuators.dtype == "float32" else np.float64
    if dtype is np.float64:
        shift, half = node("Cast", [shift], "precise_shift", to=double), constant("precise_half", 0.5, dtype)
    low, high = constant("action_low", actuators.low, dtype), constant("action_high", actuators.high, dtype)
    from_low = node("Mul", [low, node("Sub", [half, shift], "low_share")], "from_low")
    from_high = node("Mul", [high, node("Add", [half, shift], "high_share")], "from_high")
    settings = node("Min", [node("Max", [node("Add", [from_low, from_high], "blend"), low], "raised"), high], "settings")
    if actuators.is_whole:
        settings = node("Round", [settings], "rounded")
    settings = node("Cast", [settings], "typed_settings", to=action_type)
    node("Reshape", [settings, constant("action_shape", [0, *actuators.shape], np.int64)], "action")
