"""Fit a policy's units to the task, and keep them fitted as the agent finds new states and rewards."""

import numpy as np
import torch as th

from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.updates.base import Batch

#: The size of a typical value in the mixture's units, whatever the task.
TYPICAL_VALUE = 100.0
MAX_HORIZON = 1000
#: A scale is fitted again once it is off by this factor.
DRIFT = 1.5
#: A column's scale is at least this share of its range, which tames rare flags such as a leg's contact.
RANGE_SHARE = 0.3
#: Columns whose standardised values differ by less than this are one column, up to rounding.
REPEAT_TOLERANCE = 1e-3


def measure_columns(features: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
    """The centre and inverse scale of each column of (N, D) float64 features."""
    low, high = features.aminmax(dim=0)
    varies = high > low
    span = th.where(varies, high - low, 1.0)
    # In units of the range, where no square can overflow.
    unit_features = (features - low) / span
    spread = unit_features.std(dim=0, correction=0).clamp(min=RANGE_SHARE)
    columns = ((unit_features - unit_features.mean(dim=0)) / spread).T
    differences = th.minimum(th.cdist(columns, columns, p=th.inf), th.cdist(columns, -columns, p=th.inf))
    repeats = (differences < REPEAT_TOLERANCE).tril(-1).any(dim=1)
    return low + span * unit_features.mean(dim=0), th.where(varies & ~repeats, 1 / (span * spread), 0.0)


def _features(policy: SGMMQPolicy, batch: Batch) -> th.Tensor:
    features = np.vstack([policy.q_net.features(batch.observations), policy.q_net.features(batch.next_observations)])
    return th.as_tensor(features, device=policy.device)


@th.no_grad()
def start_afresh(policy: SGMMQPolicy, batch: Batch) -> None:
    """Standardise by the batch's observations, and start the Gaussians on them."""
    features, scaling = _features(policy, batch), policy.q_net.scaling
    for buffer, measured in zip((scaling.center, scaling.inverse_scale), measure_columns(features), strict=True):
        buffer.copy_(measured)
    policy.q_net.mixture.initialize(scaling(features))
    policy.q_net_target.mixture.load_state_dict(policy.q_net.mixture.state_dict())
    policy.optimizer.reset_state()


@th.no_grad()
def follow_observations(policy: SGMMQPolicy, batch: Batch) -> None:
    """Rescale the columns that have outgrown their scale, leaving Q as it is, and take in those that began to vary."""
    scaling = policy.q_net.scaling
    center, inverse_scale = measure_columns(_features(policy, batch))
    in_use = scaling.inverse_scale > 0
    outgrown = (inverse_scale * DRIFT < scaling.inverse_scale) & (inverse_scale > 0)
    inverse_scale = th.where(outgrown | ~in_use, inverse_scale, scaling.inverse_scale)
    if th.equal(inverse_scale, scaling.inverse_scale):
        return
    stretch = th.where(in_use, scaling.inverse_scale / inverse_scale, 1.0)
    shift = th.where(in_use, (scaling.center - center) * inverse_scale, 0.0)
    for mixture in (policy.q_net.mixture, policy.q_net_target.mixture):
        mixture.means.copy_(mixture.means / stretch + shift)
        mixture.whiteners.copy_(mixture.whiteners * stretch)
    moments = policy.optimizer.state[policy.q_net.mixture.means]
    moments["exp_avg"] *= stretch
    moments["exp_avg_sq"] *= stretch**2
    scaling.center.copy_(center)
    scaling.inverse_scale.copy_(inverse_scale)


def typical_reward(rewards: np.ndarray) -> float:
    """The mean size of the rewards that are not zero."""
    return float(np.abs(rewards).sum() / max(np.count_nonzero(rewards), 1))


def typical_value(rewards: np.ndarray, discounts: np.ndarray) -> float:
    """The rough size of a return: the mean |reward| over the effective horizon, and no less than one reward."""
    horizon = 1 / max(1 - discounts.mean(), 1 / MAX_HORIZON)
    return max(float(np.abs(rewards).mean() * horizon), typical_reward(rewards))


@th.no_grad()
def follow_values(policy: SGMMQPolicy, value: float) -> None:
    """Choose the unit in which ``value`` is ``TYPICAL_VALUE``, leaving Q as it is."""
    scaling, value_scale = policy.q_net.scaling, value / TYPICAL_VALUE
    # Until the first reward, Q is only its random start, which has no units to keep.
    if scaling.reward_size > 0:
        ratio = scaling.value_scale.item() / value_scale
        if 1 / DRIFT < ratio < DRIFT:
            return
        for mixture in (policy.q_net.mixture, policy.q_net_target.mixture):
            mixture.factors.mul_(ratio ** (1 / mixture.n_factors))
    scaling.value_scale.fill_(value_scale)
