"""What a policy knows of the user's units: how to scale observations and values, and the range that it trained on."""

from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_sgmm.model._value_transform import ValueTransform
from sb3_sgmm.model._visited import ROWS

#: Standardised states are clipped here, far outside every Gaussian, so that their squares stay finite in float32.
MAX_STATE = 1e9


class Scaling(nn.Module):
    """
    state = (features - center) * inverse_scale, and ``value_transform`` turns the sum of the Gaussians into Q.

    A column that is constant, or repeats another, has an inverse scale of zero.
    Everything is float64, so that a large offset costs no precision.

    :param n_features: the size of a state
    """

    center: th.Tensor
    inverse_scale: th.Tensor
    value_scale: th.Tensor
    value_offset: th.Tensor
    value_origin: th.Tensor
    compression: th.Tensor
    n_calibration_states: th.Tensor
    #: The mean size of the rewards that are not zero, in the user's units. Zero until the first.
    reward_size: th.Tensor
    #: The step at which a calibration first found a success. Infinite until then.
    first_success_step: th.Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("center", th.zeros(n_features, dtype=th.float64))
        self.register_buffer("inverse_scale", th.ones(n_features, dtype=th.float64))
        self.register_buffer("value_scale", th.ones(1, dtype=th.float64))
        self.register_buffer("n_calibration_states", th.tensor(0.0, dtype=th.float64))
        self.register_buffer("reward_size", th.tensor(0.0, dtype=th.float64))
        self.register_buffer("first_success_step", th.tensor(th.inf, dtype=th.float64))
        for name in ("value_offset", "value_origin", "compression"):
            self.register_buffer(name, th.zeros(1, dtype=th.float64))

    def forward(self, features: th.Tensor) -> th.Tensor:
        return ((features - self.center) * self.inverse_scale).clamp(-MAX_STATE, MAX_STATE)

    def q_values(self, sums: Any) -> Any:
        """Q in the user's units from the sums of the Gaussians, as an array or a tensor."""
        return self.value_transform.q_values(sums)

    @property
    def value_transform(self) -> ValueTransform:
        """It is kept in buffers, so that it is saved with the parameters and the kernels can read it."""
        return ValueTransform(*th.cat(self._value_buffers()).tolist())

    @value_transform.setter
    def value_transform(self, transform: ValueTransform) -> None:
        for buffer, value in zip(self._value_buffers(), transform, strict=True):
            buffer.fill_(value)

    def _value_buffers(self) -> list[th.Tensor]:
        return [self.value_origin, self.value_scale, self.value_offset, self.compression]


class Visited(nn.Module):
    """
    One row for each of ``ROWS``, with a column for each column of the flattened observation. NaN until training.

    ``low`` and ``high`` are the extremes of the model's whole life, and ``is_whole`` is 1 where every value was a whole
    number. The others describe its replay buffer as it last was.
    """

    summary: th.Tensor

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.register_buffer("summary", th.full((len(ROWS), n_columns), th.nan, dtype=th.float64))

    def update(self, sample: np.ndarray) -> None:
        """Combine the summary with that of a new sample, which has the same rows."""
        before = self.summary.cpu().numpy()
        for row, combine in (("low", np.fmin), ("high", np.fmax), ("is_whole", np.fmin)):
            sample[ROWS.index(row)] = combine(sample[ROWS.index(row)], before[ROWS.index(row)])
        self.summary.copy_(th.from_numpy(sample))
