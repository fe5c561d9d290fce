"""Clocks that keep compilation and evaluation out of the training time."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba.core import event


def _now() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


class Stopwatch:
    """Sums wall and CPU seconds by activity. Time in an inner activity does not count towards the outer one."""

    def __init__(self) -> None:
        self._seconds: dict[str, np.ndarray] = {}
        self._activities: list[str] = []
        self._since = _now()

    def _book(self) -> None:
        now = _now()
        if self._activities:
            activity = self._activities[-1]
            self._seconds[activity] = self._seconds.get(activity, 0) + (now - self._since)
        self._since = now

    def start(self, activity: str) -> None:
        self._book()
        self._activities.append(activity)

    def stop(self) -> None:
        self._book()
        self._activities.pop()

    def read(self, activity: str) -> tuple[float, float]:
        """Wall and CPU seconds so far."""
        self._book()
        wall, cpu = self._seconds.get(activity, (0.0, 0.0))
        return round(float(wall), 3), round(float(cpu), 3)

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        self.start(activity)
        try:
            yield
        finally:
            self.stop()

    def timing_compilation(self, with_loading: bool = True) -> Any:
        """A context in which numba's compiling, and if asked its loading of cached code, count as "compile"."""
        return event.install_listener("numba:compiler_lock" if with_loading else "numba:compile", _CompilerListener(self))


class _CompilerListener(event.Listener):
    def __init__(self, stopwatch: Stopwatch) -> None:
        self.stopwatch = stopwatch
        self.thread = threading.get_ident()

    def on_start(self, event: Any) -> None:
        if threading.get_ident() == self.thread:
            self.stopwatch.start("compile")

    def on_end(self, event: Any) -> None:
        if threading.get_ident() == self.thread:
            self.stopwatch.stop()
