"""Name this module in ``gym_packages`` for ``MountainCarPrize-v0``. A wrapper would not do: scores are taken beneath those."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control import MountainCarEnv


class PrizeCar(MountainCarEnv):
    """MountainCar that pays 1 at the goal and nothing elsewhere."""

    def step(self, action: int) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = super().step(action)
        return observation, float(terminated), terminated, truncated, info


gym.register("MountainCarPrize-v0", f"{__name__}:PrizeCar", max_episode_steps=200)
