"""A run that failed says so, once, and one that went well says nothing."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_sgmm.training.progress import EpisodeRecord
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_sgmm import SGMMQ
from tests.tasks import Quiz


def failures(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [each for each in caught if "Learning seems to have failed" in str(each.message)]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_task_that_cannot_be_learned_gets_one_warning_at_the_users_line(seed):
    guess = np.random.default_rng(seed).integers
    model = SGMMQ("MlpPolicy", DummyVecEnv([lambda: Quiz(answer=lambda _: guess(2))] * 2), seed=seed)
    (warning,) = failures(lambda: model.learn(4000).learn(6000))
    assert "not clearly better" in str(warning.message) and "Try more steps" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("make", "n_steps"), [(Quiz, 3000), (lambda: gym.make("CartPole-v1"), 8000), (Quiz, 1100)])
def test_a_run_that_went_well_or_has_barely_begun_gets_none(make, n_steps, seed):
    assert not failures(lambda: SGMMQ("MlpPolicy", make(), seed=seed).learn(n_steps))


@pytest.mark.parametrize(
    ("levels", "verdict"),
    [
        ([0, 50, 100, 100, 100], ""),
        ([0, 50, 100, 100, 80], ""),
        ([0, 50, 100, 100, 30], "far below the 10"),
        ([0, 0, 0, 0, 0], "not clearly better"),
        ([0, -50, -50, -50, -50], "not clearly better"),
    ],
)
def test_the_last_episodes_are_held_against_the_warm_up_and_the_best(levels, verdict):
    for seed in range(5):
        record, rng = EpisodeRecord(), np.random.default_rng(seed)
        for episode, level in enumerate(np.repeat(levels, 40)):
            record.add(100 * episode, np.array([level + 10 * rng.normal()]), np.array([True]), episode < 40)
        assert verdict in record.failure() and bool(verdict) == bool(record.failure())


@pytest.mark.parametrize(
    ("random", "later", "is_failure"),
    [
        ([-1e6, -300, -2e4, -800, -5e3] * 2, [-30, -60, -45] * 10, False),  # One episode outweighs all others.
        ([0, 980], [0, 0, 300] + [950, 963, 970] * 10, False),  # A lucky catch in a warm-up of two episodes.
        ([-1e6, -300, -2e4, -800, -5e3] * 2, [-900, -3e4, -1e5, -400] * 10, True),
        ([0] * 50, [0] * 200, True),
        ([0] * 95 + [1] * 5, [0, 0, 1] * 300, False),
    ],
)
def test_returns_are_judged_by_their_ranks(random, later, is_failure):
    record = EpisodeRecord()
    for episode, total in enumerate([*random, *later]):
        record.add(100 * episode, np.array([total], float), np.array([True]), episode < len(random))
    assert bool(record.failure()) == is_failure
