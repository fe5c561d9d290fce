"""Batches of observations, which may be arrays, or dicts or tuples of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sb3_sgmm.model._observations import keyed


def combine(function: Callable[[Sequence[np.ndarray]], Any], batches: Sequence[Any]) -> Any:
    """Apply ``function`` to several batches of observations, part by part if they are dicts or tuples."""
    first = batches[0]
    if isinstance(first, dict):
        return {key: function([batch[key] for batch in batches]) for key in first}
    return tuple(map(function, zip(*batches, strict=True))) if isinstance(first, tuple) else function(batches)


def select(batch: Any, rows: Any) -> Any:
    """Some of a batch of observations."""
    return combine(lambda parts: parts[0][rows], [batch])


def count(batch: Any) -> int:
    """The number of observations in a batch."""
    return len(next(iter(keyed(batch).values())) if isinstance(batch, dict | tuple) else batch)
