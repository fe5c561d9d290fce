"""Exports of continuous actions and of students."""

import json
import re

import numpy as np
import onnx
import pytest
from gymnasium import spaces

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.model._actions import Actuators
from tests.export.running import compiled, exported
from tests.mixtures import AWKWARD_ACTIONS, AWKWARD_AXES, BOXES, assert_same_q, random_mixture, random_states, student

pytestmark = pytest.mark.slow

FORMATS = [".h", ".onnx", ".json"]


def mixture_for(space, **options):
    actuators = Actuators.from_space(space)
    return random_mixture(n_actions=actuators.n_columns, actuators=actuators, **options)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", BOXES)
def test_actions_are_the_mixtures_and_lie_within_the_bounds(tmp_path, suffix, name):
    space = BOXES[name]
    # Beside this offset, float32 would lose the small sums of the outer states.
    mixture = mixture_for(space)
    mixture.offset = 300.0
    states = random_states(mixture, 500, scale=1.5)
    outputs, actions = exported(mixture, tmp_path / f"policy{suffix}")(states)
    expected = mixture.predict(states)[0]
    assert_same_q(outputs, mixture.q_values(states))
    assert actions.shape == expected.shape == (500, *space.shape)
    assert actions.dtype == (np.float32 if suffix == ".h" else space.dtype)
    assert ((actions >= space.low) & (actions <= space.high)).all()
    assert (np.abs(actions - expected.astype(float)) <= 1e-3 * (space.high.astype(float) - space.low)).all()
    assert ((expected > space.low) & (expected < space.high)).any() and (expected == space.low).any()


@pytest.mark.parametrize("suffix", [".h", ".onnx"])
def test_far_and_broken_states_give_the_middle_of_each_range(tmp_path, suffix):
    run = exported(mixture_for(spaces.Box(np.float32([1, -8]), np.float32([2, 0]))), tmp_path / f"policy{suffix}")
    outputs, actions = run(np.float32([[60, 0, 0, 0], [0, np.nan, 0, 0], [np.inf, 0, 0, 0]]))
    assert (outputs[0] == 0).all() and np.isnan(outputs[1:]).all()
    assert actions.tolist() == [[1.5, -4]] * 3
    assert run(np.zeros((0, 4), np.float32))[1].shape == (0, 2)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("space", [spaces.Discrete(3), spaces.MultiDiscrete([2, 3]), BOXES["torque"]], ids=str)
def test_an_offset_changes_no_action_however_faint_the_gaussians(tmp_path, suffix, space):
    mixture = mixture_for(space)
    states = random_states(mixture, 500, scale=8)
    expected = mixture.predict(states)[0]
    mixture.offset = -1e6
    assert np.mean((np.ptp(mixture.q_values(states), axis=1) == 0) & mixture.state_sums(states).any(axis=1)) > 0.1
    np.testing.assert_array_equal(mixture.predict(states)[0], expected)
    np.testing.assert_array_equal(mixture.explain(states).action, expected)
    np.testing.assert_allclose(exported(mixture, tmp_path / f"policy{suffix}")(states)[1], expected, atol=4e-3)


def test_c_warns_of_bounds_that_float32_cannot_tell_apart(tmp_path):
    mixture = mixture_for(spaces.Box(np.array([1e9, 0.1]), np.array([1e9 + 1, 0.1]), dtype=np.float64))
    with pytest.warns(UserWarning, match=r"too coarse for the range from \[1.e\+09\]"):
        assert exported(mixture, tmp_path / "policy.h")(np.zeros((1, 4), np.float32))[1][0, 1] == np.float32(0.1)
    states = random_states(mixture, 50)
    np.testing.assert_allclose(exported(mixture, tmp_path / "policy.onnx")(states)[1], mixture.predict(states)[0], 0, 1e-3)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("space", [spaces.Discrete(4), spaces.MultiDiscrete([2, 3]), BOXES["torque"]], ids=str)
def test_no_export_calls_a_students_outputs_q_or_values(tmp_path, suffix, space):
    mixture, path = mixture_for(space, preferences=True), tmp_path / f"policy{suffix}"
    states = random_states(mixture, 50)
    assert_same_q(exported(mixture, path)(states)[0], mixture.q_values(states))
    mixture.offset, mixture.use_masking = 1.0, not mixture.actuators.is_continuous
    mixture.export(path)
    text = path.read_text() if suffix != ".onnx" else re.sub("raw_data.*", "", str(onnx.load(path)))
    words = set(re.findall("[a-z]+", re.sub(r"(?m)^ *(dim_)?value:", "", text.lower())))
    assert "preferences" in words and not words & {"q", "value", "values"}


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_axis_aligned_student_keeps_one_spread_for_each_axis(tmp_path, suffix):
    mixture, path = student(6, axis_aligned=True), tmp_path / f"policy{suffix}"
    states = random_states(mixture, 200)
    assert_same_q(exported(mixture, path)(states)[0], mixture.q_values(states))
    assert mixture.n_parameters == 6 * (8 + 8 + 4)
    if suffix == ".h":
        assert compiled(path).n_floats() == mixture.n_parameters


@pytest.mark.parametrize(
    "names", [AWKWARD_ACTIONS, ["\n#error x\\", "*/ int x; /* ??/"], ["1.0e+00f };", "x[0] -= 1.0e+00f;"]]
)
def test_names_stay_text(tmp_path, names):
    mixture = mixture_for(spaces.Box(-1, 1, (2,))).with_names(AWKWARD_AXES, names)
    states, path = random_states(mixture, 20), tmp_path / "policy.h"
    assert_same_q(exported(mixture, path)(states)[0], mixture.q_values(states))
    written = re.findall(r'(?m)^ \*   action\[\d\]  from -1.0 to 1.0, (".*")$', path.read_text())
    assert tuple(map(json.loads, written)) == mixture.action_names


def test_the_headers_exponential_is_accurate_up_to_its_cutoff(tmp_path):
    mixture = PlainMixture([[0.0]], [[[1.0]]], [[1.0]], cutoff=1e30)
    states = np.sqrt(np.linspace(0, 120, 6001, dtype=np.float32))[:, None]
    heights, exponents = exported(mixture, tmp_path / "policy.h")(states)[0], np.square(states).astype(float)
    np.testing.assert_allclose(heights[exponents < 83], np.exp(-exponents[exponents < 83]), rtol=1e-5)
    np.testing.assert_allclose(heights[exponents < 4], np.exp(-exponents[exponents < 4]), rtol=1e-6)
    assert not heights[exponents >= 83].any()
