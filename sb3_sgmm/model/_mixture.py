"""The sparse Gaussian mixture Q-function."""

import math
from typing import Any

import torch as th
from torch import nn

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._manifold import WhitenedFrame, geoopt
from sb3_sgmm.model._mixture_data import MAX_EXPONENT

#: Bounds on a whitener's singular values. Narrower Gaussians would lose the fused update its float32 accuracy.
MIN_SHARPNESS, MAX_SHARPNESS = 1e-3, 20.0
INITIAL_WEIGHT_STD = 0.01


def parameters_per_gaussian(n_axes: int, n_actions: int) -> int:
    """A mean, a symmetric matrix and a weight for each action."""
    return n_axes + n_axes * (n_axes + 1) // 2 + n_actions


class GaussianMixtureQ(nn.Module):
    """
    Q(s, a) = sum_k weights[k, a] exp(-|whiteners[k] (s - means[k])|^2), with weights the product of the factors.

    Every parameter has the Gaussians on its first axis: ``factors`` is (K, J, A), ``means`` (K, D)
    and ``whiteners`` (K, D, D).

    :param n_features: D, the size of a state
    :param n_actions: A, the number of actions
    :param n_components: K, the number of Gaussians
    :param n_factors: J, the number of Hadamard factors of each weight
    :param tie_factors: keep every factor but the first equal across actions, so that a Gaussian lives or dies whole
    """

    def __init__(self, n_features: int, n_actions: int, n_components: int, n_factors: int, tie_factors: bool = False) -> None:
        super().__init__()
        self.n_features, self.n_actions, self.n_factors = n_features, n_actions, n_factors
        self.tie_factors = tie_factors
        self.resize(n_components)
        self.initialize()

    @property
    def n_components(self) -> int:
        return len(self.means)

    @property
    def n_parameters(self) -> int:
        return self.n_components * parameters_per_gaussian(self.n_features, self.n_actions)

    @property
    def weights(self) -> th.Tensor:
        """The (K, A) product of the factors."""
        gates = self.factors[:, 1:]
        if self.tie_factors:
            # The same value, but every action's copy gets the same gradient and so stays equal to the others.
            gates = gates.detach() + (gates - gates.detach()).mean(dim=2, keepdim=True)
        return self.factors[:, 0] * gates.prod(dim=1)

    @th.no_grad()
    def set_weights(self, weights: th.Tensor) -> None:
        """Give Q these (K, A) weights, through the first factor where the others allow it."""
        sizes = weights.abs().amax(dim=1, keepdim=True) if self.tie_factors else weights.abs()
        balanced = (sizes.clamp(min=1e-30) ** (1 / self.n_factors)).unsqueeze(1).to(self.factors)
        # Beside tiny factors the first would have to be huge, and every step of theirs would jolt the weight.
        others = self.factors[:, 1:]
        others.copy_(th.where(others.abs() < balanced / 2, balanced, others))
        self.factors[:, 0] = weights / others.prod(dim=1)

    def resize(self, n_components: int, like: th.Tensor | None = None) -> None:
        """Replace the parameters with zeros for ``n_components`` Gaussians, of the dtype and device of ``like``."""
        zeros = (th.empty(0) if like is None else like.detach()).new_zeros
        self.factors = nn.Parameter(zeros(n_components, self.n_factors, self.n_actions))
        self.means = nn.Parameter(zeros(n_components, self.n_features))
        self.whiteners = geoopt.ManifoldParameter(zeros(n_components, self.n_features, self.n_features), WhitenedFrame())

    @th.no_grad()
    def initialize(self, states: th.Tensor | None = None) -> None:
        """Start with Q near zero and round Gaussians, centred on some of ``states`` or else drawn from N(0, I)."""
        if states is None:
            # A generator of its own, so that the number of columns does not shift the draws that follow.
            generator = th.Generator().manual_seed(int(th.randint(2**31, ())))
            centers, n_varying = th.randn(self.means.shape, generator=generator), self.n_features
        else:
            centers = states[th.randperm(max(len(states), self.n_components))[: self.n_components] % len(states)]
            n_varying = int((states != states[0]).any(dim=0).sum())
        self.place(th.arange(self.n_components), centers, th.ones(self.n_features), n_varying)
        self.factors[:, 0] = INITIAL_WEIGHT_STD * th.randn(self.n_components, self.n_actions)

    @th.no_grad()
    def place(self, rows: th.Tensor, centers: th.Tensor, spreads: th.Tensor, n_varying: int) -> None:
        """Start the given Gaussians anew, with no weight, wide enough to overlap on states of the given ``spreads``."""
        self.factors[rows] = RECIPE.initial_factor
        self.factors[rows, 0] = 0.0
        self.means[rows] = centers.to(self.means)
        sharpness = 1 / (RECIPE.initial_width * math.sqrt(max(n_varying, 1)) * spreads)
        self.whiteners[rows] = th.diag(sharpness.clamp(max=MAX_SHARPNESS)).to(self.whiteners)

    def activations(self, states: th.Tensor) -> th.Tensor:
        """Each Gaussian's value at each of the (N, D) states, as (N, K)."""
        shifts = self.whiteners @ self.means.unsqueeze(-1)
        whitened = nn.functional.linear(states, self.whiteners.flatten(0, 1), -shifts.flatten())
        exponents = whitened.unflatten(1, self.means.shape).square().sum(dim=-1)
        return th.exp(-exponents.clamp(max=MAX_EXPONENT)) * (exponents < MAX_EXPONENT)

    def forward(self, states: th.Tensor) -> th.Tensor:
        return self.activations(states) @ self.weights

    def penalty(self) -> th.Tensor:
        """The regulariser that rho multiplies."""
        return self.factors.square().sum()

    @th.no_grad()
    def bound_widths(self) -> None:
        """Clamp the singular values of the whiteners, which bounds the covariances' condition numbers."""
        whiteners = self.whiteners.double()
        products, identity = whiteners @ whiteners.mT, th.eye(self.n_features).to(whiteners)
        # Nearly always every width is within bounds, which a Cholesky factor shows at a tenth of the cost.
        margins = th.cat([products - MIN_SHARPNESS**2 * identity, MAX_SHARPNESS**2 * identity - products])
        if not th.linalg.cholesky_ex(margins).info.any():
            return
        squares, frames = th.linalg.eigh(products)
        sharpness = squares.clamp(min=1e-30).sqrt()
        corrections = sharpness.clamp(MIN_SHARPNESS, MAX_SHARPNESS) / sharpness - 1
        self.whiteners.copy_(whiteners + frames * corrections.unsqueeze(-2) @ frames.mT @ whiteners)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # Plain compact copies: the fused update pads the live tensors, and weights-only loading rejects subclasses.
        for name, parameter in self.named_parameters():
            destination[prefix + name] = parameter if keep_vars else compact_copy(parameter)


def compact_copy(tensor: th.Tensor) -> th.Tensor:
    return tensor.detach().clone(memory_format=th.contiguous_format)
