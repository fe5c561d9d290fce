"""The units of observations and rewards change nothing but the units of Q."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm import SGMMQ
from sb3_sgmm.training import _calibration as calibration
from sb3_sgmm.training._replay import Sampler
from tests.tasks import Quiz, accuracy, mean_return, probes, small_model

CHANGES = {
    "scaled": lambda obs: obs * np.geomspace(1e-9, 1e12, obs.shape[-1]),
    "shifted": lambda obs: obs + 1e7,
    "constant column": lambda obs: np.concatenate([obs, np.full_like(obs[..., :1], 7.3)], axis=-1),
    "repeated columns": lambda obs: np.concatenate([obs, obs, 5 - 3 * obs[..., :1]], axis=-1),
}


def observed_through(env, change):
    space = spaces.Box(-np.inf, np.inf, change(np.zeros(env.observation_space.shape)).shape, np.float64)
    return gym.wrappers.TransformObservation(env, lambda obs: change(obs.astype(np.float64)), space)


def train(env, **kwargs):
    # Random acting keeps the data the same, where greedy acting would amplify rounding.
    return small_model(env, learning_starts=500, exploration_final_eps=1.0, **kwargs).learn(1600)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_observation_units_do_not_change_q(change):
    expected = train(Quiz()).q_values(probes(2))
    actual = train(observed_through(Quiz(), change)).q_values(change(probes(2).astype(np.float64)))
    np.testing.assert_allclose(actual, expected, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-20, 1e-3, 1e20])
def test_reward_units_change_neither_q_nor_what_rho_does(factor):
    settings = dict(sparsity_coef=3.0, sparsity_warmup=False, learning_rate=0.01)
    expected = train(Quiz(), **settings)
    actual = train(gym.wrappers.TransformReward(Quiz(), lambda reward: reward * factor), **settings)
    assert 1 < actual.n_components == expected.n_components < 12
    np.testing.assert_allclose(actual.q_values(probes(2)) / factor, expected.q_values(probes(2)), atol=0.01)


@pytest.mark.slow
def test_the_pole_is_balanced_in_absurd_units():
    def make():
        env = gym.make("CartPole-v1")
        for change in reversed(CHANGES.values()):
            env = observed_through(env, change)
        return gym.wrappers.TransformReward(env, lambda reward: reward * 1e-6)

    assert mean_return(SGMMQ("MlpPolicy", make(), seed=0).learn(20_000), make()) >= 475e-6


def test_refitting_the_units_leaves_q_as_it_is():
    model = small_model().learn(600)
    scaling, q_values = model.q_net.scaling, model.q_values(probes())
    before = scaling.inverse_scale.clone(), scaling.value_scale.item()
    batch = Sampler(model.replay_buffer, 256, 0).sample(0.99, None)
    calibration.follow_observations(model.policy, batch._replace(observations=batch.observations * [1, 9, 1, 1] + 0.01))
    calibration.follow_values(model.policy, 1e4)
    assert scaling.inverse_scale[1] < before[0][1] / 3 and scaling.value_scale > 3 * before[1]
    np.testing.assert_allclose(model.q_values(probes()), q_values, rtol=1e-4)


@pytest.mark.slow
def test_a_column_that_starts_to_vary_late_is_learned():
    def draw(rng):
        return np.array([rng.uniform(-1, 1), 1000 * rng.integers(2) * late], np.float32)

    late = False
    quiz = Quiz(spaces.Box(-1, 1000, (2,)), lambda obs: int(obs[1] > 0), draw=draw)
    model = small_model(quiz, learning_starts=500).learn(700)
    late = True
    assert accuracy(model.learn(3000), quiz) == 1
