"""The arrays that the kernels work on. Gaussians, or states, lie along the last axis, padded with zeros."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import DTypeLike

from sb3_sgmm.updates.kernels._simd import LANES

#: Smaller weights, gradients and moments become zero, so that no product of two is a slow denormal.
NEGLIGIBLE = 1e-15
_CACHE_LINE = 64


def n_blocks(count: int) -> int:
    return -(-count // LANES)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + n_bytes].view(dtype).reshape(shape)


class Parameters(NamedTuple):
    """A mixture, or anything of its shape: a gradient, a moment."""

    factors: ndarray  # (J, A, K)
    means: ndarray  # (D, K)
    whiteners: ndarray  # (D, D, K)


class Inputs(NamedTuple):
    """What lies between features and the mixture, and between the mixture and the user's values."""

    center: ndarray  # (numbers,)
    inverse_scale: ndarray  # (numbers,)
    value_scale: ndarray  # (1,)
    value_offset: ndarray  # (1,)
    categories: ndarray  # (categorical features, 3): the first value, the number of values, the first row
    projection: ndarray  # (numbers + categories, D), or empty
    value_origin: ndarray = np.zeros(1)
    compression: ndarray = np.zeros(1)


class Workspace(NamedTuple):
    """Scratch memory of one update. A tile is ``LANES`` states; the next states' tiles follow the states'."""

    monomials: ndarray  # (M, states)
    online_q: ndarray  # (A, states)
    target_q: ndarray  # (A, states)
    q_gradient: ndarray  # (batch, A)
    activations: ndarray  # (blocks, batch, LANES)
    # These serve a projection, and are empty without one.
    numbers: ndarray  # (tiles + 1, numbers, LANES)
    kept_coefficients: ndarray  # (blocks, M, LANES)
    monomial_gradient: ndarray  # (M, batch)
    monomial_part: ndarray  # (M, LANES)
    state_gradient: ndarray  # (tiles, D, LANES)
    # The rest serve one block of Gaussians.
    coefficients: ndarray  # (M, LANES)
    weights: ndarray  # (A, LANES)
    tile: ndarray  # (LANES, LANES)
    q_part: ndarray  # (A, LANES)
    matrices: ndarray  # (3, D, D, LANES)
    pulls: ndarray  # (batch, LANES)

    @classmethod
    def allocate(
        cls,
        n_components: int,
        n_features: int,
        n_actions: int,
        batch_size: int,
        dtype: DTypeLike,
        n_numbers: int | None = None,
    ) -> "Workspace":
        """``n_numbers`` is how many a projection takes, and None without one."""
        projects = n_numbers is not None
        n_monomials = (n_features + 1) * (n_features + 2) // 2
        padded_batch = n_blocks(batch_size) * LANES
        shapes = {
            # The spare tile keeps the row length off a power of two, at which rows would evict each other from the cache.
            "monomials": (n_monomials, 2 * padded_batch + LANES),
            "online_q": (n_actions, 2 * padded_batch),
            "target_q": (n_actions, 2 * padded_batch),
            "q_gradient": (batch_size, n_actions),
            "activations": (n_blocks(n_components), padded_batch, LANES),
            "numbers": (n_blocks(batch_size) + 1, n_numbers or 0, LANES),
            "kept_coefficients": (projects * n_blocks(n_components), n_monomials, LANES),
            "monomial_gradient": (projects * n_monomials, padded_batch + LANES),
            "monomial_part": (projects * n_monomials, LANES),
            "state_gradient": (projects * n_blocks(batch_size), n_features, LANES),
            "coefficients": (n_monomials, LANES),
            "weights": (n_actions, LANES),
            "tile": (LANES, LANES),
            "q_part": (n_actions, LANES),
            "matrices": (3, n_features, n_features, LANES),
            "pulls": (padded_batch, LANES),
        }
        return cls(**{name: aligned_zeros(shape, dtype) for name, shape in shapes.items()})
