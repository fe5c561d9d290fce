"""The measures that need fresh processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sb3_sgmm.benchmark.speed._timing import Row
from sb3_sgmm.model._capacity import MAX_CATEGORIES, MAX_NUMBERS

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def _start(probe: str, **variables: str) -> "subprocess.Popen[str]":
    # Thread pools keep their default sizes, as in a user's process.
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES} | variables
    command = [sys.executable, "-P", str(Path(__file__).with_name("_probes.py")), probe]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def _numbers(process: "subprocess.Popen[str]") -> list[float]:
    output, _ = process.communicate()
    if process.returncode:
        raise ValueError("A process of the benchmark failed: its error is printed above.")
    return json.loads(output.splitlines()[-1])


def start_up(rounds: int) -> Iterator[Row]:
    turns = []
    for _ in range(min(rounds, 3)):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (_numbers(_start("start_up", NUMBA_CACHE_DIR=cache)) for _ in range(2))
        turns.append([cold[2] - cold[1], *warm, *_numbers(_start("dqn_start_up"))])
    compiled, sb3, imported, updated, dqn = np.transpose(turns)
    yield Row("importing SB3", sb3, "s")
    yield Row("a first `learn`, which compiles, up to its first update", compiled, "s")
    yield Row("a first `learn` over importing SB3", compiled / sb3, at_most=4)
    yield Row("later starts: the import, after SB3's", imported, "s", at_most=1)
    yield Row("later starts: up to the first update", updated, "s", at_most=1)
    yield Row("the same for SB3's DQN", dqn, "s")
    yield Row("`sb3-sgmm --help`", np.array([_help_seconds() for _ in range(rounds)]), "s", at_most=0.3)


def _help_seconds() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "sb3_sgmm", "--help"], capture_output=True, check=True)
    return time.perf_counter() - start


def large(rounds: int) -> Iterator[Row]:
    """A tenth of each limit, and the limit."""
    if not sys.platform.startswith("linux"):
        raise ValueError("The measure of large observations needs Linux. Leave it out with --only.")
    for kind, limit in (("numbers", MAX_NUMBERS), ("categories", MAX_CATEGORIES)):
        sizes = (limit // 10, limit)
        seconds, megabytes = np.transpose([_numbers(_start("large", OBSERVATIONS=f"{kind} {size}")) for size in sizes])
        for index, size in enumerate(sizes):
            yield Row(f"{size:,} {kind}: a step of `learn`", seconds[[index]], "ms")
            yield Row(f"{size:,} {kind}: peak memory added, with a buffer of 1,000", megabytes[[index]], "MB")
        yield Row(f"a step's growth with ten times the {kind} (linear is 10)", seconds[1:] / seconds[:1], at_most=12)


def against_rejax(python: Path, configs: Path) -> Iterator[Row]:
    """Seconds to a solved task. rejax runs in the environment of ``python``, with its own files from ``configs``."""
    tasks = (("CartPole-v1", configs / "cartpole.yaml", 475), ("Acrobot-v1", configs / "acrobot.yaml", -100))
    for path in (python, *(config for _, config, _ in tasks)):
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no {path}. Give the Python of rejax's environment, then its configs/gymnax folder."
            )
    for env_id, config, solved in tasks:
        contenders = {
            f"rejax's {name.upper()}": (str(python), ["rejax", name, str(config), solved]) for name in ("ppo", "pqn")
        }
        for label, (program, job) in {"SGMMQ": (sys.executable, ["sgmmq", env_id, solved]), **contenders}.items():
            with tempfile.TemporaryDirectory() as cache:
                command = [program, "-P", str(Path(__file__).with_name("_race.py")), json.dumps(job)]
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                compiling, *seconds = _numbers(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment))
            name = f"{env_id}, {label}, {np.isfinite(seconds).sum()} of {len(seconds)} seeds solved"
            yield Row(f"{name}: without compiling", np.median(seconds, keepdims=True), "s")
            yield Row(f"{name}: with compiling", np.median(seconds, keepdims=True) + compiling, "s")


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
