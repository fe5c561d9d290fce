"""A task with action masks, and one with a rare reward."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.classic_control import MountainCarEnv

N_BINS, CAPACITY, N_ITEMS = 3, 10, 30
MAX_SIZE = 6


class Knapsacks(gym.Env):
    """
    Thirty items arrive one at a time, each with a size and a value. Put it into one of three bins and earn its value,
    or let it go, which is action 0. A bin that it does not fit is masked.

    The observation is the room in each bin, the item's size and value, and the number of items to come.
    """

    def __init__(self) -> None:
        self.observation_space = spaces.Box(0, np.array([*[CAPACITY] * N_BINS, MAX_SIZE, 1, N_ITEMS], np.float32))
        self.action_space = spaces.Discrete(1 + N_BINS)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.room, self.n_left = [CAPACITY] * N_BINS, N_ITEMS
        return self._next_item(), {}

    def _next_item(self) -> np.ndarray:
        self.size, self.value = int(self.np_random.integers(1, MAX_SIZE + 1)), self.np_random.random()
        return np.array([*self.room, self.size, self.value, self.n_left], np.float32)

    def action_masks(self) -> np.ndarray:
        return np.array([True, *(room >= self.size for room in self.room)])

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        is_packed = action > 0 and self.room[action - 1] >= self.size
        if is_packed:
            self.room[action - 1] -= self.size
        reward, self.n_left = self.value if is_packed else 0.0, self.n_left - 1
        return self._next_item(), reward, self.n_left == 0, False, {}

    def reference(self, least_density: float = 0.15) -> Callable[[np.ndarray], int]:
        """A heuristic: take each item with at least this value for its size, into the fullest bin that has room."""

        def act(observation: np.ndarray) -> int:
            *rooms, size, value, _ = observation
            fits = [(room, action) for action, room in enumerate(rooms, start=1) if room >= size]
            return min(fits)[1] if fits and value >= least_density * size else 0

        return act


class PrizeCar(MountainCarEnv):
    """MountainCar that pays 1 at the goal and nothing elsewhere. It is no wrapper, since benchmarks score beneath those."""

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = super().step(action)
        return observation, float(terminated), terminated, truncated, info
