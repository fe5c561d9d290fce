"""Restate a trained Q-function on the flattened observation, in the user's units."""

from collections.abc import Sequence

import numpy as np
import torch as th

from sb3_sgmm.model._mixture import GaussianMixtureQ
from sb3_sgmm.model._observations import Part
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._scaling import Scaling

#: A centre this many spreads from the origin moves by 3e-5 of a spread when it is rounded to float32.
_MAX_REACH = 500.0


def _array(tensor: th.Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().double().cpu().numpy())


def in_user_units(
    mixture: GaussianMixtureQ, scaling: Scaling, projection: Projection | None, layout: Sequence[Part]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """Means, whiteners, weights, and the (d, D) projection unless it is absent or folds into the first two."""
    means, whiteners, center, inverse_scale = map(
        _array, (mixture.means, mixture.whiteners, scaling.center, scaling.inverse_scale)
    )
    weights = _array(mixture.factors.double().prod(dim=1) * scaling.value_scale)
    matrix = np.eye(len(center))
    if projection is not None:
        # The projection has the numbers' rows first, and takes categories as they are.
        is_category = np.repeat([bool(part.categories) for part in layout], [part.width for part in layout])
        rows = np.argsort(np.argsort(is_category, kind="stable"))
        center = np.pad(center, (0, is_category.sum()))[rows]
        inverse_scale = np.pad(inverse_scale, (0, is_category.sum()), constant_values=1.0)[rows]
        matrix = _array(projection.matrix)[rows].T
        if not folds(mixture, scaling, projection):
            return means + (matrix * inverse_scale) @ center, whiteners, weights, matrix * inverse_scale
    means, whiteners, heights = _folded(means, whiteners, matrix * (inverse_scale > 0))
    scales = np.divide(1, inverse_scale, out=np.zeros_like(inverse_scale), where=inverse_scale > 0)
    return center + means * scales, whiteners * inverse_scale, weights * heights[:, None], None


def folds(mixture: GaussianMixtureQ, scaling: Scaling, projection: Projection) -> bool:
    """Whether the Gaussians can be stated on the observation itself, with no projection and no loss of float32's digits."""
    means, whiteners, matrix = _array(mixture.means), _array(mixture.whiteners), _array(projection.matrix).T
    if not (np.isfinite(matrix).all() and projection.folds):
        return False
    in_use = np.pad(_array(scaling.inverse_scale) > 0, (0, len(matrix) - projection.n_numbers), constant_values=True)
    folded_means, folded_whiteners, _ = _folded(means, whiteners, matrix * in_use)
    return not _reach(folded_means, folded_whiteners) > max(_MAX_REACH, 2 * _reach(means, whiteners))


def _folded(means: np.ndarray, whiteners: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """
    Gaussians of ``matrix @ x`` as Gaussians of x: their centres, their whiteners and their heights.

    A column that the model ignores is zero in the square ``matrix``, which then cannot reach every point. A Gaussian's
    new centre is the x that comes nearest to it, and its height is what the Gaussian is worth there.
    """
    used, folded = matrix.any(axis=0), whiteners @ matrix
    if used.all():
        return np.linalg.solve(matrix, means.T).T, folded, np.ones(len(means))
    centres, targets = np.zeros_like(means), whiteners @ means[:, :, None]
    if used.any() and np.isfinite(folded).all():
        centres[:, used] = (np.linalg.pinv(folded[:, :, used]) @ targets)[:, :, 0]
    residuals = folded @ centres[:, :, None] - targets
    return centres, folded, np.exp(-np.square(residuals).sum(axis=(1, 2)))


def _reach(means: np.ndarray, whiteners: np.ndarray) -> float:
    """The largest terms that must cancel for a state to lie at a centre, in spreads."""
    return float(np.linalg.norm(np.abs(whiteners) @ np.abs(means[:, :, None]), axis=1).max())
