"""What the two steppers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch as th

from sb3_sgmm.model._actions import MAX_SCALED_ACTION, Actuators, BoxActuators, parabola_weights
from sb3_sgmm.model._mixture import GaussianMixtureQ
from sb3_sgmm.model._observations import all_finite
from sb3_sgmm.model._optim import MixtureAdam
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._scaling import Scaling


class Batch(NamedTuple):
    """Transitions in the user's units."""

    observations: Any  # an array, or a dict of arrays
    next_observations: Any
    actions: np.ndarray  # columns of Q, or scaled continuous actions: (N,), or (N, H) for H actuators
    rewards: np.ndarray  # float64
    discounts: np.ndarray  # float64, zero where the episode truly ended

    @property
    def masks(self) -> None:
        return None

    @property
    def next_masks(self) -> None:
        return None


class MaskedBatch(NamedTuple):
    """A batch with (N, A) masks. A transition that must bootstrap from a mask that allows nothing is not learned from."""

    observations: Any
    next_observations: Any
    actions: np.ndarray
    rewards: np.ndarray
    discounts: np.ndarray
    masks: np.ndarray
    next_masks: np.ndarray


AnyBatch = Batch | MaskedBatch


def first_rows(data: Any, count: int) -> Any:
    """The first transitions of a batch, or of one of its fields."""
    if isinstance(data, dict):
        return {key: part[:count] for key, part in data.items()}
    return data._make(first_rows(field, count) for field in data) if isinstance(data, AnyBatch) else data[:count]  # type: ignore


class Objective(NamedTuple):
    """The loss that an update descends, in the mixture's units."""

    sparsity_coef: float = 0.0
    advantage_coef: float = 0.0
    huber_delta: float = math.inf
    has_target: bool = False
    #: The share of a transition's reward, if positive and if negative, that widens its Huber threshold.
    huber_widening: tuple[float, float] = (0.0, 0.0)
    max_grad_norm: float = math.inf
    #: The weights of the conservative penalty, which only learning from a log turns on, and of the TD loss.
    penalty_coef: float = 0.0
    td_coef: float = 1.0
    #: No next state is taken to be worth more than this.
    max_value: float = math.inf
    #: A limit and a share. If the next states' mean sum is over the limit, each is cut by share * (1 - limit / mean).
    shrinkage: tuple[float, float] = (math.inf, 0.0)

    def thresholds(self, rewards: th.Tensor) -> th.Tensor:
        """Each transition's Huber threshold."""
        for_gains, for_losses = self.huber_widening
        return self.huber_delta + th.maximum(for_gains * rewards, -for_losses * rewards)


class Statistics(NamedTuple):
    """What an update saw: the loss in the mixture's units, the rest in the user's."""

    loss: float
    td_error: float
    mean_q: float


#: It returns the fields of ``Statistics``, and perhaps more.
_Updater = Callable[[float], tuple[float, ...]]


class QFunction(Protocol):
    """Observations to features, to standardised states, to Q."""

    mixture: GaussianMixtureQ
    scaling: Scaling
    projection: Projection | None
    actuators: Actuators
    features_extractor: Any

    def features(self, observations: Any) -> np.ndarray: ...

    def states(self, observations: Any) -> th.Tensor: ...

    def check_categories(self, observations: Any) -> None: ...


class UpdateError(ValueError):
    """An update was refused, and changed nothing."""


class Stepper(ABC):
    """Updates a Q-function, its target network and its optimiser in place."""

    def __init__(self, online: QFunction, target: QFunction, optimizer: MixtureAdam) -> None:
        self.online, self.target, self.optimizer = online, target, optimizer

    @abstractmethod
    def step(self, batch: AnyBatch, objective: Objective) -> Statistics:
        """Take one step of Riemannian Adam, or raise ``UpdateError``."""

    def is_current(self) -> bool:
        """Whether the model's tensors and the optimiser's are still those of the last :meth:`updater`."""
        return False

    def updater(self, sampler: Any, gamma: float, normalizer: Any, objective: Objective) -> _Updater:
        """
        A function of tau that draws a batch from a ``Sampler``, takes a step, and moves the target network if tau > 0.

        It may assume that the learning rates, the model's tensors and the buffer's arrays are not replaced.
        """

        def update(tau: float) -> Statistics:
            statistics = self.step(sampler.sample(gamma, normalizer), objective)
            if tau:
                self.update_target(tau)
            return statistics

        return update

    @abstractmethod
    def update_target(self, tau: float) -> None:
        """Move the target network a share ``tau`` of the way to the online Q-function."""


def check_transitions(batch: AnyBatch, actuators: Actuators) -> None:
    """Raise ``UpdateError`` for what only a buffer filled from outside can hold."""
    actions, bounds = batch.actions.reshape(len(batch.actions), -1), actuators.bounds
    if actuators.is_continuous and not (np.abs(actions) <= MAX_SCALED_ACTION).all():
        fault = "an action outside [-1, 1], where it must hold scaled ones, as policy.scale_action() gives them"
    elif not (actuators.is_continuous or ((actions >= bounds[:-1]) & (actions < bounds[1:]) & (actions % 1 == 0)).all()):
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


def _on_parabolas(q_values: th.Tensor, scaled_actions: th.Tensor) -> th.Tensor:
    """Each continuous actuator's Q at its scaled action: shape (N, H)."""
    weights = th.as_tensor(parabola_weights(scaled_actions.double().cpu().numpy())).to(q_values)
    return (q_values * weights).unflatten(1, (-1, 3)).sum(dim=2)


def td_errors(
    q_values: th.Tensor,
    next_q_values: th.Tensor,
    batch: AnyBatch,
    network: QFunction,
    advantage_coef: float,
    max_value: float = math.inf,
    shrinkage: tuple[float, float] = (math.inf, 0.0),
) -> tuple[th.Tensor, th.Tensor, th.Tensor]:
    """
    The TD errors, Q of the actions taken, and the rewards, all in the mixture's units as the two given sums are.

    Where values are compressed, an error or a reward is given as the change of the level that it amounts to.
    """
    device, scaling, actuators = q_values.device, network.scaling, network.actuators

    def best(values: th.Tensor, masks: np.ndarray | None) -> th.Tensor:
        if isinstance(actuators, BoxActuators):
            return _on_parabolas(values, th.as_tensor(actuators.best_scaled(values.detach().cpu().numpy())))
        allowed = values if masks is None else values.masked_fill(~th.as_tensor(masks, device=device), -th.inf)
        return th.stack([allowed[:, part].amax(dim=1) for part in actuators.slices], dim=1)

    actions = th.as_tensor(batch.actions, device=device).reshape(len(q_values), -1)
    chosen = _on_parabolas(q_values, actions) if actuators.is_continuous else q_values.gather(1, actions.long())
    taken = chosen.mean(dim=1)
    with th.no_grad():
        transform = scaling.value_transform
        discounts = th.as_tensor(batch.discounts, device=device).double()
        rewards = transform.centered(th.as_tensor(batch.rewards, device=device), discounts) / transform.scale
        next_sums = best(next_q_values, batch.next_masks).mean(dim=1).double()
        unknown = next_sums == -th.inf
        next_sums = next_sums.masked_fill(unknown, 0.0)
        limit, share = shrinkage
        if (mean := next_sums.mean()) > limit:
            next_sums = next_sums * (1 - share * (1 - limit / mean))
        next_values = transform.expand(next_sums + transform.offset).clamp(max=max_value)
        # Advantage learning holds an action lower than its value, by a share of its gap to the best.
        markdowns = advantage_coef * (best(q_values, batch.masks) - chosen).clamp(min=0).mean(dim=1)
        levels = (taken + markdowns).double() + transform.offset
        values = transform.expand(levels)
        # The error is taken between values, so that a random outcome counts by its mean, and then scaled to a level.
        growths = transform.slope(levels)
        errors = ((values - rewards - discounts * next_values) / growths).masked_fill(unknown & (discounts != 0), 0.0)
    return errors.to(taken) + (taken - taken.detach()), values - markdowns, (rewards / growths).to(taken)
