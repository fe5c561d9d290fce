"""
Keep the projection from mapping all states to one point.

That is its quickest way to fit a flat Q, and afterwards the Gaussians cannot tell states apart. A square projection starts
as the identity, so it can wait until Q has some shape. A narrowing one must learn at once, so its spread is bounded instead.
"""

from typing import Any

import numpy as np
import torch as th

from sb3_sgmm.common._guards import single_threaded
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training._state import ProjectionGuard

#: The smallest singular value of a square projection. It stays invertible, and so can be folded into the Gaussians.
MIN_STRETCH = 0.1
UPDATES_BETWEEN_SPREADS, UPDATES_BETWEEN_STRETCHES = 25, 100


def spread_of(states: th.Tensor) -> float:
    """The root mean variance of the axes that vary, or 1 if none does."""
    variances = (states - states[0]).var(dim=0)
    return float(variances[variances > 0].mean().sqrt()) if variances.any() else 1.0


@th.no_grad()
def keep_spread(policy: SGMMQPolicy, observations: Any) -> None:
    """Enlarge the projection if it draws these observations closer together than the recipe allows."""
    spread, projection = spread_of(policy.q_net.states(observations)), policy.q_net.projection
    if spread < RECIPE.min_spread and projection is not None:
        projection.matrix.mul_(RECIPE.min_spread / spread)


def keep_invertible(projection: Projection) -> None:
    """Raise a square projection's singular values to ``MIN_STRETCH``."""
    left, stretches, right = np.linalg.svd(projection.matrix.detach().cpu().numpy())
    if stretches[-1] < MIN_STRETCH:
        with th.no_grad():
            projection.matrix.copy_(th.from_numpy(left * stretches.clip(MIN_STRETCH) @ right))


def _last_rows(observations: Any, count: int) -> Any:
    if isinstance(observations, dict):
        return {key: _last_rows(part, count) for key, part in observations.items()}
    return np.array(observations[-count:])


def rate_share(policy: SGMMQPolicy, success_rate: float) -> float:
    """The projection's share of its learning rate."""
    projection = policy.q_net.projection
    if projection is None or not projection.is_square:
        return 1.0
    is_due = policy.optimizer.state[projection.matrix]["step"] >= RECIPE.projection_delay
    # Adam moves all entries equally far, so a wide matrix moves the states faster than the Gaussians can follow.
    scale = min(RECIPE.n_axes / len(projection.matrix), 1.0)
    return scale * min(success_rate / RECIPE.projection_success_rate, 1.0) * is_due


def pick_probes(policy: SGMMQPolicy, observations: Any) -> Any:
    """Some of a large batch of observations, on which to measure the spread. None if the projection does not narrow."""
    projection = policy.q_net.projection
    if projection is None or projection.is_square:
        return None
    return _last_rows(observations, RECIPE.maintenance_batch_size // 16)


def enforce(policy: SGMMQPolicy, guard: ProjectionGuard, n_new_updates: int) -> None:
    """Apply the bound that has become due in the last ``n_new_updates``, if any has."""
    if guard.n_updates % UPDATES_BETWEEN_SPREADS >= n_new_updates:
        return
    projection = policy.q_net.projection
    is_due = guard.n_updates % UPDATES_BETWEEN_STRETCHES < n_new_updates
    if guard.probes is not None:
        with single_threaded():
            keep_spread(policy, guard.probes)
    elif is_due and guard.rate_share > 0 and projection is not None and projection.is_square:
        keep_invertible(projection)
