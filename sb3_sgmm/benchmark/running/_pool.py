"""Execute runs in local worker processes, which are reused, and replaced when they die."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle

from sb3_sgmm.benchmark.running._run import Failure, Run, execute

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(connection: Connection) -> None:
    # The zoo takes Ctrl-C for the end of training, which would be scored as a whole run.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    while True:
        try:
            run = cloudpickle.loads(connection.recv_bytes())
        except EOFError:
            return
        connection.send(execute(run))


@contextmanager
def _one_thread_for_children() -> Iterator[None]:
    before = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    try:
        yield
    finally:
        for name in THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)


def process_context() -> Any:
    """On Linux, workers fork from a clean server that has done the slow imports once for all of them."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    # PyTorch imports the second when it makes its first optimiser.
    context.set_forkserver_preload([__name__, "torch._dynamo"])
    return context


class _Worker:
    def __init__(self) -> None:
        context = process_context()
        self.connection, child_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(child_end,))
        with _one_thread_for_children():
            self.process.start()
        child_end.close()

    def begin(self, run: Run) -> None:
        self.run = run
        try:
            self.connection.send_bytes(cloudpickle.dumps(run))
        except OSError:
            # ``outcome`` reports the death.
            self.process.kill()

    def outcome(self) -> dict[str, Any] | Failure:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            self.process.join()
            return Failure(f"The worker process died with exit code {self.process.exitcode}.")

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


def execute_locally(runs: Sequence[Run], n_jobs: int) -> Generator[tuple[Run, dict[str, Any] | Failure], None, None]:
    """Yield each run with its outcome, as they finish. Closing the generator ends the workers."""
    waiting = deque(runs)
    workers: list[_Worker] = []
    try:
        while waiting or workers:
            while waiting and len(workers) < n_jobs:
                workers.append(_Worker())
                workers[-1].begin(waiting.popleft())
            ready = wait([worker.connection for worker in workers])
            for worker in [worker for worker in workers if worker.connection in ready]:
                yield worker.run, worker.outcome()
                if waiting and worker.process.is_alive():
                    worker.begin(waiting.popleft())
                else:
                    worker.close()
                    workers.remove(worker)
    finally:
        for worker in workers:
            worker.close()
