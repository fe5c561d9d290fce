"""A mixture that is copied out of a model is that model, whatever its columns and its projection."""

from collections import namedtuple

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize, VecTransposeImage

from sb3_sgmm import SGMMQ
from sb3_sgmm._loading import load_json
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.model import _folding as folding
from tests.mixtures import RandomEnv, assert_same_q, batch_of, shaken_model, train

GRID = spaces.Box(0, 255, (3, 4, 2), np.uint8)


def model_that_ignores(columns, projection_dim="auto"):
    model, observations = shaken_model(RandomEnv(spaces.Box(-1, 1, (5,))), projection_dim)
    model.q_net.scaling.inverse_scale[columns] = 0
    return model, observations


@pytest.mark.parametrize("projection_dim", ["auto", None, 3])
@pytest.mark.parametrize("columns", [[2], [0, 4], [0, 1, 2, 3, 4]], ids=str)
def test_ignored_columns_fold_exactly(columns, projection_dim):
    model, observations = model_that_ignores(columns, projection_dim)
    mixture = PlainMixture.from_model(model)
    assert_same_q(mixture.q_values(observations), model.q_values(observations), 1e-5)
    assert (mixture.projection is None) == (projection_dim != 3)
    assert mixture.n_parameters == model.n_parameters
    assert not set(columns) & set(mixture.used_axes)


@pytest.mark.parametrize("smallest", [0, 1e-9, 1e-4, 1.1e-3, 1e-2, 1])
def test_a_projection_folds_only_while_float32_can_hold_the_result(smallest, tmp_path):
    model, observations = model_that_ignores([])
    with th.no_grad():
        left, _, right = th.linalg.svd(model.q_net.projection.matrix)
        model.q_net.projection.matrix.copy_(left * th.tensor([1, 1, 1, 1, smallest]) @ right)
    mixture = PlainMixture.from_model(model)
    assert_same_q(mixture.q_values(observations), model.q_values(observations), 1e-5)
    assert (mixture.projection is None) == (smallest >= 1e-2)
    assert mixture.n_parameters == model.n_parameters
    model.export(tmp_path / "policy.h")


@pytest.mark.parametrize("suffix", [".h", ".onnx", ".json"])
def test_a_copy_that_is_not_the_model_is_refused(monkeypatch, tmp_path, suffix):
    model, folded = model_that_ignores([2])[0], folding._folded
    monkeypatch.setattr(folding, "_folded", lambda *arrays: (*folded(*arrays)[:2], np.ones(len(arrays[0]))))
    with pytest.raises(ValueError, match="differs from the model, by up to"):
        model.export(tmp_path / f"policy{suffix}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("array", range(3), ids=["centres", "spreads", "weights"])
def test_one_wrong_gaussian_is_noticed(monkeypatch, array):
    model = shaken_model(RandomEnv(spaces.Box(-1, 1, (30,))))[0]
    parameters = model.policy.unscaled_parameters()
    parameters[array][3] *= 1.05
    monkeypatch.setattr(model.policy, "unscaled_parameters", lambda: parameters)
    with pytest.raises(ValueError, match="differs from the model"):
        PlainMixture.from_model(model)


def channels_first(observations):
    if isinstance(observations, dict):
        return {key: channels_first(part) for key, part in observations.items()}
    return np.moveaxis(observations, -1, 1) if observations.shape[1:] == GRID.shape else observations


@pytest.mark.parametrize(
    "space",
    [GRID, spaces.Dict(gear=spaces.Discrete(3), last=GRID, plain=spaces.Box(0, 1, (2, 2, 3)))],
    ids=["whole", "in a dictionary"],
)
def test_a_grid_is_taken_as_the_environment_gives_it(space, tmp_path):
    model, observations = shaken_model(RandomEnv(space))
    model.axis_names = [f"cell {axis}" for axis in range(spaces.flatdim(space))]
    model.save(tmp_path / "model")
    for each in (model, SGMMQ.load(tmp_path / "model")):
        each.export(tmp_path / "policy.json")
        mixture, expected = load_json(tmp_path / "policy.json"), model.q_values(observations)
        assert_same_q(mixture.q_values(observations), expected)
        assert_same_q(mixture.q_values(channels_first(observations)), expected)
        observation = space.sample()
        np.testing.assert_array_equal(mixture.flatten(observation)[0][0], spaces.flatten(space, observation))
        start = mixture.axis_names.index("cell 0" if space is GRID else "cell 3")
        assert mixture.axis_names[start + 1] == f"cell {start + 12}"


def test_a_channel_first_grid_stays_so_and_takes_both_orders_as_the_model_does():
    model, observations = shaken_model(RandomEnv(spaces.Box(0, 255, (2, 3, 4), np.uint8)))
    mixture = PlainMixture.from_model(model)
    assert mixture.layout[0].shape == (2, 3, 4)
    assert_same_q(mixture.q_values(np.moveaxis(observations, 1, -1)), model.q_values(observations))
    with pytest.raises(ValueError, match=r"must have shape \(2, 3, 4\)"):
        mixture.q_values(np.zeros((4, 2, 3), np.uint8))


@pytest.mark.filterwarnings("ignore:The model was trained under VecNormalize")
def test_a_grid_that_is_transposed_and_then_normalised():
    env = VecNormalize(VecTransposeImage(DummyVecEnv([lambda: RandomEnv(GRID)])))
    model, raw = SGMMQ("MlpPolicy", env, learning_starts=100, seed=0).learn(130), batch_of(GRID)
    normalized = env.normalize_obs(channels_first(raw))
    assert_same_q(PlainMixture.from_model(model, env).q_values(raw), env.unnormalize_reward(model.q_values(normalized)))
    assert_same_q(PlainMixture.from_model(model).q_values(normalized), model.q_values(normalized))


@pytest.mark.parametrize(
    ("space", "order"),
    [
        (spaces.Box(np.float32([0, 40]), np.float32([1, 50])), None),
        (spaces.Box(3, 5, (2, 2)), "last"),
        (spaces.Dict(a=spaces.Box(3, 5, (2, 2)), b=spaces.Box(-9, 0, (1,))), "first"),
    ],
    ids=["vector", "table", "dictionary"],
)
def test_frames_that_are_stacked_after_vec_normalize_are_taken_raw(space, order):
    def stacked(wrap):
        env = VecFrameStack(wrap(DummyVecEnv([lambda: RandomEnv(space)])), 3, order)
        env.seed(0)
        env.reset()
        return env, [env.step(np.array([0]))[0] for _ in range(3)][-1]

    model = train(stacked(VecNormalize)[0], 130, learning_starts=100)
    normalizer = model.get_vec_normalize_env()
    normalizer.training = False
    with pytest.warns(UserWarning, match="frames before an episode's start"):
        mixture = PlainMixture.from_model(model, normalizer)
    raw, seen = stacked(lambda env: env)[1], stacked(lambda _: normalizer)[1]
    assert_same_q(mixture.q_values(raw), normalizer.unnormalize_reward(model.q_values(seen)))


def test_statistics_of_half_the_size_are_not_taken_for_a_frames():
    model = shaken_model(RandomEnv(spaces.Box(-1, 1, (4,))))[0]
    with pytest.raises(ValueError, match=r"shape \(2,\), but the model takes \(4,\)"):
        PlainMixture.from_model(model, VecNormalize(DummyVecEnv([lambda: RandomEnv(spaces.Box(0, 9, (2,)))])))


def test_an_observation_may_come_in_any_form_that_the_model_takes():
    model = shaken_model(RandomEnv(spaces.Tuple([spaces.Box(-1, 1, (2,)), spaces.Discrete(3), GRID])))[0]
    mixture, parts = PlainMixture.from_model(model), (np.float32([0.5, -0.25]), 2, GRID.sample())
    forms = [
        namedtuple("Parts", "speed gear grid")(*parts),
        [parts[0].tolist(), parts[1], parts[2].tolist()],
        np.array(parts, dtype=object),
        (parts[0].astype(object), *parts[1:]),
    ]
    for form in forms:
        assert_same_q(mixture.q_values(form), model.q_values(parts))
