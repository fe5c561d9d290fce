"""Whether one controller is clearly better than another."""

import numpy as np
import pytest

from sb3_sgmm.evaluation._statistics import paired_gain


def test_pairs_show_a_gain_that_the_spread_of_the_starts_would_hide():
    rng = np.random.default_rng(0)
    old = rng.normal(0, 100, 30)
    new = old + rng.normal(1, 1, 30)
    gain = paired_gain(new, old)
    assert gain.is_better and not gain.is_worse and paired_gain(old, new).is_worse
    assert gain.mean - gain.low == pytest.approx(2.33 * np.std(new - old) / np.sqrt(30), rel=0.15)
    assert not paired_gain(rng.permutation(new), old).is_better


@pytest.mark.slow
def test_equal_controllers_are_seldom_told_apart():
    differences = np.random.default_rng(0).normal(size=(200, 30))
    gains = [paired_gain(each, np.zeros(30), confidence=0.95, n_resamples=200) for each in differences]
    assert 0.02 < np.mean([gain.is_better for gain in gains]) < 0.11


def test_a_cured_runaway_does_not_hide_itself():
    assert paired_gain(np.zeros(20), [-1] * 19 + [-1e9]).is_better


@pytest.mark.parametrize(("new", "old"), [([5], [0]), ([5, 5, 5], [5, 5, 5]), ([5, np.nan], [0, 0]), ([5, 5], [0, -np.inf])])
def test_nothing_is_claimed_without_evidence(new, old):
    gain = paired_gain(new, old)
    assert not gain.is_better and not gain.is_worse


def test_returns_that_are_not_pairs_are_refused():
    with pytest.raises(ValueError, match="one number for each episode"):
        paired_gain([1, 2, 3], [1])
