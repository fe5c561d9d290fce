"""The JSON format, its versions, and damaged files."""

import json

import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm.export import load_json
from tests.export.test_continuous import mixture_for
from tests.mixtures import BOXES

VERSION_1 = {
    "format": "sb3-sgmm",
    "version": 1,
    "observation": [{"key": None, "shape": [1], "dtype": "float32", "categories": []}],
    "axis_names": ["x"],
    "action_names": ["stay", "go"],
    "first_action": 1,
    "cutoff": 40.0,
    "clip": {"low": [None], "high": [1.5]},
    "domain": {"low": [None], "high": [None]},
    "means": [[1.0]],
    "whiteners": [[[2.0]]],
    "weights": [[1.0, 3.0]],
}


def test_version_1_stays_readable(tmp_path):
    (tmp_path / "policy.json").write_text(json.dumps(VERSION_1))
    mixture = load_json(tmp_path / "policy.json")
    np.testing.assert_allclose(mixture.q_values([7.0]), [1 / np.e, 3 / np.e])
    assert mixture.predict([7.0])[0] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(VERSION_1)[:50], "is not JSON"),
        ("[]", "not an exported policy"),
        (json.dumps({**VERSION_1, "version": 5}), "version 5.*Upgrade"),
        *(
            (json.dumps({**VERSION_1, "version": bad}), "whole number from 1, without quotes")
            for bad in ("2", True, None, 1.5)
        ),
        (json.dumps({key: value for key, value in VERSION_1.items() if key != "means"}), "lacks the field 'means'"),
        (json.dumps({**VERSION_1, "weights": [[1.0], [2.0]]}), "damaged.*shapes"),
        (json.dumps({**VERSION_1, "means": [[None]]}), "damaged.*NaN"),
        (json.dumps({**VERSION_1, "first_action": 0.5}), "damaged"),
        (json.dumps({**VERSION_1, "clip": {"low": [2], "high": [1]}}), "damaged.*clip"),
    ],
)
def test_bad_json_is_explained(tmp_path, text, message):
    (tmp_path / "policy.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_json(tmp_path / "policy.json")


@pytest.mark.parametrize(
    ("space", "options", "version"),
    [
        (spaces.Discrete(3, dtype=np.int8), {}, 1),
        (spaces.MultiBinary(2), {}, 2),
        (spaces.Discrete(3), {"preferences": True}, 3),
        *((box, {}, 3) for box in BOXES.values()),
    ],
)
def test_json_has_the_oldest_version_that_serves_and_keeps_the_actions_dtype(tmp_path, space, options, version):
    mixture, path = mixture_for(space, **options), tmp_path / "policy.json"
    mixture.export(path)
    assert json.loads(path.read_text())["version"] == version
    np.testing.assert_equal(vars(load_json(path)), vars(mixture))
    action = load_json(path).predict(np.zeros(4))[0]
    assert action.dtype == space.dtype and space.contains(action)


def test_each_damaged_field_of_version_3_is_named(tmp_path):
    path = tmp_path / "policy.json"
    mixture_for(BOXES["torque"], examples=np.eye(4)).export(path)
    fields = json.loads(path.read_text())
    reversed_bounds = {**fields["box"], "low": [3.0]}
    for name, value in [("box", reversed_bounds), ("box", 1), ("action_dtype", "U3"), ("preferences", 7), ("examples", "a")]:
        path.write_text(json.dumps({**fields, name: value}))
        with pytest.raises(ValueError, match=f"damaged.*field '{name}'"):
            load_json(path)
