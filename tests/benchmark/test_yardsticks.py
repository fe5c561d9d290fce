"""Costs as multiples of a reference's, and scores beside published ones, on tasks whose right numbers are known."""

import gymnasium as gym
import numpy as np
import pytest
import yaml

from sb3_sgmm.benchmark._floors import Floors
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.benchmark._suite import read_suite
from sb3_sgmm.benchmark._tables import costs_table, full_report, gains_table, published_table
from sb3_sgmm.cli import _benchmark as benchmark
from sb3_sgmm.cli import _report as report
from tests.benchmark.test_floors import TESTS, outcome
from tests.benchmark.test_report import result, rows


class Toll(gym.Env):
    """One step, whose cost differs widely between episodes. Only the reference knows the action that is a third as dear."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Box(0, 1, (1,))
    SECRET = np.float32(0.123)

    def __init__(self, unit=1.0):
        self.unit = unit

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.toll = self.unit * 10 ** self.np_random.uniform(0, 3)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), -self.toll * (1 if action[0] == self.SECRET else 3), True, False, {}

    def reference(self):
        return lambda observation: [self.SECRET]


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Runs a suite in this process, and gives its outcome."""
    monkeypatch.setitem(gym.registry, "Toll-v0", gym.envs.registration.EnvSpec("Toll-v0", Toll))
    monkeypatch.setattr(
        "sb3_sgmm.common._workers.run_in_workers", lambda execute, runs, *_: ((run, execute(run)) for run in runs)
    )

    def run(*flags, entry=(), **sections):
        entries = [{"algo": "sac", "config": "untuned.yml", "hyperparams": {"buffer_size": 10}, **dict(entry)}]
        content = {"defaults": {"steps": 2, "seeds": 3, "final_episodes": 2}, "entries": entries, **sections}
        (tmp_path / "trial.yml").write_text(yaml.safe_dump(content, sort_keys=False))
        benchmark.main([str(tmp_path / "trial.yml"), "--results", str(tmp_path), *flags])
        return outcome(tmp_path, "trial")

    return run


def add_results(folder, task, scores):
    store = ResultStore(folder)
    (key,) = (cell["key"] for cell in store.read_suite("trial")["cells"] if cell["task"] == task)
    for seed, score in scores.items():
        store.add(key, {}, result(seed, score))
    return outcome(folder, "trial")


TOLL = {"Toll-v0": {"reference": True}}


def test_the_reference_and_random_play_face_each_runs_own_episodes(bench, tmp_path, capsys, monkeypatch):
    suite = bench(tasks=TOLL)
    returns = suite.cells["sac", "Toll-v0"].returns
    assert min(returns) < 2 * max(returns)
    row = rows(costs_table(suite))["Toll-v0"]
    assert [row[column] for column in ("IQM", "Worst seed", "*Random play*")] == ["3.00"] * 3
    assert costs_table(suite) in capsys.readouterr().out and costs_table(suite) in full_report(suite)
    report.main([str(tmp_path), "--print", "costs"])
    assert costs_table(suite) in capsys.readouterr().out

    monkeypatch.setattr(Floors, "measure", lambda _: 1 / 0)
    assert costs_table(bench(tasks=TOLL)) == costs_table(suite)
    with pytest.raises(SystemExit, match="Floors of Toll-v0: ZeroDivisionError"):
        bench("--floors-only", tasks=TOLL, entry={"seeds": 4})
    assert rows(costs_table(outcome(tmp_path, "trial")))["Toll-v0"]["IQM"] == "not run"


def test_multiples_are_taken_seed_by_seed(bench, tmp_path):
    suite = bench("--floors-only", tasks=TOLL, entry={"seeds": 5})
    assert rows(costs_table(suite))["Toll-v0"]["Worst seed"] == "not run"
    references = suite.floors["Toll-v0"]["reference"]
    scores = {each["seed"]: each["return"] * times for each, times in zip(references, [9, 1, 0.5, 1.1, 1.5], strict=True)}
    row = rows(costs_table(add_results(tmp_path, "Toll-v0", scores)))["Toll-v0"]
    assert (row["IQM"], row["Worst seed"], row["Seeds"]) == ("1.20", "9.00", "5")


def test_shares_of_the_gain_are_taken_seed_by_seed(bench, tmp_path, capsys):
    suite = bench("--floors-only", tasks={"Toll-v0": {"reference": "gain"}})
    assert rows(gains_table(suite))["Toll-v0"]["Worst seed"] == "not run" and costs_table(suite).startswith("No task")
    shares = zip(suite.floors["Toll-v0"]["reference"], [1, 0.5, 0.9], strict=True)
    scores = {each["seed"]: share * each["return"] + (1 - share) * each["random"] for each, share in shares}
    suite = add_results(tmp_path, "Toll-v0", scores)
    row = rows(gains_table(suite))["Toll-v0"]
    assert (row["Share of the gain"], row["Worst seed"]) == ("80.0%", "50.0%")
    report.main([str(tmp_path), "--print", "gains"])
    assert gains_table(suite) in capsys.readouterr().out and gains_table(suite) in full_report(suite)


def test_a_reference_that_is_worse_than_random_play_has_no_gain(bench):
    with pytest.raises(SystemExit, match="no gain to compare"):
        bench("--floors-only", tasks={"Toll-v0": {"reference": "gain", "env_kwargs": {"unit": -1}}})


@pytest.mark.parametrize(
    "task, message",
    [
        ({"env": "Pendulum-v1"}, r"needs a method reference\(\) of Pendulum-v1"),
        ({"env": "Toll-v0", "env_kwargs": {"unit": -1}}, "Make the reward minus the cost"),
        ({"env": "Toll-v0", "env_kwargs": {"unit": 1e-5}}, "in small enough units"),
    ],
)
def test_a_reference_that_gives_no_multiples_is_reported(bench, task, message):
    with pytest.raises(SystemExit, match=message):
        bench("--floors-only", tasks={"task": {**task, "reference": True}})


@pytest.mark.parametrize(
    "task, others, message",
    [
        ({"reference": "LQR"}, {}, "reference should be true or false"),
        ({"reference": True, "score": "success"}, {}, "Leave out 'score'"),
        ({"reference": True, "wrappers": ["some.Wrapper"]}, {}, "as an entry's env_wrapper"),
        ({"reference": True}, {"entry": {"final_episodes": 7}}, "Move final_episodes from 'sac' to the task"),
        ({"reference": True}, {"entry": {"per_task": {"Toll-v0": {"eval_max_steps": 7}}}}, "Move eval_max_steps"),
        ({"published": {"X": 1}}, {}, "'X' have no source"),
        ({"published": {"X": "high"}}, {"sources": {"X": "A paper"}}, "published: X should be a number"),
        ({}, {"sources": {"X": "A paper"}}, "No task has a score from the source 'X'"),
        ({"group": "easy"}, {}, "only arranges the table of published scores"),
    ],
)
def test_a_yardstick_that_cannot_be_kept_to_is_refused(bench, task, others, message):
    with pytest.raises(ValueError, match=message):
        bench(tasks={"Toll-v0": task}, **others)


def test_published_scores_stand_beside_means_of_the_same_tasks(bench, tmp_path):
    tasks = {
        "a": {"env": "Toll-v0", "steps": 1, "group": "old", "published": {"X": 100, "Y": 1}},
        "b": {"env": "Toll-v0", "steps": 2, "group": "new", "published": {"X": 700}},
        "c": {"env": "Toll-v0", "steps": 3, "group": "old", "published": {"X": 400, "Y": 3}},
    }
    sections = {"tasks": tasks, "sources": {"X": "A <b>paper</b>", "Y": "Another"}, "entry": {"seeds": 4}}
    bench("--floors-only", **sections)
    add_results(tmp_path, "a", {0: 0, 1: 0, 2: 0, 3: 800})
    table = published_table(add_results(tmp_path, "c", {0: 600}))
    assert [[name, *row.values()] for name, row in rows(table).items()] == [
        ["a", "200", "100", "1.00"],
        ["c", "600 †", "400", "3.00"],
        ["**Mean of 2: old**", "400 †", "250", "2.00"],
        ["b", "not run", "700", ""],
        ["**Mean of 1: new**", "not run", "700", ""],
        ["**Mean of all 3**", "not run", "400", ""],
    ]
    assert "X, published" in table and r"- X: A \<b\>paper\</b\>" in table
    suite = add_results(tmp_path, "b", {0: 100})
    assert rows(published_table(suite))["**Mean of all 3**"]["sac"] == "300 †"
    assert published_table(suite) in full_report(suite) and "Reference's" not in full_report(suite)
    bench("--floors-only", "--steps", "9", **sections)
    assert outcome(tmp_path, "trial-9-steps").sources == suite.sources


def test_results_from_before_yardsticks_say_that_they_have_none():
    suite = outcome(TESTS / "released" / "442a02b" / "results", "suite")
    assert costs_table(suite).startswith("No task") and published_table(suite).startswith("No task")
    assert "No task" not in full_report(suite)


@pytest.mark.parametrize("name", ["plants", "dm_control", "continuous"])
def test_the_stored_floors_are_those_of_the_shipped_suite(name):
    suite = read_suite(name)
    store = ResultStore(TESTS.parent / "docs" / "results")
    assert [task.name for task in suite.tasks if not store.read_floors(Floors.of(suite, task).key)] == []
