"""Execute runs on a Dask cluster. Settings and results travel over its connections, so no disk is shared."""

import uuid
from collections.abc import Generator, Sequence
from typing import Any

from sb3_sgmm.benchmark.running._run import Failure, Run, execute
from sb3_sgmm.common._extras import require


def execute_on_cluster(runs: Sequence[Run], address: str) -> Generator[tuple[Run, dict[str, Any] | Failure], None, None]:
    """Yield each run with its outcome, as they finish. Dask gives the run of a lost worker to another."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answered at {address} ({error}). Start one, or leave --scheduler out.") from error
    with client:
        if not client.nthreads():
            print(f"The scheduler has no workers yet. Waiting for: dask worker {address} --nthreads 1", flush=True)
        futures = {
            client.submit(execute, run, key=f"run-{uuid.uuid4().hex}", priority=-position): run
            for position, run in enumerate(runs)
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Failure(f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome
            future.release()
