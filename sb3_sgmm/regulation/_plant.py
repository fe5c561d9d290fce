"""What every stage of ``regulate`` plays on: one environment, its variants, or a simulator of many runs side by side."""

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._observations import flatten, layout_of


class Plant(ABC):
    """
    Steps B runs side by side, on flat readings and actions in the user's units.

    The same seed and variant give the same disturbances. Nothing resets by itself, and a run that has ended is ignored.
    """

    #: The actuators' bounds, each of shape (A,).
    low: np.ndarray
    high: np.ndarray
    n_variants = 1
    #: The largest B.
    width = 1

    @abstractmethod
    def reset(self, seeds: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """Begin a run for each seed, on the variant of that number. Return the readings, (B, N)."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """From actions, (B, A), to the readings, and each run's reward and whether it is terminated or truncated."""

    def rewards(self) -> np.ndarray | None:
        """The rewards of all T steps since the reset, (T, B), from a plant that leaves them out of its steps."""
        return None

    def observations(self, readings: np.ndarray) -> Sequence[Any]:
        """The latest readings as the user's own controller takes them."""
        return list(readings.astype(np.float32))


class EnvPlant(Plant):
    """Gymnasium environments, one for each variant. They play one run at a time, and are never copied."""

    def __init__(self, envs: Sequence[gym.Env], actuators: BoxActuators) -> None:
        self._envs, self._actuators = envs, actuators
        self._layout = layout_of(envs[0].observation_space)
        self._is_box = isinstance(envs[0].observation_space, gym.spaces.Box)
        self.low, self.high = actuators.limits
        self.n_variants = len(envs)

    def _read(self, observation: Any) -> np.ndarray:
        self._observation = observation
        return np.array(observation, float).reshape(1, -1) if self._is_box else flatten(self._layout, observation)[0]

    def reset(self, seeds: np.ndarray, variants: np.ndarray) -> np.ndarray:
        self._env = self._envs[variants[0]]
        # Some environments draw from the global generators.
        random.seed(int(seeds[0]))
        np.random.seed(seeds[0])
        return self._read(self._env.reset(seed=int(seeds[0]))[0])

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        action = actions.astype(self._actuators.dtype).reshape(self._actuators.shape)
        observation, reward, terminated, truncated, _ = self._env.step(action)
        return self._read(observation), np.array(reward, float).reshape(1), np.array([terminated]), np.array([truncated])

    def observations(self, readings: np.ndarray) -> Sequence[Any]:
        space = self._env.observation_space
        return [readings.astype(space.dtype).reshape(space.shape or ()) if self._is_box else self._observation]


class _SideBySide(Plant):
    def __init__(self, runs: Any, actuators: BoxActuators) -> None:
        self._runs, self.width = runs, runs.width
        self.low, self.high = actuators.limits

    def reset(self, seeds: np.ndarray, variants: np.ndarray) -> np.ndarray:
        return self._runs.reset(seeds)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self._runs.step(actions)


def plant_of(envs: Sequence[gym.Env], actuators: BoxActuators) -> Plant:
    """An environment whose own class has ``side_by_side`` plays many episodes at once. A wrapper or a subclass may differ."""
    if len(envs) == 1 and "side_by_side" in vars(type(envs[0])):
        return _SideBySide(envs[0].side_by_side(), actuators)  # type: ignore[attr-defined]
    return EnvPlant(envs, actuators)
