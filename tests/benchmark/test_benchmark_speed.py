"""The speed benchmark runs and reports. No test here depends on how long anything takes."""

import gymnasium as gym
import numpy as np
import pytest

from sb3_sgmm.benchmark.speed.timing import Row
from sb3_sgmm.benchmark.tasks.noise_columns import NoiseColumns
from sb3_sgmm.cli.speed import main


def test_the_command_prints_a_row_for_each_contender_and_each_target(capsys):
    main(["--only", "predict", "update", "--rounds", "1"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")][1:]
    assert len(rows) == 11
    assert all(float(row[1].split()[0].replace(",", "").rstrip("x")) > 0 for row in rows)
    assert sum("met" in row[3] or "missed" in row[3] for row in rows) == 4


@pytest.mark.parametrize(("target", "verdict"), [("at_least", "missed"), ("at_most", "met")])
def test_the_median_decides_the_verdict(target, verdict):
    assert verdict in Row("ratio", np.array([1.0, 2.0, 100.0]), **{target: 3}).cells()[-1]


def test_noise_columns_pad_the_observation_and_follow_the_seed():
    env = NoiseColumns(gym.make("CartPole-v1"), 7)
    first, again, stepped = env.reset(seed=1)[0], env.reset(seed=1)[0], env.step(0)[0]
    np.testing.assert_array_equal(first[:4], gym.make("CartPole-v1").reset(seed=1)[0])
    np.testing.assert_array_equal(first, again)
    assert env.observation_space.contains(stepped) and (stepped[4:] != first[4:]).all()
    with pytest.raises(ValueError, match="at most 3 numbers"):
        NoiseColumns(gym.make("CartPole-v1"), 3)
