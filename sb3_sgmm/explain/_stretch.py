"""From differences between the Gaussians' sums to differences in the user's rewards, where values are compressed."""

import numpy as np

from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._value_transform import MAX_GROWTH, expand

#: Over a shorter way than this, in the sinh's argument, a difference of values would be mostly rounding.
_SHORT = 1e-4


def steepness(mixture: MixtureData, sums: np.ndarray) -> np.ndarray:
    """The derivative of Q by the sum. It is 1 where values are not compressed."""
    growth = mixture.compression * (sums + mixture.offset)
    return np.where(growth > -MAX_GROWTH, np.cosh(growth.clip(-MAX_GROWTH, 0)), 0.0)


def stretch(mixture: MixtureData, sums: np.ndarray, others: np.ndarray | float = 0.0) -> np.ndarray:
    """How many times as far apart the values of two sums lie as the sums. Shares of one difference become the other's."""
    distances = sums - others
    is_short = mixture.compression * np.abs(distances) < _SHORT
    ends = [expand(np.asarray(each + mixture.offset), mixture.compression) for each in (sums, others)]
    secants = (ends[0] - ends[1]) / np.where(is_short, 1.0, distances)
    return np.where(is_short, steepness(mixture, np.asarray((sums + others) / 2)), secants)
