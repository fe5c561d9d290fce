"""
``learn`` beside another checkout's: ``python -m sb3_sgmm.benchmark.speed._against FOLDER``.

Each runs in a process of its own, and they take turns, so that a busy spell on the machine slows both alike.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import sb3_sgmm
from sb3_sgmm.benchmark.speed._timing import Row

TASKS = ("CartPole-v1", "Pendulum-v1", "LunarLander-v3")
#: Uses only what every release has. It answers each line with the processor time of that run.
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


def _worker(checkout: Path) -> subprocess.Popen[str]:
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _WORKER], cwd=checkout, env=variables, text=True, **pipes)  # type: ignore


def _seconds(worker: subprocess.Popen[str], *run: object) -> float:
    assert worker.stdin is not None and worker.stdout is not None
    print(*run, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def rows(other: Path, tasks: list[str], n_steps: int, rounds: int) -> Iterator[Row]:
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


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Time learn beside that of another checkout.")
    parser.add_argument("checkout", type=Path, help="a folder that holds another sb3_sgmm")
    parser.add_argument("--tasks", nargs="+", default=list(TASKS))
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args(argv)
    if not (args.checkout / "sb3_sgmm").is_dir():
        parser.error(f"{args.checkout} has no folder sb3_sgmm. Make a checkout with: git worktree add FOLDER COMMIT")
    for row in rows(args.checkout, args.tasks, args.steps, args.rounds):
        print(" | ".join(filter(None, row.cells())), flush=True)


if __name__ == "__main__":
    main()
