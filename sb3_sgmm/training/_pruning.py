"""Removing the Gaussians that are dead or that others can replace, and moving the least useful ones."""

from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_sgmm.model._mixture import MAX_EXPONENT, GaussianMixtureQ
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.updates._base import AnyBatch, Objective, first_rows, td_errors

#: A dead Gaussian adds less than this to Q anywhere, in the mixture's units.
DEAD_WEIGHT = 1e-6
#: The ridge penalty of a refit, as a share of the mean squared activation. Without it huge weights would cancel.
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
    doubles = activations.double()
    gram = (doubles.T @ doubles / len(activations)).cpu().numpy()
    values = weights.detach().double().cpu().numpy()
    handover = np.eye(len(gram))
    inverse = th.linalg.inv(th.from_numpy(gram + (RIDGE * gram.diagonal().mean() + 1e-15) * handover)).numpy()
    survives = np.ones(len(gram), bool)
    for _ in range(len(gram) - 1):
        damages = np.full(len(gram), np.inf)
        np.divide(np.square(values).mean(axis=1), inverse.diagonal(), out=damages, where=survives)
        victim = int(damages.argmin())
        shares = inverse[:, victim, None] / inverse[victim, victim]
        values = values - shares * values[victim]
        handover = handover - shares * handover[victim]
        inverse = inverse - shares * inverse[victim]
        survives = survives & (np.arange(len(gram)) != victim)
        yield Removal(
            victim, float(damages[victim]), *(th.as_tensor(each, device=weights.device) for each in (survives, handover))
        )


def _removals_at(mixture: GaussianMixtureQ, states: th.Tensor) -> Iterator[Removal]:
    return removals(_activations(mixture, states), mixture.weights)


def _activations(mixture: GaussianMixtureQ, states: th.Tensor) -> th.Tensor:
    """``mixture.activations`` as one matrix product with the states' monomials, which is several times faster."""
    rows, columns = th.tril_indices(mixture.n_features + 1, mixture.n_features + 1, device=states.device)
    whiteners = mixture.whiteners.double()
    affine = th.cat([whiteners, -whiteners @ mixture.means.double().unsqueeze(-1)], dim=2)
    coefficients = (affine.mT @ affine)[:, rows, columns] * (2 - (rows == columns).double())
    extended = th.cat([states.double(), states.new_ones(len(states), 1)], dim=1).T.contiguous()
    exponents = (extended[rows] * extended[columns]).T @ coefficients.T
    return exponents.float().clamp_(0.0, MAX_EXPONENT).neg_().exp_()


@th.no_grad()
def count_redundant(mixture: GaussianMixtureQ, states: th.Tensor, sparsity_coef: float) -> int:
    """How many Gaussians can go in a row, each changing Q at ``states`` by less than its term of the regulariser."""
    prices = sparsity_coef * mixture.factors.square().sum(dim=(1, 2))
    steps = _removals_at(mixture, states)
    return sum(1 for _ in takewhile(lambda step: step.damage < prices[step.victim], steps))


def remove_dead(policy: SGMMQPolicy) -> None:
    """Remove the Gaussians that are dead in the mixture and in its target network, but never the last."""
    alive = ~(dead_components(policy.q_net.mixture) & dead_components(policy.q_net_target.mixture))
    alive[0] |= ~alive.any()
    if not alive.all():
        policy.keep_components(alive.nonzero().squeeze(1))


@th.no_grad()
def _hand_over(policy: SGMMQPolicy, states: th.Tensor, count: int) -> th.Tensor:
    """Hand the weights of the ``count`` least useful Gaussians over to the others. Return the mask of those."""
    online = policy.q_net.mixture
    last = next(islice(_removals_at(online, states), count - 1, None))
    for mixture in (online, policy.q_net_target.mixture):
        mixture.set_weights(last.handover @ mixture.weights.double())
    return last.survives


def shrink(policy: SGMMQPolicy, states: th.Tensor, count: int) -> None:
    """Remove the ``count`` Gaussians without which Q changes least at the standardised ``states``."""
    if count > 0:
        policy.keep_components(_hand_over(policy, states, count).nonzero().squeeze(1))


@th.no_grad()
def reseed(policy: SGMMQPolicy, states: th.Tensor, errors: np.ndarray, count: int) -> None:
    """Move the ``count`` least useful Gaussians to some of the first ``states``, drawn in proportion to their ``errors``."""
    rows = (~_hand_over(policy, states, count)).nonzero().squeeze(1)
    chances = errors + 1e-12
    centers = states[np.random.choice(len(errors), count, p=chances / chances.sum())]
    varies = (states != states[0]).any(dim=0)
    for network in (policy.q_net, policy.q_net_target):
        network.mixture.place(rows, centers, th.where(varies, states.std(dim=0), 1.0), int(varies.sum()))
    for parameter in policy.q_net.mixture.parameters():
        moments = policy.optimizer.state[parameter]
        moments["exp_avg"][rows] = 0.0
        # Adam's bias correction has long worn off, so a zero here would make the first steps many times too long.
        moments["exp_avg_sq"][rows] = moments["exp_avg_sq"].mean(dim=0)


def merge_and_reseed(policy: SGMMQPolicy, batch: AnyBatch, objective: Objective, sparsity_coef: float, n_moved: int) -> None:
    """Move the ``n_moved`` least useful Gaussians, and remove any others that are not worth their sparsity penalty."""
    network = policy.q_net
    states = network.states(batch.observations)
    if sparsity_coef:
        shrink(policy, states, count_redundant(network.mixture, states, sparsity_coef) - n_moved)
    if n_moved:
        batch = first_rows(batch, len(states) // 4)
        sums, next_sums = (th.tensor(network.sums(each), device=network.device) for each in batch[:2])
        errors, _, rewards = td_errors(
            sums, next_sums, batch, network, objective.advantage_coef, objective.max_value, objective.shrinkage
        )
        # Capped as in Huber's loss, so that a few crashes do not attract every Gaussian.
        reseed(policy, states, th.minimum(errors.abs(), objective.thresholds(rewards)).cpu().numpy(), n_moved)
