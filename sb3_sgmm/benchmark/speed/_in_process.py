"""The measures that one process can take."""

import functools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import DQN

from sb3_sgmm.benchmark.speed import _subjects as subjects
from sb3_sgmm.benchmark.speed._subjects import LANDER, sgmmq, updater
from sb3_sgmm.benchmark.speed._timing import Row, microseconds
from sb3_sgmm.common._extras import require
from sb3_sgmm.model._mixture import MAX_SHARPNESS
from sb3_sgmm.sgmmq import SGMMQ

PAPER_SIZE = (500, 8, 64)


def learn(rounds: int) -> Iterator[Row]:
    """Steps per second of ``learn``. Each learner continues one run from turn to turn, so its episodes are realistic."""
    models = {
        "SGMMQ": SGMMQ("MlpPolicy", gym.make(LANDER), seed=0),
        "the zoo's DQN": subjects.zoo_dqn(DQN),
        "SBX's DQN": subjects.zoo_dqn(require("sbx", "sbx").DQN),
    }
    n_steps = {"SGMMQ": 4000, "the zoo's DQN": 400, "SBX's DQN": 1000}
    tasks = {name: functools.partial(model.learn, n_steps[name], reset_num_timesteps=False) for name, model in models.items()}
    rates = {name: 1e6 * n_steps[name] / times for name, times in microseconds(tasks, rounds).items()}
    for name, rate in rates.items():
        yield Row(f"`learn` on the lander: {name}", rate, "steps/s")
    yield Row("`learn` against the zoo's DQN", rates["SGMMQ"] / rates["the zoo's DQN"], at_least=25)
    yield Row("`learn` against SBX's DQN", rates["SGMMQ"] / rates["SBX's DQN"], at_least=15)


def overhead(rounds: int) -> Iterator[Row]:
    """A step of ``learn`` beside its environment and its kernels, each run alone. All 64 Gaussians stay."""
    n_steps = 2000
    for env_id, bound in ((LANDER, 1.6), ("CartPole-v1", 2.2)):
        model = SGMMQ("MlpPolicy", gym.make(env_id), sparsity_coef=0, seed=0).learn(6000)
        tasks: dict[str, Any] = {
            "`learn`": functools.partial(model.learn, n_steps, reset_num_timesteps=False),
            "the environment": subjects.replayed_steps(model, env_id, n_steps),
            "the kernels": subjects.kernel_steps(model, n_steps),
        }
        times = microseconds(tasks, rounds)
        for name, samples in times.items():
            yield Row(f"a step on {env_id}: {name}", samples / n_steps, "µs")
        ratio = times["`learn`"] / (times["the environment"] + times["the kernels"])
        yield Row(f"a step on {env_id}: `learn` over the other two", ratio, at_most=bound)


def width(rounds: int) -> Iterator[Row]:
    """Updates at the default sizes, by the numbers in an observation."""
    sizes = (16, 64, 256, 1024)
    ours = {size: updater(subjects.warmed_up(SGMMQ, size, 64)) for size in (8, 128, *sizes)}
    times = microseconds({**ours, **{-size: updater(subjects.warmed_up(DQN, size, 64)) for size in sizes}}, rounds, turn=0.1)
    yield Row("update on 128 numbers over one on 8", times[128] / times[8], at_most=4)
    for size in sizes:
        yield Row(f"update on {size:,} numbers", times[size], "µs")
        yield Row(f"update on {size:,} numbers against a 64x64 DQN's", times[-size] / times[size], at_least=3)


def update(rounds: int) -> Iterator[Row]:
    model, side = sgmmq(*PAPER_SIZE), 512
    matrices, arrays = th.randn(3, side, side), np.ones((3, side, side), np.float32)
    times = microseconds(
        {
            "fused": updater(model),
            "torch stepper": updater(sgmmq(*PAPER_SIZE, "torch")),
            "512x512 DQN": updater(subjects.warmed_up(DQN, *PAPER_SIZE[1:], policy_kwargs={"net_arch": [512, 512]})),
            "autograd on geoopt's stock manifold": subjects.stock_geoopt_update(*PAPER_SIZE),
            "torch product": lambda: th.mm(matrices[0], matrices[1], out=matrices[2]),
            "NumPy product": lambda: np.matmul(arrays[0], arrays[1], out=arrays[2]),
        },
        rounds,
        turn=0.1,
    )
    product_rate = side**3 / np.minimum(times.pop("torch product"), times.pop("NumPy product"))
    for name, samples in times.items():
        yield Row(f"update, K = 500, D = 8, batch 64: {name}", samples, "µs")
    yield Row("float32 matrix product, the faster of torch and NumPy", product_rate / 1e3, "G multiply-adds/s")
    yield Row("update against the DQN's", times["512x512 DQN"] / times["fused"], at_least=15)
    yield Row("update against stock geoopt", times["autograd on geoopt's stock manifold"] / times["fused"], at_least=75)
    limit = subjects.multiply_adds(model) / product_rate
    yield Row("update's time over that of its multiply-adds", times["fused"] / limit, at_most=2)


def predict(rounds: int) -> Iterator[Row]:
    env = gym.make(LANDER)
    observation = env.reset(seed=0)[0]
    models = {"SGMMQ": SGMMQ("MlpPolicy", env, seed=0), "the zoo's DQN": subjects.zoo_dqn(DQN)}
    tasks = {name: functools.partial(model.predict, observation, deterministic=True) for name, model in models.items()}
    times = microseconds(tasks, rounds)
    for name, samples in times.items():
        yield Row(f"`predict`, one observation: {name}", samples, "µs")
    yield Row("`predict` against the DQN's", times["the zoo's DQN"] / times["SGMMQ"], at_least=5)


def growth(rounds: int) -> Iterator[Row]:
    default = SGMMQ("MlpPolicy", subjects.Noise(1))
    usual_k, usual_batch = default.n_components, default.batch_size
    pairs = {
        f"K from {usual_k} to {10 * usual_k}": ((usual_k, 8, usual_batch), (10 * usual_k, 8, usual_batch)),
        "K from 500 to 5,000": (PAPER_SIZE, (5000, 8, 64)),
        f"batch from {usual_batch} to {10 * usual_batch}": ((usual_k, 8, usual_batch), (usual_k, 8, 10 * usual_batch)),
    }
    times = microseconds({size: updater(sgmmq(*size)) for pair in pairs.values() for size in pair}, rounds)
    for name, (small, large) in pairs.items():
        yield Row(f"update's growth, {name} (linear is 10)", times[large] / times[small], at_most=12)
    for n_features in (2, 8, 32):
        times = microseconds(
            {name: updater(sgmmq(usual_k, n_features, usual_batch, name)) for name in ("auto", "torch")}, rounds
        )
        yield Row(f"update, D = {n_features}: `auto`", times["auto"], "µs")
        yield Row(f"update, D = {n_features}: `auto` against `torch`", times["torch"] / times["auto"], at_least=1)


def late(rounds: int) -> Iterator[Row]:
    """An update's time with very narrow Gaussians or tiny weights, which can cause slow denormal floats."""
    models = {name: sgmmq(*PAPER_SIZE) for name in ("fresh", "narrow", "dying")}
    tasks = {name: updater(model) for name, model in models.items()}
    for name, model in models.items():
        tasks[name]()
        mixture = model.q_net.mixture
        with th.no_grad():
            sweep = th.linspace(0, 1, mixture.n_components).view(-1, 1, 1)
            if name == "narrow":
                mixture.whiteners *= (MAX_SHARPNESS / mixture.whiteners.max()) ** sweep
            elif name == "dying":
                mixture.factors.mul_(1e-15**sweep)
        for _ in range(1000):
            tasks[name]()
    times = microseconds(tasks, rounds, turn=0.1)
    for name in ("narrow", "dying"):
        yield Row(f"update's time with {name} Gaussians over fresh ones", times[name] / times["fresh"], at_most=1.05)


def masks(rounds: int) -> Iterator[Row]:
    """The cost of action masks, on Taxi, whose environment computes them whether they are used or not."""
    n_steps = 2000
    models = {
        flag: SGMMQ("MlpPolicy", gym.make("Taxi-v4"), use_masking=flag, sparsity_coef=0, seed=0) for flag in (True, False)
    }
    tasks: dict[Any, Any] = {
        flag: functools.partial(model.learn(10_000).learn, n_steps, reset_num_timesteps=False)
        for flag, model in models.items()
    }
    times = microseconds({**tasks, "environment": subjects.replayed_steps(models[False], "Taxi-v4", n_steps)}, rounds)
    ratio = (times[True] - times["environment"]) / (times[False] - times["environment"])
    yield Row("a step on Taxi with masks over one without, less the environment's time", ratio, at_most=1.25)


def explain(rounds: int) -> Iterator[Row]:
    model = SGMMQ("MlpPolicy", gym.make(LANDER), seed=0).learn(5000)
    observation = gym.make(LANDER).reset(seed=0)[0]
    times = microseconds({"explain": lambda: str(model.explain(observation))}, rounds, turn=0.1)
    yield Row(
        f"one printed explanation of a lander of {model.n_components} Gaussians", times["explain"] / 1e3, "ms", at_most=20
    )


def box(rounds: int) -> Iterator[Row]:
    """Steps of ``learn`` on a task that costs almost nothing, with three columns for each actuator and equal mixtures."""
    n_steps = 2000
    # Epsilon is low from the start, since a random step needs no prediction.
    settings: dict[str, Any] = {"sparsity_coef": 0, "exploration_initial_eps": 0.02, "exploration_final_eps": 0.02, "seed": 0}
    settings["policy_kwargs"] = {"n_components": 64, "projection_dim": 8}
    for count in (1, 2, 6):
        discrete = gym.spaces.Discrete(3) if count == 1 else gym.spaces.MultiDiscrete([3] * count)
        tasks = {}
        for kind, space in (("continuous", gym.spaces.Box(-1, 1, (count,))), ("discrete", discrete)):
            model = SGMMQ("MlpPolicy", subjects.Noise(8, space), **settings).learn(1001)
            tasks[kind] = functools.partial(model.learn, n_steps, reset_num_timesteps=False)
        times = microseconds(tasks, rounds)
        yield Row(f"a step with a Box of {count}", times["continuous"] / n_steps, "µs")
        yield Row(f"that over a step with {3 * count} discrete columns", times["continuous"] / times["discrete"], at_most=1.3)
