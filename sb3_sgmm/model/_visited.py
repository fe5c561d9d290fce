"""A small summary of the observations that a model trained on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch import nn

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


class Visited(nn.Module):
    """
    One row for each of ``ROWS``, with a column for each column of the flattened observation. NaN until training.

    ``low`` and ``high`` are the extremes of the model's whole life, and ``is_whole`` is 1 where every value was a whole
    number. The others describe its replay buffer as it last was.
    """

    summary: th.Tensor

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.register_buffer("summary", th.full((len(ROWS), n_columns), th.nan, dtype=th.float64))

    def take_in(self, sample: np.ndarray) -> None:
        """Update from the same rows, measured on a sample."""
        before = self.summary.cpu().numpy()
        for row, combine in (("low", np.fmin), ("high", np.fmax), ("is_whole", np.fmin)):
            sample[ROWS.index(row)] = combine(sample[ROWS.index(row)], before[ROWS.index(row)])
        self.summary.copy_(th.from_numpy(sample))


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
