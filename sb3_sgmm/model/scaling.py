"""The change of units between the user's task and the mixture."""

import torch as th
from torch import nn

#: Standardised states are clipped here, far outside every Gaussian, so that their squares stay finite in float32.
MAX_STATE = 1e9


class Scaling(nn.Module):
    """
    state = (features - center) * inverse_scale, and Q in the user's units = value_scale * the mixture's Q.

    A column that tells nothing, being constant or a repeat, has an inverse scale of zero.
    All is float64, so that a large offset costs no precision.

    :param n_features: the size of a state
    """

    center: th.Tensor
    inverse_scale: th.Tensor
    value_scale: th.Tensor
    n_calibration_states: th.Tensor
    #: The mean size of the rewards that are not zero, in the user's units. Zero until the first.
    reward_size: th.Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("center", th.zeros(n_features, dtype=th.float64))
        self.register_buffer("inverse_scale", th.ones(n_features, dtype=th.float64))
        self.register_buffer("value_scale", th.ones(1, dtype=th.float64))
        self.register_buffer("n_calibration_states", th.tensor(0.0, dtype=th.float64))
        self.register_buffer("reward_size", th.tensor(0.0, dtype=th.float64))

    def forward(self, features: th.Tensor) -> th.Tensor:
        return ((features - self.center) * self.inverse_scale).clamp(-MAX_STATE, MAX_STATE)
