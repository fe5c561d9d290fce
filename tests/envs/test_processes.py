"""The process loops, and TargetGym's plants."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest

from sb3_sgmm.envs._processes import PH, Exchanger, VelocityPI, WoodBerry

PROCESSES = (Exchanger, PH, WoodBerry)


def total_reward(env, controller, seeds):
    total = 0.0
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        controller.reset()
        is_over = False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(controller(observation))
            total, is_over = total + reward, terminated or truncated
    return total


@pytest.mark.parametrize(
    ("kind", "options", "dead_steps", "gain"),
    [
        (Exchanger, {"stiction": 0}, 6, 0.8),
        (Exchanger, {"stiction": 0, "gain": 1.5, "delay": 2}, 12, 1.2),
        (WoodBerry, {}, 1, 12.8),
    ],
)
def test_a_process_rests_until_its_dead_time_is_over_and_then_shows_its_gain(kind, options, dead_steps, gain):
    env = kind(change_every=math.inf, load_size=0, **options)
    _, set_points, outputs = env.reset(seed=0)[0].reshape(3, -1)
    outputs[0] += 0.1
    rises = [env.step(outputs)[4]["true"][0] - set_points[0] for _ in range(200)]
    assert np.argmax(np.abs(rises) > 1e-4) == dead_steps
    assert rises[-1] == pytest.approx(0.1 * gain, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROCESSES)
def test_the_reference_is_tuned_and_leaves_no_offset(kind):
    env = gym.make(f"sb3_sgmm.envs:Process/{kind.__name__}-v0").unwrapped
    tuned = total_reward(env, env.reference(), range(20))
    for first, second in itertools.product((0.5, 2), repeat=2):
        rival = VelocityPI(np.multiply(first, kind.GAINS), np.multiply(second, kind.INTEGRAL_GAINS), *kind.OUTPUT_RANGE)
        assert total_reward(env, rival, range(20)) < tuned
    assert kind.offset(env.reference()) < 0.05 < 1 < kind.offset(env.reference(0))


@pytest.mark.slow
def test_a_historians_table_has_its_flaws():
    table = WoodBerry.historian(0.3)
    assert list(table) == ["Timestamp", "PV1", "PV2", "SP1", "SP2", "last OP1", "last OP2", "OP1", "OP2", "MODE"]
    assert (len(table), table["PV1"].isna().sum(), (table["MODE"] == "MAN").sum()) == (2860, 3, 120)
    assert table["Timestamp"].diff().max().total_seconds() == 21 * 60


@pytest.mark.slow
def test_patrols_compiled_pid_gives_the_recorded_returns():
    pytest.importorskip("target_gym")
    env = gym.make("sb3_sgmm.envs:TargetGym-v0", name="patrol").unwrapped
    assert total_reward(env, env.reference(), range(10)) == pytest.approx(sum(env.recorded_returns("pid")), rel=1e-3)


@pytest.mark.slow
def test_a_plant_of_target_gym_gives_the_recorded_returns_singly_and_side_by_side():
    pytest.importorskip("target_gym")
    env = gym.make("sb3_sgmm.envs:TargetGym-v0", name="first_order").unwrapped
    assert total_reward(env, env.reference(), range(10)) == pytest.approx(sum(env.recorded_returns("pid")))
    runs = env.side_by_side()
    runs.reset(np.array([5, 2**30, 7]))
    env.reset(seed=2**30)
    assert runs.step(np.array([[0.0], [0.5], [1.0]]))[0][1] == pytest.approx(env.step(np.float32([0.5]))[0])
