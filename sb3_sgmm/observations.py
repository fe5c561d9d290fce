"""Observations of any supported space as rows of numbers."""

from typing import Any

import numpy as np
from gymnasium import spaces

SUPPORTED_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def _one_hot(space: spaces.Discrete | spaces.MultiDiscrete, observations: np.ndarray) -> np.ndarray:
    sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).astype(np.int64)
    values = np.asarray(observations, dtype=np.float64).reshape(len(observations), len(sizes)) - np.ravel(space.start)
    if not ((values >= 0) & (values < sizes) & (values == np.floor(values))).all():
        raise ValueError(f"An observation lies outside {space}. Check the environment's observation_space.")
    features = np.zeros((len(values), sizes.sum()))
    features[np.arange(len(values))[:, None], values.astype(np.int64) + sizes.cumsum() - sizes] = 1.0
    return features


def flatten_observations(space: spaces.Space, observations: Any) -> np.ndarray:
    """A batch of observations as (N, D) float64: categories one-hot, a Dict's parts in the space's order."""
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        features = np.ascontiguousarray(observations, dtype=np.float64)
        return features if features.ndim == 2 else features.reshape(len(features), spaces.flatdim(space))
    if isinstance(space, spaces.Dict):
        return np.hstack([flatten_observations(part, observations[key]) for key, part in space.spaces.items()])
    assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    return _one_hot(space, observations)


def all_finite(observations: Any) -> bool:
    """Whether an array, or every array of a dict, is free of NaN and infinity."""
    if isinstance(observations, dict):
        return all(map(all_finite, observations.values()))
    finite = np.isfinite(observations)
    # Several times faster than .all() on a small array.
    return np.count_nonzero(finite) == finite.size


def observation_fault(space: spaces.Space, observations: Any) -> str:
    """What keeps one observation, or a batch, from being learned from. Empty if nothing does."""
    if isinstance(space, spaces.Box):
        return "" if all_finite(observations) else f"is NaN or infinite ({observations})"
    if isinstance(space, spaces.Dict):
        faults = (observation_fault(part, observations[key]) for key, part in space.spaces.items())
        return next(filter(None, faults), "")
    try:
        flatten_observations(space, np.reshape(observations, (-1, *(space.shape or ()))))
    except ValueError:
        return f"lies outside {space} ({observations})"
    return ""
