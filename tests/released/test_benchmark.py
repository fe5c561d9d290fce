"""Stored benchmark results keep their keys, and the old paths of tasks and commands still serve."""

import copy
import json
import runpy
import sys
from pathlib import Path
from types import ModuleType

import gymnasium as gym
import pytest

from sb3_sgmm import envs, zoo
from sb3_sgmm._compat._tables import RETIRED_FIELDS
from sb3_sgmm.baselines import RecipeDQN, SparseDQN
from sb3_sgmm.benchmark._experiment import as_json, key_of
from sb3_sgmm.benchmark._floors import Floors
from sb3_sgmm.benchmark._plan import Selection, plan_cells
from sb3_sgmm.benchmark._provenance import code_fingerprint
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.benchmark._suite import read_suite
from sb3_sgmm.benchmark.paper import PaperPolicy
from sb3_sgmm.common._recipe import RECIPE

STORE = ResultStore(Path(__file__).parents[2] / "docs" / "results")
#: The suites whose runs of SGMMQ have today's defaults.
CURRENT = ("continuous", "defaults", "dm_control", "gaussians", "headline", "plants", "regression", "size", "unseen")


@pytest.mark.slow
@pytest.mark.parametrize("name", STORE.read_suites())
def test_a_shipped_suite_finds_its_stored_runs_and_floors(name, monkeypatch):
    zoo.register()
    suite, stored = read_suite(name), STORE.read_suite(name)
    assert [Floors.of(suite, task).key for task in suite.tasks] == [task["floors"] for task in stored["tasks"]]
    # A key depends on how its task is registered, so only those that need no other package to do that can be checked.
    tasks = [task for task in suite.tasks if task.env in gym.registry]
    for package in {package for task in tasks for package in task.gym_packages} - set(sys.modules):
        monkeypatch.setitem(sys.modules, package, ModuleType(package))
    keys = {(cell["label"], cell["task"]): cell["key"] for cell in stored["cells"]}
    for cell in plan_cells(suite, Selection(floors_only=True)):
        if cell.task in tasks and (cell.entry.algo != "sgmmq" or name in CURRENT):
            assert cell.experiment.key == keys[cell.entry.label, cell.task.name], cell.name


def test_only_the_changed_defaults_set_a_key_of_9250d01_apart_from_todays():
    zoo.register()
    release = Path(__file__).parent / "9250d01"
    stored = ResultStore(release / "results").read_suite("suite")["cells"]
    for cell, old in zip(plan_cells(read_suite(str(release / "suite.yml")), Selection()), stored, strict=True):
        settings = copy.deepcopy(cell.experiment.settings)
        assert (cell.experiment.key == old["key"]) == (cell.entry.algo != "sgmmq")
        if cell.entry.algo == "sgmmq":
            del settings["built_in"]["overestimation"]
            settings["built_in"] |= {name: getattr(RECIPE, name) for name in RETIRED_FIELDS if name != "slowing_components"}
        assert key_of(as_json(settings)) == old["key"]


def test_a_class_is_filed_under_one_path_however_it_is_named():
    for each in (PaperPolicy, "sb3_sgmm.benchmark.paper.PaperPolicy", "sb3_sgmm.benchmark.paper.policy.PaperPolicy"):
        assert as_json(each) == "sb3_sgmm.benchmark.paper.policy.PaperPolicy"
    assert as_json("mine.PaperPolicy") == "mine.PaperPolicy"


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "algorithm"), [("recipe_dqn", RecipeDQN), ("sparse_dqn", SparseDQN)])
def test_the_stored_runs_of_our_baselines_count_as_todays_code(algo, algorithm):
    files = ([json.loads(line) for line in path.read_text().splitlines()] for path in STORE.folder.glob("runs/*"))
    assert code_fingerprint(algorithm) in {lines[-1]["code"] for lines in files if lines[0]["settings"]["algo"] == algo}


def test_an_old_module_still_registers_its_tasks():
    assert isinstance(gym.make("sb3_sgmm.benchmark.tasks._plants:Heater-v0").unwrapped, envs.Heater)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "flag"), [("paper.search", "--minutes"), ("speed._against", "--steps")])
def test_an_old_module_still_runs_as_a_command(module, flag, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [module, "--help"])
    for name in [name for name in sys.modules if name.endswith((module, "paper.__main__"))]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(f"sb3_sgmm.benchmark.{module}", run_name="__main__")
    assert flag in capsys.readouterr().out


def test_the_old_heuristic_for_knapsacks():
    from sb3_sgmm.benchmark.tasks.packing import heuristic_return

    assert heuristic_return(0.15, 20) == pytest.approx(7.859411, abs=1e-6)
