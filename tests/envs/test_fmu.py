"""``FMUEnv``."""

import copy
import multiprocessing
import os
import tempfile

import gymnasium as gym
import numpy as np
import pytest
import pythonfmu
import pythonfmu3
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from sb3_sgmm import SGMMQ, compare, regulate
from sb3_sgmm.envs import FMUEnv, _fmu_process
from tests.envs import fmus

pytestmark = pytest.mark.slow
LEAKS, RUNS_ONCE, CRASHES, GIVES_NAN, TRIPS = range(1, 6)


@pytest.fixture(scope="module")
def tank_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tank")
    # pythonfmu writes no units and no limits.
    replacements = [('<Real start="20"/>', '<Real start="20" min="0" max="100" unit="%"/>'), ("<Real/>", '<Real unit="m"/>')]
    return fmus.edited(fmus.build(pythonfmu.FmuBuilder, fmus.TANK_2, folder, "tank"), folder / "plant.fmu", replacements)


def error_cost(values):
    return -((values["level"] - values["level set point"]) ** 2)


@pytest.fixture
def tank(tank_file):
    """Makes environments, and closes them after the test."""
    made = []

    def make(**changes):
        arguments = dict(path=tank_file, inputs=["valve"], outputs=["level"], step_size=1.0, reward=error_cost)
        made.append(FMUEnv(**arguments | {"set_points": {"level": (0.5, 1.5)}, "max_episode_steps": 30} | changes))
        return made[-1]

    yield make
    for env in made:
        env.close()


def processes(env, n_episodes):
    return [int(env.reset()[0][1]) for _ in range(n_episodes)]


def test_a_step_follows_the_fmus_equation_and_the_reward_sees_all_of_it(tank, capfd):
    seen = []
    env = tank(
        step_size=2.0,
        reward=lambda values: seen.append(values) or 3.0,
        set_points={"level": lambda rng: lambda time: 1.5 + time},
        start_values={"lag": 4.0, "first_level": 0.2},
        disturbances={"leak": lambda rng: lambda time: 0.1 + time / 10},
        max_episode_steps=2,
    )
    assert env.axis_names == ("level (m)", "level set point (m)") and env.action_names == ("valve (%)",)
    assert env.action_space == spaces.Box(0, 100, (1,))
    np.testing.assert_allclose(env.reset()[0], [0.2, 1.5])
    observation, *rest = env.step([50])
    np.testing.assert_allclose(observation, [0.55, 3.5])
    assert rest == [3.0, False, False, {}]
    assert env.step([1000])[2:4] == (False, True)
    first = {"time": 2, "valve": 50, "valve move": 30, "leak": 0.1, "level": 0.55, "level set point": 1.5}
    second = {"time": 4, "valve": 100, "valve move": 50, "leak": 0.3, "level": 1.125, "level set point": 3.5}
    assert seen == [pytest.approx(first), pytest.approx(second)]
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:.*(Box|render modes)")
def test_the_seed_decides_set_points_starts_and_parameters(tank):
    env = tank(
        outputs=["level", "lag", "leak"], start_values={"lag": (5, 9), "first_level": (0, 2)}, disturbances={"leak": (0, 1)}
    )
    first, other, again = (env.reset(seed=seed)[0] for seed in (1, 2, 1))
    assert (first == again).all() and (first != other).all() and 5 <= first[1] <= 9
    check_env(env)


def test_whole_inputs_are_discrete_unless_a_real_one_joins_them(tank):
    relay, both = tank(inputs=["pump"]), tank(inputs={"valve": (10, 60), "pump": (0, 1)})
    assert relay.action_space == spaces.Discrete(2) and relay.action_names == ("pump=0", "pump=1")
    relay.reset(), both.reset()
    assert relay.step(1)[0][0] == both.step([20, 0.7])[0][0] == pytest.approx(1.04)


def test_a_whole_input_with_many_values_is_continuous(tank, tank_file, tmp_path):
    path = fmus.edited(tank_file, tmp_path / "duty.fmu", [('<Boolean start="false"/>', '<Integer start="0"/>')])
    assert tank(path=path, inputs={"pump": (1, 10)}).action_space == spaces.Discrete(10, start=1)
    assert tank(path=path, inputs={"pump": (0, 255)}).action_space == spaces.Box(0, 255, (1,))


def test_fmi_3_with_arrays_and_an_fmu_that_ends_the_episode(tmp_path):
    path = fmus.build(pythonfmu3.FmuBuilder, fmus.TANK_3, tmp_path, "tanks")
    with FMUEnv(
        path, {"valves[1]": (0, 100)}, ["levels[2]", "levels[1]"], 1, lambda v: v["valves[1] move"], start_values={"lag": 2}
    ) as env:
        assert env.axis_names == ("levels[2] (m)", "levels[1] (m)")
        for _ in range(2):
            env.reset()
            observation, reward, terminated, *_ = env.step([80])
            np.testing.assert_allclose(observation, [0.3, 0.8])
            assert (reward, terminated) == (60, False)
            assert env.step([80])[2]


def test_a_process_is_replaced_if_it_leaks_or_is_old_and_not_otherwise(tank, monkeypatch):
    monkeypatch.setattr(_fmu_process, "MAX_GROWTH", 20 * 2**20)
    monkeypatch.setattr(_fmu_process, "MAX_EPISODES", 8)
    sound, leaky = (tank(outputs=["level", "process"], start_values={"fault": fault}) for fault in (0, LEAKS))
    assert np.flatnonzero(np.diff(processes(sound, 10))).tolist() == [7]
    assert np.flatnonzero(np.diff(processes(leaky, 7))).tolist() == [4]


def test_an_fmu_that_crashes_on_its_second_run_gets_a_process_for_each(tank):
    assert len(set(processes(tank(outputs=["level", "process"], start_values={"fault": RUNS_ONCE}), 3))) == 3


@pytest.mark.parametrize(("fault", "cause"), [(CRASHES, "exit code 7(?s:.*)solver gave up"), (GIVES_NAN, "'level' is nan")])
def test_a_failed_step_raises_or_ends_the_episode_and_the_next_runs(tank, fault, cause):
    strict, lenient = (tank(start_values={"fault": fault}, failure_reward=reward) for reward in (None, -99))
    strict.reset()
    with pytest.raises(RuntimeError, match=f"failed at time 0, with {{'valve': 95.0}}.*{cause}(?s:.*)failure_reward"):
        strict.step([95])
    with pytest.raises(gym.error.ResetNeeded):
        strict.step([50])
    start = lenient.reset(seed=0)[0]
    observation, reward, terminated, _, info = lenient.step([95])
    assert (observation == start).all() and (reward, terminated) == (-99, True) and "valve" in info["failure"]
    assert (lenient.reset(seed=0)[0] == start).all() and not lenient.step([50])[2]


def test_an_fmu_may_end_the_episode_itself(tank):
    env = tank(start_values={"fault": TRIPS}, set_points={"level": 1})
    env.reset()
    assert not env.step([50])[2]
    assert env.step([100])[1:] == (pytest.approx(-0.01), True, False, {})


def test_an_fmu_that_cannot_start_names_its_values(tank):
    with pytest.raises(RuntimeError, match=r"failed to start with \{'lag': -1.0\}.*fmi2ExitInitializationMode"):
        tank(start_values={"lag": -1}).reset()


def test_copies_and_forks_run_their_own_fmu_and_closing_leaves_nothing(tank, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    env = tank(outputs=["level", "process"])
    (process,) = processes(env, 1)
    with copy.deepcopy(env) as twin:
        assert processes(twin, 1) != [process]

    def in_child():
        is_own = processes(env, 1) != [process]
        env.close()
        os._exit(0 if is_own else 1)

    child = multiprocessing.get_context("fork").Process(target=in_child)
    child.start()
    child.join()
    assert child.exitcode == 0 and env.step([50])[0][1] == process
    env.close()
    assert not list(tmp_path.iterdir())
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": ["Valve"]}, "inputs has 'Valve'.*Did you mean 'valve'"),
        ({"inputs": ["process"]}, "not an input of the FMU. Choose from: valve, leak, pump"),
        ({"inputs": ["leak"]}, "no limits for 'leak'"),
        ({"inputs": {"valve": (0, 120)}}, "only from 0 to 100"),
        ({"inputs": {"valve": (60, 10)}}, r"two numbers, \(low, high\)"),
        ({"inputs": {"pump": (0, 0.5)}}, "two whole numbers"),
        ({"outputs": ["levle"]}, "Did you mean 'level'"),
        ({"outputs": ["level", "level"]}, "none twice"),
        ({"set_points": {"lag": 1}}, "not one of the outputs"),
        ({"set_points": {"level": "high"}}, "must be a number, a range"),
        ({"start_values": {"level": 1}}, "not a variable whose start value can be set"),
        ({"disturbances": {"valve": 1}}, "cannot be in inputs"),
        ({"step_size": 0}, "step_size must be a number above 0"),
        ({"max_episode_steps": 2.5}, "whole number"),
        ({"reward": 1}, "reward must be a function"),
        ({"failure_reward": "bad"}, "failure_reward must be a number"),
    ],
)
def test_a_wrong_argument_is_named(tank, changes, message):
    with pytest.raises(ValueError, match=message):
        tank(**changes)


def test_a_wrong_action_or_reward_is_named(tank):
    env = tank(reward=lambda values: values["height"] if values["valve"] else None)
    env.reset()
    for action, message in (([np.nan], "one number for each"), ([1], "asks for 'height'.*level set"), ([0], "gave None")):
        with pytest.raises(ValueError, match=message):
            env.step(action)


def test_a_file_that_cannot_run_here_says_why(tank, tank_file, tmp_path):
    with pytest.raises(FileNotFoundError, match="no FMU at"):
        tank(path=tmp_path / "absent.fmu")
    (tmp_path / "text.fmu").write_text("text")
    with pytest.raises(ValueError, match="cannot be read as an FMU"):
        tank(path=tmp_path / "text.fmu")
    with pytest.raises(ValueError, match=r"lacks binaries/linux64/Tank.so, and supports .*win64"):
        tank(path=fmus.edited(tank_file, tmp_path / "windows.fmu", without="linux"))
    with pytest.raises(ValueError, match="does not support co-simulation"):
        tank(path=fmus.edited(tank_file, tmp_path / "exchange.fmu", [("CoSimulation", "ModelExchange")]))


def test_sgmmq_learns_to_hold_the_level_and_takes_the_names(tank):
    env = tank(start_values={"first_level": (0, 2), "lag": (4, 6)})
    model = SGMMQ("MlpPolicy", env, seed=0).learn(5000)
    returns = compare({"model": model, "steady valve": lambda seen: [50 * seen[1]]}, env, n_episodes=10, seed=1000).returns
    assert returns["model"].mean() > returns["steady valve"].mean()
    assert (model.axis_names, model.action_names) == (env.axis_names, env.action_names)


def test_regulate_holds_the_level_against_a_leak_without_offset(tank):
    env = tank(
        start_values={"first_level": (0.5, 1.5), "lag": (4, 6)}, disturbances={"leak": (0.1, 0.4)}, max_episode_steps=60
    )
    regulator = regulate(env, {"level": "level set point"}, n_steps=20_000, seed=0)
    for seed in range(1000, 1003):
        observation = env.reset(seed=seed)[0]
        regulator.reset()
        for _ in range(60):
            observation = env.step(regulator(observation))[0]
        assert observation[0] == pytest.approx(observation[1], abs=0.01)
    assert "valve" in str(regulator)
