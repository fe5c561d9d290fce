"""Take Gaussians out of a policy, or move them to where they are needed."""

from itertools import islice

import numpy as np
import torch as th

from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.sparsity import dead_components, removals


def remove_dead(policy: SGMMQPolicy) -> None:
    """Remove the Gaussians that are dead in the mixture and in its target copy, but never the last."""
    alive = ~(dead_components(policy.q_net.mixture) & dead_components(policy.q_net_target.mixture))
    alive[0] |= ~alive.any()
    if not alive.all():
        policy.keep_components(alive.nonzero().squeeze(1))


@th.no_grad()
def _hand_over(policy: SGMMQPolicy, states: th.Tensor, count: int) -> th.Tensor:
    """Hand the weights of the ``count`` least useful Gaussians over to the others. Return the mask of those."""
    online = policy.q_net.mixture
    last = next(islice(removals(online.activations(states), online.weights), count - 1, None))
    for mixture in (online, policy.q_net_target.mixture):
        mixture.set_weights(last.handover @ mixture.weights.double())
    return last.survives


def shrink(policy: SGMMQPolicy, states: th.Tensor, count: int) -> None:
    """Remove the ``count`` Gaussians without which Q changes least at the standardised ``states``."""
    if count > 0:
        policy.keep_components(_hand_over(policy, states, count).nonzero().squeeze(1))


@th.no_grad()
def reseed(policy: SGMMQPolicy, states: th.Tensor, errors: np.ndarray, count: int) -> None:
    """Move the ``count`` least useful Gaussians onto states drawn by their ``errors``, at the states' present spread."""
    rows = (~_hand_over(policy, states, count)).nonzero().squeeze(1)
    chances = errors + 1e-12
    centers = states[np.random.choice(len(states), count, p=chances / chances.sum())]
    varies = (states != states[0]).any(dim=0)
    for network in (policy.q_net, policy.q_net_target):
        network.mixture.place(rows, centers, th.where(varies, states.std(dim=0), 1.0), int(varies.sum()))
    for parameter in policy.q_net.mixture.parameters():
        moments = policy.optimizer.state[parameter]
        moments["exp_avg"][rows] = 0.0
        # Adam's bias correction has long worn off, so a zero here would make the first steps many times too long.
        moments["exp_avg_sq"][rows] = moments["exp_avg_sq"].mean(dim=0)
