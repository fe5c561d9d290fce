"""The plants on which ``regulate`` is measured, and what is measured on each."""

import copy
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.common._extras import require
from sb3_sgmm.envs import _plants, _processes
from sb3_sgmm.regulation._regulate import regulate
from sb3_sgmm.sgmmq import SGMMQ

TARGET_GYM = (
    *("first_order", "cstr", "four_tank", "ph_neutralization", "distillation", "hvac", "boiler_drum", "wind_turbine"),
    *("battery", "cement_kiln", "glass_furnace", "plane", "plane_sine"),
)
AIRCRAFT = ("plane3d_heading", "plane3d_circle", "patrol")
#: After a plant's name, this asks for a trim of its PID controller.
ON_PID = "+pid"
LOOPS = {"Exchanger": _processes.Exchanger, "PH": _processes.PH, "WoodBerry": _processes.WoodBerry, "Heater": _plants.Heater}
CASES = (*TARGET_GYM, *LOOPS, *(name + ON_PID for name in AIRCRAFT), *AIRCRAFT)
#: The episodes that score the process loops. TargetGym's are those on which it recorded its baselines.
LOOP_SEEDS = range(1000, 1100)


def make_env(name: str) -> Any:
    if name in LOOPS:
        return LOOPS[name]()
    # Handing so small a step to other threads takes several times as long as the step.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1")
    require("jax", "targetgym").config.update("jax_cpu_enable_async_dispatch", False)
    from sb3_sgmm.envs._target_gym import TargetPlant

    return TargetPlant(name)


def mean_return(controller: Callable[[np.ndarray], Any], name: str) -> float:
    env, total = make_env(name), 0.0
    seeds = LOOP_SEEDS if name in LOOPS else range(len(env.recorded_returns("pid")))
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        if hasattr(controller, "reset"):
            controller.reset()
        is_over = False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(controller(observation))
            total += reward
            is_over = terminated or truncated
    return total / len(seeds)


def baselines(name: str) -> dict[str, float]:
    env = make_env(name)
    env.action_space.seed(0)
    random = mean_return(lambda observation: env.action_space.sample(), name)
    if name in LOOPS:
        return {"random": random, "pid": mean_return(env.reference(), name)}
    return {"random": random, **{kind: float(np.mean(env.recorded_returns(kind))) for kind in ("pid", "mpc")}}


def plain_sgmmq(name: str, seed: int, n_steps: int) -> float:
    mixture = PlainMixture.from_model(SGMMQ("MlpPolicy", make_env(name), seed=seed).learn(n_steps))
    return mean_return(lambda observation: mixture.predict(observation)[0], name)


def regulated(case: str, seed: int, n_steps: int) -> dict[str, Any]:
    name = case.removesuffix(ON_PID)
    env = make_env(name)
    set_points = {"temperature": "set point"} if name == "Heater" else env.set_points
    start = time.process_time()
    base = env.reference if case.endswith(ON_PID) else None
    regulator = regulate(env, set_points, base=base, n_steps=n_steps, seed=seed, progress_bar=False)
    record: dict[str, Any] = {"seconds": time.process_time() - start, "has_trim": regulator._law.trim is not None}
    record["stages"] = {stage.name: stage.returns[0] for stage in regulator._report.stages}
    record["whole"] = record["law"] = mean_return(regulator, name)
    if record["has_trim"]:
        law_alone = copy.copy(regulator)
        law_alone._law = replace(regulator._law, trim=None)
        record["law"] = mean_return(law_alone, name)
    if name in LOOPS:
        record["offset"] = _heater_offset(regulator) if name == "Heater" else env.offset(regulator)
    return record


def _heater_offset(controller: Any) -> float:
    """The worst steady error in °C, over three set points and two loads."""
    worst = 0.0
    for seed, (set_point, load) in enumerate((set_point, load) for set_point in (32, 45, 58) for load in (-4, 4)):
        env = _plants.Heater(n_steps=600, set_point=set_point, load=load)
        observation, _ = env.reset(seed=seed)
        controller.reset()
        temperatures = []
        for _ in range(600):
            observation, *_, info = env.step(controller(observation))
            temperatures.append(info["temperature"])
        worst = max(worst, abs(float(np.mean(temperatures[400:])) - set_point))
    return worst
