"""Names that a release offered from a module that no longer defines them. Their old import paths still serve them."""

import warnings
from typing import Any

import numpy as np

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._value_transform import ValueTransform
from sb3_sgmm.sgmmq import DEFAULT_TAU, SGMMQ, SelfSGMMQ  # noqa: F401
from sb3_sgmm.training import _exploration as _explorer
from sb3_sgmm.training._buffers import can_sample, make_buffer, n_transitions  # noqa: F401
from sb3_sgmm.training._replay import Sampler
from sb3_sgmm.training._rewards import profile_task
from sb3_sgmm.updates._base import AnyBatch, check_transitions

# SGMMQ's former base classes and protocol.
Learner = PersistentAlgorithm = AssembledAlgorithm = ExploringAlgorithm = OnlineAlgorithm = SGMMQ
SelfPersistent = SelfOnline = SelfSGMMQ

N_PROBES, N_CANDIDATES, OPTIMISM, RESEEDING_END = 128, 512, 1.0, 0.8
DISCRETE_FORMAT_VERSION = 2
INTERVAL = 1_000
BUDGET_RAMP = (0.15, 0.5)
MIN_SPARSITY_HORIZON = 20_000
WIDENING_RAMP = (30_000, 60_000)
GAIN_WIDENING = 0.6
LATE_WIDENING = 0.6
MAX_HOLD = 100
SLOWING_COMPONENTS = (16, 64)


class Explorer(_explorer.Explorer):
    """With what served to hold a random action for some steps."""

    def perturb(self, actions: np.ndarray, noise: Any, holds: bool = False) -> tuple[np.ndarray, np.ndarray]:
        if holds:
            warnings.warn("Random actions are no longer held. Pass an OrnsteinUhlenbeckActionNoise instead.", stacklevel=2)
        return super().perturb(actions, noise)

    def let_go(self, dones: np.ndarray | None = None) -> None:
        """No action is held, so there is none to let go of."""


def huber_widening(step: int) -> tuple[float, float]:
    """The shares of a positive and of a negative reward that widen Huber's threshold, on a ramp over the model's life."""
    start, end = WIDENING_RAMP
    late = LATE_WIDENING * min(max((step - start) / (end - start), 0.0), 1.0)
    return GAIN_WIDENING + late, late


def check_batch(batch: AnyBatch, n_actions: int, bounds: np.ndarray | None = None) -> None:
    """``check_transitions`` for discrete actions, whose actuators have these ``bounds``."""
    counts = (n_actions,) if bounds is None else tuple(np.diff(bounds).tolist())
    check_transitions(batch, Actuators((0,) * len(counts), counts))


def sampler_for(model: Any, batch_size: int) -> Sampler:
    first_action = model.policy.first_action
    return Sampler(model.replay_buffer, batch_size, first_action, model.use_masking, model.n_steps is None, model.batch_size)


def _part_of_the_profile(name: str) -> Any:
    return lambda rewards, discounts: getattr(profile_task(rewards, discounts, rewards, discounts, ValueTransform()), name)


optimism = _part_of_the_profile("optimism")
good_share = _part_of_the_profile("success_rate")
typical_value = _part_of_the_profile("typical_value")


def neutral_value(rewards: np.ndarray, discounts: np.ndarray) -> float:
    return _part_of_the_profile("neutral_value")(rewards, discounts) if np.median(rewards) < 0 else 0.0


def typical_reward(rewards: np.ndarray) -> float:
    return float(np.abs(rewards).sum() / max(np.count_nonzero(rewards), 1))


def value_map(self: Any) -> list[float]:
    return list(self.value_transform)


def _n_pairs(policy: Any) -> int:
    return sum(policy._count_columns(policy.q_net.features_extractor)) * policy.actuators.n_columns


n_pairs = property(_n_pairs)
