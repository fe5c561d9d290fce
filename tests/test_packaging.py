"""What an install holds, and the set-up script's choice of PyTorch."""

import configparser
import importlib.util
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

CLONE = Path(__file__).resolve().parent.parent


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_trains_from_any_folder(tmp_path):
    # Built from a copy, by way of the source distribution, so that no stale build folder can fill a gap.
    source, site, elsewhere = tmp_path / "source", tmp_path / "site", tmp_path / "elsewhere"
    for name in "sb3_sgmm", "hyperparams":
        shutil.copytree(CLONE / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    expected = {
        path.relative_to(source).as_posix().replace("hyperparams/", "sb3_sgmm/hyperparams/", 1)
        for path in source.rglob("*")
        if path.is_file()
    }
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(CLONE / name, source)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    (wheel,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert shipped == expected

    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    elsewhere.mkdir()
    command = [site / "bin" / "sb3-sgmm", *"train --algo sgmmq --env CartPole-v1 -n 50".split()]
    printed = run(*command, cwd=elsewhere, env=os.environ | {"PYTHONPATH": str(site)})
    assert str(site.resolve() / "sb3_sgmm" / "hyperparams" / "sgmmq.yml") in printed
    assert (elsewhere / "logs/sgmmq/CartPole-v1_1/CartPole-v1.zip").is_file()


@pytest.fixture
def metadata():
    parser = configparser.ConfigParser()
    parser.read(CLONE / "setup.cfg", encoding="utf-8")
    return parser


def test_all_has_every_extra(metadata):
    extras = {name: set(lines.split()) for name, lines in metadata["options.extras_require"].items()}
    assert extras.pop("all") == set().union(*extras.values())


class Machine:
    """The set-up script on a pretend machine, where pip only records what it is asked."""

    def __init__(self, monkeypatch):
        spec = importlib.util.spec_from_file_location("install", CLONE / ".ci" / "install.py")
        self.script = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self.script)
        self.gpu, self.torch, self.n_failures, self.installs = False, None, 0, []
        monkeypatch.delenv("TORCH_INDEX", raising=False)
        monkeypatch.setattr(sys, "platform", "linux")
        monkeypatch.setattr(self.script.venv, "create", lambda *args, **kwargs: None)
        self.script.has_nvidia_gpu = lambda: self.gpu
        self.script.installed_torch = lambda python: self.torch
        self.script.pip_install = self.pip_install

    def pip_install(self, python, *arguments):
        self.installs.append(" ".join(arguments))
        succeeds = len(self.installs) > self.n_failures
        if "--no-deps" in arguments and succeeds:
            self.torch = arguments[-1].removeprefix("torch==")
        return succeeds


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


def test_without_a_gpu_the_cpu_build_comes_first_and_stays(machine, metadata):
    machine.script.main(["box2d", "plot", "--torch-index", "file:///wheels"])
    assert machine.torch.endswith("+cpu")
    assert machine.installs == [
        f"--no-deps --index-url file:///wheels torch=={machine.torch}",
        f"torch=={machine.torch} --editable .[box2d,plot]",
    ]
    (required,) = [line for line in metadata["options"]["install_requires"].split() if line.startswith("torch")]
    assert machine.torch in Requirement(required).specifier


@pytest.mark.parametrize("n_tried", [1, 2, 3])
def test_pips_sources_come_first_then_pytorchs_and_then_the_usual_build(machine, capsys, n_tried):
    machine.n_failures = n_tried - 1
    machine.script.main([])
    torch = machine.script.CPU_TORCH
    tries = [f"--no-deps {torch}", f"--no-deps --index-url https://download.pytorch.org/whl/cpu {torch}"]
    assert machine.installs == [*tries[:n_tried], "--editable ." if n_tried == 3 else f"{torch} --editable ."]
    assert ("CUDA" in capsys.readouterr().err) == (n_tried == 3)


def test_an_index_that_was_named_is_not_passed_over(machine):
    machine.n_failures = 1
    with pytest.raises(SystemExit, match="Correct --torch-index"):
        machine.script.main(["--torch-index", "file:///wheels"])
    assert len(machine.installs) == 1


@pytest.mark.parametrize(
    ("gpu", "platform", "argv"), [(True, "linux", []), (False, "darwin", []), (False, "linux", ["--any-torch"])]
)
def test_otherwise_pip_chooses(machine, monkeypatch, gpu, platform, argv):
    machine.gpu = gpu
    monkeypatch.setattr(sys, "platform", platform)
    machine.script.main(argv)
    assert machine.installs == ["--editable ."]


def test_a_misspelt_extra_installs_nothing(machine, capsys):
    with pytest.raises(SystemExit):
        machine.script.main(["test"])
    assert "'test' is not an extra" in capsys.readouterr().err
    assert machine.installs == []
