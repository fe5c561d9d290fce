"""The change of units between the user's task and the mixture."""

from typing import Any

import torch as th
from torch import nn

from sb3_sgmm.model._value_map import expand

#: Standardised states are clipped here, far outside every Gaussian, so that their squares stay finite in float32.
MAX_STATE = 1e9


def added_since_format_1(reward_size: th.Tensor) -> dict[str, th.Tensor]:
    """What a scaling that was saved without these buffers stands for."""
    return {
        "value_offset": reward_size.new_zeros(1),
        "informed_at": reward_size.new_tensor(0.0 if reward_size else th.inf),
        "value_origin": reward_size.new_zeros(1),
        "compression": reward_size.new_zeros(1),
    }


class Scaling(nn.Module):
    """
    state = (features - center) * inverse_scale, and in the user's units
    Q = value_origin + value_scale * expand(the sum of the Gaussians + value_offset, compression).

    A column that tells nothing, being constant or a repeat, has an inverse scale of zero.
    All is float64, so that a large offset costs no precision.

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
    #: The step at which the agent first showed skill. Infinite until then.
    informed_at: th.Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("center", th.zeros(n_features, dtype=th.float64))
        self.register_buffer("inverse_scale", th.ones(n_features, dtype=th.float64))
        self.register_buffer("value_scale", th.ones(1, dtype=th.float64))
        self.register_buffer("n_calibration_states", th.tensor(0.0, dtype=th.float64))
        self.register_buffer("reward_size", th.tensor(0.0, dtype=th.float64))
        for name, value in added_since_format_1(self.reward_size).items():
            self.register_buffer(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, value in added_since_format_1(self.reward_size).items():
            self._buffers.setdefault(name, value)

    def forward(self, features: th.Tensor) -> th.Tensor:
        return ((features - self.center) * self.inverse_scale).clamp(-MAX_STATE, MAX_STATE)

    def q_values(self, sums: Any) -> Any:
        """Q in the user's units from the sums of the Gaussians, as an array or a tensor."""
        origin, scale, offset, compression = self.value_map()
        return origin + scale * expand(sums + offset, compression)

    def value_map(self) -> list[float]:
        return th.cat([self.value_origin, self.value_scale, self.value_offset, self.compression]).tolist()
