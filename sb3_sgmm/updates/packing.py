"""
Lets the kernels and torch work on the same memory.

The kernels want the Gaussians on the last axis, padded to whole vectors. So a tensor's numbers move once into
such an array, and the tensor becomes a view of it with its shape and values unchanged.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th

from sb3_sgmm.model.mixture import GaussianMixtureQ
from sb3_sgmm.model.scaling import Scaling
from sb3_sgmm.updates.kernels.arrays import Parameters, aligned_zeros, n_blocks
from sb3_sgmm.updates.kernels.predict import predict_q_values
from sb3_sgmm.updates.kernels.simd import LANES

NOT_FINITE = "The observation holds NaN or infinity, so it has no Q-values. Check where it came from."


@th.inference_mode(False)
def pack(tensors: Sequence[th.Tensor]) -> tuple[np.ndarray, Parameters]:
    """Make the three tensors views of one padded array. Return that array, and its parts in the tensors' shapes."""
    n_components = len(tensors[0])
    sizes = [math.prod(tensor.shape[1:]) for tensor in tensors]
    # With an odd number of blocks, rows do not evict each other from the cache.
    rows = aligned_zeros((sum(sizes), (n_blocks(n_components) | 1) * LANES), tensors[0].detach().numpy().dtype)
    parts = []
    for tensor, part in zip(tensors, np.split(rows, np.cumsum(sizes)[:-1]), strict=True):
        parts.append(part.reshape(*tensor.shape[1:], -1))
        view = np.moveaxis(parts[-1][..., :n_components], -1, 0)
        view[...] = tensor.detach().numpy()
        tensor.data = th.from_numpy(view)
    return rows, Parameters(*parts)


class PackedMixture:
    """A mixture on the CPU and its scaling, as the kernels see them."""

    def __init__(self, mixture: GaussianMixtureQ, scaling: Scaling) -> None:
        self.n_components, self.n_features, self.n_actions = mixture.n_components, mixture.n_features, mixture.n_actions
        self.tie_factors = mixture.tie_factors
        self.rows, self.parameters = pack([mixture.factors, mixture.means, mixture.whiteners])
        self.scaling = (scaling.center.numpy(), scaling.inverse_scale.numpy(), scaling.value_scale.numpy())
        self._scratch = aligned_zeros((3, max(self.n_features, self.n_actions), LANES), self.rows.dtype)
        # The module's own table, since attribute look-up on a module is slow.
        tensors: Any = mixture._parameters.values()
        self._tensors = tensors
        self._addresses = list(map(th.Tensor.data_ptr, self._tensors))

    def is_current(self) -> bool:
        """Whether the tensors still live here: a resize, or an assignment to their data, takes them away."""
        return list(map(th.Tensor.data_ptr, self._tensors)) == self._addresses

    def q_values(self, features: np.ndarray) -> np.ndarray:
        """(N, A) Q-values of (N, D) float64 features, in the user's units."""
        if features.ndim != 2 or features.shape[1] != self.n_features:
            raise ValueError(f"Expected features of shape (N, {self.n_features}), got {features.shape}.")
        q_values = np.empty((len(features), self.n_actions))
        if not predict_q_values(q_values, features, self.parameters, self.n_components, self.scaling, self._scratch):
            raise ValueError(NOT_FINITE)
        return q_values
