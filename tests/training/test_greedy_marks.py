"""The default return: two steps, or one where the second was not the greedy policy's."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env

from sb3_sgmm import SGMMQ
from tests.tasks import sampled, small_model


class Counter(gym.Env):
    """Shows the steps since its reset, pays the action, and ends after ten."""

    observation_space = spaces.Box(0, 10, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.count = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.count += 1
        return np.full(1, self.count, np.float32), float(action), self.count == 10, False, {}


def model_that_prefers_1(env=None, epsilon=0.5, **options):
    settings = dict(learning_starts=0, gradient_steps=0, exploration_initial_eps=epsilon, exploration_final_eps=epsilon)
    model = small_model(env or Counter(), gamma=0.5, **{**settings, **options})
    model.policy.predict = lambda observations, state, _: (np.ones(len(observations), int), state)
    return model


def returns(model):
    """Each kind of return in a large batch: its start, its steps, its first action, its reward and its discount."""
    batch = sampled(model, 4000, model.gamma)
    starts, lengths = batch.observations[:, 0], (batch.next_observations - batch.observations)[:, 0]
    return set(zip(starts, lengths, batch.actions, batch.rewards, batch.discounts, strict=True))


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("buffer_size", [2000, 501], ids=["filling", "wrapped"])
def test_a_return_runs_through_greedy_steps_only(n_envs, buffer_size):
    model = model_that_prefers_1(make_vec_env(Counter, n_envs), buffer_size=buffer_size).learn(900)
    found = returns(model)
    assert {(4, 1, 0, 0, 0.5), (4, 2, 0, 0.5, 0.25), (4, 2, 1, 1.5, 0.25), (8, 2, 1, 1.5, 0), (9, 1, 1, 1, 0)} <= found
    assert all(reward == action + 0.5 * (length == 2) and length in (1, 2) for _, length, action, reward, _ in found)


@pytest.mark.parametrize("options", [dict(n_steps=1), dict(learning_starts=100)], ids=["asked for", "warm-up"])
def test_one_step_returns(options):
    assert {length for _, length, *_ in returns(model_that_prefers_1(**options).learn(100))} == {1}


def test_a_return_does_not_run_through_the_reset_between_two_calls():
    model = model_that_prefers_1(epsilon=0).learn(3).learn(2).learn(2, reset_num_timesteps=False)
    assert {(start, length) for start, length, *_ in returns(model)} == {(0, 2), (1, 2), (2, 1), (2, 2), (3, 1)}


def test_rows_that_the_user_adds_are_not_joined():
    model = model_that_prefers_1(epsilon=0, buffer_size=20).learn(25)
    assert any(length == 2 for _, length, *_ in returns(model))
    for _ in range(8):
        model.replay_buffer.add(np.zeros(1), np.ones(1), np.ones(1), np.full(1, 7.0), np.zeros(1), [{}])
    assert {row for row in returns(model) if row[3] > 2} == {(0, 1, 1, 7, 0.5)}


def test_a_saved_buffer_keeps_its_returns(tmp_path):
    model = model_that_prefers_1().learn(60)
    model.save_replay_buffer(tmp_path / "buffer")
    other = SGMMQ("MlpPolicy", Counter(), gamma=0.5)
    other.load_replay_buffer(tmp_path / "buffer")
    assert returns(other) == returns(model)


def test_marks_join_no_rows_that_were_shuffled_or_all_overwritten():
    model = model_that_prefers_1(epsilon=0, buffer_size=20).learn(25)
    buffer, order = model.replay_buffer, np.random.default_rng(0).permutation(20)
    before = returns(model)
    for name in ("observations", "next_observations", "actions", "rewards", "dones"):
        setattr(buffer, name, getattr(buffer, name)[order])
    assert {length for _, length, *_ in before} == {1, 2} >= {length for _, length, *_ in returns(model)}
    assert all(reward == 1 + 0.5 * (length == 2) for _, length, _, reward, _ in returns(model))
    for _ in range(20):
        buffer.add(np.zeros(1), np.ones(1), np.ones(1), np.full(1, 7.0), np.zeros(1), [{}])
    assert returns(model) == {(0, 1, 1, 7, 0.5)}
