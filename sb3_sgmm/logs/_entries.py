"""Observations and actions of any space as rows of numbers, one for each column of a table. A category is one number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm.model._observations import Part, keyed, layout_of, subspaces

#: What each of a discrete actuator's actions stands for. Empty if an action is its own value.
Choices = tuple[str | float, ...]


def entry_names(space: spaces.Space) -> list[str]:
    return [name for part in layout_of(space) for name in part.entry_names()]


def order_in(space: spaces.Space, names: Sequence[str]) -> list[int] | None:
    """Where each of a Dict's entries stands among ``names``, or None if the names are not its own."""

    def key(name: str) -> str:
        return name.casefold().removesuffix("[0]")

    given = [key(name) for name in names]
    wanted = [key(name) for name in entry_names(space)]
    if not isinstance(space, spaces.Dict) or given == wanted:
        return None
    if sorted(given) == sorted(wanted) and len(set(given)) == len(given):
        return [given.index(name) for name in wanted]
    if any(name in wanted and name != expected for name, expected in zip(given, wanted, strict=False)):
        raise ValueError(f"The columns {list(names)} do not match the space's {entry_names(space)}. Name or order them alike.")
    return None


def to_entries(layout: Sequence[Part], values: Any) -> np.ndarray:
    """One value or a batch as a new (N, E) array."""
    return np.hstack([part.entries(values if part.key is None else keyed(values)[part.key]) for part in layout])


def from_entries(space: spaces.Space, entries: np.ndarray) -> Any:
    """(N, E) entries as a batch of the space's values, a Tuple's as a dictionary."""
    layout = layout_of(space)
    blocks = np.split(entries, np.cumsum([part.n_entries for part in layout])[:-1], axis=1)
    batch = {part.key: block.reshape(len(entries), *part.shape) for part, block in zip(layout, blocks, strict=True)}
    return batch.get(None, batch)


def outside(space: spaces.Space, entries: np.ndarray, checks_bounds: bool = True) -> np.ndarray:
    """Which of the (N, E) entries the space does not hold. Without ``checks_bounds``, a Box holds any finite number."""
    lows, highs, are_whole = [], [], []
    for part, (_, subspace) in zip(layout_of(space), subspaces(space), strict=True):
        if isinstance(subspace, spaces.Box):
            low, high = (np.ravel(bound).astype(np.float64) for bound in (subspace.low, subspace.high))
            # Bounds are often float32, and files have fewer digits still.
            slack = 1e-5 * np.maximum(np.abs(low), np.abs(high)) if checks_bounds else np.inf
            low, high = low - slack, high + slack
        else:
            low, counts = np.array(part.categories or ((0, 2),) * part.n_entries).T
            high = low + counts - 1
        lows.append(low)
        highs.append(high)
        are_whole.append(np.full(part.n_entries, not isinstance(subspace, spaces.Box)))
    is_inside = np.isfinite(entries) & (entries >= np.concatenate(lows)) & (entries <= np.concatenate(highs))
    return ~is_inside | (np.concatenate(are_whole) & (entries != entries.round()))
