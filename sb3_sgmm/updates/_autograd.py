"""The torch stepper: autograd and geoopt, on any device and through any feature extractor."""

import torch as th

from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.updates._base import (
    AnyBatch,
    Objective,
    Statistics,
    Stepper,
    check_transitions,
    clipping_factor,
    td_errors,
)
from sb3_sgmm.updates.kernels._loss import CURVATURE, PULL_LIMIT


def conservative_penalty(q_values: th.Tensor, batch: AnyBatch, actuators: Actuators) -> th.Tensor:
    """
    What makes Q favour the batch's own actions, as a mean over transitions and actuators.

    For a discrete actuator it is conservative Q-learning's logsumexp(Q) - Q(action), over the allowed choices (Kumar et al.,
    2020). A continuous one's parabola is pulled towards one of a fixed curvature that peaks at the action.
    """
    actions = th.as_tensor(batch.actions, device=q_values.device).reshape(len(q_values), -1)
    if isinstance(actuators, BoxActuators):
        slopes, curvatures = actuators.parabolas(q_values)  # type: ignore[arg-type]
        errors = th.stack([slopes - 2 * CURVATURE * actions.to(q_values), curvatures - CURVATURE])  # type: ignore[list-item]
        return 2 * th.nn.functional.huber_loss(errors, th.zeros_like(errors), delta=PULL_LIMIT)
    if batch.masks is not None:
        is_allowed = th.as_tensor(batch.masks, device=q_values.device).scatter(1, actions.long(), True)
        q_values = q_values.masked_fill(~is_allowed, -th.inf)
    soft_maxima = th.stack([q_values[:, part].logsumexp(dim=1) for part in actuators.slices], dim=1)
    return (soft_maxima - q_values.gather(1, actions.long())).mean()


class TorchStepper(Stepper):
    def step(self, batch: AnyBatch, objective: Objective) -> Statistics:
        check_transitions(batch, self.online.actuators)
        loss, errors, taken = self.loss(batch, objective)
        self.optimizer.zero_grad()
        loss.backward()
        clip = clipping_factor(loss.item(), self.optimizer.gradient_norm(), objective.max_grad_norm)
        if clip < 1.0:
            for group in self.optimizer.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        parameter.grad *= clip
        self.optimizer.step()
        origin, unit, _, _ = self.online.scaling.value_transform
        return Statistics(loss.item(), unit * errors.abs().mean().item(), origin + unit * taken.mean().item())

    def loss(self, batch: AnyBatch, objective: Objective) -> tuple[th.Tensor, th.Tensor, th.Tensor]:
        """The regularised loss, the TD errors, and Q of the actions taken."""
        mixture = self.online.mixture
        q_values = mixture(self.online.states(batch.observations))
        with th.no_grad():
            judge = self.target if objective.has_target else self.online
            next_q_values = judge.mixture(judge.states(batch.next_observations))
        errors, taken, rewards = td_errors(
            q_values, next_q_values, batch, self.online, objective.advantage_coef, objective.max_value, objective.shrinkage
        )
        thresholds = objective.thresholds(rewards)
        clipped = errors.detach().clamp(-thresholds, thresholds)
        loss = objective.td_coef * (clipped * (2 * errors - clipped)).mean() + objective.sparsity_coef * mixture.penalty()
        if objective.penalty_coef:
            loss = loss + objective.penalty_coef * conservative_penalty(q_values, batch, self.online.actuators)
        return loss, errors, taken

    @th.no_grad()
    def update_target(self, tau: float) -> None:
        for name in ("mixture", "features_extractor"):
            online, target = getattr(self.online, name), getattr(self.target, name)
            if online is not None:
                for follower, leader in zip(target.parameters(), online.parameters(), strict=True):
                    follower.lerp_(leader, tau)
                # Batch-norm statistics are copied, as DQN copies them.
                for follower, leader in zip(target.buffers(), online.buffers(), strict=True):
                    follower.copy_(leader)
