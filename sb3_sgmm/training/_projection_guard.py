"""
Keep a projection from drawing all states together.

That is its quickest way to fit a flat Q, and afterwards the Gaussians tell no states apart. So a square one, which
starts well, is slowed while the model is young or good outcomes are rare. A wide one has to learn at once.
"""

from typing import Any

import numpy as np
import torch as th

from sb3_sgmm.common._guards import single_threaded
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.policies import SGMMQPolicy

#: The least that a square one may scale any direction by. That also keeps it invertible, so that it folds away.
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
    return th.tensor(observations[-count:])


class SpreadGuard:
    def __init__(self) -> None:
        #: The share of its learning rate that the projection gets.
        self.rate_share = 1.0
        self._n_updates = 0
        self._probes: Any = None

    def take_in(self, policy: SGMMQPolicy, observations: Any, good_share: float) -> None:
        """Follow a survey of the replay buffer."""
        projection = policy.q_net.projection
        self.rate_share, self._probes = 1.0, None
        if projection is not None and projection.is_square:
            is_due = policy.optimizer.state[projection.matrix]["step"] >= RECIPE.projection_delay
            self.rate_share = min(good_share / RECIPE.plenty, 1.0) * is_due
        elif projection is not None:
            self._probes = _last_rows(observations, RECIPE.survey_size // 16)

    def after_update(self, policy: SGMMQPolicy, n_updates: int = 1) -> None:
        self._n_updates += n_updates
        if self._n_updates % UPDATES_BETWEEN_SPREADS >= n_updates:
            return
        projection = policy.q_net.projection
        is_due = self._n_updates % UPDATES_BETWEEN_STRETCHES < n_updates
        if self._probes is not None:
            with single_threaded():
                keep_spread(policy, self._probes)
        elif is_due and self.rate_share > 0 and projection is not None and projection.is_square:
            keep_invertible(projection)
