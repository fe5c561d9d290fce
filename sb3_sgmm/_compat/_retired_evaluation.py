"""The benchmark's ways to execute runs, from before the workers took any function."""

from collections.abc import Generator, Sequence
from typing import Any

from sb3_sgmm.benchmark import _run
from sb3_sgmm.common import _workers


def execute(run: _run.Run) -> dict[str, Any] | _workers.Failure:
    """The run's result, or why it failed."""
    return _workers.attempt(lambda: _run.execute(run))


def execute_locally(runs: Sequence[_run.Run], n_jobs: int) -> Generator[tuple[_run.Run, Any], None, None]:
    yield from _workers.run_in_workers(_run.execute, runs, n_jobs)


def execute_on_cluster(runs: Sequence[_run.Run], address: str) -> Generator[tuple[_run.Run, Any], None, None]:
    yield from _workers.run_in_workers(_run.execute, runs, scheduler=address)
