"""Actions of any supported space as columns of Q: one column for each choice of each actuator."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium import spaces

_BINNING = """
    levels = np.linspace(env.action_space.low, env.action_space.high, 3)
    env = gym.wrappers.TransformAction(
        env, lambda choices: np.choose(choices, levels), gym.spaces.MultiDiscrete([3] * levels.shape[1])
    )"""


@dataclass(frozen=True)
class Actuators:
    """
    The Q of an action is the mean, over the actuators, of the column that each has chosen.

    :param firsts: Each actuator's first choice
    :param counts: Its number of choices
    :param is_vector: Whether an action is an array with an entry for each actuator, or one number
    """

    firsts: tuple[int, ...]
    counts: tuple[int, ...]
    is_vector: bool = False

    @classmethod
    def from_space(cls, space: spaces.Space) -> "Actuators":
        if isinstance(space, spaces.Discrete):
            return cls((int(space.start),), (int(space.n),))
        if isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim == 1:
            return cls(tuple(space.start.tolist()), tuple(space.nvec.tolist()), True)
        if isinstance(space, spaces.MultiBinary) and isinstance(space.n, int):
            return cls((0,) * space.n, (2,) * space.n, True)
        advice = "Map one of those onto these actions with gymnasium.wrappers.TransformAction."
        if isinstance(space, spaces.Box):
            advice = f"Use SAC or PPO, or give each number a few levels:{_BINNING}"
        raise ValueError(
            f"SGMMQ needs a Discrete action space, or a flat MultiDiscrete or MultiBinary one, not {space}. {advice}"
        )

    @cached_property
    def n_columns(self) -> int:
        return sum(self.counts)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Where each actuator's columns start, and where the last one's end."""
        return np.cumsum([0, *self.counts], dtype=np.int64)

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self.bounds.tolist())]

    @cached_property
    def shifts(self) -> np.ndarray:
        """What to add to each actuator's choice to get its column."""
        return self.bounds[:-1] - self.firsts

    def best_columns(self, q_values: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
        """Each actuator's best allowed column: shape (..., H) from (..., A)."""
        allowed = q_values if masks is None else np.where(masks, q_values, -np.inf)
        return np.stack([allowed[..., part].argmax(axis=-1) + part.start for part in self.slices], axis=-1)

    def greedy(self, q_values: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
        """The best allowed action for each row of Q-values."""
        if self.is_vector:
            return self.best_columns(q_values, masks) - self.shifts
        best = (q_values if masks is None else np.where(masks, q_values, -np.inf)).argmax(-1)
        return np.asarray(best + self.firsts[0] if self.firsts[0] else best)

    def random(self, mask: np.ndarray) -> np.ndarray:
        """One of the actions that a mask allows, each as likely as another."""
        return self.greedy(np.random.random(self.n_columns), mask)

    def as_masks(self, masks: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Masks as booleans of the ``shape`` of the Q-values that they are for. One mask serves a whole batch."""
        try:
            array = np.asarray(masks, dtype=bool)
        except (TypeError, ValueError):
            array = np.empty(0, bool)
        if array.shape == shape:
            return array
        if array.shape in ((self.n_columns,), (1, self.n_columns)):
            return np.broadcast_to(array.ravel(), shape)
        joined = ", the actuators' masks joined end to end" if self.is_vector else ""
        raise ValueError(
            f"An action mask must be {self.n_columns} booleans{joined}, so the shape here must be {shape}. Got {masks!r:.120}"
        )

    def checked_masks(self, masks: Any, shape: tuple[int, ...]) -> np.ndarray:
        """:meth:`as_masks`, for states that must act."""
        array = self.as_masks(masks, shape)
        if array.size == self.n_columns and not self.is_vector and np.count_nonzero(array):
            return array
        for index, part in enumerate(self.slices):
            if not array[..., part].any(axis=-1).all():
                what = f"no choice of actuator {index}" if self.is_vector else "no action"
                raise ValueError(f"An action mask allows {what} in a state that must act. Allow one, or end the episode there")
        return array
