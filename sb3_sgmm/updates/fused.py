"""The fused stepper: numba kernels that work in place on the policy's tensors and its optimiser's state."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sb3_sgmm.model.actions import BoxActuators
from sb3_sgmm.model.optim import MOMENTS, MixtureAdam
from sb3_sgmm.updates.base import (
    AnyBatch,
    Objective,
    QFunction,
    Statistics,
    Stepper,
    UpdateError,
    check_transitions,
    clipping_factor,
)
from sb3_sgmm.updates.kernels.adam import adam_step, polyak_step
from sb3_sgmm.updates.kernels.arrays import Parameters, Workspace, aligned_zeros
from sb3_sgmm.updates.kernels.compiler import specialized
from sb3_sgmm.updates.kernels.loss import loss_gradient
from sb3_sgmm.updates.packing import PackedMixture, pack, pack_flat

_TARGET_DIFFERS = "the target copy has another size than the model. Load the policy as a whole"
_NO_MASKS = np.zeros((0, 0), bool)
_EXAMPLE_BATCH = (*np.zeros((3, 1, 1)), *np.zeros((2, 1)), _NO_MASKS, _NO_MASKS)


def _with_arguments(kernel: Any, *groups: tuple[Any, ...], later: tuple[Any, ...]) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, which takes others like ``later``."""
    fixed = [argument for group in groups for argument in group]
    return functools.partial(specialized(kernel, *fixed, *later), *fixed)


class PackableQFunction(QFunction, Protocol):
    _packed: PackedMixture | None

    def packed(self) -> PackedMixture: ...


class FusedStepper(Stepper):
    online: PackableQFunction
    target: PackableQFunction

    def __init__(self, online: PackableQFunction, target: PackableQFunction, optimizer: MixtureAdam) -> None:
        super().__init__(online, target, optimizer)
        self._packed: PackedMixture | None = None

    def _bind(self, online: PackedMixture, target: PackedMixture, size: int) -> None:
        """Pack the optimiser's moments, allocate for these sizes, and fix every argument that stays the same."""
        if target.rows.shape != online.rows.shape:
            raise UpdateError(_TARGET_DIFFERS)
        projection, dtype = self.online.projection, online.rows.dtype
        points = [*self.online.mixture.parameters(), *([] if projection is None else [projection.matrix])]
        self._states = [self.optimizer.state[point] for point in points]
        for point, state in zip(points, self._states, strict=True):
            if state["exp_avg"].shape != point.shape or len(state["exp_avg_sq"]) != len(point):
                raise UpdateError("the optimiser's state is another model's. Load the policy and its optimiser together")
            state.update({name: state[name].to(point.dtype) for name in MOMENTS})
        first, second = (pack([state[name] for state in self._states[:3]])[1] for name in MOMENTS)
        self.gradient = Parameters(*(aligned_zeros(part.shape, dtype) for part in online.parameters))
        matrix, vectors = online.inputs.projection, aligned_zeros(online.projection_vectors.shape, dtype)
        self.projection_gradient = vectors.reshape(-1)[: matrix.size].reshape(matrix.shape)
        moments = [vectors if projection is None else pack_flat(self._states[3][name]) for name in MOMENTS]
        n_numbers = None if projection is None else projection.n_numbers
        work = Workspace.allocate(online.n_components, online.n_features, online.n_actions, size, dtype, n_numbers)

        actuators = self.online.actuators
        reaches = actuators.reaches if isinstance(actuators, BoxActuators) else np.zeros(0)

        self._loss = _with_arguments(
            loss_gradient,
            (self.gradient, (self.projection_gradient, vectors), online.parameters, target.parameters),
            (online.n_components, online.tie_factors, (actuators.bounds, reaches), online.inputs, work),
            later=(_EXAMPLE_BATCH, tuple(Objective())),
        )
        self._adam = _with_arguments(
            adam_step,
            (online.parameters, self.gradient, first, second),
            ((online.projection_vectors, vectors, *moments), online.n_components, work.matrices),
            later=((0.0,) * 5, (0.0,) * 6),
        )
        self._polyak = _with_arguments(polyak_step, (target.rows, online.rows), later=(0.0,))
        self._packed, self._target_packed, self._size, self._key = online, target, size, points[0]
        self._batch: AnyBatch | None = None

    def _read(self, batch: AnyBatch, online: PackedMixture) -> None:
        """Turn a batch into the kernel's arrays. If that copies nothing, they also serve when the batch is refilled."""
        size, heads = self._size, len(self.online.actuators.counts)
        given_masks = batch.masks, batch.next_masks
        masks = [_NO_MASKS if each is None else np.ascontiguousarray(each, bool) for each in given_masks]
        arrays = (
            self.online.features(batch.observations),
            self.online.features(batch.next_observations),
            np.ascontiguousarray(batch.actions, np.float64).reshape(size, -1),
            *(np.ascontiguousarray(each, np.float64) for each in (batch.rewards, batch.discounts)),
            *masks,
        )
        shapes = [(size, online.n_inputs)] * 2 + [(size, heads), (size,), (size,)]
        shapes += [_NO_MASKS.shape if each is None else (size, online.n_actions) for each in given_masks]
        if [array.shape for array in arrays] != shapes:
            raise UpdateError("the batch has the wrong shape. Check that the buffer is this task's")
        pairs = zip(batch, arrays[: len(batch)], strict=True)
        are_views = all(type(given) is np.ndarray and np.may_share_memory(given, read) for given, read in pairs)
        self._arrays, self._batch = arrays, batch if are_views else None

    def compute_gradient(self, batch: AnyBatch, objective: Objective) -> tuple[float, float, float, float]:
        """Fill ``gradient`` and ``projection_gradient``. Return the loss, the mean |TD error|, the mean Q and the norm."""
        online, target, size = self.online.packed(), self.target.packed(), len(batch.actions)
        is_bound = online is self._packed and target is self._target_packed and size == self._size
        if not (is_bound and self.optimizer.state[self._key] is self._states[0]):
            self._bind(online, target, size)
        if batch is not self._batch:
            self._read(batch, online)
        return self._loss(self._arrays, objective[:])

    def step(self, batch: AnyBatch, objective: Objective) -> Statistics:
        loss, td_error, mean_q, norm = self.compute_gradient(batch, objective)
        if math.isnan(norm):
            check_transitions(batch, self.online.actuators)
            for observations in batch[:2]:
                self.online.check_categories(observations)
        clip = clipping_factor(loss, norm, objective.max_grad_norm)

        groups, states = self.optimizer.param_groups, self._states
        factors = groups[0]
        beta1, beta2 = factors["betas"]
        step = states[0]["step"] + 1
        for state in states:
            state["step"] = step
        correction = 1.0 - beta1**step
        # The last group is the projection's, or else the rate goes unused.
        self._adam(
            (
                factors["lr"] / correction,
                groups[1]["lr"] / correction,
                groups[2]["lr"] / correction,
                groups[-1]["lr"] / correction,
                factors["lr"] / correction if factors.get("shared_value") else 0.0,
            ),
            (
                beta1,
                beta2,
                factors["eps"],
                1.0 - beta2**step,
                clip,
                (clip * norm) ** 2 if factors["shared_second_moment"] else -1.0,
            ),
        )
        unit = self._packed.inputs.value_scale.item()  # type: ignore[union-attr]
        return Statistics(loss, unit * td_error, unit * mean_q)

    def update_target(self, tau: float) -> None:
        # Packs that the last update found current are taken on trust: only a resize, which drops them, would matter.
        if self._packed is None or self.online._packed is not self._packed or self.target._packed is not self._target_packed:
            target, online = self.target.packed().rows, self.online.packed().rows
            if target.shape != online.shape or target.dtype != online.dtype:
                raise UpdateError(_TARGET_DIFFERS)
            polyak_step(target, online, float(tau))
        else:
            self._polyak(tau)
