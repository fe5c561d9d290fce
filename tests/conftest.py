import gc

import pytest

from sb3_sgmm import SGMMQ


def pytest_addoption(parser):
    parser.addoption(
        "--shift-seeds", type=int, default=0, help="add this to every seed of SGMMQ, to find tests that pass by luck"
    )


def pytest_collection_finish():
    # Each full collection would otherwise walk the million objects of torch and the other imports.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def shifted_seeds(request, monkeypatch):
    if shift := request.config.getoption("--shift-seeds"):
        set_seed = SGMMQ.set_random_seed
        monkeypatch.setattr(
            SGMMQ, "set_random_seed", lambda model, seed=None: set_seed(model, None if seed is None else seed + shift)
        )
