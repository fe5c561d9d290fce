import subprocess
import sys

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_sgmm._loading import load_json
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.model._actions import BoxActuators
from tests.mixtures import (
    SPACES,
    RandomEnv,
    assert_same_q,
    cartpole_model,
    cartpole_states,
    model_for,
    normalized_model,
    random_mixture,
    train,
)


def test_gives_the_models_values_and_size():
    model, states = cartpole_model(), cartpole_states(2000)
    mixture = PlainMixture.from_model(model)
    assert_same_q(mixture.q_values(states), model.q_values(states), 1e-5)
    assert mixture.q_values(states[0]).shape == (2,)
    assert mixture.n_parameters == model.n_parameters
    assert mixture.action_names == ("push left", "push right")


def test_values_end_where_the_models_do():
    model = cartpole_model()
    ray = np.linspace(0, 40, 300)[:, None] * np.ones(4)
    is_zero = ~PlainMixture.from_model(model).q_values(ray).any(axis=1)
    assert is_zero.any() and not is_zero.all()
    np.testing.assert_array_equal(is_zero, ~model.q_values(ray).any(axis=1))


@pytest.mark.parametrize("name", SPACES)
def test_takes_every_space_as_the_model_does(name):
    model = model_for(name)
    mixture = PlainMixture.from_model(model)
    model.observation_space.seed(0)
    samples = [model.observation_space.sample() for _ in range(30)]
    batch = {key: np.stack([sample[key] for sample in samples]) for key in samples[0]} if name == "dict" else np.stack(samples)
    assert_same_q(mixture.q_values(batch), model.q_values(batch))
    np.testing.assert_array_equal(mixture.predict(batch)[0], model.predict(batch, deterministic=True)[0])
    assert mixture.predict(samples[0])[0].shape == ()


def test_columns_are_named_after_the_space():
    names = PlainMixture.from_model(model_for("dict")).axis_names
    assert names == ("speed[0]", "speed[1]", "gear=0", "gear=1", "gear=2")


@pytest.mark.filterwarnings("ignore:The model was trained under VecNormalize")
def test_vec_normalize_is_folded_in_with_its_clipping_and_reward_scale():
    (model, env), raw = normalized_model(), cartpole_states(2000)
    normalized = env.normalize_obs(raw)
    assert (np.abs(normalized) == env.clip_obs).any()
    assert env.unnormalize_reward(1.0) > 2
    assert_same_q(PlainMixture.from_model(model, env).q_values(raw), env.unnormalize_reward(model.q_values(normalized)))
    assert_same_q(PlainMixture.from_model(model).q_values(normalized), model.q_values(normalized))


@pytest.mark.parametrize("options", [{"norm_obs_keys": ["speed"], "norm_reward": False}, {"norm_obs": False}])
@pytest.mark.slow
def test_vec_normalize_may_cover_only_part(options):
    env = VecNormalize(DummyVecEnv([lambda: RandomEnv(SPACES["dict"])]), clip_obs=1.0, **options)
    model = train(env)
    raw = {"speed": np.linspace([40, 50], [50, 43], 30), "gear": np.arange(30) % 3}
    expected = env.unnormalize_reward(model.q_values(env.normalize_obs(raw)))
    assert_same_q(PlainMixture.from_model(model, env).q_values(raw), expected)


def test_statistics_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"shape \(6,\), but the model takes \(4,\)"):
        PlainMixture.from_model(cartpole_model(), VecNormalize(make_vec_env("Acrobot-v1")))
    with pytest.raises(ValueError, match="must be a VecNormalize, not a str"):
        PlainMixture.from_model(cartpole_model(), "vecnormalize.pkl")


def test_covariances_are_accurate_across_units_and_skip_ignored_axes():
    scale = np.array([1e-12, 1.0, 1e12, 1.0])
    unit = random_mixture().whiteners[:, :, :3]
    covariances = random_mixture(scale=scale, ignored=[3]).covariances
    np.testing.assert_allclose(covariances[:, :3, :3], np.linalg.inv(unit.mT @ unit) * np.outer(scale, scale)[:3, :3])
    assert np.isinf(covariances[:, 3, 3]).all()


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ([0, np.nan, 0, 0], r"finite, but 'obs\[1\]' is nan"),
        ([0, 0, np.inf, 0], r"finite, but 'obs\[2\]' is inf"),
        ([0, 0], r"shape \(4,\)"),
        ((np.zeros(4), {}), "must be numbers"),
    ],
)
def test_bad_observations_are_named(observation, message):
    with pytest.raises(ValueError, match=message):
        random_mixture().q_values(observation)


def test_bad_categories_and_keys_are_named():
    mixture = PlainMixture.from_model(model_for("dict"))
    with pytest.raises(ValueError, match="'gear' must be a whole number from 0 to 2, not 3"):
        mixture.q_values({"speed": [45, 45], "gear": 3})
    with pytest.raises(ValueError, match="keys"):
        mixture.q_values({"speed": [45, 45]})


def test_names_are_counted_kept_and_printable():
    mixture = random_mixture().with_names(actions=["a\nb", "\x1b[31m"]).with_names(env_id="CartPole-v1")
    assert mixture.action_names == ("a\\nb", "\\x1b[31m")
    assert mixture.axis_names[2] == "pole angle"
    with pytest.raises(ValueError, match="needs 4 axis names, but got 1"):
        mixture.with_names(axes="abcd")


def test_continuous_actions_have_a_name_for_each_actuator_and_a_q_of_their_own():
    mixture = random_mixture(n_axes=3, n_actions=3, actuators=BoxActuators.between([-2.0], [2.0]))
    assert mixture.action_names == ("action[0]",)
    assert mixture.with_names(env_id="Pendulum-v1").action_names == ("torque (N·m)",)
    state, torques = np.zeros(3), np.linspace(-2, 2, 4001)[:, None]
    values = mixture.q_values(state, torques)
    np.testing.assert_allclose(values[::2000], mixture.q_values(state))
    np.testing.assert_allclose(mixture.predict(state)[0], torques[values.argmax()], atol=1e-3)


def test_a_mixture_explains_and_exports_itself(tmp_path):
    mixture = random_mixture(preferences=True)
    mixture.export(tmp_path / "student.json")
    np.testing.assert_equal(vars(load_json(tmp_path / "student.json")), vars(mixture))
    assert mixture.explain(np.zeros(4)).action == mixture.predict(np.zeros(4))[0]


@pytest.mark.slow
def test_importing_loads_no_plotting_or_onnx():
    # SB3's own logger imports Matplotlib where it can, so the packages are made unavailable instead of looked for.
    script = (
        "import sys; sys.modules.update(matplotlib=None, onnx=None, rl_zoo3=None);"
        "import sb3_sgmm.cli._explain, sb3_sgmm.cli._export"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_loading_a_json_policy_and_acting_imports_neither_torch_nor_numba(tmp_path):
    mixture = random_mixture()
    mixture.export(tmp_path / "policy.json")
    script = (
        "import copy, sys; from sb3_sgmm import load_json; from sb3_sgmm.export import load_json as same;"
        "policy = copy.deepcopy(same(sys.argv[1]));"
        "print(same is load_json, type(policy).__name__, policy.predict([0.1, 0.2, 0.3, 0.4])[0],"
        "sorted({'torch', 'numba', 'stable_baselines3'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", script, tmp_path / "policy.json"], capture_output=True, text=True)
    assert result.stdout == f"True PlainMixture {mixture.predict([0.1, 0.2, 0.3, 0.4])[0]} []\n", result.stderr
