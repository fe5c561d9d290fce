"""Run by its path, so that nothing is imported beforehand: prints the numbers of one probe as JSON."""

import json
import os
import sys
import time
from pathlib import Path


def start_up() -> list[float]:
    """Seconds to import SB3, and from there to import the package and to reach the first updates."""
    before = time.perf_counter()
    import gymnasium as gym
    import stable_baselines3  # noqa: F401

    start = time.perf_counter()
    from sb3_sgmm import SGMMQ

    imported = time.perf_counter()
    SGMMQ("MlpPolicy", gym.make("CartPole-v1"), learning_starts=8).learn(12)
    return [start - before, imported - start, time.perf_counter() - start]


def dqn_start_up() -> list[float]:
    import gymnasium as gym
    from stable_baselines3 import DQN

    start = time.perf_counter()
    DQN("MlpPolicy", gym.make("CartPole-v1"), learning_starts=8).learn(12)
    return [time.perf_counter() - start]


def training() -> list[float]:
    """Wall and processor seconds of a training that begins when a line arrives."""
    from sb3_sgmm import SGMMQ

    model = SGMMQ("MlpPolicy", "CartPole-v1", max_components=16, seed=0)
    SGMMQ("MlpPolicy", "CartPole-v1", learning_starts=8).learn(12)
    print(flush=True)
    sys.stdin.readline()
    wall, processor = time.perf_counter(), time.process_time()
    model.learn(15_000)
    return [time.perf_counter() - wall, time.process_time() - processor]


def long_run() -> list[float]:
    """Resident MB after 100,000 steps and after a million, and the worst condition number met."""
    import torch as th

    from sb3_sgmm import SGMMQ

    model, resident, worst = SGMMQ("MlpPolicy", "CartPole-v1", seed=0), [], [1.0]

    def watch(*_: object) -> bool:
        if model.num_timesteps % 10_000 == 0:
            worst.append(th.linalg.cond(model.q_net.mixture.whiteners.detach().double()).max().item() ** 2)
        if model.num_timesteps % 100_000 == 0:
            resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
        return True

    model.learn(1_000_000, callback=watch)
    return [resident[0], resident[-1], max(worst)]


def large() -> list[float]:
    """Milliseconds a step, and the peak MB that training adds, after a small run has loaded the code."""
    import resource

    import gymnasium as gym

    from sb3_sgmm import SGMMQ
    from sb3_sgmm.benchmark.speed._subjects import Noise

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    kind, size = os.environ["OBSERVATIONS"].split()
    for each in (16, int(size)):
        space = gym.spaces.Discrete(each)
        env: gym.Env = Noise(each if kind == "numbers" else 1)
        if kind == "categories":
            env = gym.wrappers.TransformObservation(env, lambda _, space=space: space.sample(), space)  # type: ignore[misc]
        before, model = peak(), SGMMQ("MlpPolicy", env, buffer_size=1000, seed=0).learn(1001)
        start = time.perf_counter()
        model.learn(1000)
    return [time.perf_counter() - start, peak() - before]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
