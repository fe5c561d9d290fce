"""The measures that need fresh processes."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import sb3_sgmm
from sb3_sgmm.benchmark.speed import _subjects as subjects
from sb3_sgmm.benchmark.speed._pendulum import TASK
from sb3_sgmm.benchmark.speed._race import SEEDS
from sb3_sgmm.benchmark.speed._timing import Row
from sb3_sgmm.model._capacity import MAX_CATEGORIES, MAX_NUMBERS
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
CHECKOUT_TASKS = ("CartPole-v1", "Pendulum-v1", "LunarLander-v3")
#: Runs in either checkout, and answers each line with the processor time of that run.
_WORKER = """
import sys, time, warnings
import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from sb3_sgmm import SGMMQ

class Watcher(BaseCallback):
    def _on_step(self):
        return True

warnings.simplefilter("ignore")
for line in sys.stdin:
    env_id, n_steps, seed, is_watched = line.split()
    model = SGMMQ("MlpPolicy", gym.make(env_id), seed=int(seed))
    start = time.process_time()
    model.learn(int(n_steps), Watcher() if is_watched == "True" else None)
    print(time.process_time() - start, flush=True)
"""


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
    """Time and memory with the largest observations that are allowed, and with a tenth of that size."""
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


def _worker(checkout: Path) -> subprocess.Popen[str]:
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _WORKER], cwd=checkout, env=variables, text=True, **pipes)  # type: ignore


def _seconds(worker: subprocess.Popen[str], *run: object) -> float:
    assert worker.stdin is not None and worker.stdout is not None
    print(*run, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def against_checkout(other: Path, tasks: list[str], n_steps: int, rounds: int) -> Iterator[Row]:
    """``learn`` beside that of another checkout. They take turns, so that a busy spell on the machine slows both alike."""
    with _worker(Path(sb3_sgmm.__file__).parent.parent) as ours, _worker(other.resolve()) as theirs:
        for env_id in tasks:
            for worker in (ours, theirs):
                _seconds(worker, env_id, 1100, 0, False)  # Compiles.
            for is_watched in (False, True):
                turns = [
                    [_seconds(each, env_id, n_steps, seed, is_watched) for each in (ours, theirs)] for seed in range(rounds)
                ]
                our_times, their_times = np.transpose(turns)
                name = f"{env_id}, with a callback" if is_watched else env_id
                yield Row(f"{name}: a step", 1e6 * our_times / n_steps, "µs")
                yield Row(f"{name}: steps a second against the other checkout", their_times / our_times)


def _race(python: Path, module: str, seeds: list[int], settings: dict[str, Any]) -> dict[str, Any] | None:
    command = [str(python), "-P", str(Path(__file__).with_name("_pendulum.py")), json.dumps([module, seeds, settings])]
    # Empty caches, numba's and the one that RLtools keeps among the temporary files, make each contender compile.
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"NUMBA_CACHE_DIR": cache, "TMPDIR": cache}
        process = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment, check=False)
    if process.returncode:
        raise ValueError(f"The race failed with {module}: its error is printed above.")
    return json.loads(process.stdout.splitlines()[-1])


def _medians(runs: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """The median seconds and steps. A seed that never solved the task counts as infinite."""
    return {
        name: np.median([run[name] if run["steps"] else math.inf for run in runs], keepdims=True)
        for name in ("train", "steps")
    }


def pendulum(rounds: int, rivals: Path | None = None) -> Iterator[Row]:
    """
    CPU seconds of training until the greedy policy first solves Pendulum, on a seed for each round up to five.

    :param rivals: The Python that has SBX and RLtools, if not this one
    """
    own, seeds, sac = Path(sys.executable), list(SEEDS[:rounds]), subjects.zoo_settings("sac", TASK)
    contenders = {
        "SGMMQ": (own, "sb3_sgmm", read_yaml(hyperparams_path("sgmmq.yml"))[TASK], "its defaults"),
        "SB3's SAC": (own, "stable_baselines3", sac, "the zoo's settings"),
        "SBX's SAC": (rivals or own, "sbx", sac, "the zoo's settings"),
        "RLtools' SAC": (rivals or own, "rltools", {"n_timesteps": sac["n_timesteps"]}, "its defaults, the task in Python"),
    }
    for label, (python, module, settings, note) in contenders.items():
        report = _race(python, module, seeds, settings)
        if report is None:
            yield Row(f"{TASK}, {label}: `{module}` is not installed (see --rivals)", np.array([]))
            continue
        runs, medians = report["runs"], _medians(report["runs"])
        solved = f"{sum(run['steps'] is not None for run in runs)} of {len(runs)} seeds solved"
        yield Row(f"{TASK}, {label} ({report['built']}; {note}), {solved}: training", medians["train"], "s")
        yield Row(f"{label}: steps", medians["steps"], "")
        yield Row(f"{label}: importing and compiling, not counted", np.array([runs[0]["compile"]]), "s")
        yield Row(f"{label}: evaluating, not counted", np.median([run["evaluate"] for run in runs], keepdims=True), "s")
        if module == "sb3_sgmm":
            ours = medians["train"]
        elif np.isfinite(medians["train"]).all():
            target = 50 if module == "stable_baselines3" else None
            yield Row(f"{label}: training time over SGMMQ's", medians["train"] / ours, at_least=target)
