"""Exploring actions: epsilon-greedy, and for continuous actions also noise."""

import math
from operator import eq
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.noise import ActionNoise

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.updates.kernels._predict import add_noise


class Explorer:
    """Turns greedy actions into exploring ones, and remembers which it changed."""

    def __init__(self, actuators: Actuators) -> None:
        self.actuators = actuators
        (with_one, with_four), count = RECIPE.action_noise, len(actuators.counts)
        self._noise = min(with_one * math.sqrt(count), with_four * math.sqrt(4 / count))
        #: For each environment, its last action as the buffer will hold it if that was greedy, and else another value.
        self.greedy_actions: list[Any] | None = None

    def random_action(self, space: spaces.Space, masks: np.ndarray | None, index: int) -> Any:
        actuators = self.actuators
        if isinstance(actuators, BoxActuators) and not actuators.is_whole:  # Several times faster than Box.sample.
            entries = actuators.limits[0] + 2 * actuators.half_ranges * np.random.random(len(actuators.counts))
            return entries.astype(actuators.dtype).reshape(actuators.shape)
        return space.sample() if masks is None else actuators.random(masks[index])

    def explore(self, actions: np.ndarray, epsilon: float, space: spaces.Space, masks: Any) -> None:
        """Toss a coin for each action, and replace it in place with a random one that its mask allows."""
        self.greedy_actions = actions.tolist()
        actuators = self.actuators
        n_actions = actions.size // len(actuators.counts) if epsilon > 0 else 0
        for index in range(n_actions):
            if np.random.random() < epsilon:
                allowed = None if masks is None else actuators.as_masks(masks, (n_actions, actuators.n_columns))
                actions.reshape(n_actions, -1)[index] = np.ravel(self.random_action(space, allowed, index))

    def perturb(self, actions: np.ndarray, noise: ActionNoise | None) -> tuple[np.ndarray, np.ndarray]:
        """
        Add noise to a batch of continuous actions. Return them for the environments, and scaled for the buffer.

        :param noise: On scaled actions, as in SB3. None for the default
        """
        actuators: BoxActuators = self.actuators  # type: ignore[assignment]
        listed = actions.tolist()
        are_greedy = [False] * len(listed) if self.greedy_actions is None else list(map(eq, listed, self.greedy_actions))
        entries = actions.astype(np.float64)
        if entries.ndim != 2:
            entries = entries.reshape(len(listed), -1)
        scaled = np.random.normal(0.0, self._noise, entries.shape) if noise is None else _drawn(noise, entries.shape)
        add_noise(actuators.limits, actuators.is_whole, entries, scaled)
        if actions.ndim != 2:
            scaled = scaled.reshape(actions.shape)
            entries = entries.reshape(actions.shape)
        # Noise does not count as exploring: no step is without it.
        self.greedy_actions = scaled.tolist()
        if False in are_greedy:
            self.greedy_actions = [
                each if is_greedy else None for each, is_greedy in zip(scaled.tolist(), are_greedy, strict=True)
            ]
        return entries.astype(actuators.dtype), scaled


def _drawn(noise: ActionNoise, shape: tuple[int, ...]) -> np.ndarray:
    """A draw of shape (environments, actuators)."""
    draw = np.asarray(noise(), np.float64)
    draw = draw.reshape(shape[0], -1) if draw.size % shape[0] == 0 else draw.reshape(1, -1)
    if draw.shape[1] not in (1, shape[1]) or not np.isfinite(draw).all():
        raise ValueError(
            f"action_noise must give a finite number for each of the {shape[1]} actuators, but gave {draw.ravel()}."
        )
    return np.broadcast_to(draw, shape).copy()
