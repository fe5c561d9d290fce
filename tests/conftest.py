import gc
import shlex
import warnings

import pytest

from sb3_sgmm import SGMMQ, cli


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds", type=int, default=0, help="add this to every seed of SGMMQ, to find tests that pass by luck"
    )


def pytest_collection_finish():
    # Each full collection would otherwise walk the million objects of torch and the other imports.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def no_earlier_garbage(request):
    """The zoo leaves files open. Their warnings must not fail a later test that turns warnings into errors."""
    if any("error" in mark.args for mark in request.node.iter_markers("filterwarnings")):
        with warnings.catch_warnings(action="ignore"):
            gc.collect()


@pytest.fixture(autouse=True)
def shifted_seeds(request, monkeypatch):
    if shift := request.config.getoption("--shift-seeds"):
        set_seed = SGMMQ.set_random_seed
        monkeypatch.setattr(
            SGMMQ, "set_random_seed", lambda model, seed=None: set_seed(model, None if seed is None else seed + shift)
        )


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Work in a folder of the test's own, with no screen."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")


@pytest.fixture
def run(empty_folder, capsys):
    """Run commands, and return what they print. In this process, since starting a new one would be most of their cost."""

    def run(*commands):
        for words in commands:
            cli.main(shlex.split(words))
        return capsys.readouterr().out

    return run
