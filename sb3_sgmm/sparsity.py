"""Which Gaussians to remove: those that the regulariser has killed, and those that a budget cannot afford."""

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


def choose_survivors(activations: th.Tensor, weights: th.Tensor, n_survivors: int) -> tuple[th.Tensor, th.Tensor]:
    """
    Optimal brain surgeon: again and again, drop the Gaussian that the others can best stand in for.

    :param activations: (N, K) values of the Gaussians at typical states
    :param weights: (K, A)
    :return: a mask of the survivors, and the (K, K) matrix that hands any weights over to them by least squares
    """
    gram = activations.double().T @ activations.double()
    handover = th.eye(len(gram), dtype=gram.dtype, device=gram.device)
    inverse = th.linalg.inv(gram + (RIDGE * gram.diagonal().mean() + 1e-12) * handover)
    alive = th.ones(len(gram), dtype=th.bool, device=gram.device)
    for _ in range(len(gram) - n_survivors):
        damage = (handover @ weights.double()).square().sum(dim=1) / inverse.diagonal()
        victim = int(damage.masked_fill(~alive, th.inf).argmin())
        shares = inverse[:, victim] / inverse[victim, victim]
        handover = handover - shares.outer(handover[victim])
        inverse = inverse - shares.outer(inverse[victim])
        alive[victim] = False
    return alive, handover
