"""How an observation becomes a row of numbers, described as plain data so that it can be saved without pickle."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces


@dataclass(frozen=True)
class Part:
    """
    A whole observation, or one key of a dictionary observation.

    :param key: The key in the dictionary, or None for a whole observation
    :param shape: The shape of one value
    :param dtype: The name of its NumPy type
    :param categories: For a one-hot part, the first value and the number of values of each entry
    """

    key: str | None
    shape: tuple[int, ...]
    dtype: str = "float32"
    categories: tuple[tuple[int, int], ...] = ()

    @classmethod
    def from_space(cls, space: spaces.Space, key: str | None) -> "Part":
        categories: tuple[tuple[int, int], ...] = ()
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
            categories = tuple(zip(np.ravel(space.start).tolist(), np.ravel(counts).tolist(), strict=True))
        elif not isinstance(space, spaces.Box | spaces.MultiBinary):
            raise ValueError(f"The observation space {space} cannot be flattened into a fixed row of numbers.")
        return cls(key, tuple(int(length) for length in space.shape or ()), str(space.dtype), categories)

    @property
    def width(self) -> int:
        return sum(count for _, count in self.categories) or math.prod(self.shape)

    @property
    def name(self) -> str:
        return "obs" if self.key is None else str(self.key)

    def column_names(self) -> list[str]:
        names = [f"{self.name}{list(index)}" if index else self.name for index in np.ndindex(self.shape)]
        if not self.categories:
            return names
        entries = zip(names, self.categories, strict=True)
        return [f"{name}={value}" for name, (first, count) in entries for value in range(first, first + count)]

    def flatten(self, values: Any) -> tuple[np.ndarray, bool]:
        """Return one row for each value, and whether ``values`` was a batch."""
        try:
            array = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"'{self.name}' must be numbers of shape {self.shape}, not {values!r:.80}.") from error
        is_batch = array.shape != self.shape
        if is_batch and array.shape[1:] != self.shape:
            raise ValueError(f"'{self.name}' must have shape {self.shape}, or be a batch of those, not {array.shape}.")
        rows = array.reshape(-1, math.prod(self.shape))
        if not self.categories:
            return rows, is_batch
        blocks = []
        for entry, (first, count) in zip(rows.T, self.categories, strict=True):
            blocks.append(entry[:, None] == np.arange(first, first + count))
            unknown = entry[~blocks[-1].any(axis=1)]
            if unknown.size:
                raise ValueError(
                    f"'{self.name}' must be a whole number from {first} to {first + count - 1}, not {unknown[0]:g}."
                )
        return np.hstack(blocks).astype(np.float64), is_batch


def _subspaces(space: spaces.Space) -> list[tuple[str | None, spaces.Space]]:
    return list(space.spaces.items()) if isinstance(space, spaces.Dict) else [(None, space)]


def layout_of(space: spaces.Space) -> tuple[Part, ...]:
    """The parts of ``space``, in the order of their columns."""
    return tuple(Part.from_space(subspace, key) for key, subspace in _subspaces(space))


def bounds_of(space: spaces.Space) -> np.ndarray:
    """The lowest and highest value of each column, shape (2, D), infinite where there is no bound."""
    blocks = []
    for key, subspace in _subspaces(space):
        if isinstance(subspace, spaces.Box):
            blocks.append(np.array([subspace.low.ravel(), subspace.high.ravel()], dtype=np.float64))
        else:
            blocks.append(np.repeat([[0.0], [1.0]], Part.from_space(subspace, key).width, axis=1))
    bounds = np.hstack(blocks)
    # Many environments write "unbounded" as the largest float.
    return np.where(np.abs(bounds) >= np.finfo(np.float32).max, np.copysign(np.inf, bounds), bounds)


def flatten(layout: Sequence[Part], observation: Any) -> tuple[np.ndarray, bool]:
    """Turn one observation or a batch into an (n, D) array, and tell whether it was a batch."""
    if layout[0].key is None:
        return layout[0].flatten(observation)
    keys = [part.key for part in layout]
    if not isinstance(observation, Mapping) or any(key not in observation for key in keys):
        raise ValueError(f"The observation must be a dictionary with the keys {keys}, not {observation!r:.80}.")
    blocks, are_batches = zip(*(part.flatten(observation[part.key]) for part in layout), strict=True)
    if len({len(block) for block in blocks}) > 1:
        raise ValueError(f"The keys {keys} hold different numbers of observations: {[len(block) for block in blocks]}.")
    return np.hstack(blocks), any(are_batches)
