"""How kernels are compiled and cached."""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.misc.appdirs import user_cache_dir
from tqdm import tqdm

from sb3_sgmm.model._actions import MAX_SCALED_ACTION
from sb3_sgmm.model._mixture import MAX_EXPONENT
from sb3_sgmm.model._scaling import MAX_STATE
from sb3_sgmm.model._value_transform import MAX_GROWTH
from sb3_sgmm.updates.kernels import _pipeline as pipeline

#: Kernels that work on vector registers cannot run as plain Python.
CAN_COMPILE = not numba.config.DISABLE_JIT
# No fast-math, so that checks for NaN stay. No reference counts, since kernels allocate nothing.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
if pipeline.IS_TESTED:
    _OPTIONS["pipeline_class"] = pipeline.WholeProgramCompiler


def _cache_directory() -> str:
    # numba notices a change only in an entry point's own file, so the folder is named after all that kernels use.
    sources = b"".join(source.read_bytes() for source in sorted(Path(__file__).parent.glob("*.py")))
    digest = hashlib.sha256(sources + f"{MAX_EXPONENT} {MAX_STATE} {MAX_SCALED_ACTION} {MAX_GROWTH}".encode()).hexdigest()[:16]
    return os.path.join(numba.config.CACHE_DIR or user_cache_dir("sb3-sgmm", appauthor=False), digest)


_CACHE_DIRECTORY = _cache_directory()


def formula(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A formula that runs once for each state, where passing its arrays would cost more than its work does."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


class _ForgivingCache(FunctionCache):
    """A cache that is damaged or cannot be written only costs the time to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, at its first use, and keep the result on disk where possible."""
    kernel = numba.njit(function, **_OPTIONS)
    users_directory, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_DIRECTORY
    try:
        kernel._cache = _ForgivingCache(function)
    except (RuntimeError, OSError):
        pass  # No folder is writable: every process compiles for itself.
    finally:
        numba.config.CACHE_DIR = users_directory
    return kernel


def specialized(kernel: Any, *examples: Any) -> Callable[..., Any]:
    """
    A kernel's machine code for arguments like ``examples`` or of those types. It skips numba's look at them on every call.

    The caller must keep to arrays of the same dtype, rank and layout.
    """
    if not CAN_COMPILE:
        return kernel
    signature = tuple(each if isinstance(each, numba.types.Type) else numba.typeof(each) for each in examples)
    if signature not in kernel.overloads:
        with event.install_listener("numba:compile", _NOTICE):
            kernel.compile(signature)
    return kernel.overloads[signature].entry_point


class _CompileNotice(event.Listener):
    """Says once why the first run pauses."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if not self.shown:
            self.shown = True
            # Unlike print, this does not run into a progress bar. Its lock would outlive a worker that is killed.
            tqdm.write(
                "sb3-sgmm: compiling the update for this CPU. This takes some seconds, the first time only.",
                file=sys.stderr,
                nolock=True,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


_NOTICE = _CompileNotice()
