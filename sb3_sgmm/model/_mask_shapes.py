"""Action masks in every shape that sb3-contrib's ``MaskablePPO`` and Gymnasium's ``sample`` take."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def parse_masks(masks: Any, counts: Sequence[int], is_vector: bool, n_states: int) -> np.ndarray | None:
    """
    A new (n_states, columns) boolean array, from one mask or from one for each state. None if ``masks`` is neither.

    :param counts: Each actuator's number of choices
    :param is_vector: Whether an action is an array with an entry for each actuator
    """
    n_columns, array = sum(counts), _as_array(masks)
    if array is not None and array.size == n_states * n_columns and array.shape[-1:] in ((n_columns,), (array.size,)):
        return array.reshape(n_states, n_columns).astype(bool)
    if array is None and not isinstance(masks, list | tuple | np.ndarray):
        return None
    rows = masks if array is None else np.atleast_1d(array)
    parsed = [_one_mask(row, counts, is_vector) for row in rows] if len(rows) == n_states else [None]
    if all(row is not None for row in parsed):
        return np.array(parsed)
    shared = _one_mask(masks, counts, is_vector)
    return None if shared is None else np.tile(shared, (n_states, 1))


def _as_array(masks: Any) -> np.ndarray | None:
    """None for what is ragged or holds anything but numbers."""
    try:
        array = np.asarray(masks.detach().cpu() if hasattr(masks, "detach") else masks)
        array = np.array(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biuf" else None


def _one_mask(mask: Any, counts: Sequence[int], is_vector: bool) -> np.ndarray | None:
    array = _as_array(mask)
    if array is None:
        # MultiDiscrete.sample takes a tuple with a mask for each actuator.
        parts = [_as_array(part) for part in mask] if isinstance(mask, list | tuple | np.ndarray) else []
        fits = [None if part is None else part.shape for part in parts] == [(count,) for count in counts]
        return np.concatenate(parts).astype(bool) if fits else None  # type: ignore[arg-type]
    shape = array.squeeze().shape
    if array.size == sum(counts) and (len(shape) < 2 or [shape[-1]] * shape[0] == list(counts)):
        return array.ravel().astype(bool)
    if (
        set(counts) == {2}
        and is_vector
        and array.size == len(counts)
        and array.dtype != bool
        and np.isin(array, (0, 1, 2)).all()
    ):
        return _from_switch_settings(array.ravel())
    return None


def _from_switch_settings(settings: np.ndarray) -> np.ndarray:
    """``MultiBinary.sample`` takes a number for each switch: 0 for off, 1 for on, 2 for either."""
    return np.stack([settings != 1, settings != 0], axis=-1).ravel()
