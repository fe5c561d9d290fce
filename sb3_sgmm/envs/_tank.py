"""A water tank in physical units, and a controller that is too timid with it."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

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
