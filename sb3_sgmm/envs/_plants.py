"""
Plants that are to hold a set point.

All but the tank have a quadratic cost, and ``reference()``, the controller to beat. That is a function of the observation,
with ``reset()`` if it has a memory.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

Controller = Callable[[np.ndarray], np.ndarray]
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class Mass(gym.Env):
    """
    A unit mass that a force is to bring to rest at the origin. The reference is the optimal regulator, clipped.

    :param repulsion: The force that drives it away, for each unit of distance. Above 0 the plant is unstable
    :param period: Seconds in a step
    :param max_force: The limit of the actuator
    :param noise: The spread of the disturbance that each step adds to the position and to the speed
    :param n_steps: Steps in an episode
    """

    axis_names = ("position (m)", "speed (m/s)")
    action_names = ("force (N)",)
    STATE_COSTS = np.diag([1.0, 0.1])
    FORCE_COST = 0.1

    def __init__(
        self, repulsion: float = 0.0, period: float = 0.1, max_force: float = 3.0, noise: float = 0.01, n_steps: int = 100
    ) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,))
        self.action_space = spaces.Box(-max_force, max_force, (1,))
        continuous = (np.array([[0.0, 1.0], [repulsion, 0.0]]), np.array([[0.0], [1.0]]), np.eye(2), np.zeros((2, 1)))
        self._transition, self._response, *_ = cont2discrete(continuous, period)
        self._max_force = max_force
        self._noise = noise
        self._n_steps = n_steps

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self.np_random.uniform(-1, 1, 2)
        self._elapsed = 0
        return self._state.astype(np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        cost = self._state @ self.STATE_COSTS @ self._state + self.FORCE_COST * float(action[0]) ** 2
        disturbance = self._noise * self.np_random.standard_normal(2)
        self._state = self._transition @ self._state + self._response @ action + disturbance
        self._elapsed += 1
        return self._state.astype(np.float32), -float(cost), False, self._elapsed >= self._n_steps, {}

    def reference(self) -> Controller:
        riccati = solve_discrete_are(self._transition, self._response, self.STATE_COSTS, [[self.FORCE_COST]])
        weighted = self._response.T @ riccati
        gains = weighted @ self._transition / (self.FORCE_COST + weighted @ self._response)
        return lambda observation: np.clip(-gains @ observation, -self._max_force, self._max_force)


class FourTanks(gym.Env):
    """
    The quadruple-tank process of Johansson (2000), at its minimum-phase setting: two pumps hold the two lower levels.

    The reference asks of each pump the flow that would reach the set point in one step.
    """

    axis_names = (*(f"level {tank} (cm)" for tank in (1, 2, 3, 4)), "set point 1 (cm)", "set point 2 (cm)")
    action_names = ("pump 1 (V)", "pump 2 (V)")
    PERIOD = 3.0
    GRAVITY = 981.0
    TANK_AREAS = np.array([28.0, 32.0, 28.0, 32.0])
    HOLE_AREAS = np.array([0.071, 0.057, 0.071, 0.057])
    #: The flow into each tank for a volt on each pump. A valve sends part of it to the upper tank on the other side.
    FLOWS_PER_VOLT = np.array([[0.7, 0.0], [0.0, 0.6], [0.0, 0.4], [0.3, 0.0]]) * [3.33, 3.35]
    #: From the tanks' outflows to what each loses in all: an upper tank drains into the one below it.
    PIPING = np.eye(4) - np.eye(4, k=2)

    def __init__(self) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, (6,))
        self.action_space = spaces.Box(0, 10, (2,))

    def _losses(self, levels: np.ndarray) -> np.ndarray:
        return self.PIPING @ (self.HOLE_AREAS * np.sqrt(2 * self.GRAVITY * levels))

    def _random_equilibrium(self) -> np.ndarray:
        outflows = np.linalg.solve(self.PIPING, self.FLOWS_PER_VOLT @ self.np_random.uniform(2, 4, 2))
        return (outflows / self.HOLE_AREAS) ** 2 / (2 * self.GRAVITY)

    def _observation(self) -> np.ndarray:
        return np.concatenate([self._levels, self._set_points], dtype=np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._levels = self._random_equilibrium()
        self._set_points = self._random_equilibrium()[:2]
        self._elapsed = 0
        return self._observation(), {}

    def step(self, action: np.ndarray) -> Step:
        inflows = self.FLOWS_PER_VOLT @ action - self._losses(self._levels)
        self._levels = np.maximum(self._levels + self.PERIOD * inflows / self.TANK_AREAS, 0.0)
        errors = self._levels[:2] - self._set_points
        self._elapsed += 1
        if self._elapsed % 50 == 0:
            self._set_points = self._random_equilibrium()[:2]
        return self._observation(), -float(errors @ errors) / 100, False, self._elapsed >= 100, {}

    def reference(self) -> Controller:
        def act(observation: np.ndarray) -> np.ndarray:
            levels, set_points = np.split(observation.astype(np.float64), [4])
            flows = (set_points - levels[:2]) * self.TANK_AREAS[:2] / self.PERIOD + self._losses(levels)[:2]
            return np.clip(flows / self.FLOWS_PER_VOLT.diagonal(), 0, 10)

        return act


class HeaterPI:
    """
    A PI controller for :class:`Heater`, in velocity form. The defaults are the best of a grid.

    :param gain: Per cent of power for each degree of error
    :param integral_time: In seconds
    :param integral: As the heater's
    """

    def __init__(self, gain: float = 3.5, integral_time: float = 100.0, integral: bool = False) -> None:
        self._gain = gain
        self._integral_time = integral_time
        self._sees_error = integral
        self.reset()

    def reset(self) -> None:
        self._previous_error = 0.0

    def __call__(self, observation: Sequence[float] | np.ndarray) -> np.ndarray:
        error = observation[0] if self._sees_error else observation[1] - observation[0]
        change = self._gain * (error - self._previous_error + error * Heater.PERIOD / self._integral_time)
        self._previous_error = error
        return np.clip([observation[-1] + change], 0, 100)


class Heater(gym.Env):
    """
    A heater with two lags, dead time, a noisy sensor and a load that is not measured. The reference is a tuned PI controller.

    The cost is the squared error, a little for each move of the power, and much above 63 °C.
    ``info["temperature"]`` is the true temperature.

    :param integral: Show the error and its integral in place of the temperature
    :param n_steps: Steps in an episode
    :param set_point: Hold the set point here. None draws one every ten minutes. It may be assigned at any time
    :param load: Likewise for the load, in degrees, which is drawn every fifteen minutes
    """

    action_names = ("power (%)",)
    PERIOD = 10.0
    DEAD_STEPS = 2
    ROOM = 21.0
    DEGREES_PER_PERCENT = 0.7
    LIMIT = 63.0

    def __init__(
        self, integral: bool = False, n_steps: int = 180, set_point: float | None = None, load: float | None = None
    ) -> None:
        measured = ("error (°C)", "integral (%)") if integral else ("temperature (°C)",)
        self.axis_names = (*measured, "set point (°C)", "last power (%)")
        self.observation_space = spaces.Box(-200, 200, (len(self.axis_names),))
        self.action_space = spaces.Box(0, 100, (1,))
        self.set_point = set_point
        self.load = load
        self._shows_integral = integral
        self._n_steps = n_steps

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._elapsed = 0
        self._load = self.np_random.uniform(-5, 5)
        self._element = self._temperature = self.np_random.uniform(27, 55)
        self._integral = self._power = (self._temperature - self.ROOM - self._load) / self.DEGREES_PER_PERCENT
        self._delayed_powers = deque([self._power] * self.DEAD_STEPS)
        return self._measure(), {}

    def _measure(self) -> np.ndarray:
        if self._elapsed % 60 == 0:
            self._set_point = self.np_random.uniform(30, 60)
        if self._elapsed % 90 == 25:
            self._load = self.np_random.uniform(-5, 5)
        if self.set_point is not None:
            self._set_point = self.set_point
        if self.load is not None:
            self._load = self.load
        reading = self._temperature + self.np_random.normal(0, 0.15)
        error = self._set_point - reading
        self._integral = min(max(self._integral + error / 4, 0.0), 100.0)
        measured = (error, self._integral) if self._shows_integral else (reading,)
        return np.array([*measured, self._set_point, self._power], np.float32)

    def _lagged(self, value: float, towards: float, time_constant: float) -> float:
        return towards + (value - towards) * math.exp(-self.PERIOD / time_constant)

    def step(self, action: np.ndarray) -> Step:
        move = float(action[0]) - self._power
        self._power = float(action[0])
        self._delayed_powers.append(self._power)
        settles_at = self.ROOM + self._load + self.DEGREES_PER_PERCENT * self._delayed_powers.popleft()
        self._element = self._lagged(self._element, settles_at, 150.0)
        self._temperature = self._lagged(self._temperature, self._element, 20.0)
        excess = max(self._temperature - self.LIMIT, 0.0)
        cost = (self._set_point - self._temperature) ** 2 + 0.05 * move**2 + 100 * excess**2
        self._elapsed += 1
        return self._measure(), -cost, False, self._elapsed >= self._n_steps, {"temperature": self._temperature}

    def reference(self) -> Controller:
        return HeaterPI(integral=self._shows_integral)


HEIGHT, MAX_FLOW, EPISODE_STEPS = 200.0, 12.0, 100


class Tank(gym.Env[np.ndarray, np.ndarray]):
    """
    Keep the level (cm) at a goal (cm) with a pump (l/min), while the tank drains with the root of its level.

    Each step costs the distance to the goal in metres. Episodes only time out.
    """

    def __init__(self) -> None:
        self.observation_space = spaces.Box(0.0, HEIGHT, (2,))
        self.action_space = spaces.Box(0.0, MAX_FLOW, (1,))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.level, self.goal = self.np_random.uniform(40, 160, 2)
        self.n_steps = 0
        return np.array([self.level, self.goal], np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        change = float(action[0]) - 0.5 * math.sqrt(self.level) + self.np_random.normal(0, 0.3)
        self.level = min(max(self.level + change, 0.0), HEIGHT)
        self.n_steps += 1
        observation = np.array([self.level, self.goal], np.float32)
        return observation, -abs(self.level - self.goal) / 100, False, self.n_steps >= EPISODE_STEPS, {}


def timid_pump(observation: np.ndarray) -> np.ndarray:
    """A proportional controller with a low gain: slow, and it settles short of the goal."""
    level, goal = observation
    return np.array([5 + 0.02 * (goal - level)])
