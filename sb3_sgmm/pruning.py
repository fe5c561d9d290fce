"""Take Gaussians out of a policy, or move them to where they are needed."""

import numpy as np
import torch as th

from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.sparsity import choose_survivors, dead_components


def remove_dead(policy: SGMMQPolicy) -> None:
    """Remove the Gaussians that are dead in the mixture and in its target copy, but never the last."""
    alive = ~(dead_components(policy.q_net.mixture) & dead_components(policy.q_net_target.mixture))
    alive[0] |= ~alive.any()
    if not alive.all():
        policy.keep_components(alive.nonzero().squeeze(1))


@th.no_grad()
def _hand_over(policy: SGMMQPolicy, states: th.Tensor, n_survivors: int) -> th.Tensor:
    """Refit the weights so that ``n_survivors`` Gaussians carry Q at the standardised ``states``. Return their mask."""
    online = policy.q_net.mixture
    survives, handover = choose_survivors(online.activations(states), online.weights, n_survivors)
    for mixture in (online, policy.q_net_target.mixture):
        mixture.set_weights(handover @ mixture.weights.double())
    return survives


def shrink(policy: SGMMQPolicy, states: th.Tensor, n_components: int) -> None:
    """Keep the ``n_components`` Gaussians that change Q least at the standardised ``states``."""
    policy.keep_components(_hand_over(policy, states, n_components).nonzero().squeeze(1))


@th.no_grad()
def reseed(policy: SGMMQPolicy, states: th.Tensor, errors: np.ndarray, count: int) -> None:
    """Move the ``count`` least useful Gaussians onto states drawn by their ``errors``, at the states' present spread."""
    rows = (~_hand_over(policy, states, policy.q_net.mixture.n_components - count)).nonzero().squeeze(1)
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
