"""A model that stores its costs compressed is copied, exported and explained in the user's rewards."""

import copy
import json
import pickle
import re

import numpy as np
import pytest
from gymnasium import spaces
from matplotlib.figure import Figure
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_sgmm import PlainMixture
from sb3_sgmm._loading import load_json
from sb3_sgmm.explain import plot_policy, plot_value
from sb3_sgmm.export import _formats as formats
from tests.explain.policies import mixture_on
from tests.export.running import exported
from tests.export.test_checks import assert_refused
from tests.mixtures import BOXES, RandomEnv, shaken_model

SENSORS = spaces.Box(-1, 3, (3,))
ACTION_SPACES = [spaces.Discrete(3), spaces.MultiDiscrete([2, 3]), BOXES["torque"]]


def compressed(action_space):
    """Its levels lie on both sides of zero, and reach far into the bend."""
    mixture = mixture_on(SENSORS, action_space, offset=1.5, compression=1.5, origin=-30.0)
    mixture.weights -= 3
    return mixture


@pytest.mark.parametrize("action_space", ACTION_SPACES, ids=str)
def test_a_copy_has_the_models_values_and_actions_also_under_vec_normalize(action_space):
    model, states = shaken_model(RandomEnv(SENSORS, action_space))
    scaling = model.q_net.scaling
    scaling.compression.fill_(0.3)
    scaling.value_origin.fill_(-3)
    scaling.value_offset.fill_(-2)
    mixture, actions = PlainMixture.from_model(model), model.predict(states, deterministic=True)[0]
    assert mixture.compression * (mixture.state_sums(states).min() + mixture.offset) < -2
    np.testing.assert_allclose(mixture.predict(states)[0], actions, atol=1e-3)
    for given in (None, actions[::-1]):
        np.testing.assert_allclose(mixture.q_values(states, given), model.q_values(states, given), rtol=1e-3, atol=1e-4)

    env = VecNormalize(DummyVecEnv([lambda: RandomEnv(SENSORS, action_space)]), norm_obs=False)
    env.ret_rms.var = 49.0
    np.testing.assert_allclose(PlainMixture.from_model(model, env).q_values(states), 7 * mixture.q_values(states))

    scaling.compression.zero_()
    scaling.value_offset.zero_()
    linear = PlainMixture.from_model(model)
    assert (linear.offset, linear.origin, linear.n_parameters) == (-3, 0, model.n_parameters)


@pytest.mark.parametrize("suffix", [".h", ".onnx", ".json"])
@pytest.mark.slow
def test_exports_expand_a_level_as_the_formula_says(tmp_path, suffix):
    weights = np.array([5.0, 0.0, -1e-3, -0.9, -1.1, -6.0, -70.0, -200.0])
    mixture = PlainMixture([[0.0]], [[[1.0]]], [weights - 2], offset=2.0, compression=0.5, origin=1e-2)
    expected = 1e-2 + np.array([5, *(2 * np.sinh([0, -5e-4, -0.45, -0.55, -3, -35, -40]))])
    outputs, actions = exported(mixture, tmp_path / f"policy{suffix}")(np.float32([[0], [50]]))
    np.testing.assert_allclose(outputs, [expected, [2.01] * 8], rtol=2e-5, atol=1e-6)
    assert actions.tolist() == [0, 0]


@pytest.mark.parametrize("suffix", [".h", ".onnx", ".json"])
def test_exports_take_the_peak_of_the_sums_and_not_of_the_values(tmp_path, suffix):
    mixture = compressed(BOXES["torque"])
    states = np.float32(mixture.examples)
    linear = PlainMixture(mixture.means, mixture.whiteners, mixture.weights, actuators=mixture.actuators)
    outputs, actions = exported(mixture, tmp_path / f"policy{suffix}")(states)
    np.testing.assert_allclose(outputs, mixture.q_values(states), rtol=1e-4)
    np.testing.assert_allclose(actions, linear.predict(states)[0], atol=1e-3)
    assert np.abs(mixture.actuators.greedy(outputs) - actions).max() > 0.1


@pytest.mark.parametrize(("writer", "suffix"), [("c_header", ".h"), ("onnx_bytes", ".onnx"), ("json_text", ".json")])
@pytest.mark.parametrize("field", ["compression", "origin"])
def test_an_export_with_a_wrong_map_is_refused(tmp_path, monkeypatch, writer, suffix, field):
    mixture, write = compressed(spaces.Discrete(3)), getattr(formats, writer)
    wrong = copy.copy(mixture)
    setattr(wrong, field, 1.02 * getattr(mixture, field))
    monkeypatch.setattr(formats, writer, lambda _, *others: write(wrong, *others))
    assert_refused(mixture, tmp_path / f"policy{suffix}")


def test_only_compression_needs_version_4_and_a_pickle_without_it_stays_linear(tmp_path):
    mixture, path = compressed(spaces.Discrete(3)), tmp_path / "policy.json"
    mixture.export(path)
    fields = json.loads(path.read_text())
    assert fields["version"] == 4
    path.write_text(json.dumps({**fields, "compression": -1}))
    with pytest.raises(ValueError, match=r"damaged.*compression must be"):
        load_json(path)

    del mixture.compression
    states, earlier = mixture.examples, pickle.loads(pickle.dumps(mixture))
    earlier.export(path)
    assert json.loads(path.read_text())["version"] == 2
    np.testing.assert_allclose(load_json(path).q_values(states), mixture.state_sums(states) - 28.5)


@pytest.mark.parametrize("action_space", ACTION_SPACES, ids=str)
def test_an_explanations_shares_add_up_in_the_users_rewards(action_space):
    mixture = compressed(action_space)
    states = mixture.examples[:30]
    explanation = mixture.explain(states)

    def lead(at):
        return mixture.q_values(at, explanation.action) - mixture.q_values(at, explanation.runner_up)

    np.testing.assert_allclose(explanation.contributions.sum(axis=1), mixture.q_values(states))
    chosen_values = explanation.value_contributions.sum(axis=1) + mixture.far_value
    np.testing.assert_allclose(chosen_values, mixture.q_values(states, explanation.action))
    np.testing.assert_allclose(explanation.margin, lead(states), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(explanation.baseline_margin, lead(explanation.baseline), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(explanation.attributions.sum(axis=1), lead(states) - lead(explanation.baseline), 1e-3, 1e-3)


def test_the_printed_table_and_the_pictures_show_expanded_values():
    mixture = compressed(spaces.Discrete(3))
    state = mixture.examples[mixture.state_sums(mixture.examples).max(axis=1).argmin()]
    totals = re.findall(r"(?m)^ *total (.*)", str(mixture.explain(state)))[-1].split()
    np.testing.assert_allclose(np.float64(totals[:3]), mixture.q_values(state), atol=1e-3 * -mixture.q_values(state).min())

    places, values = plot_value(mixture, [0], at=state, ax=Figure().subplots()).lines[0].get_data()
    expected = mixture.q_values([[place, *state[1:]] for place in places])
    np.testing.assert_allclose(values, expected.max(axis=1))
    lines = plot_policy(mixture, [0], at=state, ax=Figure().subplots(), mask=np.array([True, False, True])).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines[:3]], (expected * [1, np.nan, 1]).T)
