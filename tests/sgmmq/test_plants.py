"""Set points and quadratic costs, and rewards that are shifted, random or wild."""

import io
import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm import SGMMQ, compare
from sb3_sgmm.envs._plants import Mass
from sb3_sgmm.model._value_transform import compress, expand
from sb3_sgmm.training._rewards import reward_limits
from tests.tasks import probes


def cost_over_the_optimum(model, plant):
    returns = compare({"optimum": plant.reference(), "model": model}, plant, n_episodes=10).returns
    return returns["model"].mean() / returns["optimum"].mean()


def said_while(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return " ".join(str(each.message) for each in caught if each.category is UserWarning)


@pytest.mark.slow
@pytest.mark.parametrize("plant", [Mass(), Mass(repulsion=1.0, period=0.05, max_force=4.0)], ids=["mass", "unstable"])
def test_a_plant_is_held_nearly_as_well_as_by_the_optimal_regulator_and_without_a_warning(plant):
    model = SGMMQ("MlpPolicy", plant, seed=0)
    assert not said_while(lambda: model.learn(10_000))
    assert cost_over_the_optimum(model, plant) < 1.25
    # The warm-up's returns are in the tens of thousands, and Q tells those from the few of the working range.
    near, far = model.q_values(np.array([[0.0, 0.0], [4.0, 4.0]])).max(axis=1)
    assert -50 < near < 20 and far < near - 100


def fenced(plant):
    """End an episode, with a penalty, where the position leaves a safe range."""
    step = plant.step

    def fenced_step(action):
        observation, reward, _, truncated, info = step(action)
        is_out = bool(abs(observation[0]) > 4)
        return observation, reward - 1000 * is_out, is_out, truncated, info

    plant.step = fenced_step
    return plant


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "n_steps", "bound"),
    [
        (fenced(Mass(repulsion=1.0, period=0.05, max_force=4.0)), 10_000, 1.25),
        (Mass(n_steps=500), 20_000, 1.25),
        (Mass(repulsion=4.0, period=0.05, max_force=15.0), 15_000, 3),
    ],
    ids=["with a terminal limit", "two episodes of warm-up", "runs away by ten thousand"],
)
def test_a_plant_whose_warm_up_misleads_is_learned(plant, n_steps, bound):
    assert cost_over_the_optimum(SGMMQ("MlpPolicy", plant, seed=0).learn(n_steps), plant) < bound


@pytest.mark.slow
def test_values_of_actions_are_in_the_users_units_and_peak_at_the_policy():
    model = SGMMQ("MlpPolicy", Mass(), seed=0).learn(3000)
    assert model.q_net.scaling.compression > 0
    states = 30 * probes(2)
    best = model.q_values(states, model.predict(states, deterministic=True)[0])
    for column, force in enumerate((-3.0, 0.0, 3.0)):
        np.testing.assert_allclose(model.q_values(states, np.array([force])), model.q_values(states)[:, column], rtol=1e-6)
    assert all(
        (model.q_values(states, np.array([force])) <= best + 1e-6 * abs(best)).all() for force in np.linspace(-3, 3, 13)
    )
    model.save(file := io.BytesIO())
    np.testing.assert_array_equal(SGMMQ.load(file).q_values(states), model.q_values(states))


def test_the_value_map_rises_and_has_an_inverse():
    levels = np.linspace(-300, 300, 61)
    assert (np.diff(expand(levels, 0.1)) > 0).all() and expand(levels, 0.1)[0] < -1e12
    np.testing.assert_allclose(compress(expand(levels, 0.1), 0.1), levels, atol=1e-9)


class Bandit(gym.Env):
    """Never terminates. ``pay`` gets the action and a uniform number."""

    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Discrete(2)

    def __init__(self, pay):
        self.pay = pay

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.n_steps = 0
        return self.np_random.uniform(-1, 1, 1).astype(np.float32), {}

    def step(self, action):
        self.n_steps += 1
        observation = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return observation, float(self.pay(action, self.np_random.random())), False, self.n_steps == 50, {}


@pytest.mark.parametrize("make", [Mass, lambda: Bandit(lambda action, luck: action * (luck < 0.02))], ids=["costs", "rare"])
@pytest.mark.parametrize("constant", [5.0, -7.0])
def test_a_constant_in_the_rewards_only_shifts_q_where_episodes_time_out(make, constant):
    def q_values(shift):
        # Random acting keeps the data the same, where greedy acting would amplify rounding.
        env = gym.wrappers.TransformReward(make(), lambda reward: reward + shift)
        model = SGMMQ("MlpPolicy", env, exploration_final_eps=1.0, n_steps=1, seed=0).learn(1300)
        return model.q_values(probes(env.observation_space.shape[0]))

    expected = q_values(0.0)
    np.testing.assert_allclose(q_values(constant) - 100 * constant, expected, atol=0.01 * np.ptp(expected) + 1e-3)


@pytest.mark.filterwarnings("ignore:In 1,100 steps")
def test_the_sign_of_the_rewards_counts_again_once_an_episode_has_ended():
    model = SGMMQ("MlpPolicy", gym.make("MountainCar-v0"), seed=0).learn(1100)
    assert model.q_net.scaling.value_origin == pytest.approx(-100)
    states = model.replay_buffer.observations[:1000:50, 0]
    before = model.q_values(states)
    model.replay_buffer.add(np.zeros(2), np.zeros(2), np.zeros(1), -np.ones(1), np.ones(1), [{}])
    model.learning_rate = 0.0
    model.train(1, 64)
    assert model.q_net.scaling.value_origin == 0
    np.testing.assert_allclose(model.q_values(states), before, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sure", "usual", "rare", "best"),
    [(-3, 0, -100, 0), (-30, 0, -100, 1), (3, 0, 100, 1), (30, 0, 100, 0)],
    ids=["a bad risk", "a good risk", "a good lottery", "a bad lottery"],
)
def test_a_random_outcome_counts_by_its_mean(sure, usual, rare, best):
    env = Bandit(lambda action, luck: (rare if luck < 0.1 else usual) - luck if action else sure - luck)
    model = SGMMQ("MlpPolicy", env, seed=0).learn(6000)
    assert np.mean(model.predict(np.linspace(-1, 1, 50)[:, None], deterministic=True)[0] == best) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("step", "wild"), [(300, -1e6), (3000, -1e6), (3000, 1e6)])
def test_one_wild_reward_does_no_harm_and_is_named(step, wild):
    steps = itertools.count()
    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), lambda reward: wild if next(steps) == step else reward)
    model = SGMMQ("MlpPolicy", env, seed=0)
    assert f"A reward of {wild:.4g} was taken for an outlier" in said_while(lambda: model.learn(8000))
    assert compare({"model": model}, "Pendulum-v1", n_episodes=5).returns["model"].mean() > -400


@pytest.mark.slow
def test_a_large_penalty_that_recurs_is_avoided_and_is_no_outlier():
    env = Bandit(lambda action, luck: -1e4 if action and luck < 0.01 else action + luck)
    # It goes on exploring, or it would have met no penalty in some parts of the observation's range.
    model = SGMMQ("MlpPolicy", env, exploration_final_eps=1.0, seed=0)
    assert "outlier" not in said_while(lambda: model.learn(6000))
    assert np.mean(model.predict(np.linspace(-1, 1, 50)[:, None], deterministic=True)[0] == 0) > 0.9


@pytest.mark.parametrize(
    ("others", "limits"), [([], (-np.inf, np.inf)), ([5, 5], (-np.inf, np.inf)), ([1, -1, 1, -1e6, 1e6], (-10, 10))]
)
def test_the_first_prizes_among_zeros_are_no_outliers(others, limits):
    assert reward_limits(np.append(np.zeros(1000), others)) == limits


@pytest.mark.slow
def test_a_plant_that_cannot_be_held_is_said_to_run_away():
    model = SGMMQ("MlpPolicy", Mass(repulsion=4.0, period=0.05, max_force=0.1), seed=0)
    assert "the state ran away" in said_while(lambda: model.learn(5000))


@pytest.mark.slow
def test_a_clock_in_the_observation_is_no_runaway():
    model = SGMMQ("MlpPolicy", gym.wrappers.TimeAwareObservation(gym.make("Pendulum-v1")), seed=0)
    assert "ran away" not in said_while(lambda: model.learn(5000))
