"""Observations as the standardised columns that a student is fitted on, whatever their units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sb3_sgmm.model._observations import Part, flatten_batch, keyed
from sb3_sgmm.model._visited import Visits, summarize_categories, summarize_numbers

#: With more categories than this, one-hot columns are kept in a sparse matrix.
MAX_DENSE_CATEGORIES = 256
#: A column's scale is at least this share of its range, which tames rare flags such as a leg's contact.
RANGE_SHARE = 0.1
#: The mean distance of a nearby state along each axis, in its scale.
JITTER = 0.5

#: An array or a sparse array, with a row for each observation.
Rows = Any


def _values(part: Part, observations: Any) -> np.ndarray:
    return observations if part.key is None else keyed(observations)[part.key]


class Features:
    """
    feature = (flattened observation - center) * inverse_scale. One-hot columns stay as they are.

    :param layout: How an observation is flattened
    :param bounds: The lowest and highest value of each column, shape (2, D)
    """

    def __init__(self, layout: Sequence[Part], bounds: np.ndarray) -> None:
        self.layout, self.bounds = tuple(layout), bounds
        is_category = np.repeat([bool(part.categories) for part in layout], [part.width for part in layout])
        self.width, self._is_sparse = len(is_category), is_category.sum() > MAX_DENSE_CATEGORIES
        self.n_entries = sum(part.n_entries for part in layout)
        ends = np.cumsum([part.width for part in layout])
        self._columns = {part: slice(end - part.width, end) for part, end in zip(layout, ends, strict=True)}
        self.center, self.inverse_scale = np.where(is_category, 0.0, np.nan), is_category.astype(np.float64)
        self._is_whole = np.ones(self.width, bool)

    def take_in(self, observations: Any) -> None:
        """Take the centres from the first batch, and each number's scale from the first batch in which it varies."""
        for part, columns in self._columns.items():
            if part.categories:
                continue
            numbers = part.entries(_values(part, observations))
            if not np.isfinite(numbers).all():
                raise ValueError(f"The environment gave NaN or infinity in '{part.name}'. A student needs finite numbers.")
            center, inverse_scale = self.center[columns], self.inverse_scale[columns]
            if np.isnan(center).any():
                # Measured from one of the values, so that a constant is its own mean exactly.
                center[:] = numbers[0] + (numbers - numbers[0]).mean(axis=0)
            deviations = numbers - center
            scale = np.maximum(np.sqrt(np.square(deviations).mean(axis=0)), RANGE_SHARE * np.ptp(deviations, axis=0))
            np.divide(1, scale, out=inverse_scale, where=(inverse_scale == 0) & (scale > 0))
            self._is_whole[columns] &= (numbers == numbers.round()).all(axis=0)

    @property
    def scale(self) -> np.ndarray:
        return np.divide(1, self.inverse_scale, out=np.zeros(self.width), where=self.inverse_scale > 0)

    def unscaled(self, rows: np.ndarray) -> np.ndarray:
        return self.center + rows * self.scale

    def __call__(self, observations: Any) -> Rows:
        if not self._is_sparse:
            flattened = flatten_batch(self.layout, keyed(observations))
            return ((flattened - self.center) * self.inverse_scale).astype(np.float32)
        blocks = []
        for part, columns in self._columns.items():
            values = _values(part, observations)
            if part.categories:
                hot = part.hot_columns(values)
                starts = np.arange(0, hot.size + 1, part.n_entries)
                blocks.append(sparse.csr_array((np.ones(hot.size, np.float32), hot.ravel(), starts), (len(hot), part.width)))
            else:
                numbers = (part.entries(values) - self.center[columns]) * self.inverse_scale[columns]
                blocks.append(sparse.csr_array(numbers.astype(np.float32)))
        return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")

    def nearby(self, observations: Any, rng: np.random.Generator) -> Any:
        """The batch with noise on its real numbers, within their bounds. Categories, flags and counts stay as they are."""
        moved = {}
        distances = JITTER * rng.exponential(size=(len(_values(self.layout[0], observations)), 1))
        for part, columns in self._columns.items():
            values = moved[part.key] = _values(part, observations)
            if not part.categories:
                numbers, (low, high) = part.entries(values), self.bounds[:, columns]
                noise = rng.standard_normal(numbers.shape) * distances * (self.scale * ~self._is_whole)[columns]
                # Some environments leave their own bounds.
                numbers = np.clip(numbers + noise, np.minimum(low, numbers), np.maximum(high, numbers))
                moved[part.key] = numbers.astype(values.dtype).reshape(values.shape)
        return tuple(moved.values()) if isinstance(observations, tuple) else moved.get(None, moved)

    def visits(self, observations: Any) -> Visits:
        blocks = [
            summarize_categories(part.hot_columns(_values(part, observations)), part.width)
            if part.categories
            else summarize_numbers(part.entries(_values(part, observations)))
            for part in self.layout
        ]
        return Visits(*np.hstack(blocks))


def stacked(blocks: Sequence[Rows]) -> Rows:
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.concatenate(blocks)


def dense(rows: Rows) -> np.ndarray:
    return rows.toarray() if sparse.issparse(rows) else rows
