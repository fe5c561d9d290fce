"""The measures of continuous actions: a race to solve Pendulum, and what a ``Box`` adds to a step."""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_sgmm.benchmark.speed import _subjects as subjects
from sb3_sgmm.benchmark.speed._pendulum import TASK
from sb3_sgmm.benchmark.speed._processes import THREAD_VARIABLES
from sb3_sgmm.benchmark.speed._race import SEEDS
from sb3_sgmm.benchmark.speed._timing import Row, microseconds
from sb3_sgmm.sgmmq import SGMMQ
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml

STEPS_A_TURN = 2000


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
    """A seed that never solved the task takes for ever."""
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


def box(rounds: int) -> Iterator[Row]:
    """Steps of ``learn`` on a task that costs almost nothing, with three columns for each actuator and equal mixtures."""
    # Epsilon is low from the start, since a random step needs no prediction.
    settings: dict[str, Any] = {"sparsity_coef": 0, "exploration_initial_eps": 0.02, "exploration_final_eps": 0.02, "seed": 0}
    settings["policy_kwargs"] = {"n_components": 64, "projection_dim": 8}
    for count in (1, 2, 6):
        discrete = gym.spaces.Discrete(3) if count == 1 else gym.spaces.MultiDiscrete([3] * count)
        tasks = {}
        for kind, space in (("continuous", gym.spaces.Box(-1, 1, (count,))), ("discrete", discrete)):
            model = SGMMQ("MlpPolicy", subjects.Noise(8, space), **settings).learn(1001)
            tasks[kind] = functools.partial(model.learn, STEPS_A_TURN, reset_num_timesteps=False)
        times = microseconds(tasks, rounds)
        yield Row(f"a step with a Box of {count}", times["continuous"] / STEPS_A_TURN, "µs")
        yield Row(f"that over a step with {3 * count} discrete columns", times["continuous"] / times["discrete"], at_most=1.3)
