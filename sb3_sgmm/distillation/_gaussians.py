"""
Standardised features, and a student's Gaussians on them: their exponents, their gradients and their form in the user's units.

The gradients are written out because autograd takes several times as long on arrays this small.
Exponents have a row for each Gaussian and a column for each state.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sb3_sgmm.model._capacity import MAX_FEATURES
from sb3_sgmm.model._observations import Part, flatten_batch, keyed
from sb3_sgmm.model._visited import Visits, summarize_categories, summarize_numbers

#: With more categories than this, one-hot columns are kept in a sparse matrix.
MAX_DENSE_CATEGORIES = 256
#: A column's scale is at least this share of its range, so that a rare flag does not become a huge feature.
RANGE_SHARE = 0.1
#: The mean size of the noise on a perturbed state, in each axis's scale.
JITTER = 0.5

#: An array or a sparse array, with a row for each observation.
Rows = Any
#: A wider observation is projected onto this many axes.
MAX_AXES = 12
#: Penalties: on the squares of the means and of full whiteners, and on the size of what should fall to zero.
MEAN_DECAY, WHITENER_DECAY, ALIGNED_LASSO, PROJECTION_LASSO = 1e-4, 1e-5, 3e-4, 1e-3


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

    def update(self, observations: Any) -> None:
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

    def perturbed(self, observations: Any, rng: np.random.Generator) -> Any:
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


Arrays = dict[str, np.ndarray]
#: From the loss's gradient in the exponents to its gradient in the parameters, penalties included.
Backward = Callable[[np.ndarray], Arrays]


class Geometry(NamedTuple):
    """The Gaussians as ``PlainMixture`` takes them."""

    means: np.ndarray
    whiteners: np.ndarray
    projection: np.ndarray | None = None


class FullGaussians:
    """exponent = |whitener @ (x - mean)|^2"""

    def start(self, centres: np.ndarray, rows: Rows, rng: np.random.Generator) -> Arrays:
        """Broad Gaussians on ``centres``."""
        n_components, size = centres.shape
        return {"means": centres, "whiteners": np.tile(np.eye(size) / np.sqrt(size), (n_components, 1, 1))}

    def exponents(self, parameters: Arrays, rows: Rows) -> tuple[np.ndarray, Backward]:
        means, whiteners = parameters["means"], parameters["whiteners"]
        whitened = (whiteners.reshape(-1, means.shape[1]) @ rows.T).reshape(*means.shape, -1)
        whitened -= whiteners @ means[:, :, None]

        def backward(gradient: np.ndarray) -> Arrays:
            pulls = whitened * (2 * gradient)[:, None]
            totals, pulls = pulls.sum(axis=2), pulls.reshape(means.size, -1)
            products = (pulls @ rows).reshape(whiteners.shape)
            return {
                "means": MEAN_DECAY * means - (totals[:, None] @ whiteners)[:, 0],
                "whiteners": products - totals[:, :, None] * means[:, None] + WHITENER_DECAY * whiteners,
                "whitened": pulls,
            }

        return np.einsum("kdn,kdn->kn", whitened, whitened), backward

    def effects(self, parameters: Arrays) -> Arrays:
        """For some of the parameters, the size of each entry's effect. Small ones may be set to zero."""
        return {}

    def geometry(self, parameters: Arrays, features: Features) -> Geometry:
        return Geometry(features.unscaled(parameters["means"]), parameters["whiteners"] * features.inverse_scale)


class ProjectedGaussians(FullGaussians):
    """Full Gaussians on x @ projection, for wide observations. A group lasso drops the features that do not help."""

    def start(self, centres: np.ndarray, rows: Rows, rng: np.random.Generator) -> Arrays:
        projection = rng.standard_normal((centres.shape[1], MAX_AXES))
        projection *= 0.3 / max((rows @ projection).std(), 1.0)
        return {**super().start(centres @ projection, rows, rng), "projection": projection}

    def exponents(self, parameters: Arrays, rows: Rows) -> tuple[np.ndarray, Backward]:
        projection = parameters["projection"]
        exponents, inner_backward = super().exponents(parameters, rows @ projection)

        def backward(gradient: np.ndarray) -> Arrays:
            gradients = inner_backward(gradient)
            pulls = gradients["whitened"].T @ parameters["whiteners"].reshape(-1, MAX_AXES)
            lengths = np.sqrt(np.square(projection).sum(axis=1, keepdims=True) + 1e-8)
            # Weighted by each feature's mean square, so that the penalty on a rare category does not outweigh its gradient.
            sizes = ((rows * rows).sum(axis=0) / rows.shape[0])[:, None]
            return {**gradients, "projection": rows.T @ pulls + PROJECTION_LASSO * sizes * projection / lengths}

        return exponents, backward

    def effects(self, parameters: Arrays) -> Arrays:
        projection = parameters["projection"]
        effects = np.linalg.norm(parameters["whiteners"] @ projection.T, axis=1).max(axis=0)
        return {"projection": np.broadcast_to(effects[:, None], projection.shape)}

    def geometry(self, parameters: Arrays, features: Features) -> Geometry:
        projection = parameters["projection"].T * features.inverse_scale
        return Geometry(parameters["means"] + projection @ features.center, parameters["whiteners"], projection)


class AlignedGaussians(FullGaussians):
    """exponent = |sharpness * (x - mean)|^2. A lasso drops from each Gaussian the features that it does not need."""

    def start(self, centres: np.ndarray, rows: Rows, rng: np.random.Generator) -> Arrays:
        return {"means": centres, "sharpness": np.full_like(centres, max((rows * rows).sum() / rows.shape[0], 1) ** -0.5)}

    def exponents(self, parameters: Arrays, rows: Rows) -> tuple[np.ndarray, Backward]:
        means, sharpness, squares = parameters["means"], parameters["sharpness"], rows * rows
        precisions = sharpness * sharpness
        moments = precisions * means

        def backward(gradient: np.ndarray) -> Arrays:
            totals, firsts, seconds = gradient.sum(axis=1, keepdims=True), gradient @ rows, gradient @ squares
            deviations = firsts - totals * means
            return {
                "means": MEAN_DECAY * means - 2 * precisions * deviations,
                "sharpness": 2 * sharpness * (seconds - means * (firsts + deviations)) + ALIGNED_LASSO * np.sign(sharpness),
            }

        return precisions @ squares.T - (2 * moments) @ rows.T + (moments * means).sum(axis=1, keepdims=True), backward

    def effects(self, parameters: Arrays) -> Arrays:
        return {"sharpness": np.abs(parameters["sharpness"])}

    def geometry(self, parameters: Arrays, features: Features) -> Geometry:
        means, sharpness = features.unscaled(parameters["means"]), np.abs(parameters["sharpness"]) * features.inverse_scale
        if features.width <= MAX_FEATURES:
            return Geometry(means, sharpness[:, :, None] * np.eye(features.width))
        # Whiteners are stored as square matrices, so a projection first picks the columns that are used.
        used = np.flatnonzero(sharpness.any(axis=0)) if sharpness.any() else np.zeros(1, int)
        picks = (used[:, None] == np.arange(features.width)).astype(np.float64)
        return Geometry(means[:, used], sharpness[:, used, None] * np.eye(len(used)), picks)


def choose_gaussians(n_features: int, axis_aligned: bool) -> FullGaussians:
    if axis_aligned:
        return AlignedGaussians()
    return FullGaussians() if n_features <= MAX_AXES else ProjectedGaussians()
