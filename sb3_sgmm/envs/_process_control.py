"""
PC-Gym's reactor and four tanks, with its NMPC oracle as ``reference()``.

The numbers are those of the scripts for its paper: ``pc-gym_paper/train_policies`` in github.com/MaximilianB2/pc-gym.
The cost is the squared error alone. Those scripts add various costs of effort, which the oracle does not minimise.
PC-Gym charges for a new set point two steps before a controller can answer it, so a part of every cost is unavoidable.
"""

import contextlib
import io
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._extras import require

with warnings.catch_warnings():
    # do-mpc names each of its optional parts that is missing.
    warnings.filterwarnings("ignore", module="do_mpc")
    pcgym = require("pcgym", "tasks")
    Oracle = require("pcgym.oracle", "tasks").oracle
# It is about how PC-Gym writes its models, which a user cannot change.
warnings.filterwarnings("ignore", r"\s*casadi: a numpy function was called", FutureWarning)

N_SAMPLES = 60
#: The spread of a measurement, as a share of its value.
NOISE = 0.001


@dataclass(frozen=True)
class Setup:
    """
    One of PC-Gym's case studies. An observation is the state, and then the set points.

    :param duration: Of an episode, in the model's unit of time
    :param set_points: For each controlled state, the values that it is to hold for equal parts of an episode
    :param weight: The cost of an error as large as the state's range
    :param horizon: The steps that the oracle looks ahead
    """

    duration: float
    start: list[float]
    set_points: dict[str, list[float]]
    observation_ranges: list[tuple[float, float]]
    action_ranges: list[tuple[float, float]]
    weight: float
    horizon: int


SETUPS = {
    "cstr": Setup(
        duration=26,
        start=[0.8, 330, 0.8],
        set_points={"Ca": [0.85, 0.9, 0.87]},
        observation_ranges=[(0.7, 1), (300, 350), (0.8, 0.9)],
        action_ranges=[(295, 302)],
        weight=1000,
        horizon=17,
    ),
    "four_tank": Setup(
        duration=1000,
        start=[0.141, 0.112, 0.072, 0.42, 0.5, 0.2],
        set_points={"h3": [0.5, 0.1], "h4": [0.2, 0.3]},
        observation_ranges=[(0, 0.5)] * 6,
        action_ranges=[(0.1, 10)] * 2,
        weight=1,
        horizon=19,
    ),
}


def _limits(ranges: list[tuple[float, float]]) -> dict[str, np.ndarray]:
    low, high = np.transpose(ranges).astype(np.float32)
    return {"low": low, "high": high}


def _normalized(values: np.ndarray, limits: dict[str, np.ndarray]) -> np.ndarray:
    return (2 * (values - limits["low"]) / (limits["high"] - limits["low"]) - 1).astype(np.float32)


def _physical(values: np.ndarray, limits: dict[str, np.ndarray]) -> np.ndarray:
    return limits["low"] + (np.asarray(values, np.float64) + 1) / 2 * (limits["high"] - limits["low"])


class ProcessControl(gym.Env):
    """
    PC-Gym's environment, with observations and actions mapped from their ranges to [-1, 1].

    Unlike there, the seed decides the noise, and the end of time is a truncation.

    :param model: "cstr" or "four_tank"
    """

    def __init__(self, model: str) -> None:
        setup = SETUPS[model]
        self._horizon = setup.horizon
        states = getattr(pcgym.model_classes, model)().info()["states"]
        self._n_states = len(states)
        self._error_costs = setup.weight / np.ptp(setup.observation_ranges[: len(states)], axis=1) ** 2
        self.parameters: dict[str, Any] = {
            "model": model,
            "N": N_SAMPLES,
            "tsim": setup.duration,
            "x0": np.array(setup.start, np.float64),
            "SP": {name: np.repeat(values, N_SAMPLES // len(values)) for name, values in setup.set_points.items()},
            "o_space": _limits(setup.observation_ranges),
            "a_space": _limits(setup.action_ranges),
            "r_scale": dict(zip(states, self._error_costs, strict=True)),
            "normalise_o": False,
            "normalise_a": False,
        }
        self._plant = pcgym.make_env(self.parameters)
        # The ranges only scale: a level may leave its own.
        self.observation_space = spaces.Box(-np.inf, np.inf, (len(setup.start),))
        self.action_space = spaces.Box(-1, 1, (len(setup.action_ranges),))

    def _measured(self, observation: np.ndarray) -> np.ndarray:
        observation[: self._n_states] *= self.np_random.normal(1, NOISE, self._n_states)
        return _normalized(observation, self.parameters["o_space"])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        observation, _ = self._plant.reset()
        # PC-Gym would build the same integrator anew for every step.
        engine = self._plant.int_eng
        integrator = engine.discretise_model(engine.casadi_model_func, self._plant.dt)
        engine.discretise_model = lambda *_: integrator
        return self._measured(observation), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, reward, is_over, *_ = self._plant.step(_physical(action, self.parameters["a_space"]))
        return self._measured(observation), float(reward), False, is_over, {}

    def reference(self) -> "PredictiveController":
        return PredictiveController(self.parameters, self._error_costs, self._horizon)


class PredictiveController:
    """PC-Gym's oracle, which has the exact model. Here it sees only what a learner sees."""

    def __init__(self, parameters: dict[str, Any], error_costs: np.ndarray, horizon: int) -> None:
        self._parameters = parameters
        self._n_states = len(error_costs)
        oracle = Oracle(pcgym.make_env, dict(parameters), {"N": horizon, "Q": np.diag(error_costs)})
        self._mpc, _ = oracle.setup_mpc()
        self._goal = self._mpc.get_p_template(1)
        self._mpc.set_p_fun(lambda _time: self._goal)
        self.reset()

    def reset(self) -> None:
        self._mpc.reset_history()
        self._mpc.x0 = self._parameters["x0"][: self._n_states]
        self._mpc.u0 = self._parameters["a_space"]["low"].astype(np.float64)
        self._mpc.set_initial_guess()

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        state, set_points = np.split(_physical(observation, self._parameters["o_space"]), [self._n_states])
        self._goal["_p", 0, "SP"] = set_points
        # CasADi reports each trial point that the solver rejects, such as a negative level.
        with contextlib.redirect_stderr(io.StringIO()):
            action = self._mpc.make_step(state)
        if not self._mpc.solver_stats["success"]:
            raise RuntimeError(f"PC-Gym's oracle found no plan: {self._mpc.solver_stats['return_status']}.")
        return _normalized(action.ravel(), self._parameters["a_space"])
