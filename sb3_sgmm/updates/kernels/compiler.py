"""How kernels are compiled and cached."""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.misc.appdirs import user_cache_dir

from sb3_sgmm.model.mixture import MAX_EXPONENT
from sb3_sgmm.model.scaling import MAX_STATE

# No fast-math, so that checks for NaN stay. No reference counts, since kernels allocate nothing.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _cache_directory() -> str:
    # numba notices a change only in an entry point's own file, so the folder is named after all that kernels use.
    sources = b"".join(source.read_bytes() for source in sorted(Path(__file__).parent.glob("*.py")))
    digest = hashlib.sha256(sources + f"{MAX_EXPONENT} {MAX_STATE}".encode()).hexdigest()[:16]
    return os.path.join(numba.config.CACHE_DIR or user_cache_dir("sb3-sgmm", appauthor=False), digest)


_CACHE_DIRECTORY = _cache_directory()


def formula(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, at its first use, and keep the result on disk where possible."""
    kernel = numba.njit(function, **_OPTIONS)
    users_directory, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_DIRECTORY
    try:
        kernel.enable_caching()
    except RuntimeError:
        pass  # No folder is writable: every process compiles for itself.
    finally:
        numba.config.CACHE_DIR = users_directory
    return kernel


class _CompileNotice(event.Listener):
    """Says once why the first run pauses."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.shown = True
            print("sb3-sgmm: compiling its CPU kernels, which takes some seconds the first time only.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
