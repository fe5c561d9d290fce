"""A call of ``learn`` that failed says so, and one that went well says nothing."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_sgmm import SGMMQ
from sb3_sgmm.training._returns import ReturnHistory, find_collapse, unbeaten_random_play
from tests.tasks import Quiz


def failures(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [each for each in caught if "Learning seems to have failed" in str(each.message)]


def guessing(n_envs=1, chance=0.5):
    draw = np.random.default_rng(123).random  # With the environment's own seed, the answers could be learned.
    return DummyVecEnv([lambda: Quiz(answer=lambda _: int(draw() < 0.5) if draw() < 2 * chance else -1)] * n_envs)


@pytest.mark.slow
@pytest.mark.parametrize("n_envs", [1, 2])
def test_each_long_call_that_fails_warns_at_the_users_line_and_a_short_one_does_not(n_envs):
    model = SGMMQ("MlpPolicy", guessing(n_envs), seed=0)
    said = [failures(lambda n=n_steps: model.learn(n)) for n_steps in (7000, 5000, 500)]
    assert list(map(len, said)) == [1, 1, 0]
    (warning,) = said[1]
    assert "not clearly better" in str(warning.message) and warning.filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "chance", "is_advised"), [(0.99, 0.5, True), (0.9, 0.5, False), (0.99, 0.02, False)])
def test_a_lower_gamma_is_advised_only_where_it_is_high_and_rewards_are_dense(gamma, chance, is_advised):
    model = SGMMQ("MlpPolicy", guessing(chance=chance), gamma=gamma, exploration_fraction=0.1, seed=0)
    (warning,) = failures(lambda: model.learn(2000))
    assert "other seeds" in str(warning.message) and ("lower gamma" in str(warning.message)) == is_advised


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("make", "n_steps"), [(Quiz, 3000), (lambda: gym.make("CartPole-v1"), 8000), (Quiz, 1100)])
def test_a_run_that_went_well_or_has_barely_begun_gets_none(make, n_steps, seed):
    assert not failures(lambda: SGMMQ("MlpPolicy", make(), seed=seed).learn(n_steps))


class Tires(gym.Env):
    """Pays 1 a step. Episodes last 10 steps at first, 200 from step 1,000 on, and 10 again from step 3,000 on."""

    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Discrete(2)
    n_steps = 0

    def reset(self, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.n_steps += 1
        length = 200 if 1000 < self.n_steps <= 3000 else 10
        return np.zeros(1, np.float32), 1.0, self.n_steps % length == 0, False, {}


@pytest.mark.slow
def test_a_collapse_is_measured_from_a_peak_of_a_few_long_episodes():
    (warning,) = failures(lambda: SGMMQ("MlpPolicy", Tires(), keep_best=False, exploration_fraction=0.1).learn(5000))
    assert re.search(r"mean return of 10, far below the 200 ", str(warning.message))


def history_of(random, later):
    history = ReturnHistory()
    for episode, total in enumerate([*random, *later]):
        history.add(100 * episode, [float(total)], [True], episode < len(random))
    return history


@pytest.mark.parametrize(("level", "noise", "share_lost"), [(100, 10, None), (95, 1, None), (80, 200, None), (30, 10, 0.7)])
def test_a_collapse_must_be_both_clear_and_large(level, noise, share_lost):
    for seed in range(5):
        peak, last = np.random.default_rng(seed).normal([[100], [level]], noise, (2, 40)).tolist()
        collapse = find_collapse(history_of([0] * 10, peak + last), peak, 0, last, z_score=3.2)
        assert (collapse and collapse.share_lost) == pytest.approx(share_lost, abs=0.06)


@pytest.mark.parametrize(
    ("random", "later", "is_failure"),
    [
        ([-1e6, -300, -2e4, -800, -5e3] * 2, [-30, -60, -45] * 10, False),  # One episode outweighs all others.
        ([0, 980], [0, 0, 300] + [950, 963, 970] * 10, False),  # A lucky catch in a warm-up of two episodes.
        ([-1e6, -300, -2e4, -800, -5e3] * 2, [-900, -3e4, -1e5, -400] * 10, True),
        ([0] * 50, [0] * 200, True),
        ([0] * 95 + [1] * 5, [0, 0, 1] * 300, False),
        ([0] * 5, [0, 0, 1] * 50, False),  # Too few episodes of random play for a rank test.
        ([0, 0, 0, 0, 1], [0, 0, 1] * 50, False),
        ([0] * 98 + [1] * 2, ([1] + [0] * 49) * 20, True),
        ([-1, 0, 1] * 10, [-50, -51, -49] * 30, True),
        ([-1, 0, 1] * 10, [-50, -51], False),  # Too early to tell.
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_last_episodes_are_held_against_random_play(random, later, is_failure):
    history = history_of(random, later)
    assert bool(unbeaten_random_play(history, history.last(0, history.episodes[-1][0]))) == is_failure
