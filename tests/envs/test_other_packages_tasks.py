"""The tasks of DeepMind Control and PC-Gym are those of their packages, for all their shortcuts."""

import importlib
import importlib.util
import pickle

import gymnasium as gym
import numpy as np
import pytest

from sb3_sgmm.benchmark._suite import read_suite
from sb3_sgmm.evaluation._episodes import play

pytestmark = pytest.mark.slow


def tasks_module(name, *packages):
    # Found but not imported, since the module chooses how they are.
    if not all(map(importlib.util.find_spec, packages)):
        pytest.skip("needs the tasks extra")
    return importlib.import_module(f"sb3_sgmm.envs.{name}")


@pytest.fixture
def control_suite():
    return tasks_module("_control_suite", "dm_control", "shimmy")


@pytest.fixture
def process_control():
    return tasks_module("_process_control", "pcgym")


# One task for each integrator, one with touch sensors, and one with several steps of physics in a step.
@pytest.mark.parametrize("name", ["cartpole-swingup", "reacher-easy", "finger-turn_easy", "walker-walk"])
def test_a_held_step_is_two_of_shimmys(control_suite, name):
    with gym.make(f"DMC/{name}-v0") as held, gym.make(f"dm_control/{name}-v0") as plain:
        held.action_space.seed(0)
        assert np.array_equal(held.reset(seed=3)[0], np.hstack([*plain.reset(seed=3)[0].values()]).astype(np.float32))
        is_over = False
        while not is_over:
            action = held.action_space.sample()
            observation, reward, *ends, _ = held.step(action)
            first = plain.step(action)
            second = plain.step(action)
            assert np.array_equal(observation, np.hstack([*second[0].values()]).astype(np.float32))
            assert (reward, *ends) == (first[1] + second[1], *second[2:4])
            is_over = any(ends)
        assert held.observation_space.contains(observation)


def test_every_task_of_the_suite_is_registered_and_can_travel(control_suite):
    specs = [gym.spec(task.env) for task in read_suite("dm_control").tasks]
    assert len({spec.id for spec in specs}) == 15
    env = specs[0].make().unwrapped
    assert np.array_equal(pickle.loads(pickle.dumps(env)).reset(seed=1)[0], env.reset(seed=1)[0])


@pytest.mark.parametrize("name", ["Reactor", "FourTanks"])
def test_a_plant_is_pc_gyms_with_seeded_noise(process_control, name, monkeypatch):
    env = gym.make(f"PCGym/{name}-v0")
    assert np.array_equal(env.reset(seed=0)[0], env.reset(seed=0)[0])
    assert not np.array_equal(env.reset(seed=0)[0], env.reset(seed=1)[0])

    monkeypatch.setattr(process_control, "NOISE", 0)
    theirs = process_control.pcgym.make_env(env.unwrapped.parameters | {"normalise_o": True, "normalise_a": True})
    assert env.reset()[0] == pytest.approx(theirs.reset()[0], abs=1e-5)
    env.action_space.seed(0)
    truncated = False
    while not truncated:
        action = env.action_space.sample()
        observation, reward, terminated, truncated, _ = env.step(action)
        expected, expected_reward, is_over, *_ = theirs.step(action.astype(np.float64))
        assert [*observation, reward] == pytest.approx([*expected, expected_reward], abs=1e-3)
        assert (terminated, truncated) == (False, is_over)


@pytest.mark.parametrize("name", ["Reactor", "FourTanks"])
def test_the_oracle_reaches_each_set_point(process_control, name):
    env = gym.make(f"PCGym/{name}-v0")
    costs = -play(env.unwrapped.reference(), env, 1, seed=0).rewards
    # Set points change after a third, a half or two thirds of the 60 samples.
    assert costs[[17, 28, -1]].max() < 0.01 * costs.max()
