"""
The transform from the mixture's output to Q in the user's units.

The sum of the Gaussians plus an offset is called the *level*, and Q = origin + scale * expand(level, compression).
Below zero, ``expand`` grows exponentially, so that one mixture can resolve both a cost of 1 near a set point and a cost of
10,000 far from it. It is increasing, so the action with the highest sum also has the highest Q.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

#: The argument of the sinh is clipped here, which keeps Q finite in float32.
MAX_GROWTH = 40.0


def _library_of(values: Any) -> Any:
    """torch for a tensor, which cannot exist before torch is imported, and NumPy for all else."""
    torch = sys.modules.get("torch")
    return torch if torch is not None and isinstance(values, torch.Tensor) else np


def expand(levels: Any, compression: Any) -> Any:
    """y where y >= 0, and sinh(compression * y) / compression below. Takes arrays or tensors."""
    if not compression:
        return levels
    return levels.clip(min=0) + _library_of(levels).sinh((compression * levels).clip(-MAX_GROWTH, 0)) / compression


def compress(values: Any, compression: float) -> Any:
    """The inverse of :func:`expand`. Takes numbers or arrays."""
    if not compression:
        return values
    return np.maximum(values, 0) + np.arcsinh(compression * np.minimum(values, 0)) / compression


class ValueTransform(NamedTuple):
    """
    :param origin: Q at a level of zero
    :param scale: The change of Q for one unit of the level, where the transform is linear
    :param offset: The level far from every Gaussian
    :param compression: Q is close to linear down to a level of -1 / compression. With 0 it is linear everywhere
    """

    origin: float = 0.0
    scale: float = 1.0
    offset: float = 0.0
    compression: float = 0.0

    def q_values(self, sums: Any) -> Any:
        """Q in the user's units, from the sums of the Gaussians. Takes arrays or tensors."""
        return self.origin + self.scale * self.expand(sums + self.offset)

    def expand(self, levels: Any) -> Any:
        """(Q - origin) / scale at these levels."""
        return expand(levels, self.compression)

    def slope(self, levels: Any) -> Any:
        """The derivative of :meth:`expand`."""
        return _library_of(levels).cosh((self.compression * levels).clip(-MAX_GROWTH, 0))

    def compressed(self, values: Any) -> Any:
        """``scale`` times the level at which Q lies ``values`` above the origin."""
        return compress(values, self.compression / self.scale)

    def uncompressed(self, values: Any) -> Any:
        """The inverse of :meth:`compressed`."""
        return expand(values, self.compression / self.scale)

    def centered(self, rewards: Any, discounts: Any) -> Any:
        """The rewards whose returns are Q - origin."""
        return rewards - (1 - discounts) * self.origin

    def without_origin(self) -> "ValueTransform":
        """The same Q with an origin of zero. This holds only without compression."""
        return self._replace(origin=0.0, offset=self.offset + self.origin / self.scale)

    def with_scale(self, scale: float) -> "ValueTransform":
        """Another scale, with Q linear over the same range of the user's units."""
        return self._replace(scale=scale, compression=self.compression * (scale / self.scale))
