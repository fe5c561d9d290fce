"""Random play and the best constant action, on tasks whose right scores are known."""

import copy
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml

from sb3_sgmm.benchmark import _tables as tables
from sb3_sgmm.benchmark._floors import Floors
from sb3_sgmm.benchmark._outcomes import SuiteOutcome
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.benchmark._suite import Task, read_suite, shipped_suites
from sb3_sgmm.cli import _benchmark as command
from sb3_sgmm.envs._wrappers import BinMasks
from tests.benchmark.test_report import rows

TESTS = Path(__file__).parent.parent


class Payer(gym.Env):
    """Ten steps, each of which pays ``pay(action, step)``."""

    observation_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, space, pay, mask=None):
        self.action_space, self.pay, self.mask = space, pay, mask

    def _info(self):
        return {"action_mask": np.array(self.mask(self.n_steps))} if self.mask else {}

    def reset(self, seed=None, options=None):
        self.n_steps = 0
        return np.zeros(1, np.float32), self._info()

    def step(self, action):
        assert self.action_space.contains(action) and (self.mask is None or self.mask(self.n_steps)[action])
        reward = float(self.pay(action, self.n_steps))
        self.n_steps += 1
        return np.zeros(1, np.float32), reward, self.n_steps == 10, False, {"is_success": reward > 0, **self._info()}


@pytest.fixture
def measure(monkeypatch):
    monkeypatch.setitem(gym.registry, "Payer-v0", gym.envs.registration.EnvSpec("Payer-v0", Payer, disable_env_checker=True))
    return lambda score="return", **kwargs: Floors(Task("task", "Payer-v0", env_kwargs=kwargs, score=score), 100, 50).measure()


@pytest.mark.slow
@pytest.mark.parametrize(
    "space, pay, action, constant, random",
    [
        (gym.spaces.Discrete(3, start=-1), lambda a, _: -a, -1, 10, 0),
        (gym.spaces.MultiBinary(2), lambda a, _: a[0] and not a[1], [1, 0], 10, 2.5),
        (gym.spaces.Box(2, 6, (1,), np.float64), lambda a, _: -abs(a[0] - 5), [5], 0, -12.5),
        # Neither actuator gains by moving alone.
        (gym.spaces.Box(-1, 1, (2,)), lambda a, _: min(*a), [1, 1], 10, -10 / 3),
        (gym.spaces.Box(0, 1, (2, 2)), lambda a, _: a[0].sum() - a[1].sum(), [[1, 1], [0, 0]], 20, 0),
    ],
)
def test_the_floors_of_each_kind_of_action(measure, space, pay, action, constant, random):
    floors = measure(space=space, pay=pay)
    assert (floors["action"], floors["constant"]) == (action, constant)
    assert floors["random"] == pytest.approx(random, abs=0.7)


@pytest.mark.slow
def test_floors_obey_masks_and_repeat(measure):
    task = {"space": gym.spaces.Discrete(3), "pay": lambda a, _: [0, 1, 5][a], "mask": lambda step: [0, 1, step % 2]}
    floors = measure(**task)
    assert (floors["action"], floors["constant"], floors["masked"]) == (2, 30, True)
    assert floors["random"] == pytest.approx(20, abs=1.5) and floors == measure(**task)


def test_success_is_scored_by_its_rate(measure):
    floors = measure("success", space=gym.spaces.Discrete(4), pay=lambda a, _: 7 * (a == 2))
    assert floors["constant"] == 1 and floors["random"] == pytest.approx(0.25, abs=0.12)
    with pytest.raises(ValueError, match="needs info\\['is_success'\\]"):
        Floors(Task("pole", "CartPole-v1", score="success"), 20, 500).measure()


def outcome(folder, name):
    store = ResultStore(folder)
    return SuiteOutcome(store.read_suite(name), store)


def test_floors_are_stored_shown_and_reused(tmp_path, monkeypatch):
    def run(*flags, limit=7):
        tasks = {"Car": {"env": "MountainCar-v0", "env_kwargs": {"max_episode_steps": limit}, "solved": -5}}
        (tmp_path / "cars.yml").write_text(yaml.safe_dump({"tasks": tasks, "entries": [{"algo": "dqn"}]}))
        command.main([str(tmp_path / "cars.yml"), "--results", str(tmp_path), "--floors-only", *flags])
        return outcome(tmp_path, "cars")

    suite = run()
    for table in (tables.returns_table, tables.compact_table):
        assert [rows(table(suite))[label]["Car"] for label in tables.FLOOR_LABELS.values()] == ["-7.00"] * 2
    assert tables.summary_table(suite).count("-7.00") == tables.task_table(suite, "Car").count("-7.00") == 2
    assert suite.tasks["Car"]["own_threshold"] and not (tmp_path / "runs").exists()
    assert run(limit=9).floors["Car"]["random"] == -9

    monkeypatch.setattr(Floors, "measure", lambda _: 1 / 0)
    assert run("--rerun", "outdated").floors["Car"]["constant"] == -7
    with pytest.raises(SystemExit, match="Floors of Car: ZeroDivisionError"):
        run("--rerun", "all")
    with pytest.raises(ValueError, match="leave out --label"):
        run("--label", "dqn")


def test_floors_join_old_results_and_hide_none_of_them(tmp_path):
    release = TESTS / "released" / "442a02b"
    results = shutil.copytree(release / "results", tmp_path / "results")
    before = outcome(results, "suite")
    assert "Random play" not in tables.full_report(before)
    for _ in range(2):
        command.main([str(release / "suite.yml"), "--results", str(results), "--floors-only"])
        after = outcome(results, "suite")
        assert [cell.runs for cell in after.finished()] == [cell.runs for cell in before.finished()]
        # The mixture's defaults have changed since that release, and the network's have not.
        assert [cell.label == "network" for cell in after.finished()] == [not cell.is_earlier for cell in after.finished()]
    assert "Random play" in tables.full_report(after) and "have since changed" in tables.summary_table(after)


@pytest.mark.parametrize("name", shipped_suites())
def test_a_shipped_suite_leaves_gymnasiums_threshold_alone(name):
    own = [task.env for task in read_suite(name).tasks if task.solved is not None and task.env in gym.registry]
    assert [env for env in own if gym.spec(env).reward_threshold is not None] == []


def test_every_published_task_has_its_floors():
    store = ResultStore(TESTS.parent / "docs" / "results")
    tasks = [(name, task) for name, suite in store.read_suites().items() for task in suite["tasks"]]
    assert tasks and [(name, task["name"]) for name, task in tasks if not store.read_floors(task.get("floors"))] == []


@pytest.mark.slow
def test_bin_masks_allow_exactly_the_actions_that_do_not_end_the_episode():
    pytest.importorskip("or_gymnasium")
    env, rng = BinMasks(gym.make("BinPacking-v0")), np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(40):
        mask = env.action_masks()
        assert mask.tolist() == [not copy.deepcopy(env.unwrapped).step(action)[2] for action in range(9)]
        env.step(rng.choice(np.flatnonzero(mask)))
