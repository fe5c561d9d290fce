"""Each decision problem's reference is its best rule."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import sb3_sgmm.envs  # noqa: F401

pytestmark = pytest.mark.slow


def returns(env, rule, n_episodes):
    totals = np.zeros(n_episodes)
    for episode in range(n_episodes):
        observation, ends = env.reset(seed=episode)[0], [False]
        while not any(ends):
            observation, reward, *ends, _ = env.step(rule(observation))
            totals[episode] += reward
    return totals


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric)")
@pytest.mark.parametrize(
    ("name", "column", "shift", "n_episodes"),
    [
        ("LostSales", 3, 2, 20),
        ("Trading", 0, 0.5, 100),
        ("Maintenance", 0, 6, 150),
        ("Storage", 1, 8, 20),
        ("Pricing", 0, 8, 200),
    ],
)
def test_the_reference_loses_when_it_is_misled_either_way(name, column, shift, n_episodes):
    env = gym.make(f"Decisions/{name}-v0")
    check_env(env.unwrapped, skip_render_check=True)
    rule = env.unwrapped.reference()
    best = returns(env, rule, n_episodes).mean()
    for error in np.outer([shift, -shift], np.eye(env.observation_space.shape[0])[column]):
        low, high = env.observation_space.low, np.minimum(env.observation_space.high, 15 if column == 3 else np.inf)

        def misled(observation, error=error, low=low, high=high):
            return rule(np.where(error, np.clip(observation + error, low, high), observation))

        assert returns(env, misled, n_episodes).mean() < best


def test_lost_sales_cost_what_zipkin_found():
    env = gym.make("Decisions/LostSales-v0", max_episode_steps=60_000)
    assert -returns(env, env.unwrapped.reference(), 1)[0] / 60_000 == pytest.approx(6.84, abs=0.08)


def test_the_demand_for_seats_has_the_mean_that_the_reference_assumes():
    env = gym.make("Decisions/Pricing-v0")
    sold = returns(env, lambda _: np.float32([100]), 500) / 100
    assert (sold.mean(), sold.var()) == pytest.approx([30 * 8 * np.exp(-100 / 35)] * 2, rel=0.12)
