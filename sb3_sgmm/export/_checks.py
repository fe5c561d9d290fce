"""Read an export back before it is written, and compare what it computes with the mixture."""

import re

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.export._float32 import float32_probes, output_name
from sb3_sgmm.export._json_file import mixture_from, read_fields
from sb3_sgmm.model._agreement import probe_states, require_same_outputs, sum_allowances
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._value_transform import expand

_NUMBER = r"(-?\d+\.\d+(?:e[+-]\d+)?)f"
_NOT_THE_POLICY = "Nothing was written. The {} would differ from the policy"
_TRY_JSON = "Its numbers may need more digits than float32 has: export to .json."


def check_json(mixture: MixtureData, content: bytes) -> None:
    loaded = mixture_from(read_fields(content, "The export"), MixtureData, "The export")
    states = probe_states(mixture)
    outputs, complaint = loaded.state_values(states), _NOT_THE_POLICY.format("JSON file")
    require_same_outputs(mixture, states, outputs, complaint)
    _require_best_actions(mixture, states, loaded.actuators.greedy(loaded.state_sums(states)), complaint)


def check_onnx(mixture: MixtureData, content: bytes) -> None:
    """Run the graph in the evaluator that comes with ``onnx``."""
    states, complaint = float32_probes(mixture), _NOT_THE_POLICY.format("ONNX graph")
    inputs = {"observation": states, "action_mask": np.ones((len(states), mixture.n_actions), bool)}
    with np.errstate(all="ignore"):
        evaluator = require("onnx.reference", "onnx").ReferenceEvaluator(content)
        outputs, actions = evaluator.run([output_name(mixture), "action"], inputs)
    require_same_outputs(mixture, states, outputs, complaint, _TRY_JSON)
    _require_best_actions(mixture, states, actions, complaint)


def check_c(mixture: MixtureData, content: bytes) -> None:
    """
    Check the numbers that define the header's Gaussians: read them from its text, and evaluate them in float32.

    Its code is neither compiled nor run. ``sb3-sgmm benchmark c-policy`` does that.
    """
    states, code = float32_probes(mixture), content.decode("ascii").partition("\n#ifndef ")[2]
    with np.errstate(all="ignore"):
        outputs = _header_outputs(mixture, code, states.copy())
    require_same_outputs(mixture, states, outputs, _NOT_THE_POLICY.format("exported code"), _TRY_JSON)


def _header_outputs(mixture: MixtureData, code: str, x: np.ndarray) -> np.ndarray:
    for axis, origin in re.findall(rf"x_\[(\d+)\] -= {_NUMBER};", code):
        x[:, int(axis)] -= np.float32(origin)
    for axis, comparison, limit in re.findall(rf"if \(x_\[(\d+)\] ([<>]) {_NUMBER}\)", code):
        x[:, int(axis)] = (np.maximum if comparison == "<" else np.minimum)(x[:, int(axis)], np.float32(limit))
    (cutoff,) = re.findall(rf"exponent_ < {_NUMBER}", code)

    size, table = mixture.means.shape[1], np.array(re.findall(_NUMBER, code.partition("};")[0]), np.float32)
    n_projection = 0 if mixture.projection is None else mixture.projection.size
    offset, projection, gaussians = np.split(table, np.cumsum([bool(mixture.offset), n_projection]))
    means, spreads, weights = np.split(gaussians.reshape(mixture.n_components, -1), [size, -mixture.n_actions], axis=1)
    z = x @ projection.reshape(-1, size) if n_projection else x

    sums, whitener = np.zeros((len(x), mixture.n_actions), np.float32), np.zeros((size, size), np.float32)
    stored = np.diag_indices(size) if mixture.is_axis_aligned else np.triu_indices(size)
    for mean, entries, weight in zip(means, spreads, weights, strict=True):
        whitener[stored] = entries
        exponents = np.square((z - mean) @ whitener.T).sum(axis=1, keepdims=True)
        sums += np.where(exponents < np.float32(cutoff), np.exp(-exponents), 0) * weight
    origin = _constant(code, "origin")
    return origin + expand(sums + offset.sum(), _constant(code, "compression"))


def _constant(code: str, name: str) -> np.float32:
    """A named constant of the header, which leaves out those that are zero."""
    found = re.search(rf"float {name}_ = {_NUMBER};", code)
    return np.float32(found[1] if found else 0)


def _require_best_actions(mixture: MixtureData, states: np.ndarray, actions: np.ndarray, complaint: str) -> None:
    """Rounding may break a near tie the other way, or end one step of the action's dtype away."""
    sums, allowed = sum_allowances(mixture, states)
    actuators = mixture.actuators
    best = actuators.greedy(sums)
    is_good = actuators.values(sums, actions) >= actuators.values(sums, best) - 4 * allowed[:, 0]
    if best.dtype.kind == "f":
        is_good |= (np.abs(actions - best) <= 2 * np.spacing(np.abs(best))).reshape(len(states), -1).all(axis=1)
    if not is_good.all():
        raise ValueError(f"{complaint}: it acts otherwise at {np.count_nonzero(~is_good)} of {len(states)} test observations.")
