"""The defaults on tasks that are wide, categorical or paid only at the goal."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_sgmm.training.calibration import neutral_value
from sb3_sgmm.training.reward_statistics import good_share
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.envs import BitFlippingEnv

from sb3_sgmm import SGMMQ
from sb3_sgmm.envs._wrappers import NoiseColumns
from tests.tasks import Quiz, Treadmill, accuracy, mean_return, small_model


@pytest.mark.slow
def test_a_wide_task_is_learned():
    def make():
        return NoiseColumns(gym.make("Acrobot-v1"), 64)

    model = SGMMQ("MlpPolicy", make(), seed=0).learn(20_000)
    assert mean_return(model, make()) >= -120
    assert model.n_parameters == 64 * 12 + model.n_components * (12 + 78 + 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_categorical_task_is_learned(seed):
    env = gym.make("CliffWalking-v1", max_episode_steps=100)
    assert mean_return(SGMMQ("MlpPolicy", env, seed=seed).learn(20_000), env, 1) >= -17


@pytest.mark.slow
@pytest.mark.parametrize("n_steps", [None, 3])
def test_a_short_return_among_longer_ones_is_no_success(n_steps):
    # The goal is 13 steps away. One step costs less than two, and must not pass for a prize that ends the search.
    env = gym.make("CliffWalking-v1", max_episode_steps=10)
    model = SGMMQ("MlpPolicy", env, n_steps=n_steps, learning_starts=100, exploration_initial_eps=0.2, seed=0)
    assert model.learn(2500).policy.q_net.scaling.first_success_step == np.inf


@pytest.mark.slow
def test_hindsight_replay_flips_ten_bits_and_no_value_exceeds_what_the_rewards_allow():
    settings = dict(replay_buffer_class=HerReplayBuffer, learning_starts=100, batch_size=32, seed=0)
    model = SGMMQ("MultiInputPolicy", BitFlippingEnv(10), **settings).learn(5000)
    assert np.mean(model.ep_success_buffer) > 0.8
    assert model.q_values(model.env.reset()).max() < 1


class Warehouse(gym.Env):
    """To sell pays a little. To hoard pays less and less, and piles up without bound. Only a time limit ends it."""

    observation_space, action_space = spaces.Box(0, np.inf, (1,)), spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.stock = self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.stock, self.steps = max(self.stock + (1 if action else -3), 0), self.steps + 1
        return np.float32([self.stock]), 1.0 - 0.5 * action, False, self.steps == 200, {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_final_policy_owes_nothing_to_optimism(seed):
    model, far_values = SGMMQ("MlpPolicy", Warehouse(), seed=seed), []
    model.learn(8000, lambda *_: far_values.append(model.q_values(np.array([1e9])).max()) or True)
    # To sell for ever is worth 100. Unknown states start at that, and end below it.
    assert max(far_values) > 99.9 and far_values[-1] < 95
    assert mean_return(model, Warehouse(), 1) == 200


@pytest.mark.parametrize(
    ("actions", "n_columns", "expected"),
    [
        (spaces.Discrete(2), 4, (64, 4, 20_000)),
        (spaces.Discrete(6), 500, (64, 12, 43_008)),
        (spaces.Box(-1, 1, (2,)), 8, (96, 8, 22_400)),
        (spaces.Box(-1, 1, (3,)), 11, (128, 11, 77_056)),
        (spaces.Discrete(10), 30, (64, 30, 200_000)),
        (spaces.Discrete(10), 31, (64, 20, 107_520)),
        (spaces.Box(-1, 1, (6,)), 17, (192, 17, 200_000)),
        (spaces.MultiBinary(40), 100, (256, 36, 200_000)),
    ],
)
def test_capacity_follows_the_actions(actions, n_columns, expected):
    model = SGMMQ("MlpPolicy", Quiz(spaces.Box(-1, 1, (n_columns,)), action_space=actions))
    assert (*model.q_net.mixture.means.shape, model.trainer.state.replay_window) == expected
    assert model.replay_buffer.buffer_size == max(expected[-1], 50_000)


@pytest.mark.slow
def test_a_task_that_pays_only_at_its_goal_is_learned_in_its_own_units():
    env = gym.wrappers.TransformReward(gym.make("MountainCarPrize-v0"), lambda reward: 50 * reward)
    model = SGMMQ("MlpPolicy", env, seed=0).learn(30_000)
    assert mean_return(model, env) == 50
    assert 5 < model.q_values(np.array([-0.5, 0.0])).max() < 40


@pytest.mark.slow
def test_gaussians_follow_the_agent_to_states_that_the_warm_up_never_saw():
    def draw(rng):
        return (rng.uniform(-1, 1, 2) + 30 * (model.num_timesteps > 600)).astype(np.float32)

    quiz = Quiz(spaces.Box(-1, 31, (2,)), lambda obs: int(obs[0] % 30 < 1), draw=draw)
    model = SGMMQ("MlpPolicy", quiz, learning_starts=500, seed=0)
    assert accuracy(model.learn(8000), quiz) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [spaces.Box(-1, 1, (3000,)), spaces.Discrete(20_000), spaces.Box(0, 255, (7, 7, 3), np.uint8)], ids=repr
)
def test_large_observations_are_taken(space):
    model = small_model(Quiz(space, lambda obs: 1), buffer_size=200, learning_starts=100, learning_rate=0.01).learn(200)
    assert accuracy(model, Quiz(space, lambda obs: 1), 20) >= 0.9


@pytest.mark.slow
def test_a_run_in_which_rewards_never_differ_says_so_and_keeps_its_gaussians():
    with pytest.warns(UserWarning, match="every reward was the same.*exploration_fraction"):
        model = small_model(Treadmill(terminates=False), sparsity_coef=1.0, learning_rate=0.03).learn(13_000)
    assert model.n_components == 12


@pytest.mark.parametrize(
    ("usual", "other", "n_others", "ends", "expected"),
    [
        (-1, 20, 1, True, True),  # One delivery.
        (-1, 20, 20, True, True),
        (-1, -10, 500, False, False),  # Mistakes alone.
        (-1, -1, 20, True, True),  # The goal is reached.
        (0, 0, 200, True, False),  # Holes alone.
        (1, 1, 20, True, True),  # To stay alive is the task.
    ],
)
def test_what_counts_as_a_success(usual, other, n_others, ends, expected):
    rewards, discounts = np.full(2000, float(usual)), np.full(2000, 0.99)
    rewards[:n_others], discounts[:n_others] = other, 0.0 if ends else 0.99
    assert (good_share(rewards, discounts) > 0) == expected


@pytest.mark.parametrize(
    ("rewards", "ends", "expected"),
    [
        ([-1, -1, -4], False, -200),
        ([-1, -1, -4], True, 0),
        ([1, 1, -8], False, 0),  # A few large penalties of early play.
    ],
)
def test_unknown_states_end_at_the_mean_return_only_where_the_usual_step_costs(rewards, ends, expected):
    assert neutral_value(np.array(rewards, float), np.array([0.99, 0.99, 0.0 if ends else 0.99])) == pytest.approx(expected)
