"""A wrapper for suites that ask how wide an observation may be."""

import gymnasium as gym
import numpy as np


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
