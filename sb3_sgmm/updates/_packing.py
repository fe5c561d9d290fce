"""
Lets the kernels and torch work on the same memory.

The kernels want the Gaussians on the last axis, padded to whole vectors. So a tensor's numbers move once into
such an array, and the tensor becomes a view of it with its shape and values unchanged.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch as th

from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._mixture import GaussianMixtureQ
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._scaling import Scaling
from sb3_sgmm.updates.kernels._arrays import Inputs, Parameters, aligned_zeros, n_blocks
from sb3_sgmm.updates.kernels._compiler import specialized
from sb3_sgmm.updates.kernels._predict import best_in_box, predict_q_values
from sb3_sgmm.updates.kernels._simd import LANES

NOT_FINITE = "The observation holds NaN or infinity, so it has no Q-values. Check where it came from."
_address: Any = th.Tensor.data_ptr
_FLAT: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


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


@th.inference_mode(False)
def pack_flat(tensor: th.Tensor) -> np.ndarray:
    """Make a tensor a view of the start of an array of whole vectors, and return that array."""
    # The target network shares the projection, so the tensor may be such a view already.
    known = _FLAT.get(tensor.data_ptr())
    if known is not None and known.shape == (n_blocks(tensor.numel()), LANES) and tensor.is_contiguous():
        return known
    vectors = aligned_zeros((n_blocks(tensor.numel()), LANES), tensor.detach().numpy().dtype)
    view = vectors.reshape(-1)[: tensor.numel()].reshape(tensor.shape)
    view[...] = tensor.detach().numpy()
    tensor.data = th.from_numpy(view)
    if tensor.numel():
        _FLAT[tensor.data_ptr()] = vectors
    return vectors


class PackedMixture:
    """A Q-function on the CPU, as the kernels see it."""

    def __init__(
        self,
        mixture: GaussianMixtureQ,
        scaling: Scaling,
        projection: Projection | None = None,
        categories: np.ndarray | None = None,
    ) -> None:
        self.n_components, self.n_features, self.n_actions = mixture.n_components, mixture.n_features, mixture.n_actions
        self.tie_factors = mixture.tie_factors
        self.scaling = scaling
        self.rows, self.parameters = pack([mixture.factors, mixture.means, mixture.whiteners])
        # The modules' own tables, since attribute look-up on a module is slow.
        self._of_mixture: Any = mixture._parameters.values()
        self._of_projection: Any = () if projection is None else projection._parameters.values()
        matrix, dtype = th.zeros(0, self.n_features, dtype=mixture.means.dtype), self.rows.dtype
        if projection is not None:
            matrix = projection.matrix
        self.projection_vectors = pack_flat(matrix)
        units = [part.numpy() for part in (scaling.center, scaling.inverse_scale, scaling.value_scale, scaling.value_offset)]
        table = np.zeros((0, 3), np.int64) if categories is None else categories
        self.inputs = Inputs._make(
            [*units, table, matrix.detach().numpy(), scaling.value_origin.numpy(), scaling.compression.numpy()]
        )
        self.n_inputs = len(self.inputs.center) + len(self.inputs.categories)
        scratch = [(3, max(self.n_features, self.n_actions), LANES), (self.n_features, 1), (len(self.inputs.center), 1)]
        self._arguments = (
            self.parameters,
            self.n_components,
            self.inputs,
            tuple(aligned_zeros(each, dtype) for each in scratch),
        )
        self._predict = specialized(predict_q_values, np.empty((1, 1)), np.empty((1, 1)), *self._arguments)
        #: The sums and the features of one observation. ``predict_row`` fills the first, and says if the second is valid.
        self.row = np.empty((1, self.n_actions)), np.empty((1, self.n_inputs))
        self.predict_row = functools.partial(self._predict, *self.row, *self._arguments)
        self.actor: Any = None
        self._addresses = [*map(_address, self._of_mixture), *map(_address, self._of_projection)]

    def is_current(self) -> bool:
        """Whether the tensors still live here: a resize, or an assignment to their data, takes them away."""
        return [*map(_address, self._of_mixture), *map(_address, self._of_projection)] == self._addresses

    def sums(self, features: np.ndarray) -> np.ndarray:
        """The (N, A) sums of the Gaussians for N rows of features, in the mixture's units."""
        if features.ndim != 2 or features.shape[1] != self.n_inputs:
            raise ValueError(f"Expected features of shape (N, {self.n_inputs}), got {features.shape}.")
        q_values = np.empty((len(features), self.n_actions))
        if not self._predict(q_values, np.ascontiguousarray(features, np.float64), *self._arguments):
            raise ValueError(NOT_FINITE)
        return q_values


class Actor:
    """
    The greedy action for one observation, with as little Python as possible. The general way takes a fifth of a step.

    It serves a Q-function whose features are the entries of an observation of this ``shape``.
    """

    def __init__(
        self, row: tuple[np.ndarray, np.ndarray], predict_row: Callable[[], bool], shape: tuple[int, ...], actuators: Actuators
    ) -> None:
        self._predict_row = predict_row
        self._shape = shape
        self._batch_shape = (1, *shape)
        self._actuators = actuators
        self._sums, features = row
        self._observation = features.reshape(self._batch_shape)
        self._is_plain_choice = actuators == Actuators((0,), actuators.counts[:1]) and actuators.dtype == np.dtype(np.intp)
        self._find_peaks = None
        if isinstance(actuators, BoxActuators):
            peaks = np.empty((1, len(actuators.counts)))
            arguments = (actuators.limits, actuators.is_whole, peaks, self._sums)
            self._find_peaks = functools.partial(specialized(best_in_box, *arguments), *arguments)
            self._peaks = peaks.reshape(1, *actuators.shape)
            self._dtype = np.dtype(actuators.dtype)

    def act(self, observation: np.ndarray) -> np.ndarray | None:
        """The action for one observation, or for a batch of one. None if this is neither, or is faulty."""
        is_batch = observation.shape == self._batch_shape
        if not (is_batch or observation.shape == self._shape) or observation.dtype.hasobject:
            return None
        self._observation[...] = observation
        if not self._predict_row():
            return None
        if self._find_peaks is not None:
            self._find_peaks()
            actions = self._peaks.astype(self._dtype)
        elif self._is_plain_choice:
            actions = self._sums.argmax(1)
        else:
            actions = self._actuators.greedy(self._sums)
        return actions if is_batch else actions[0, ...]
