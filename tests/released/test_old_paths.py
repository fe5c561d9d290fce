"""How a path of an earlier release behaves."""

import copy
import dataclasses
import importlib
import pickle
import subprocess
import sys
from typing import NamedTuple
from unittest import mock

import pytest

from sb3_sgmm._compat._members import restore_members
from sb3_sgmm._compat._tables import NAMES, locate
from sb3_sgmm.common._recipe import RECIPE

CONSTANTS = {old: new for old, new in NAMES.items() if old.partition(":")[2].isupper()}


def old_module(entry):
    path, _, name = entry.partition(":")
    if path.endswith("_control_suite"):
        pytest.importorskip("dm_control")
    return importlib.import_module(f"sb3_sgmm.{path}"), name


def test_an_old_path_reads_and_writes_the_new_module(monkeypatch):
    oldest, old = (importlib.import_module(f"sb3_sgmm.{path}") for path in ("schedules", "training.schedules"))
    monkeypatch.setattr(oldest, "PEAK_LEARNING_RATE", 0.123)
    assert old.PEAK_LEARNING_RATE == RECIPE.peak_learning_rate == 0.123
    names = {}
    exec("from sb3_sgmm.schedules import *", names)
    assert names["Plan"] is old.Plan and names["PEAK_LEARNING_RATE"] == 0.123


def test_a_mock_on_an_old_path_takes_effect_and_is_undone():
    original = importlib.import_module("sb3_sgmm.common.files").replace_on_success
    home = sys.modules[original.__module__]
    with mock.patch("sb3_sgmm.files.replace_on_success") as replaced:
        assert home.replace_on_success is replaced
    assert home.replace_on_success is original


def test_an_old_module_is_an_attribute_of_its_package():
    import sb3_sgmm

    assert sb3_sgmm.plain.PlainMixture is sb3_sgmm.portable.plain.PlainMixture is sb3_sgmm.PlainMixture
    assert not hasattr(sb3_sgmm.portable, "plane")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("sb3_sgmm.portable.plane")


@pytest.mark.parametrize("old", [old for old, new in CONSTANTS.items() if "RECIPE." in new])
def test_assigning_an_old_constant_sets_its_own_field_alone(old, monkeypatch):
    before = dataclasses.asdict(RECIPE)
    monkeypatch.setattr(*old_module(old), "assigned")
    assert getattr(*locate(NAMES[old])) == "assigned"
    assert sum(value != before[field] for field, value in dataclasses.asdict(RECIPE).items()) == 1


@pytest.mark.parametrize(
    "old", [old for old, new in CONSTANTS.items() if new.startswith(("_compat._retired", "_compat._recipe"))]
)
def test_assigning_a_retired_constant_warns(old):
    module, name = old_module(old)
    with pytest.warns(UserWarning, match=f"{name} is no longer used"):
        setattr(module, name, getattr(module, name))


@pytest.mark.slow
@pytest.mark.parametrize("path", ["offline", "students", "paper.search", "speed._against"])
def test_an_old_path_runs_as_a_module(path):
    done = subprocess.run([sys.executable, "-m", f"sb3_sgmm.benchmark.{path}", "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout[:6]) == (0, "usage:"), done.stderr


def test_the_recipe_takes_a_retired_field_by_name_and_says_that_it_is_not_used():
    with pytest.warns(UserWarning, match="slowing_components"):
        recipe = type(RECIPE)(youth=7, slowing_components=(16, 64))
    assert (recipe.min_schedule_steps, recipe.slowing_components) == (7, (16, 64))


@dataclasses.dataclass(frozen=True)
class Settings:
    rate: float

    def halved(self):
        return self.rate / 2


class Pair(NamedTuple):
    first: int


restore_members(Settings, {"pace": "rate", "slower": "halved"})
restore_members(Pair, {"left": "first"})


def test_a_renamed_member_serves_under_its_old_name():
    settings = Settings(pace=4)
    assert (settings.rate, settings.pace, settings.slower(), Settings.slower(settings)) == (4, 4, 2, 2)
    assert dataclasses.replace(settings, pace=6) == Settings(6)
    assert copy.deepcopy(settings) == settings
    assert Pair(left=1) == Pair(1) == pickle.loads(pickle.dumps(Pair(1))) and Pair(1).left == 1


def test_a_pickle_with_an_old_field_opens_with_the_new_one():
    assert vars(pickle.loads(pickle.dumps(Settings(4)).replace(b"rate", b"pace"))) == {"rate": 4}
