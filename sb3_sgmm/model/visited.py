"""A small summary of the observations that a model trained on."""

import numpy as np
import torch as th
from torch import nn

#: The share of the observations that lies beyond each end of the usual range.
TAIL = 0.005
ROWS = ("low", "usual_low", "mean", "usual_high", "high")


class Visited(nn.Module):
    """
    One row for each of ``ROWS``, with a column for each column of the flattened observation. NaN until training.

    ``low`` and ``high`` are the extremes of the model's whole life. The others describe its replay buffer as it last was.
    """

    summary: th.Tensor

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.register_buffer("summary", th.full((len(ROWS), n_columns), th.nan, dtype=th.float64))

    def take_in(self, sample: np.ndarray) -> None:
        """Update from the same rows, measured on a sample."""
        before = self.summary.cpu().numpy()
        sample[0], sample[-1] = np.fmin(sample[0], before[0]), np.fmax(sample[-1], before[-1])
        self.summary.copy_(th.from_numpy(sample))


def summarize_numbers(columns: np.ndarray) -> np.ndarray:
    ordered, tail = np.sort(columns.T), int(TAIL * len(columns))
    return np.array([ordered[:, 0], ordered[:, tail], ordered.mean(axis=1), ordered[:, -1 - tail], ordered[:, -1]])


def summarize_categories(hot_columns: np.ndarray, width: int) -> np.ndarray:
    shares = np.bincount(hot_columns.ravel(), minlength=width) / len(hot_columns)
    return np.array([shares == 1, shares == 1, shares, shares > 0, shares > 0], dtype=np.float64)
