"""The measures that need fresh processes."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sb3_sgmm.benchmark.speed.timing import Row

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def _start(probe: str, **variables: str) -> "subprocess.Popen[str]":
    # Thread pools keep their default sizes, as in a user's process.
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES} | variables
    command = [sys.executable, "-P", str(Path(__file__).with_name("probes.py")), probe]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def _numbers(process: "subprocess.Popen[str]") -> list[float]:
    output, _ = process.communicate()
    if process.returncode:
        raise ValueError("A process of the benchmark failed: its error is printed above.")
    return json.loads(output.splitlines()[-1])


def start_up(rounds: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        first = _numbers(_start("start_up", NUMBA_CACHE_DIR=cache))
        turns = [
            _numbers(_start("start_up", NUMBA_CACHE_DIR=cache)) + _numbers(_start("dqn_start_up"))
            for _ in range(min(rounds, 3))
        ]
    imported, updated, dqn = np.transpose(turns)
    yield Row("first start ever, compiling, up to the first update", np.array(first[1:]), "s", at_most=15)
    yield Row("later starts: the import, after SB3's", imported, "s", at_most=1)
    yield Row("later starts: up to the first update", updated, "s", at_most=1)
    yield Row("the same for SB3's DQN", dqn, "s")


def _train_together(n_processes: int) -> np.ndarray:
    processes = [_start("training") for _ in range(n_processes)]
    pipes = [(process.stdout, process.stdin) for process in processes if process.stdout and process.stdin]
    for output, _ in pipes:
        output.readline()
    for _, signal in pipes:
        print(file=signal, flush=True)
    return np.mean([_numbers(process) for process in processes], axis=0)


def side_by_side(rounds: int) -> Iterator[Row]:
    turns = np.array([[_train_together(1), _train_together(2)] for _ in range(min(rounds, 3))])
    alone, paired = turns[:, 0], turns[:, 1]
    yield Row("cores that a training keeps busy, with default thread pools", alone[:, 1] / alone[:, 0], "", at_most=1.05)
    yield Row("time of two trainings side by side over one's", paired[:, 0] / alone[:, 0])


def memory(rounds: int) -> Iterator[Row]:
    if not sys.platform.startswith("linux"):
        raise ValueError("The memory measure needs Linux. Leave it out with --only.")
    early, end, condition = _numbers(_start("long_run"))
    yield Row("resident memory at step 1,000,000 over that at 100,000", np.array([end / early]), at_most=1.01)
    yield Row("largest condition number of a covariance in that run", np.array([condition]), "")
