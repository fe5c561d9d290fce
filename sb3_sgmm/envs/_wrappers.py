"""Wrappers that make a task of another kind out of a standard one."""

from typing import Any

import gymnasium as gym
import numpy as np


class KeepColumns(gym.ObservationWrapper):
    """Show only the given ``columns`` of a vector observation."""

    def __init__(self, env: gym.Env, columns: list[int]) -> None:
        super().__init__(env)
        space = env.observation_space
        if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1 or max(columns) >= space.shape[0]:
            raise ValueError(f"KeepColumns needs a vector with the columns {columns}, but the observations are {space}.")
        self._columns = columns
        self.observation_space = gym.spaces.Box(space.low[columns], space.high[columns], dtype=space.dtype.type)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return observation[self._columns]


class AcrobotAngles(gym.ObservationWrapper):
    """Acrobot's state as four numbers: each joint's angle in place of its cosine and sine, then the two velocities."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        space = env.observation_space
        if not isinstance(space, gym.spaces.Box) or space.shape != (6,):
            raise ValueError(f"AcrobotAngles needs Acrobot's six numbers, but the observations are {space}.")
        high = np.array([np.pi, np.pi, *space.high[4:]], np.float32)
        self.observation_space = gym.spaces.Box(-high, high)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([np.arctan2(observation[1:4:2], observation[0:4:2]), observation[4:]])


class ActionLevels(gym.ActionWrapper):
    """
    Give each number of a ``Box`` action ``levels`` evenly spaced values, from one limit to the other.

    :param joint: Number every combination in one ``Discrete`` space, as DQN needs, instead of a ``MultiDiscrete`` one
    """

    def __init__(self, env: gym.Env, levels: int, joint: bool = True) -> None:
        super().__init__(env)
        space = env.action_space
        if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1 or not space.is_bounded():
            raise ValueError(f"ActionLevels needs a bounded vector of actions, but the actions are {space}.")
        self._values, self._joint = np.linspace(space.low, space.high, levels, dtype=space.dtype), joint
        self._shape = (levels,) * space.shape[0]
        self.action_space = (
            gym.spaces.Discrete(levels ** space.shape[0]) if joint else gym.spaces.MultiDiscrete([*self._shape])
        )

    def action(self, action: Any) -> np.ndarray:
        choices = np.unravel_index(action, self._shape) if self._joint else action
        return self._values[choices, range(len(self._shape))]


class MasksFromInfo(gym.Wrapper):
    """Offer ``info["action_mask"]`` as ``action_masks()``, which is all that sb3-contrib reads."""

    def reset(self, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        observation, self._info = self.env.reset(**kwargs)
        return observation, self._info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self._info = result[-1]
        return result

    def action_masks(self) -> np.ndarray:
        return np.asarray(self._info["action_mask"], dtype=bool)


class BinMasks(gym.Wrapper):
    """Masks for or-gymnasium's bin packing: a new bin is always allowed, and a level if a bin at it has room for the item."""

    def action_masks(self) -> np.ndarray:
        packing: Any = self.unwrapped
        levels = np.arange(packing.bin_capacity)
        return (levels == 0) | ((np.asarray(packing.bin_levels) > 0) & (levels + packing.item_size <= packing.bin_capacity))


class NoiseColumns(gym.ObservationWrapper):
    """Pad a vector observation to ``size`` numbers with uniform noise, drawn anew at every step."""

    def __init__(self, env: gym.Env, size: int) -> None:
        super().__init__(env)
        space = env.observation_space
        if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1 or space.shape[0] > size:
            raise ValueError(f"NoiseColumns needs a vector of at most {size} numbers, but the observations are {space}.")
        self._n_added = size - space.shape[0]
        low, high = (
            np.pad(bound, (0, self._n_added), constant_values=edge) for bound, edge in ((space.low, -1), (space.high, 1))
        )
        self.observation_space = gym.spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([observation, self.np_random.uniform(-1, 1, self._n_added)], dtype=np.float32)
