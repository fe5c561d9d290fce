"""Let a scheduler's SIGTERM end training as Ctrl-C does, so that the model is saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """SIGTERM goes to whatever handles Ctrl-C at that moment, so code that holds one back holds both."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with ExitStack() as stack:
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
            # So it is for a script's background job.
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, _interrupt_on_sigterm))
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _forward))
        yield


def _interrupt_on_sigterm(number: int, frame: Any) -> None:
    if number == signal.SIGTERM:
        raise KeyboardInterrupt


def _forward(number: int, frame: Any) -> None:
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler):
        raise KeyboardInterrupt
    handler(number, frame)
