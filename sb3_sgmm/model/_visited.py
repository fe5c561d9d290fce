"""A small summary of the observations that a model trained on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.model._observations import Part

#: The share of the observations that lies beyond each end of the usual range.
TAIL = 0.005


class Visits(NamedTuple):
    """The summary as arrays."""

    low: np.ndarray
    usual_low: np.ndarray
    mean: np.ndarray
    usual_high: np.ndarray
    high: np.ndarray
    is_whole: np.ndarray


ROWS = Visits._fields


def pick_examples(layout: Sequence[Part], observations: Any) -> np.ndarray:
    """Up to 256 of a batch of observations, evenly spaced and flattened. Explanations compare a decision with these."""
    parts = [np.asarray(observations if part.key is None else observations[part.key]) for part in layout]
    size, width = len(parts[0]), sum(part.width for part in layout)
    rows = np.linspace(0, size - 1, min(size, 256, 1 + 2**14 // width)).astype(int)
    return np.hstack([part.columns(values[rows]) for part, values in zip(layout, parts, strict=True)])


def summarize_numbers(columns: np.ndarray) -> np.ndarray:
    ordered, tail = np.sort(columns.T), int(TAIL * len(columns))
    is_whole = (ordered == np.floor(ordered)).all(axis=1)
    return np.array([ordered[:, 0], ordered[:, tail], ordered.mean(axis=1), ordered[:, -1 - tail], ordered[:, -1], is_whole])


def summarize_categories(hot_columns: np.ndarray, width: int) -> np.ndarray:
    shares = np.bincount(hot_columns.ravel(), minlength=width) / len(hot_columns)
    return np.array([shares == 1, shares == 1, shares, shares > 0, shares > 0, shares >= 0], dtype=np.float64)
