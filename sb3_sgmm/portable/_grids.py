"""Grids that an environment gives channel last, and that SB3 turns channel first before a model sees them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecTransposeImage, unwrap_vec_wrapper

from sb3_sgmm.model._observations import Part, keyed


def channel_last_keys(env: VecEnv) -> list[str | None]:
    """The parts of an observation that ``env`` transposes: keys of a dictionary, or None for a whole observation."""
    wrapper: Any = unwrap_vec_wrapper(env, VecTransposeImage)
    if wrapper is None:
        return []
    if wrapper.skip:
        return channel_last_keys(wrapper.venv)
    return list(wrapper.image_space_keys) if isinstance(wrapper.observation_space, spaces.Dict) else [None]


def is_grid(part: Part) -> bool:
    return len(part.shape) == 3 and part.dtype == "uint8"


def with_channels_last(layout: Sequence[Part], keys: Collection[str | None]) -> tuple[tuple[Part, ...], np.ndarray]:
    """The layout with those parts channel last, and for each of its axes the axis of ``layout`` that it was."""
    parts, orders, start = [], [], 0
    for part in layout:
        order = start + np.arange(part.width)
        if part.key in keys and len(part.shape) == 3:
            order = np.moveaxis(order.reshape(part.shape), 0, -1)
            part = replace(part, shape=order.shape, dtype="uint8")
        parts.append(part)
        orders.append(order.ravel())
        start += part.width
    return tuple(parts), np.concatenate(orders)


def in_order_of(layout: Sequence[Part], observation: Any) -> Any:
    """One observation or a batch, with each grid's channels where ``layout`` has them. All else stays as it is."""
    if layout[0].key is None:
        return _oriented(layout[0], observation)
    parts = keyed(observation)
    if not isinstance(parts, Mapping) or not any(map(is_grid, layout)):
        return observation
    return {part.key: _oriented(part, parts[part.key]) for part in layout if part.key in parts}


def _oriented(part: Part, values: Any) -> Any:
    if not is_grid(part):
        return values
    # As SB3 tells them apart: the channels are first if no side is shorter.
    source, target = (-1, -3) if part.shape[0] == min(part.shape) else (-3, -1)
    try:
        moved = np.moveaxis(np.asarray(values), source, target)
    except ValueError:
        return values
    return moved if moved.shape[-3:] == part.shape != np.shape(values)[-3:] else values
