"""
A student's Gaussians on standardised features: their exponents, the gradient of those, and their form in the user's units.

The gradients are written out because autograd takes several times as long on arrays this small.
Exponents have a row for each Gaussian and a column for each state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sb3_sgmm.distillation._features import Features, Rows
from sb3_sgmm.model._capacity import MAX_FEATURES

Arrays = dict[str, np.ndarray]
#: From the loss's gradient in the exponents to its gradient in the parameters, penalties included.
Backward = Callable[[np.ndarray], Arrays]

#: A wider observation is projected onto this many axes.
MAX_AXES = 12
#: Penalties: on the squares of the means and of full whiteners, and on the size of what should fall to zero.
MEAN_DECAY, WHITENER_DECAY, ALIGNED_LASSO, PROJECTION_LASSO = 1e-4, 1e-5, 3e-4, 1e-3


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
            # By each feature's size in the batch, so that a rare category is not pressed harder than it can pull.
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
