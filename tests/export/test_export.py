import json
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_sgmm import SGMMQ
from sb3_sgmm._loading import load_json
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export import export_mixture
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._observations import Part
from tests.export.running import STRICT, compiled, exported, runner
from tests.mixtures import (
    AWKWARD_ACTIONS,
    AWKWARD_AXES,
    SPACES,
    WHOLE_MODELS,
    assert_same_q,
    cartpole_model,
    cartpole_states,
    model_for,
    normalized_model,
    random_mixture,
    random_states,
    train,
    whole_model,
)
from tests.optional import onnxruntime

pytestmark = pytest.mark.slow

FORMATS = [".h", ".onnx", ".json"]


def returns(act):
    env, totals = gym.make("CartPole-v1"), []
    for seed in range(4):
        observation, done = env.reset(seed=seed)[0], False
        totals.append(0)
        while not done:
            observation, reward, terminated, truncated, _ = env.step(int(act(observation)))
            totals[-1] += reward
            done = terminated or truncated
    return totals


@pytest.mark.parametrize("suffix", FORMATS)
def test_export_has_the_models_values_and_returns(tmp_path, suffix):
    model, states, path = cartpole_model(), cartpole_states(5000), tmp_path / f"policy{suffix}"
    model.export(path)
    run = runner(path)
    assert_same_q(run(states)[0], model.q_values(states))
    assert returns(lambda obs: run(obs[None])[1][0]) == returns(lambda obs: model.predict(obs, deterministic=True)[0])


@pytest.mark.parametrize("suffix", FORMATS)
def test_export_with_vec_normalize_takes_raw_observations(tmp_path, suffix):
    (model, env), raw, path = normalized_model(), 2 * cartpole_states(3000), tmp_path / f"policy{suffix}"
    raw[0, 1] = np.inf
    model.export(path, vec_normalize=env)
    assert_same_q(runner(path)(raw)[0], env.unnormalize_reward(model.q_values(env.normalize_obs(raw))))


@pytest.mark.parametrize("is_loaded", [False, True])
def test_forgetting_vec_normalize_warns(tmp_path, is_loaded):
    (model, env), plain = normalized_model(), cartpole_model()
    if is_loaded:
        model.save(tmp_path / "normalized.zip")
        plain.save(tmp_path / "plain.zip")
        model, plain = SGMMQ.load(tmp_path / "normalized.zip"), SGMMQ.load(tmp_path / "plain.zip")
    for use in (
        lambda model, **options: model.export(tmp_path / "policy.json", **options),
        lambda model, **options: model.explain(np.zeros(4), **options),
        PlainMixture.from_model,
    ):
        with pytest.warns(UserWarning, match="takes normalised observations"):
            use(model)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            use(model, vec_normalize=env)
            use(plain)


CASES = {
    "one of everything": {"n_components": 1, "n_axes": 1, "n_actions": 1},
    "500 Gaussians": {"n_components": 500, "n_axes": 8, "n_actions": 4},
    "many axes": {"n_axes": 20},
    "large offsets": {"offset": np.array([1e6, -3e4, 0, 1]), "scale": np.array([1, 0.1, 1, 1e-5])},
    "extreme scales": {"scale": np.array([1e-25, 1e25, 1, 1e-8])},
    "ignored axes": {"ignored": [0, 2], "offset": np.array([1e30, 0, 0, 0])},
    "negative first action": {"n_actions": 3, "first_action": -2},
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("case", CASES)
def test_unusual_mixtures_survive_export(tmp_path, suffix, case):
    mixture = random_mixture(**CASES[case])
    states = random_states(mixture, 2000, CASES[case].get("offset", 0), CASES[case].get("scale", 1))
    q_values, actions = exported(mixture, tmp_path / f"policy{suffix}")(states)
    assert_same_q(q_values, mixture.q_values(states))
    np.testing.assert_array_equal(actions, q_values.argmax(axis=1) + mixture.first_action)


@pytest.mark.parametrize("suffix", [".h", ".onnx"])
@pytest.mark.parametrize("clip", [None, [[-np.inf, -1, -np.inf, -np.inf], [np.inf, 1, np.inf, np.inf]]])
def test_far_states_give_zero_and_broken_ones_nan(tmp_path, suffix, clip):
    run = exported(random_mixture(n_actions=3, first_action=5, clip=clip), tmp_path / f"policy{suffix}")
    states = np.array([[60, 0, 0, 0], [3e38, 0, -3e38, 3e38], [0, np.nan, 0, 0], [np.inf, 0, 0, 0], [0, 0, 0, 0]], np.float32)
    q_values, actions = run(states)
    assert (q_values[:2] == 0).all()
    assert np.isnan(q_values[2:4]).all()
    assert np.isfinite(q_values[4]).all()
    assert actions[:4].tolist() == [5] * 4


@pytest.mark.parametrize("name", SPACES)
def test_other_spaces_are_flat_in_onnx_and_native_in_json(tmp_path, name):
    model = model_for(name)
    observation = model.observation_space.sample()
    model.export(tmp_path / "policy.json")
    model.export(tmp_path / "policy.onnx")
    assert_same_q(load_json(tmp_path / "policy.json").q_values(observation), model.q_values(observation))
    flat = gym.spaces.flatten(model.observation_space, observation).astype(np.float32)
    assert_same_q(runner(tmp_path / "policy.onnx")(flat[None])[0][0], model.q_values(observation))


def test_header_stores_exactly_the_parameters(tmp_path):
    export_mixture(random_mixture(18, 8, 4), tmp_path / "policy.h")
    assert compiled(tmp_path / "policy.h").n_floats() == 864
    text = (tmp_path / "policy.h").read_text()
    assert [line for line in text.splitlines() if line.startswith("#include")] == ["#include <math.h>"]


@pytest.mark.parametrize("compiler", [["gcc", "-std=c99"], ["g++", "-std=c++11", "-x", "c++"]])
@pytest.mark.filterwarnings("ignore:C names take only Latin")
def test_headers_with_odd_names_share_a_program(tmp_path, compiler):
    prefixes = {
        "Lander v2.final": "Lander_v2_final",
        "2-poles": "policy_2_poles",
        "int": "int",
        "__über_": "uber",
        "月": "policy",
    }
    mixture = random_mixture().with_names(AWKWARD_AXES, AWKWARD_ACTIONS)
    for stem in [*prefixes, "unused"]:
        export_mixture(mixture, tmp_path / f"{stem}.h")
    includes = "".join(f'#include "{stem}.h"\n' for stem in [*prefixes, *prefixes, "unused"])
    calls = " + ".join(f"({prefix}_act(obs) == {mixture.predict(np.zeros(4))[0]})" for prefix in prefixes.values())
    (tmp_path / "main.c").write_text(f"{includes}int main(void) {{ float obs[4] = {{0}}; return {calls}; }}\n")
    (tmp_path / "second.c").write_text(includes)
    subprocess.run([*compiler, *STRICT, "main.c", "second.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == len(prefixes)
    comments = [
        line.split("]  ", 1)[1] for line in (tmp_path / "int.h").read_text().splitlines() if line.startswith(" *   obs[")
    ]
    assert [json.loads(comment) for comment in comments] == AWKWARD_AXES


def test_onnx_takes_any_batch_size_and_keeps_names(tmp_path):
    run = exported(random_mixture().with_names(AWKWARD_AXES), tmp_path / "policy.onnx")
    for size in (0, 1, 7):
        q_values, actions = run(np.zeros((size, 4), np.float32))
        assert (q_values.shape, actions.shape, actions.dtype) == ((size, 2), (size,), np.int64)
    metadata = onnxruntime().InferenceSession(tmp_path / "policy.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(metadata["axis_names"]) == AWKWARD_AXES


def test_json_is_exact_and_stands_in_for_a_model(tmp_path):
    mixture = PlainMixture.from_model(*normalized_model()).with_names(AWKWARD_AXES, AWKWARD_ACTIONS)
    export_mixture(mixture, tmp_path / "policy.json")
    json.loads((tmp_path / "policy.json").read_text(), parse_constant=pytest.fail)
    loaded = load_json(tmp_path / "policy.json")
    np.testing.assert_equal(vars(loaded), vars(mixture))
    first, second = (evaluate_policy(policy, make_vec_env("CartPole-v1", 2, seed=0), 2) for policy in (mixture, loaded))
    assert first == second


class Linear(BaseFeaturesExtractor):
    def __init__(self, observation_space):
        super().__init__(observation_space, 3)
        self.layer = th.nn.Linear(4, 3)

    def forward(self, observations):
        return self.layer(observations)


def test_refusals_leave_files_as_they_were(tmp_path, monkeypatch):
    paths = [tmp_path / f"policy{suffix}" for suffix in FORMATS]
    for path in paths:
        path.write_text("earlier")
    model = train(gym.make("CartPole-v1"), steps=1, policy_kwargs={"features_extractor_class": Linear})
    for path in [*paths, tmp_path / "new.h"]:
        with pytest.raises(ValueError, match="extractor"):
            model.export(path)
    with pytest.raises(ValueError, match="extractor"):
        model.explain(np.zeros(4))
    with pytest.raises(ValueError, match=r"\.h, \.onnx or \.json"):
        export_mixture(random_mixture(), tmp_path / "policy.c")
    with pytest.raises(ValueError, match="range of float32"):
        export_mixture(random_mixture(scale=1e-60), paths[0])
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="'onnx' extra"):
        export_mixture(random_mixture(), paths[1])
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(paths, "earlier")


def test_observations_finer_than_float32_warn(tmp_path):
    mixture = random_mixture(offset=np.array([0, 1e9, 0, 0]), layout=[Part(None, (4,), "float64")])
    with pytest.warns(UserWarning, match=r"too coarse for \['obs\[1\]'\]"):
        export_mixture(mixture, tmp_path / "policy.h")


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", WHOLE_MODELS)
def test_a_projection_and_an_offset_survive_export(tmp_path, suffix, name):
    model, observations = whole_model(name)
    mixture, path = PlainMixture.from_model(model), tmp_path / f"policy{suffix}"
    model.export(path)
    states = observations if suffix == ".json" else mixture.flatten(observations)[0].astype(np.float32)
    assert_same_q(runner(path)(states)[0], model.q_values(observations))
    assert model.n_parameters == mixture.n_parameters
    if suffix == ".h":
        assert compiled(path).n_floats() == model.n_parameters
    if suffix == ".json":
        assert json.loads(path.read_text())["version"] == (1 if name == "square" else 2)


MASKED_SOURCE = """
#include "policy.h"
void act(const float *obs, const unsigned char *mask, int *action) {
#ifdef POLICY_N_ACTUATORS
    policy_act_masked(obs, mask, action);
#else
    *action = policy_act_masked(obs, mask);
#endif
}
"""


@pytest.mark.parametrize("actuators", [Actuators((-1,), (5,)), Actuators((4, -1), (2, 3), True)])
def test_every_export_obeys_masks_for_each_actuator(tmp_path, actuators):
    mixture = random_mixture(n_actions=5, actuators=actuators, use_masking=True)
    states, masks = random_states(mixture, 200), np.random.default_rng(0).random((200, 5)) < 0.5
    masks[:, [0, 4]] |= ~masks[:, [1, 3]]
    expected = mixture.predict(states, action_masks=masks)[0]
    assert np.take_along_axis(masks, expected.reshape(200, -1) + actuators.shifts, axis=1).all()
    for suffix in FORMATS:
        export_mixture(mixture, tmp_path / f"policy{suffix}")
    np.testing.assert_array_equal(load_json(tmp_path / "policy.json").predict(states, action_masks=masks)[0], expected)
    session = onnxruntime().InferenceSession(tmp_path / "policy.onnx")
    np.testing.assert_array_equal(session.run(["action"], {"observation": states, "action_mask": masks})[0], expected)
    library, action = compiled(tmp_path / "policy.h", MASKED_SOURCE), np.empty(len(actuators.counts), np.intc)
    for state, mask, wanted in zip(states, masks, expected, strict=True):
        library.act(state.ctypes, mask.ctypes, action.ctypes)
        np.testing.assert_array_equal(action, wanted)


def test_json_whose_whole_numbers_have_a_point_is_read_and_a_bad_field_is_named(tmp_path):
    path = tmp_path / "policy.json"
    model_for("dict").export(path)
    before, fields = load_json(path), json.loads(path.read_text(), parse_int=float)
    path.write_text(json.dumps(fields))
    assert (load_json(path).layout, load_json(path).first_action) == (before.layout, -1)
    for name in fields.keys() - {"format", "version"}:
        path.write_text(json.dumps({**fields, name: [{"a": 0.5}]}))
        with pytest.raises(ValueError, match=f"field '{name}'"):
            load_json(path)
