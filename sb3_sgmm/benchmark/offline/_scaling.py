"""Time and memory of reading a CSV file and fitting to it, by its length."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from sb3_sgmm._log import Log
from sb3_sgmm.benchmark.offline._cases import CASES
from sb3_sgmm.sgmmq import SGMMQ

WARM_UP_ROWS = 1_000


def _peak_megabytes() -> float:
    """Of this process alone, on Linux: ``getrusage`` would start from its parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def _measure(path: Path, warm_up: Path, columns: dict[str, Any]) -> tuple[float, float, float]:
    """CPU seconds to read and to fit, and how far both raise the peak memory, once all code is loaded."""
    SGMMQ.from_log(Log.read(warm_up, **columns), n_updates=10, progress_bar=False)
    before, start = _peak_megabytes(), time.process_time()
    log = Log.read(path, **columns)
    read = time.process_time()
    SGMMQ.from_log(log, seed=0, progress_bar=False)
    return read - start, time.process_time() - read, _peak_megabytes() - before


def table(lengths: Sequence[int]) -> Iterator[list[str]]:
    """A row for each length, measured in a process of its own on the start of one log of the tank."""
    header = ["Rows", "File (MB)", "Reading (s)", "Fitting (s)", "Added memory (MB)"]
    yield from (header, ["---"] * len(header))
    with tempfile.TemporaryDirectory() as folder:
        path, warm_up = Path(folder, "log.csv"), Path(folder, "warm_up.csv")
        columns = CASES["tank-timid-noisy"]._replace(n_rows=max(*lengths, WARM_UP_ROWS)).record(1000).write(path)
        lines = path.read_text().splitlines(keepends=True)
        warm_up.write_text("".join(lines[: WARM_UP_ROWS + 1]))
        for n_rows in lengths:
            path.write_text("".join(lines[: n_rows + 1]))
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                reading, fitting, memory = pool.submit(_measure, path, warm_up, columns).result()
            yield [f"{n_rows:,}", f"{path.stat().st_size / 2**20:.1f}", f"{reading:.1f}", f"{fitting:.1f}", f"{memory:.0f}"]
