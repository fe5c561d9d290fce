"""Fit a policy's units to the task, and keep them fitted as the agent finds new states and rewards."""

import numpy as np
import torch as th

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._visited import summarize_categories, summarize_numbers
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training._projection_guard import spread_of
from sb3_sgmm.updates._base import AnyBatch

MAX_HORIZON = 1000
#: Columns whose standardised values differ by less than this are one column, up to rounding.
REPEAT_TOLERANCE = 1e-3


def _repeats(columns: th.Tensor) -> th.Tensor:
    """Which of the (D, N) standardised columns equal an earlier one, or its negative."""
    # Repeats agree in any weighted sum, so sorting by one makes them neighbours, and no pair but those is compared.
    sums = columns @ th.as_tensor(np.random.default_rng(0).standard_normal(columns.shape[1])).to(columns)
    order = sums.abs().argsort(stable=True)
    aligned = (columns * th.where(sums < 0, -1.0, 1.0).unsqueeze(1))[order]
    differs = (aligned[1:] - aligned[:-1]).abs().amax(dim=1) >= REPEAT_TOLERANCE
    groups = th.cat([differs.new_zeros(1), differs]).cumsum(dim=0)
    firsts = th.full_like(order, len(order)).scatter_reduce(0, groups, order, "amin")
    return ~th.isin(th.arange(len(order), device=order.device), firsts)


def measure_columns(features: th.Tensor, is_working: np.ndarray | None = None) -> tuple[th.Tensor, th.Tensor]:
    """
    The centre and inverse scale of each column of (N, D) float64 features.

    :param is_working: The rows that lie in the working range. A column that is much narrower there is measured there
    """
    low, high = features.aminmax(dim=0)
    if not len(low):
        return low, high
    varies = high > low
    span = th.where(varies, high - low, 1.0)
    # In units of the range, where no square can overflow.
    unit_features = (features - low) / span
    spread = unit_features.std(dim=0, correction=0).clamp(min=RECIPE.range_share)
    repeats = _repeats(((unit_features - unit_features.mean(dim=0)) / spread).T)
    middle = unit_features.mean(dim=0)
    if is_working is not None and is_working.sum() > 1:
        working = unit_features[th.as_tensor(is_working)]
        working_spread = working.std(dim=0)
        # An unstable plant runs away along one line, where its columns would pass for repeats.
        repeats &= _repeats(((working - working.mean(dim=0)) / th.where(working_spread > 0, working_spread, 1.0)).T)
        is_narrower = (working_spread < spread / 2) & (working_spread > 0)
        spread = th.where(is_narrower, working_spread, spread)
        middle = th.where(is_narrower, working.mean(dim=0), middle)
    return low + span * middle, th.where(varies & ~repeats, 1 / (span * spread), 0.0)


def _numbers(policy: SGMMQPolicy, batch: AnyBatch) -> th.Tensor:
    """The features that the scaling applies to, of the batch's observations and of the next ones."""
    features = np.vstack([policy.q_net.features(batch.observations), policy.q_net.features(batch.next_observations)])
    return th.as_tensor(features[:, : len(policy.q_net.scaling.center)], device=policy.device)


def _in_working_range(policy: SGMMQPolicy, batch: AnyBatch) -> np.ndarray | None:
    """For each row of :func:`_numbers`, whether its transition costs little. None where values are not compressed."""
    origin, scale, _, compression = policy.q_net.scaling.value_transform
    if not compression:
        return None
    costs = (1 - batch.discounts) * origin - batch.rewards
    n_steps = (1 - batch.discounts) / (1 - batch.discounts.max() + 1e-12)
    return np.tile(costs / n_steps <= RECIPE.working_costs / RECIPE.linear_costs * scale / compression, 2)


def _states(policy: SGMMQPolicy, batch: AnyBatch) -> th.Tensor:
    return th.cat([policy.q_net.states(batch.observations), policy.q_net.states(batch.next_observations)])


@th.no_grad()
def start_afresh(policy: SGMMQPolicy, batch: AnyBatch) -> None:
    """Standardise by the batch's observations, and start the Gaussians on them."""
    scaling = policy.q_net.scaling
    for buffer, measured in zip(
        (scaling.center, scaling.inverse_scale),
        measure_columns(_numbers(policy, batch), _in_working_range(policy, batch)),
        strict=True,
    ):
        buffer.copy_(measured)
    if policy.q_net.projection is not None:
        _start_projection(policy, policy.q_net.projection, batch)
    policy.q_net.mixture.initialize(_states(policy, batch))
    policy.q_net_target.mixture.load_state_dict(policy.q_net.mixture.state_dict())
    policy.optimizer.reset_state()


def _start_projection(policy: SGMMQPolicy, projection: Projection, batch: AnyBatch) -> None:
    """Give the axes the spread of standardised numbers, and a rate at which they move as fast whatever the observation."""
    matrix, in_use = projection.matrix, policy.q_net.scaling.inverse_scale > 0
    in_use = th.cat([in_use, in_use.new_ones(len(matrix) - len(in_use))])
    projection.initialize(in_use)
    if matrix.shape != (projection.n_numbers,) * 2:
        matrix.div_(spread_of(_states(policy, batch)))
    row_length = float(matrix[in_use].square().sum(dim=1).mean().sqrt()) if in_use.any() else 1.0
    policy.optimizer.param_groups[-1]["rate_scale"] = row_length


@th.no_grad()
def follow_observations(policy: SGMMQPolicy, batch: AnyBatch) -> None:
    """Rescale the columns that have outgrown their scale, leaving Q as it is, and take in those that began to vary."""
    scaling, projection = policy.q_net.scaling, policy.q_net.projection
    center, inverse_scale = measure_columns(_numbers(policy, batch), _in_working_range(policy, batch))
    in_use = scaling.inverse_scale > 0
    outgrown = (inverse_scale * RECIPE.drift < scaling.inverse_scale) & (inverse_scale > 0)
    inverse_scale = th.where(outgrown | ~in_use, inverse_scale, scaling.inverse_scale)
    if th.equal(inverse_scale, scaling.inverse_scale):
        return
    stretch = th.where(in_use, scaling.inverse_scale / inverse_scale, 1.0)
    shift = th.where(in_use, (scaling.center - center) * inverse_scale, 0.0)
    mixtures = (policy.q_net.mixture, policy.q_net_target.mixture)
    if projection is None:
        for mixture in mixtures:
            mixture.means.copy_(mixture.means / stretch + shift)
            mixture.whiteners.copy_(mixture.whiteners * stretch)
        _rescale_moments(policy, mixtures[0].means, stretch)
    else:
        # The projection takes up the stretch, so that the Gaussians keep their axes.
        rows = projection.matrix[: len(stretch)]
        rows.copy_(rows * stretch.unsqueeze(1))
        for mixture in mixtures:
            mixture.means.copy_(mixture.means + shift @ rows.double())
    scaling.center.copy_(center)
    scaling.inverse_scale.copy_(inverse_scale)


def _rescale_moments(policy: SGMMQPolicy, parameter: th.Tensor, factors: th.Tensor) -> None:
    moments = policy.optimizer.state[parameter]
    moments["exp_avg"] *= factors
    moments["exp_avg_sq"] *= factors**2


def record_visits(policy: SGMMQPolicy, batch: AnyBatch) -> None:
    """Bring the policy's summary of the observations that it trained on up to date."""
    blocks = []
    for part in policy.q_net.layout:
        values = batch.observations if part.key is None else batch.observations[part.key]
        is_category = bool(part.categories)
        blocks.append(
            summarize_categories(part.hot_columns(values), part.width)
            if is_category
            else summarize_numbers(part.entries(values))
        )
    policy.visited.update(np.hstack(blocks))


@th.no_grad()
def follow_values(policy: SGMMQPolicy, value: float) -> None:
    """Choose the unit in which ``value`` is the recipe's typical one, leaving Q as it is."""
    scaling, value_scale = policy.q_net.scaling, value / RECIPE.typical_value
    # Until the first reward, Q is only its random start, which has no units to keep.
    if scaling.reward_size > 0:
        ratio = scaling.value_scale.item() / value_scale
        if 1 / RECIPE.drift < ratio < RECIPE.drift:
            return
        for mixture in (policy.q_net.mixture, policy.q_net_target.mixture):
            mixture.factors.mul_(ratio ** (1 / mixture.n_factors))
        scaling.value_offset.mul_(ratio)
    scaling.compression.mul_(value_scale / scaling.value_scale.item())
    scaling.value_scale.fill_(value_scale)
