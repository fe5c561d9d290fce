"""A policy whose initial parameters can be chosen. The paper says only that they are arbitrary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_sgmm.common._arguments import non_negative, positive
from sb3_sgmm.model._mixture import GaussianMixtureQ
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._scaling import Scaling
from sb3_sgmm.policies import SGMMQPolicy


class _DrawnMixture(GaussianMixtureQ):
    def __init__(self, like: GaussianMixtureQ, start: dict[str, Any]) -> None:
        self.start = start
        super().__init__(like.n_features, like.n_actions, like.n_components, like.n_factors, like.tie_factors)

    def _by_axis(self, name: str, default: float) -> th.Tensor:
        values = [default] * self.n_features if self.start[name] is None else self.start[name]
        if len(values) != self.n_features:
            raise ValueError(f"{name} must be {self.n_features} numbers, one for each axis, but has {len(values)}.")
        return th.tensor(values)

    @th.no_grad()
    def initialize(self, states: th.Tensor | None = None) -> None:
        """Draw the initial parameters, without regard to the visited states."""
        start = self.start
        scales, centre = self._by_axis("axis_scales", 1.0), self._by_axis("centre", 0.0)
        weights = start["weight"] + start["weight_std"] * th.randn(self.n_components, self.n_actions)
        if start["common_std"]:
            weights += start["common_std"] * th.randn(self.n_components, 1)
        self.factors[:] = start["factor"]
        self.factors[:, 0] = weights / start["factor"] ** (self.n_factors - 1)
        self.means.copy_(centre + start["mean_std"] * scales * th.randn(self.means.shape))
        self.whiteners.copy_(th.diag(1 / (start["width"] * scales)))


class PaperPolicy(SGMMQPolicy):
    """
    ``MlpPolicy`` with the initial parameters given here, in the mixture's units. It also takes that policy's arguments.

    :param factor: The start of every Hadamard factor but the first. The larger, the faster a weight can move
    :param weight: The mean of the weights. Above 0, an untried action looks good to a greedy agent
    :param weight_std: The standard deviation of the weights
    :param common_std: That of a further term, which is the same for all actions of a Gaussian
    :param mean_std: The standard deviation of the Gaussians' means
    :param centre: The point about which they are drawn. By default the origin
    :param width: The distance from its mean at which a Gaussian has fallen to 1/e
    :param axis_scales: What ``mean_std`` and ``width`` are multiplied by on each axis
    """

    def __init__(
        self,
        *args: Any,
        factor: float = 2.0,
        weight: float = 0.0,
        weight_std: float = 0.04,
        common_std: float = 0.0,
        mean_std: float = 1.0,
        centre: Sequence[float] | None = None,
        width: float = 1.0,
        axis_scales: Sequence[float] | None = None,
        **kwargs: Any,
    ) -> None:
        scales = None if axis_scales is None else [positive("Each of axis_scales", each) for each in np.ravel(axis_scales)]
        self._start = {
            "factor": positive("factor", factor),
            "weight": non_negative("weight", weight),
            "weight_std": non_negative("weight_std", weight_std),
            "common_std": non_negative("common_std", common_std),
            "mean_std": non_negative("mean_std", mean_std),
            "centre": None if centre is None else np.asarray_chkfinite(centre, float).ravel().tolist(),
            "width": positive("width", width),
            "axis_scales": scales,
        }
        super().__init__(*args, **kwargs)

    def _make_parts(
        self, extractor: BaseFeaturesExtractor | None, n_axes: int | None
    ) -> tuple[Scaling, GaussianMixtureQ, Projection | None]:
        scaling, mixture, projection = super()._make_parts(extractor, n_axes)
        return scaling, _DrawnMixture(mixture, self._start), projection

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), **self._start}
