import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from sb3_sgmm.updates.kernels import compiler


def double(number):
    return 2 * number


def call():
    return compiler.specialized(compiler.entry_point(double), 1)(21)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_CACHE_DIRECTORY", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_mended(cache, suffix):
    call()
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert call() == 42
    assert file.stat().st_size > 0


def test_a_full_disk_only_costs_the_cache(monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", fail)
    assert call() == 42


def test_other_peoples_functions_compile_as_ever():
    call()
    names = {}
    exec("def foreign(x): return x + 1", names)
    assert names["foreign"].__module__ is None
    assert numba.njit(names["foreign"])(1) == 2
