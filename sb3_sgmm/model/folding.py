"""Restate a trained Q-function on the flattened observation, in the user's units."""

from collections.abc import Sequence

import numpy as np
import torch as th

from sb3_sgmm.model.mixture import GaussianMixtureQ
from sb3_sgmm.model.observations import Part
from sb3_sgmm.model.projection import Projection
from sb3_sgmm.model.scaling import Scaling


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
    if projection is not None:
        # The projection has the numbers' rows first, and takes categories as they are.
        is_category = np.repeat([bool(part.categories) for part in layout], [part.width for part in layout])
        rows = np.argsort(np.argsort(is_category, kind="stable"))
        center = np.pad(center, (0, is_category.sum()))[rows]
        inverse_scale = np.pad(inverse_scale, (0, is_category.sum()), constant_values=1.0)[rows]
        matrix = _array(projection.matrix)[rows].T
        if not projection.folds:
            return means + (matrix * inverse_scale) @ center, whiteners, weights, matrix * inverse_scale
        means, whiteners = np.linalg.solve(matrix, means.T).T, whiteners @ matrix
    scales = np.divide(1, inverse_scale, out=np.zeros_like(inverse_scale), where=inverse_scale > 0)
    return center + means * scales, whiteners * inverse_scale, weights, None
