"""An FMU in a process of its own, so that its crashes, leaks and global variables cannot harm training."""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sb3_sgmm.common._extras import require

#: A process is replaced after this many episodes. Some FMUs crash on about their thousandth instance.
MAX_EPISODES = 500
#: It is also replaced once its memory has grown by this many bytes since the start of its second episode.
MAX_GROWTH = 200 * 2**20
_QUOTED_LINES = 8


class FMUError(RuntimeError):
    """The FMU reported an error or crashed."""


class FMUProcess:
    """
    Starts a worker when one is needed, and replaces one that has failed or leaks. A copy gets a worker of its own.

    :param setup: The arguments of the worker's ``Simulation`` after the folder
    """

    def __init__(self, path: Path, *setup: Any) -> None:
        self._path = path
        self._setup = setup
        self._worker: _Worker | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FMUProcess, (self._path, *self._setup)

    def start(self, values: Mapping[str, float], time: float, tolerance: float | None) -> list[float]:
        """Begin an episode, and return its first outputs."""
        if self._worker is not None and self._worker.is_reusable():
            # An FMU that cannot run twice in one process fails here, and gets a new process.
            with contextlib.suppress(FMUError):
                return self._worker.start(values, time, tolerance)
        self.close()
        self._worker = _Worker(self._path, self._setup)
        return self._worker.start(values, time, tolerance)

    def step(self, values: Mapping[str, float], time: float, step_size: float) -> tuple[list[float], bool]:
        """The outputs after one step, and whether the FMU ended the simulation."""
        if self._worker is None or not self._worker.is_running():
            raise RuntimeError("The FMU is not running. Call reset() first.")
        return self._worker.ask("step", values, time, step_size)

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()
            self._worker = None


class _Worker:
    def __init__(self, path: Path, setup: tuple[Any, ...]) -> None:
        self._owner = os.getpid()
        folder = Path(tempfile.mkdtemp(prefix="sb3-sgmm-fmu-"))
        self._log = folder / "log.txt"
        command = [sys.executable, "-P", "-u", str(Path(__file__).with_name("_fmu_worker.py"))]
        with self._log.open("ab") as log:
            self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
        self._cleanup = weakref.finalize(self, _clean_up, self._process, folder, self._owner)
        self._first_request = pickle.dumps((str(require("fmpy", "fmu").extract(path, folder / "fmu")), *setup))
        self._peaks: list[int] = []

    def is_running(self) -> bool:
        """False also in a forked child, which must not talk to its parent's worker."""
        return self._cleanup.alive and self._owner == os.getpid()

    def is_reusable(self) -> bool:
        growth = self._peaks[-1] - self._peaks[1] if len(self._peaks) > 1 else 0
        return self.is_running() and len(self._peaks) < MAX_EPISODES and growth < MAX_GROWTH

    def start(self, *arguments: Any) -> list[float]:
        os.truncate(self._log, 0)
        outputs, peak = self.ask("start", *arguments)
        self._peaks.append(peak)
        return outputs

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of the worker's ``Simulation``. Any failure ends the worker, since the FMU's state is then unknown."""
        try:
            self._process.stdin.write(self._first_request + pickle.dumps((method, arguments)))
            self._process.stdin.flush()
            self._first_request = b""
            answer = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            answer = f"It crashed, with exit code {self._process.wait()}."
        except BaseException:
            # After Ctrl-C, the late answer would be taken for that of the next request.
            self._process.kill()
            self._cleanup()
            raise
        if not isinstance(answer, str):
            return answer
        printed = self._log.read_text(errors="replace").splitlines()[-_QUOTED_LINES:]
        self._process.kill()
        self._cleanup()
        raise FMUError("\n".join([answer, *(["It last printed:", *printed] if printed else [])]))

    def close(self) -> None:
        self._cleanup()


def _clean_up(process: Any, folder: Path, owner: int) -> None:
    if os.getpid() != owner:
        return
    # Terminating the FMU lets it return a licence or end a solver that it started.
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.communicate(pickle.dumps(("stop", ())), timeout=2)
    process.kill()
    process.wait()
    shutil.rmtree(folder, ignore_errors=True)
