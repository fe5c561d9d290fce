"""The speed benchmark runs and reports. No test here depends on how long anything takes."""

import gymnasium as gym
import numpy as np
import pytest

from sb3_sgmm.benchmark.speed import _in_process as in_process
from sb3_sgmm.benchmark.speed import _pendulum as pendulum
from sb3_sgmm.benchmark.speed import _processes as processes
from sb3_sgmm.benchmark.speed import _subjects as subjects
from sb3_sgmm.benchmark.speed._timing import Row
from sb3_sgmm.cli._speed import main
from sb3_sgmm.envs._wrappers import NoiseColumns
from tests.tasks import probes, small_model


@pytest.mark.slow
def test_the_command_prints_a_row_for_each_contender_and_each_target(capsys):
    main(["--only", "predict", "update", "--rounds", "1"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")][1:]
    assert len(rows) == 11
    assert all(float(row[1].split()[0].replace(",", "").rstrip("x")) > 0 for row in rows)
    assert sum("met" in row[3] or "missed" in row[3] for row in rows) == 4


@pytest.mark.parametrize(("target", "verdict"), [("at_least", "missed"), ("at_most", "met")])
def test_the_median_decides_the_verdict(target, verdict):
    assert verdict in Row("ratio", np.array([1.0, 2.0, 100.0]), **{target: 3}).cells()[-1]


def test_a_box_is_timed_beside_as_many_discrete_columns(monkeypatch):
    sizes = []

    def microseconds(tasks, rounds):
        models = [task.func.__self__ for task in tasks.values()]
        sizes.append([(model.policy.actuators.is_continuous, model.policy.actuators.n_columns) for model in models])
        assert models[0].n_components == models[1].n_components
        return {"continuous": np.array([3.0]), "discrete": np.array([2.0])}

    monkeypatch.setattr(in_process, "microseconds", microseconds)
    monkeypatch.setattr(in_process.SGMMQ, "learn", lambda model, *_: model)
    assert [row.cells()[1:] for row in in_process.box(1)][1::2] == [["1.5 x", "", "at most 1.3: missed"]] * 3
    assert sizes == [[(True, count), (False, count)] for count in (3, 6, 18)]


@pytest.mark.slow
def test_the_race_stops_when_solved_and_leaves_evaluation_out(monkeypatch):
    clock, verdicts = [0.0], iter([False, True])

    def is_solved(referee, policy):
        with referee.timing("evaluate"):
            clock[0] += 100
            assert policy(np.zeros((2, 3), np.float32)).shape == (2, 1)
        return next(verdicts)

    monkeypatch.setattr(pendulum, "_cpu_seconds", lambda: clock[0])
    monkeypatch.setattr(pendulum.Referee, "is_solved", is_solved)
    report = pendulum.race("sb3_sgmm", [0], {"policy": "MlpPolicy", "n_timesteps": 5000})
    assert report["runs"] == [{"steps": 500, "train": 0, "compile": 0, "evaluate": 200}]
    assert pendulum.race("not_installed", [0], {}) is None


def test_the_referee_passes_a_controller_and_fails_idleness(monkeypatch):
    def swing_up(observations):
        cosine, sine, speed = observations.T
        energy = speed**2 / 2 + 15 * (cosine - 1)
        return np.where(cosine > 0.9, -10 * sine - 2 * speed, -energy * speed).clip(-2, 2)[:, None]

    monkeypatch.setattr(pendulum, "N_EPISODES", 10)
    monkeypatch.setattr(pendulum, "SOLVED", -400)
    referee = pendulum.Referee()
    assert referee.is_solved(swing_up) and not referee.is_solved(lambda observations: np.zeros((10, 1)))


def test_the_race_claims_no_ratio_for_a_rival_that_is_missing_or_never_solves(monkeypatch):
    def race(python, module, seeds, settings):
        steps, train = {"sb3_sgmm": (250, 2), "stable_baselines3": (500, 80), "sbx": (None, 9), "rltools": (0, 0)}[module]
        runs = [{"steps": steps, "train": train, "compile": 1, "evaluate": 1} for _ in seeds]
        return None if module == "rltools" else {"runs": runs, "built": module}

    monkeypatch.setattr(processes, "_race", race)
    rows = [row.cells() for row in processes.pendulum(3)]
    assert [row[1:] for row in rows if "over SGMMQ" in row[0]] == [["40 x", "", "at least 50: missed"]]
    assert sum("0 of 3 seeds solved" in row[0] for row in rows) == 1 and rows[-1][1] == "not run"


def test_noise_columns_pad_the_observation_and_follow_the_seed():
    env = NoiseColumns(gym.make("CartPole-v1"), 7)
    first, again, stepped = env.reset(seed=1)[0], env.reset(seed=1)[0], env.step(0)[0]
    np.testing.assert_array_equal(first[:4], gym.make("CartPole-v1").reset(seed=1)[0])
    np.testing.assert_array_equal(first, again)
    assert env.observation_space.contains(stepped) and (stepped[4:] != first[4:]).all()
    with pytest.raises(ValueError, match="at most 3 numbers"):
        NoiseColumns(gym.make("CartPole-v1"), 3)


@pytest.mark.slow
def test_the_kernels_alone_are_timed_on_a_copy_of_the_model():
    model = small_model().learn(60)
    before = model.q_values(probes())
    subjects.kernel_steps(model, 3)()
    np.testing.assert_array_equal(model.q_values(probes()), before)
