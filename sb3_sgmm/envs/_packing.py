"""Name this module in ``gym_packages`` for ``Knapsacks-v0``, a packing task with action masks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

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


def heuristic_return(least_density: float, n_episodes: int = 2000) -> float:
    """The mean return of taking every item with at least this value for its size, into the tightest bin that it fits."""
    env, total = Knapsacks(), 0.0
    for episode in range(n_episodes):
        env.reset(seed=episode)
        for _ in range(N_ITEMS):
            fits = [(room, index + 1) for index, room in enumerate(env.room) if room >= env.size]
            total += env.step(min(fits)[1] if fits and env.value >= least_density * env.size else 0)[1]
    return total / n_episodes


if __name__ == "__main__":
    for density in np.arange(0, 0.31, 0.025):
        print(f"best fit, for items worth at least {density:.3f} a unit of size: {heuristic_return(density):.2f}")
else:
    gym.register("Knapsacks-v0", f"{__name__}:Knapsacks")
