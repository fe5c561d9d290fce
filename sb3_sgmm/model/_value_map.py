"""
The mixture holds a compressed value, so that a cost of 1 beside the set point and one of 10,000 far from it both show.

With a *level* y, which is the sum of the Gaussians plus an offset, Q = origin + scale * expand(y, compression).
``expand`` rises with y, so the best action is that of the sum.
"""

from typing import Any

import numpy as np
import torch as th

#: Beyond this argument the sinh stays as it is, which keeps Q finite in float32.
MAX_GROWTH = 40.0


def expand(levels: Any, compression: Any) -> Any:
    """y above zero, and sinh(compression * y) / compression below it. Of arrays or of tensors."""
    if not compression:
        return levels
    sinh = th.sinh if isinstance(levels, th.Tensor) else np.sinh
    return levels.clip(min=0) + sinh((compression * levels).clip(-MAX_GROWTH, 0)) / compression


def slope(levels: th.Tensor, compression: float) -> th.Tensor:
    """The derivative of :func:`expand`."""
    return th.cosh((compression * levels).clip(-MAX_GROWTH, 0))


def compress(values: Any, compression: float) -> Any:
    """The inverse of :func:`expand`, of a number or an array."""
    if not compression:
        return values
    return np.maximum(values, 0) + np.arcsinh(compression * np.minimum(values, 0)) / compression
