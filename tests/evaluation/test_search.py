"""The search on returns, on functions whose optimum is known."""

import itertools

import numpy as np
import pytest

from sb3_sgmm.evaluation._search import Scores, search

pytestmark = pytest.mark.slow


def searched(returns, start, n_steps=1500, violations=lambda numbers, seed: 0.0, seed=0):
    """An episode takes one step. Also return how many were played."""
    spent = []

    def score(candidates, seeds):
        spent.append(len(candidates) * len(seeds))
        tables = (np.array([[each(row, seed) for seed in seeds] for row in candidates]) for each in (returns, violations))
        return Scores(*tables, spent[-1])

    return search(score, np.array(start, float), 1.0, n_steps, 1, itertools.count(), np.random.default_rng(seed)), sum(spent)


def bowl(numbers, seed):
    """Each episode adds a large constant, which only a paired comparison cancels."""
    return 1000 * np.sin(seed) - np.sum((numbers - 3) ** 2)


@pytest.mark.parametrize("size", [1, 6])
def test_it_finds_the_optimum_within_its_steps_and_repeats(size):
    numbers, n_steps = searched(bowl, [0] * size)
    assert numbers == pytest.approx([3] * size, abs=0.1)
    assert n_steps <= 1500
    assert np.array_equal(searched(bowl, [0] * size)[0], numbers)


def test_a_start_on_a_narrow_peak_is_not_given_up_for_a_broad_one():
    numbers, _ = searched(lambda numbers, seed: bowl(numbers, seed) + 100 * (np.abs(numbers).max() < 1e-3), [0, 0, 0])
    assert not numbers.any()


def test_a_limit_that_few_episodes_meet_comes_before_the_return():
    numbers, _ = searched(bowl, [0, 0], violations=lambda numbers, seed: max(numbers[0] - 1, 0) * (seed % 6 == 0))
    assert 0.7 < numbers[0] <= 1 and numbers[1] == pytest.approx(3, abs=0.5)


def test_returns_that_are_not_finite_rank_last():
    scores = Scores(np.array([[np.nan], [5.0], [np.inf], [9.0], [-1e9]]), np.array([[0], [0], [0], [0.1], [0]]), 5)
    assert scores.ranks().tolist() == [3, 0, 4, 2, 1]


def test_too_few_steps_for_a_generation_leave_the_start():
    numbers, n_steps = searched(bowl, [1, 2], n_steps=7)
    assert numbers.tolist() == [1, 2] and n_steps == 0
