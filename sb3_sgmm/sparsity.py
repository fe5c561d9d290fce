"""Which Gaussians to remove: the dead ones, and those that the others can stand in for."""

from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import torch as th

from sb3_sgmm.mixture import GaussianMixtureQ

#: A dead Gaussian adds less than this to Q anywhere, in the mixture's units.
DEAD_WEIGHT = 1e-6
#: Keeps a refit from cancelling huge weights against each other. A share of the mean squared activation.
RIDGE = 1e-4


@th.no_grad()
def dead_components(mixture: GaussianMixtureQ) -> th.Tensor:
    """
    A mask of the Gaussians whose every factor has vanished.

    A small weight is not enough: while one factor is large the others still feel a gradient, as at the start.
    A lone factor always does, so with J = 1 nothing dies.
    """
    vanished = mixture.factors.abs().amax(dim=(1, 2)) < DEAD_WEIGHT ** (1 / mixture.n_factors)
    return vanished & (mixture.n_factors > 1)


class Removal(NamedTuple):
    """The state after one more Gaussian has handed its weights over to the others."""

    victim: int
    #: What this removal adds to the mean squared change of Q, over states and actions.
    damage: float
    survives: th.Tensor
    #: The (K, K) matrix that hands any weights over to the survivors, by least squares.
    handover: th.Tensor


def removals(activations: th.Tensor, weights: th.Tensor) -> Iterator[Removal]:
    """
    Optimal brain surgeon: again and again, drop the Gaussian that the others can best stand in for, down to one.

    :param activations: (N, K) values of the Gaussians at typical states
    :param weights: (K, A)
    """
    gram = activations.double().T @ activations.double() / len(activations)
    handover = th.eye(len(gram), dtype=gram.dtype, device=gram.device)
    inverse = th.linalg.inv(gram + (RIDGE * gram.diagonal().mean() + 1e-15) * handover)
    survives = th.ones(len(gram), dtype=th.bool, device=gram.device)
    for _ in range(len(gram) - 1):
        damages = (handover @ weights.double()).square().mean(dim=1) / inverse.diagonal()
        victim = int(damages.masked_fill(~survives, th.inf).argmin())
        shares = inverse[:, victim] / inverse[victim, victim]
        handover = handover - shares.outer(handover[victim])
        inverse = inverse - shares.outer(inverse[victim])
        survives = survives.clone()
        survives[victim] = False
        yield Removal(victim, float(damages[victim]), survives, handover)


@th.no_grad()
def count_redundant(mixture: GaussianMixtureQ, states: th.Tensor, sparsity_coef: float) -> int:
    """How many Gaussians can go in a row, each changing Q at ``states`` by less than its term of the regulariser."""
    prices = sparsity_coef * mixture.factors.square().sum(dim=(1, 2))
    steps = removals(mixture.activations(states), mixture.weights)
    return sum(1 for _ in takewhile(lambda step: step.damage < prices[step.victim], steps))
