"""The fused stepper: numba kernels that work in place on the policy's tensors and its optimiser's state."""

import math
from typing import Any, Protocol

from sb3_sgmm.model.optim import MOMENTS, MixtureAdam
from sb3_sgmm.updates.base import Batch, Objective, QFunction, Statistics, Stepper, UpdateError, check_batch, clipping_factor
from sb3_sgmm.updates.kernels.adam import adam_step, polyak_step
from sb3_sgmm.updates.kernels.arrays import Parameters, Workspace, aligned_zeros
from sb3_sgmm.updates.kernels.loss import loss_gradient
from sb3_sgmm.updates.packing import PackedMixture, pack


class PackableQFunction(QFunction, Protocol):
    def packed(self) -> PackedMixture: ...


class FusedStepper(Stepper):
    online: PackableQFunction
    target: PackableQFunction

    def __init__(self, online: PackableQFunction, target: PackableQFunction, optimizer: MixtureAdam) -> None:
        super().__init__(online, target, optimizer)
        self._bound_to: tuple[Any, ...] = (None, None, None)

    def _bind(self, packed: PackedMixture, batch_size: int) -> None:
        """Pack the optimiser's moments, and allocate for this size of mixture and batch."""
        points = list(self.online.mixture.parameters())
        self._states = [self.optimizer.state[point] for point in points]
        for point, state in zip(points, self._states, strict=True):
            if state["exp_avg"].shape != point.shape or len(state["exp_avg_sq"]) != len(point):
                raise UpdateError("the optimiser's state is another model's. Load the policy and its optimiser together")
        self._first, self._second = (pack([state[name] for state in self._states])[1] for name in MOMENTS)
        self.gradient = Parameters(*(aligned_zeros(part.shape, part.dtype) for part in packed.parameters))
        self._work = Workspace.allocate(
            packed.n_components, packed.n_features, packed.n_actions, batch_size, packed.rows.dtype
        )
        self._key = points[0]
        self._bound_to = (packed, self._states[0], batch_size)

    def compute_gradient(self, batch: Batch, objective: Objective) -> tuple[float, float, float, float]:
        """Fill ``self.gradient``. Return the loss, the mean |TD error|, the mean Q and the gradient's norm."""
        online, target, size = self.online.packed(), self.target.packed(), len(batch.actions)
        packed, state, bound_size = self._bound_to
        if packed is not online or bound_size != size or self.optimizer.state[self._key] is not state:
            self._bind(online, size)
        features, next_features = self.online.features(batch.observations), self.online.features(batch.next_observations)
        if not (
            features.shape == next_features.shape == (size, online.n_features)
            and batch.actions.shape == batch.rewards.shape == batch.discounts.shape == (size,)
            and target.rows.shape == online.rows.shape
        ):
            raise UpdateError("the batch or the target copy has the wrong shape. Check that the buffer is this task's")
        return loss_gradient(
            self.gradient,
            online.parameters,
            target.parameters,
            online.n_components,
            online.tie_factors,
            (features, next_features, *batch[2:]),
            online.scaling,
            objective[:-1],
            self._work,
        )

    def step(self, batch: Batch, objective: Objective) -> Statistics:
        loss, td_error, mean_q, norm = self.compute_gradient(batch, objective)
        if math.isnan(norm):
            check_batch(batch, self.online.mixture.n_actions)
        clip = clipping_factor(loss, norm, objective.max_grad_norm)

        factors, means, covariances = self.optimizer.param_groups[:3]
        beta1, beta2 = factors["betas"]
        step = self._states[0]["step"] + 1
        for state in self._states:
            state["step"] = step
        correction = 1.0 - beta1**step
        shared_square = (clip * norm) ** 2 if factors["shared_second_moment"] else -1.0
        online = self._bound_to[0]
        adam_step(
            online.parameters,
            self.gradient,
            self._first,
            self._second,
            online.n_components,
            (factors["lr"] / correction, means["lr"] / correction, covariances["lr"] / correction),
            (beta1, beta2, factors["eps"], 1.0 - beta2**step, clip, shared_square),
            self._work.matrices,
        )
        unit = online.scaling[2].item()
        return Statistics(loss, unit * td_error, unit * mean_q)

    def update_target(self, tau: float) -> None:
        target, online = self.target.packed().rows, self.online.packed().rows
        if target.shape != online.shape:
            raise UpdateError("the target copy has another size than the model. Load the policy as a whole")
        polyak_step(target, online, tau)
