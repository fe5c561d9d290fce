"""By default, a step teaches as much with several environments as with one."""

import io

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from sb3_sgmm import SGMMQ
from sb3_sgmm.training._replay import Sampler
from tests.tasks import small_model


def envs(count):
    return make_vec_env("CartPole-v1", count, seed=0)


@pytest.mark.parametrize(("kwargs", "n_updates"), [({}, 200), ({"gradient_steps": 1}, 50), ({"train_freq": 2}, 100)])
def test_there_is_an_update_for_each_transition_unless_the_user_says_otherwise(kwargs, n_updates):
    assert small_model(envs(4), learning_starts=600, **kwargs).learn(800)._n_updates == n_updates


@pytest.mark.parametrize(("saved", "loaded", "expected"), [(None, {}, 2), (4, {}, 4), (None, {"gradient_steps": 4}, 4)])
def test_only_the_default_follows_the_environments_of_a_load(saved, loaded, expected):
    small_model(envs(4), gradient_steps=saved).save(file := io.BytesIO())
    assert SGMMQ.load(file, envs(2), **loaded).gradient_steps == expected


@pytest.mark.parametrize(("gradient_steps", "n_moves"), [(None, 8), (-1, 2)])
def test_the_target_network_moves_once_for_each_transition(gradient_steps, n_moves):
    settings = dict(tau=0.1, learning_rate=0.0, reseed_fraction=0, learning_starts=600, gradient_steps=gradient_steps)
    model = small_model(envs(4), **settings).learn(700)
    model.q_net_target.mixture.means.data.add_(1.0)
    model.learn(8)
    assert (model.q_net_target.mixture.means - model.q_net.mixture.means).mean().item() == pytest.approx(
        0.9**n_moves, rel=1e-3
    )


@pytest.mark.parametrize("n_rows", [3, 5, 7], ids=["filling", "just full", "wrapped"])
def test_each_update_has_the_newest_transition_of_another_environment_and_none_that_is_pending(n_rows):
    buffer = small_model(envs(4), buffer_size=20).replay_buffer
    for row in range(n_rows):
        buffer.add(*np.zeros((2, 4, 4)), np.zeros(4), 4 * row + np.arange(4), np.zeros(4), [{}] * 4)
    sampler = Sampler(buffer, 512, 0)
    for n_pending in range(4):
        sampler.n_pending = n_pending
        rewards, newest = sampler.sample(0.99, None).rewards, 4 * n_rows - 1 - n_pending
        assert rewards[0] == newest and set(rewards) == set(range(max(4 * n_rows - 20, 0), newest + 1))
