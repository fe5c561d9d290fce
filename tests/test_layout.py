"""The direction of imports, and the paths of earlier releases."""

import dataclasses
import importlib
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import sb3_sgmm
from sb3_sgmm._moved import _IN_THE_RECIPE, _RETIRED, MOVED
from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.training import schedules

CLONE = Path(__file__).parent.parent


def test_imports_point_one_way():
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    result = subprocess.run([sys.executable, "-c", code], cwd=CLONE, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_top_offers_the_public_names():
    assert sb3_sgmm.__version__ == metadata.version("sb3-sgmm")
    assert sb3_sgmm.PlainMixture is sb3_sgmm.plain.PlainMixture
    with pytest.raises(AttributeError, match="SGMM'"):
        _ = sb3_sgmm.SGMM


def test_an_old_path_reads_and_writes_the_new_module(monkeypatch):
    old = importlib.import_module("sb3_sgmm.schedules")
    monkeypatch.setattr(old, "PEAK_LEARNING_RATE", 0.123)
    assert schedules.PEAK_LEARNING_RATE == RECIPE.peak_learning_rate == 0.123
    names = {}
    exec("from sb3_sgmm.schedules import *", names)
    assert names["Plan"] is schedules.Plan


@pytest.mark.parametrize("path", sorted({*_IN_THE_RECIPE, *_RETIRED, "scaling"}))
def test_assigning_an_old_constant_sets_its_own_field_alone_or_warns(path, monkeypatch):
    module = importlib.import_module(f"sb3_sgmm.{path}")
    path = "training.calibration" if path == "scaling" else path
    for name, field in _IN_THE_RECIPE.get(path, {}).items():
        assert sum(field in fields.values() for fields in _IN_THE_RECIPE.values()) == 1
        before = dataclasses.asdict(RECIPE)
        with monkeypatch.context() as patch:
            patch.setattr(module, name, "assigned")
            assert dataclasses.asdict(RECIPE) == {**before, field: "assigned"}
    for name in filter(str.isupper, _RETIRED.get(path, "").split()):
        with pytest.warns(UserWarning, match=f"{name} is no longer used"):
            setattr(module, name, getattr(module, name))


def test_no_file_hides_an_old_path():
    for old, homes in MOVED.items():
        assert importlib.import_module(f"sb3_sgmm.{old}").__name__ == f"sb3_sgmm.{homes.split()[0]}"


def test_a_pytorch_without_torchscript_serves_and_is_left_as_it_was():
    code = (
        "import torch; vars(torch.jit).pop('script', None); from sb3_sgmm import SGMMQ;"
        "model = SGMMQ('MlpPolicy', 'CartPole-v1', backend='torch', learning_starts=10).learn(15);"
        "print(model._n_updates, hasattr(torch.jit, 'script'))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "5 False\n"
