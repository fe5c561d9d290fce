"""How an observation becomes a row of numbers, described as plain data so that it can be saved without pickle."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

Observation = np.ndarray | dict[str, np.ndarray] | tuple[Any, ...]
SUPPORTED_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_FEW = 32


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
        elif not isinstance(space, SUPPORTED_SPACES):
            raise ValueError(f"The observation space {space} cannot be flattened into a fixed row of numbers.")
        return cls(key, tuple(int(length) for length in space.shape or ()), str(space.dtype), categories)

    @cached_property
    def n_entries(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def width(self) -> int:
        return sum(count for _, count in self.categories) or self.n_entries

    @property
    def name(self) -> str:
        return "obs" if self.key is None else f"obs[{self.key}]" if str(self.key).isdecimal() else str(self.key)

    def entry_names(self) -> list[str]:
        return [f"{self.name}{list(index)}" if index else self.name for index in np.ndindex(self.shape)]

    def column_names(self) -> list[str]:
        names = self.entry_names()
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
        return self.columns(array), is_batch

    def entries(self, values: Any) -> np.ndarray:
        """A batch of values as (N, n_entries) float64."""
        return np.ascontiguousarray(values, dtype=np.float64).reshape(-1, self.n_entries)

    def columns(self, values: Any) -> np.ndarray:
        """A batch of values as (N, width) float64, categories one-hot."""
        if not self.categories:
            return self.entries(values)
        hot = self.hot_columns(values)
        columns = np.zeros((len(hot), self.width))
        columns[np.arange(len(hot))[:, None], hot] = 1.0
        return columns

    def hot_columns(self, values: Any) -> np.ndarray:
        """The column that each entry of a batch of categorical values sets, as (N, n_entries)."""
        firsts, counts = self._category_arrays
        places = self.entries(values) - firsts
        known = (places >= 0) & (places < counts) & (places == np.floor(places))
        if not known.all():
            row, entry = np.argwhere(~known)[0]
            first, count = self.categories[entry]
            raise ValueError(
                f"'{self.name}' must be a whole number from {first} to {first + count - 1}, "
                f"not {places[row, entry] + first:g}, which lies outside the observation space."
            )
        return places.astype(np.int64) + (counts.cumsum() - counts)

    @cached_property
    def _category_arrays(self) -> np.ndarray:
        return np.array(self.categories).T


def keyed_space(space: spaces.Space) -> spaces.Space:
    """A Tuple as the Dict whose keys are its positions, which is how SB3's buffers can hold it. Others as they are."""
    if not isinstance(space, spaces.Tuple):
        return space
    return spaces.Dict([(str(position), part) for position, part in enumerate(space.spaces)])


def keyed(observation: Any) -> Any:
    """An observation of a Tuple space, in any kind of sequence, as one of :func:`keyed_space`. A dict as it is."""
    is_sequence = isinstance(observation, tuple | list) or getattr(observation, "dtype", None) == np.dtype(object)
    return {str(position): part for position, part in enumerate(observation)} if is_sequence else observation


def subspaces(space: spaces.Space) -> list[tuple[str | None, spaces.Space]]:
    space = keyed_space(space)
    return list(space.spaces.items()) if isinstance(space, spaces.Dict) else [(None, space)]


def layout_of(space: spaces.Space) -> tuple[Part, ...]:
    """The parts of ``space``, in the order of their columns."""
    return tuple(Part.from_space(subspace, key) for key, subspace in subspaces(space))


def bounds_of(space: spaces.Space) -> np.ndarray:
    """The lowest and highest value of each column, shape (2, D), infinite where there is no bound."""
    blocks = []
    for key, subspace in subspaces(space):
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
    keys, observation = [part.key for part in layout], keyed(observation)
    if not isinstance(observation, Mapping) or any(key not in observation for key in keys):
        raise ValueError(
            f"The observation must be a dictionary with the keys {keys}, or a tuple in their order, not {observation!r:.80}."
        )
    blocks, are_batches = zip(*(part.flatten(observation[part.key]) for part in layout), strict=True)
    if len({len(block) for block in blocks}) > 1:
        raise ValueError(f"The keys {keys} hold different numbers of observations: {[len(block) for block in blocks]}.")
    return np.hstack(blocks), any(are_batches)


def flatten_batch(layout: Sequence[Part], observations: Any) -> np.ndarray:
    """:func:`flatten` for what is known to be a batch, such as a replay buffer's."""
    if layout[0].key is None:
        return layout[0].columns(observations)
    return np.hstack([part.columns(observations[part.key]) for part in layout])


def flatten_observations(space: spaces.Space, observations: Any) -> np.ndarray:
    """A batch of observations as (N, D) float64: categories one-hot, a Dict's parts in the space's order."""
    return flatten_batch(layout_of(space), observations)


def all_finite(observations: Any) -> bool:
    """Whether an array, or every array of a dict, is free of NaN and infinity."""
    if isinstance(observations, dict):
        return all(map(all_finite, observations.values()))
    array = np.asarray(observations)
    finite = np.isfinite(array.astype(np.float64) if array.dtype.hasobject else array)
    # Several times faster than .all() on a small array.
    return np.count_nonzero(finite) == finite.size


def observation_fault(space: spaces.Space, observations: Any) -> str:
    """What keeps one observation, or a batch, from being learned from. Empty if nothing does."""
    # Python checks a few numbers sooner than NumPy does.
    is_few = type(observations) is np.ndarray and observations.size <= _FEW and not observations.dtype.hasobject
    if isinstance(space, spaces.Box):
        is_finite = (is_few and math.isfinite(sum(observations.ravel().tolist()))) or all_finite(observations)
        return "" if is_finite else f"is NaN or infinite ({observations})"
    if is_few and isinstance(space, spaces.Discrete):
        if all(map(range(space.start, space.start + space.n).__contains__, observations.ravel().tolist())):
            return ""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        faults = (observation_fault(part, keyed(observations)[key]) for key, part in subspaces(space))
        return next(filter(None, faults), "")
    try:
        flatten_observations(space, observations)
    except ValueError:
        return f"lies outside {space} ({observations})"
    return ""
