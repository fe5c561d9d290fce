"""From an observation to Q-values: features, scaling, mixture."""

from functools import cached_property
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import preprocess_obs
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from sb3_sgmm.model.mixture import GaussianMixtureQ
from sb3_sgmm.model.observations import Part, all_finite, flatten_batch, layout_of
from sb3_sgmm.model.scaling import Scaling
from sb3_sgmm.updates.packing import NOT_FINITE, PackedMixture


def _map(function: Any, observations: Any) -> Any:
    if isinstance(observations, dict):
        return {key: function(part) for key, part in observations.items()}
    return function(observations)


class MixtureQNetwork(nn.Module):
    """
    The counterpart of DQN's ``QNetwork``: called on a batch of observations, it gives Q in the user's units.

    :param observation_space: the space of one observation
    :param features_extractor: a user's extractor, or None to flatten observations in float64
    :param scaling: shared with the target copy
    :param mixture: the Q-function on standardised states
    :param normalize_images: whether the extractor gets images divided by 255
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        features_extractor: BaseFeaturesExtractor | None,
        scaling: Scaling,
        mixture: GaussianMixtureQ,
        normalize_images: bool,
    ) -> None:
        super().__init__()
        self.observation_space = observation_space
        self.features_extractor = features_extractor
        self.scaling = scaling
        self.mixture = mixture
        self.normalize_images = normalize_images
        self._packed: PackedMixture | None = None

    @cached_property
    def layout(self) -> tuple[Part, ...]:
        return layout_of(self.observation_space)

    def forward(self, observations: Any) -> th.Tensor:
        q_values = self.mixture(self.states(observations))
        return q_values * self.scaling.value_scale.to(q_values)

    def states(self, observations: Any) -> th.Tensor:
        """Standardised (N, D) states of a batch of observations, given as arrays or tensors."""
        return self.scaling(self._feature_tensor(observations)).to(self.mixture.means.dtype)

    def features(self, observations: Any) -> np.ndarray:
        """(N, D) float64 features of a batch of observations."""
        if self.features_extractor is None:
            return flatten_batch(self.layout, observations)
        with th.no_grad():
            return self._feature_tensor(observations).double().contiguous().cpu().numpy()

    def q_values(self, observations: Any) -> np.ndarray:
        """(N, A) float64 Q-values. On a CPU they come from one kernel, whichever stepper trains."""
        if self._packed is not None or self.mixture.means.is_cpu:
            return self.packed().q_values(self.features(observations))
        if not all_finite(observations):
            raise ValueError(NOT_FINITE)
        with th.no_grad():
            return self(observations).double().cpu().numpy()

    def packed(self) -> PackedMixture:
        """The kernels' view of the mixture."""
        if self._packed is None or not self._packed.is_current():
            self._packed = PackedMixture(self.mixture, self.scaling)
        return self._packed

    def _feature_tensor(self, observations: Any) -> th.Tensor:
        device = self.mixture.means.device
        tensors = _map(lambda part: th.as_tensor(part, device=device), observations)
        if self.features_extractor is not None:
            return self.features_extractor(preprocess_obs(tensors, self.observation_space, self.normalize_images))
        if isinstance(self.observation_space, spaces.Box):
            return tensors.reshape(len(tensors), self.mixture.n_features)
        return th.as_tensor(self.features(_map(lambda part: part.detach().cpu().numpy(), tensors)), device=device)

    def _apply(self, *args: Any, **kwargs: Any) -> "MixtureQNetwork":
        # Every move to another device passes through here.
        self._packed = None
        return super()._apply(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_packed": None}
