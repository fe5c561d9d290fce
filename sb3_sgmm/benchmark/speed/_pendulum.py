"""
Run by its path, in the environment that has the contender: trains until Pendulum is solved, and prints a report as JSON.

Times are CPU seconds of this process and its compilers, on one core.
"""

import importlib.util
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any

import gymnasium as gym
import numpy as np

TASK = "Pendulum-v1"
#: Gymnasium sets no threshold. The zoo's SAC ends at -157.
SOLVED = -160
N_EPISODES = 100
EVALUATION_INTERVAL = 250

Policy = Callable[[np.ndarray], np.ndarray]


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class Referee:
    """Judges every contender on the same episodes, and keeps the time of compiling (imports with it) and evaluating apart."""

    def __init__(self) -> None:
        self.envs = [gym.make(TASK) for _ in range(N_EPISODES)]
        self.seconds: dict[str, float] = dict.fromkeys(("compile", "evaluate"), 0.0)

    @contextmanager
    def timing(self, activity: str) -> Iterator[None]:
        start = _cpu_seconds()
        yield
        self.seconds[activity] += _cpu_seconds() - start

    def is_solved(self, policy: Policy) -> bool:
        with self.timing("evaluate"):
            observations = [env.reset(seed=10**6 + index)[0] for index, env in enumerate(self.envs)]
            total, ended = 0.0, False
            # No reward is positive, so a total below the threshold stays there.
            while not ended and total >= SOLVED * N_EPISODES:
                steps = [env.step(action) for env, action in zip(self.envs, policy(np.array(observations)), strict=True)]
                observations, ended = [step[0] for step in steps], steps[0][3]
                total += sum(float(step[1]) for step in steps)
            return total >= SOLVED * N_EPISODES

    def watch(self, model: Any, n_steps: int) -> int | None:
        """Train a model with SB3's interface, and return the step at which it solved the task."""
        solved_at = None

        def goes_on(*_: Any) -> bool:
            nonlocal solved_at
            is_due = model.num_timesteps % EVALUATION_INTERVAL == 0
            if is_due and self.is_solved(lambda observations: model.predict(observations, deterministic=True)[0]):
                solved_at = model.num_timesteps
            return solved_at is None

        model.learn(n_steps - model.num_timesteps, goes_on, reset_num_timesteps=False)
        return solved_at


def _sb3_sgmm(referee: Referee, seed: int, n_timesteps: int, **settings: Any) -> int | None:
    with referee.timing("compile"):
        from sb3_sgmm import SGMMQ

        SGMMQ(env=gym.make(TASK), learning_starts=8, **settings).learn(12, lambda *_: True)
    return referee.watch(SGMMQ(env=gym.make(TASK), seed=seed, **settings), n_timesteps)


def _stable_baselines3(referee: Referee, seed: int, n_timesteps: int, **settings: Any) -> int | None:
    # PyTorch imports its compiler along with the first optimiser.
    with referee.timing("compile"):
        from stable_baselines3 import SAC

        model = SAC(env=gym.make(TASK), seed=seed, device="cpu", **settings)
    return referee.watch(model, n_timesteps)


def _sbx(referee: Referee, seed: int, n_timesteps: int, **settings: Any) -> int | None:
    # JAX compiles anew for each model, so this one's first few updates count as compiling.
    with referee.timing("compile"):
        from sbx import SAC

        model = SAC(env=gym.make(TASK), seed=seed, **settings)
        model.learn(model.learning_starts + 5)
    return referee.watch(model, n_timesteps)


def _rltools(referee: Referee, seed: int, n_timesteps: int) -> int | None:
    def make_env() -> gym.Env:
        env: gym.Env = gym.wrappers.RescaleAction(gym.make(TASK), np.float32(-1), np.float32(1))
        env.reset(seed=seed)
        return env

    with referee.timing("compile"):
        from rltools import SAC

        module = SAC(make_env, enable_evaluation=False, STEP_LIMIT=n_timesteps)
    state, unscale = module.State(seed), make_env().get_wrapper_attr("action")
    for step in range(1, n_timesteps + 1):
        state.step()
        if step % EVALUATION_INTERVAL == 0 and referee.is_solved(
            lambda rows: np.array([unscale(state.action(row)) for row in rows])
        ):
            return step
    return None


#: By the module that each needs: its run, and the packages that say how it was built.
CONTENDERS: dict[str, tuple[Callable[..., int | None], tuple[str, ...]]] = {
    "sb3_sgmm": (_sb3_sgmm, ("sb3-sgmm", "numba")),
    "stable_baselines3": (_stable_baselines3, ("stable_baselines3", "torch")),
    "sbx": (_sbx, ("sbx-rl", "jax")),
    "rltools": (_rltools, ("rltools", "mkl")),
}


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def race(module: str, seeds: list[int], settings: dict[str, Any]) -> dict[str, Any] | None:
    """For each seed the steps (None if it never got there) and the seconds by activity. None if ``module`` is missing."""
    if importlib.util.find_spec(module) is None:
        return None
    run, packages = CONTENDERS[module]
    runs = []
    for seed in seeds:
        referee, start = Referee(), _cpu_seconds()
        steps = run(referee, seed, **settings)
        runs.append({"steps": steps, "train": _cpu_seconds() - start - sum(referee.seconds.values()), **referee.seconds})
    return {"runs": runs, "built": ", ".join(map(_version, packages))}


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("\n" + json.dumps(race(*json.loads(sys.argv[1]))))
