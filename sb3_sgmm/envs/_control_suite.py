"""DeepMind Control from states, as TD-MPC2 plays it."""

import math
import os
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._extras import require

# MuJoCo looks for OpenGL as it is imported, and these tasks draw nothing.
os.environ.setdefault("MUJOCO_GL", "disable")
suite = require("dm_control.suite", "tasks")
Compatibility: Any = require("shimmy", "tasks").DmControlCompatibilityV0

HELD_STEPS = 2


def _flat(observation: dict[str, Any]) -> np.ndarray:
    return np.concatenate(list(observation.values()), axis=None, dtype=np.float32)


class HeldControl(Compatibility):
    """Shimmy's environment with one flat observation. Each action is held for two steps, whose rewards are summed."""

    def __init__(self, domain: str, task: str) -> None:
        env = suite.load(domain, task)
        super().__init__(env)
        gym.utils.EzPickle.__init__(self, domain, task)
        self._task = env.task
        self._physics = env.physics
        self._n_substeps = round(env.control_timestep() / env.physics.timestep())
        n_numbers = sum(math.prod(part.shape) for part in env.observation_spec().values())
        limits = env.action_spec()
        self.observation_space = spaces.Box(-np.inf, np.inf, (n_numbers,))
        self.action_space = spaces.Box(np.float32(limits.minimum), np.float32(limits.maximum), limits.shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        observation, _ = super().reset(seed=seed, options=options)
        return _flat(observation), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        # Shimmy's step would build an observation for the held step too, and copy both.
        reward = 0.0
        for _ in range(HELD_STEPS):
            self._task.before_step(action, self._physics)
            self._physics.step(self._n_substeps)
            self._task.after_step(self._physics)
            reward += float(self._task.get_reward(self._physics))
        return _flat(self._task.get_observation(self._physics)), reward, False, False, {}
