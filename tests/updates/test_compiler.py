import errno
import gc
import runpy
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from sb3_sgmm.updates.kernels import _algebra as scalars
from sb3_sgmm.updates.kernels import _compiler as compiler
from sb3_sgmm.updates.kernels import _pipeline as pipeline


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


@pytest.mark.parametrize("whole_program", [True, False])
def test_formulas_that_share_a_formula_give_the_same_with_any_numba(monkeypatch, whole_program):
    if not whole_program:
        monkeypatch.delitem(compiler._OPTIONS, "pipeline_class", raising=False)
    clipped = compiler.formula(lambda number: scalars.smaller(scalars.larger(number, 0), 2.5))
    left, right = compiler.formula(lambda number: clipped(number) * 10), compiler.inlined(lambda number: clipped(-number))
    kernel = compiler.entry_point(lambda number: left(number) + right(number) + scalars.whole(number))
    assert [kernel(number) for number in (1.5, -1.5, 7.0)] == [16, 0.5, 32]
    assert gc.isenabled()


def test_the_first_compile_says_so_once_and_a_cached_kernel_is_silent(monkeypatch, capsys):
    monkeypatch.setattr(compiler, "_NOTICE", compiler._CompileNotice())
    call()
    assert capsys.readouterr().err.count("compiling") == 1
    monkeypatch.setattr(compiler, "_NOTICE", compiler._CompileNotice())
    call()
    assert capsys.readouterr().err == ""


def test_an_untested_numba_needs_none_of_its_private_names(monkeypatch):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(minor=99, short=(0, 99)))
    for name in ("numba.core.codegen", "numba.core.compiler", "numba.core.untyped_passes"):
        monkeypatch.setitem(sys.modules, name, None)
    assert not runpy.run_path(pipeline.__file__)["IS_TESTED"]
