"""Take Gaussians out of a policy."""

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
def shrink(policy: SGMMQPolicy, states: th.Tensor, n_components: int) -> None:
    """Keep ``n_components`` Gaussians, with weights refitted to change Q least at the standardised ``states``."""
    online = policy.q_net.mixture
    survivors, handover = choose_survivors(online.activations(states), online.weights, n_components)
    for mixture in (online, policy.q_net_target.mixture):
        mixture.set_weights(handover @ mixture.weights.double())
    policy.keep_components(survivors)
