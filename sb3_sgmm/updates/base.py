"""What the two steppers share."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch as th

from sb3_sgmm.model.mixture import GaussianMixtureQ
from sb3_sgmm.model.observations import all_finite
from sb3_sgmm.model.optim import MixtureAdam
from sb3_sgmm.model.scaling import Scaling


class Batch(NamedTuple):
    """Transitions in the user's units."""

    observations: Any  # an array, or a dict of arrays
    next_observations: Any
    actions: np.ndarray  # int64, counted from zero
    rewards: np.ndarray  # float64
    discounts: np.ndarray  # float64, zero where the episode truly ended


class Objective(NamedTuple):
    """The loss that an update descends, in the mixture's units."""

    sparsity_coef: float = 0.0
    advantage_coef: float = 0.0
    huber_delta: float = math.inf
    has_target: bool = False
    #: The share of a transition's reward, if positive and if negative, that widens its Huber threshold.
    huber_widening: tuple[float, float] = (0.0, 0.0)
    max_grad_norm: float = math.inf

    def thresholds(self, rewards: th.Tensor) -> th.Tensor:
        """Each transition's Huber threshold."""
        for_gains, for_losses = self.huber_widening
        return self.huber_delta + th.maximum(for_gains * rewards, -for_losses * rewards)


class Statistics(NamedTuple):
    """What an update saw: the loss in the mixture's units, the rest in the user's."""

    loss: float
    td_error: float
    mean_q: float


class QFunction(Protocol):
    """Observations to features, to standardised states, to Q."""

    mixture: GaussianMixtureQ
    scaling: Scaling
    features_extractor: Any

    def features(self, observations: Any) -> np.ndarray: ...

    def states(self, observations: Any) -> th.Tensor: ...


class UpdateError(ValueError):
    """An update was refused, and changed nothing."""


class Stepper(ABC):
    """Updates a Q-function, its target copy and its optimiser in place."""

    def __init__(self, online: QFunction, target: QFunction, optimizer: MixtureAdam) -> None:
        self.online, self.target, self.optimizer = online, target, optimizer

    @abstractmethod
    def step(self, batch: Batch, objective: Objective) -> Statistics:
        """Take one step of Riemannian Adam, or raise ``UpdateError``."""

    @abstractmethod
    def update_target(self, tau: float) -> None:
        """Move the target copy a share ``tau`` of the way to the online Q-function."""


def check_batch(batch: Batch, n_actions: int) -> None:
    """Raise ``UpdateError`` for what only a buffer filled from outside can hold."""
    if batch.actions.min() < 0 or batch.actions.max() >= n_actions:
        fault = "an action that is not in the action space"
    elif not all_finite(batch.rewards + batch.discounts):
        fault = "a reward that is NaN or infinite"
    elif not (all_finite(batch.observations) and all_finite(batch.next_observations)):
        fault = "an observation that is NaN or infinite"
    else:
        return
    raise UpdateError(f"the replay buffer gave {fault}. Check what was added to it")


def clipping_factor(loss: float, gradient_norm: float, max_grad_norm: float) -> float:
    """What to multiply the gradient by. Raises ``UpdateError`` if it cannot be used at all."""
    if not math.isfinite(loss + gradient_norm):
        raise UpdateError(
            "the update diverged (its loss or gradient is NaN or infinite). "
            "Lower learning_rate, and keep scale_observations and scale_rewards on"
        )
    return max_grad_norm / gradient_norm if gradient_norm > max_grad_norm else 1.0
