"""An export is read back before it is written, and refused if it is not the policy."""

import dataclasses
import json
import sys

import numpy as np
import pytest

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export import _formats as formats
from sb3_sgmm.export import _onnx_graph as onnx_graph
from sb3_sgmm.export import _policy_program as policy_program
from sb3_sgmm.export._float32 import to_float32
from sb3_sgmm.model._actions import BoxActuators
from tests.mixtures import random_mixture


def assert_refused(mixture, path, message="would differ from the policy"):
    path.write_text("earlier")
    with pytest.raises(ValueError, match=message):
        mixture.export(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("module", "suffix"), [(policy_program, ".h"), (policy_program, ".st"), (onnx_graph, ".onnx")], ids=["C", "ST", "ONNX"]
)
@pytest.mark.parametrize("field", ["origin", "clip", "means", "triangles", "weights", "projection"])
def test_a_wrong_constant_is_refused(monkeypatch, tmp_path, module, suffix, field):
    mixture = random_mixture(projection=np.eye(4, 5) + 0.1, clip=[[-1.0] * 5, [1.0] * 5])
    mixture.export(tmp_path / f"policy{suffix}")
    rounded = to_float32(mixture)
    wrong = getattr(rounded, field).copy()
    wrong.flat[0] += 0.2
    monkeypatch.setattr(module, "to_float32", lambda _: dataclasses.replace(rounded, **{field: wrong}))
    assert_refused(mixture, tmp_path / f"policy{suffix}")


@pytest.mark.parametrize(
    ("field", "value"), [("offset", 1.0), ("cutoff", 1.0), ("box", {"shape": [1], "low": [-1], "high": [1]})]
)
def test_a_wrong_field_of_json_is_refused(monkeypatch, tmp_path, field, value):
    mixture = random_mixture(n_actions=3, actuators=BoxActuators.between([-2.0], [2.0]))
    text = json.dumps({**json.loads(formats.json_text(mixture)), field: value})
    monkeypatch.setattr(formats, "json_text", lambda _: text)
    assert_refused(mixture, tmp_path / "policy.json")


def test_gaussians_too_narrow_for_float32_go_to_json_only(tmp_path):
    centres = np.array([[-1e4], [0.0], [1e4]]) + 0.0003
    mixture = PlainMixture(centres, np.full((3, 1, 1), 1e3), np.eye(3))
    assert_refused(mixture, tmp_path / "policy.h", r"would differ.*export to \.json")
    mixture.export(tmp_path / "policy.json")


@pytest.mark.parametrize(
    "mixture",
    [
        random_mixture(cutoff=0.5),
        PlainMixture([[0.0], [1e-4]], np.ones((2, 1, 1)), [[1e4, -1e4], [-1e4, 1e4]]),
        PlainMixture([[0.0]], [[[1.0]]], [[1e-3, 2e-3]], offset=1e6),
        PlainMixture([[0.0]], [[[0.0]]], [[0.0, 0.0]]),
    ],
    ids=["an early cutoff", "weights that cancel", "a large offset", "nothing at all"],
)
def test_rounding_alone_is_no_reason_to_refuse_and_no_tool_is_needed(monkeypatch, tmp_path, mixture):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    for suffix in (".h", ".st", ".xml", ".onnx", ".json"):
        mixture.export(tmp_path / f"policy{suffix}")
    assert len(list(tmp_path.iterdir())) == 5
