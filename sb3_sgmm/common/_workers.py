"""Run a function on many tasks, in local processes or on a Dask cluster. A task that fails costs only itself."""

import multiprocessing
import os
import signal
import sys
import threading
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any, TypeVar

import cloudpickle

from sb3_sgmm.common._extras import require

Task = TypeVar("Task")
Result = TypeVar("Result")

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Tasks seed the global generators and read the process's CPU clock, so a worker with several threads takes them in turn.
_ONE_TASK_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Failure:
    """Why a task has no result, and the traceback if there is one."""

    message: str
    details: str = ""


def run_in_workers(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None = None,
    scheduler: str | None = None,
    import_main: bool = True,
) -> Generator[tuple[Task, Result | Failure], None, None]:
    """
    Yield each task with its result, as they finish. Closing the generator abandons the rest.

    Tasks and results travel as cloudpickles, so no disk is shared.

    :param n_jobs: The number of local processes. None for one on each core
    :param scheduler: The address of a Dask scheduler, whose workers serve instead
    :param import_main: Whether local processes import the main script, which then needs ``if __name__ == "__main__"``
    """
    calls = [(task, cloudpickle.dumps(partial(function, task))) for task in tasks]
    if scheduler is not None:
        return _on_cluster(calls, scheduler)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _locally(calls, n_jobs or cores, process_context(function.__module__), import_main)


def attempt(work: Callable[[], Result]) -> Result | Failure:
    with _ONE_TASK_AT_A_TIME:
        try:
            return work()
        except (Exception, SystemExit) as error:
            return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


def _execute(call: bytes) -> bytes:
    """Unpickling the call and pickling its result can fail too."""
    result = attempt(lambda: cloudpickle.dumps(cloudpickle.loads(call)()))
    return cloudpickle.dumps(result) if isinstance(result, Failure) else result


def process_context(*preload: str) -> Any:
    """On Linux, processes fork from a clean server that has imported ``preload`` and PyTorch once for all of them."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    # PyTorch imports the last when it makes its first optimiser.
    context.set_forkserver_preload([__name__, *preload, "torch._dynamo"])
    return context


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
            call = connection.recv_bytes()
        except EOFError:
            return
        connection.send_bytes(_execute(call))


@contextmanager
def _inherited_by_children(import_main: bool) -> Iterator[None]:
    """Give new processes one thread each and, unless they are to import it, hide the main script from them."""
    with ExitStack() as stack:
        stack.callback(os.environ.update, {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ})
        for name in THREAD_VARIABLES:
            os.environ[name] = "1"
            stack.callback(os.environ.pop, name)
        if not import_main:
            stack.callback(sys.modules.update, __main__=sys.modules["__main__"])
            sys.modules["__main__"] = ModuleType("__main__")
        yield


class _Worker:
    def __init__(self, context: Any, import_main: bool) -> None:
        self.connection, child_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(child_end,))
        with _inherited_by_children(import_main):
            self.process.start()
        child_end.close()

    def begin(self, task: Any, call: bytes) -> None:
        self.task = task
        try:
            self.connection.send_bytes(call)
        except OSError:
            # ``outcome`` reports the death.
            self.process.kill()

    def outcome(self) -> Any:
        try:
            return cloudpickle.loads(self.connection.recv_bytes())
        except (EOFError, OSError):
            self.process.join()
            return Failure(f"The worker process died with exit code {self.process.exitcode}.")

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


def _locally(calls: Sequence[tuple[Any, bytes]], n_jobs: int, context: Any, import_main: bool) -> Generator[Any, None, None]:
    """Processes are reused, and replaced when they die."""
    waiting = deque(calls)
    workers: list[_Worker] = []
    try:
        while waiting or workers:
            while waiting and len(workers) < n_jobs:
                workers.append(_Worker(context, import_main))
                workers[-1].begin(*waiting.popleft())
            ready = wait([worker.connection for worker in workers])
            for worker in [worker for worker in workers if worker.connection in ready]:
                yield worker.task, worker.outcome()
                if waiting and worker.process.is_alive():
                    worker.begin(*waiting.popleft())
                else:
                    worker.close()
                    workers.remove(worker)
    finally:
        for worker in workers:
            worker.close()


def _on_cluster(calls: Sequence[tuple[Any, bytes]], address: str) -> Generator[Any, None, None]:
    """Dask gives the task of a lost worker to another."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answered at {address} ({error}). Start one, or leave the scheduler out.") from error
    with client:
        if not client.nthreads():
            print(f"The scheduler has no workers yet. Waiting for: dask worker {address} --nthreads 1", flush=True)
        futures = {
            client.submit(_execute, call, key=f"run-{uuid.uuid4().hex}", priority=-position): task
            for position, (task, call) in enumerate(calls)
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = cloudpickle.loads(future.result())
            except Exception as error:
                outcome = Failure(f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome
            future.release()
