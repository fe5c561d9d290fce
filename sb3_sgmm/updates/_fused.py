"""The fused stepper: numba kernels that work in place on the policy's tensors and its optimiser's state."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._optim import MOMENTS, MixtureAdam
from sb3_sgmm.updates._autograd import TorchStepper
from sb3_sgmm.updates._base import (
    AnyBatch,
    Objective,
    QFunction,
    Statistics,
    Stepper,
    UpdateError,
    check_transitions,
    clipping_factor,
)
from sb3_sgmm.updates._packing import PackedMixture, pack, pack_flat
from sb3_sgmm.updates.kernels._adam import polyak_step
from sb3_sgmm.updates.kernels._arrays import Parameters, Workspace, aligned_zeros
from sb3_sgmm.updates.kernels._compiler import CAN_COMPILE, specialized
from sb3_sgmm.updates.kernels._gather import empty_source
from sb3_sgmm.updates.kernels._update import Freezer, update

_TARGET_DIFFERS = "the target network has another size than the model. Load the policy as a whole"
_NO_MASKS = np.zeros((0, 0), bool)
_EXAMPLE_BATCH = (*np.zeros((3, 1, 1)), *np.zeros((2, 1)), _NO_MASKS, _NO_MASKS)
_NO_SOURCE = empty_source()
_NO_DRAWING = (-1.0, (0,) * 5, 0.0, (0.0, 0.0))


class PackableQFunction(QFunction, Protocol):
    def packed(self) -> PackedMixture: ...

    def takes_entries(self) -> bool: ...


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

        heads = (actuators.bounds, reaches)
        mixtures = (online.parameters, target.parameters, online.n_components, online.tie_factors)
        self._model = (self.gradient, (self.projection_gradient, vectors), *mixtures, heads, online.inputs, work)
        self._moments = (first, second, (online.projection_vectors, vectors, *moments), target.rows, online.rows)
        self._freezer = Freezer((self._model, self._moments, _EXAMPLE_BATCH, _NO_SOURCE))
        later = (Objective(), (0.0,) * 5, (0.0, 0.0, 0.0, False), _NO_DRAWING, 0, 0.0)
        self._kernel = specialized(update, self._freezer.type, *later)
        self._packed = online
        self._target_packed = target
        self._size = size
        self._key = points[0]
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

    def is_current(self) -> bool:
        is_packed = self.online.packed() is self._packed and self.target.packed() is self._target_packed
        return is_packed and self.optimizer.state[self._key] is self._states[0]

    def _prepare(self, batch: AnyBatch) -> None:
        online = self.online.packed()
        if not (self.is_current() and len(batch.actions) == self._size):
            self._bind(online, self.target.packed(), len(batch.actions))
        if batch is not self._batch:
            self._read(batch, online)

    def _bound(self, source: Any, objective: Objective) -> Callable[..., tuple[float, ...]]:
        """The kernel, which still takes the drawing, the number of the step and tau."""
        groups = self.optimizer.param_groups
        factors = groups[0]
        # The last group is the projection's, or else its rate goes unused.
        shared_rate = factors["lr"] if factors.get("shared_value") else 0.0
        rates = (factors["lr"], groups[1]["lr"], groups[2]["lr"], groups[-1]["lr"], shared_rate)
        adam = (*factors["betas"], factors["eps"], factors["shared_second_moment"])
        self._freezer.hold((self._model, self._moments, self._arrays, source))
        return functools.partial(self._kernel, self._freezer.address, objective, rates, adam)

    def compute_gradient(self, batch: AnyBatch, objective: Objective) -> tuple[float, ...]:
        """Fill ``gradient`` and ``projection_gradient``. Return the loss, the mean |TD error|, the mean Q and the norm."""
        self._prepare(batch)
        return self._bound(_NO_SOURCE, objective)(_NO_DRAWING, 0, 0.0)

    def step(self, batch: AnyBatch, objective: Objective) -> Statistics:
        return Statistics(*self._updater(batch, _NO_SOURCE, lambda: _NO_DRAWING, objective)(0.0)[:3])

    def updater(self, sampler: Any, gamma: float, normalizer: Any, objective: Objective) -> Callable[[float], Any]:
        source = sampler.source() if normalizer is None and self.online.takes_entries() else None
        if source is None:
            return super().updater(sampler, gamma, normalizer, objective)
        return self._updater(sampler.batch, source, sampler.drawer(gamma), objective)

    def _updater(
        self, batch: AnyBatch, source: Any, drawing: Callable[[], Any], objective: Objective
    ) -> Callable[[float], tuple[float, ...]]:
        self._prepare(batch)
        kernel = self._bound(source, objective)
        states = self._states
        freezer = self._freezer
        content = freezer.content

        def update(tau: float) -> tuple[float, ...]:
            if freezer.content is not content:  # The stepper has served another batch since.
                freezer.hold(content)
            step = states[0]["step"] + 1
            result = kernel(drawing(), step, tau)
            if not math.isfinite(result[0] + result[3]):
                check_transitions(batch, self.online.actuators)
                for observations in batch[:2]:
                    self.online.check_categories(observations)
                clipping_factor(result[0], result[3], objective.max_grad_norm)
            for state in states:
                state["step"] = step
            return result

        return update

    def update_target(self, tau: float) -> None:
        target = self.target.packed().rows
        online = self.online.packed().rows
        if target.shape != online.shape or target.dtype != online.dtype:
            raise UpdateError(_TARGET_DIFFERS)
        polyak_step(target, online, float(tau))


def make_stepper(backend: str, online: PackableQFunction, target: PackableQFunction, optimizer: MixtureAdam) -> Stepper:
    """The stepper that ``backend`` names. "auto" is the fused one wherever it can serve."""
    extractor, device = online.features_extractor, online.mixture.means.device
    obstacle = ""
    if not CAN_COMPILE:
        obstacle = "NUMBA_DISABLE_JIT is set"
    elif device.type != "cpu":
        obstacle = f"it runs on the CPU only, and the model is on {device}"
    elif extractor is not None and any(parameter.requires_grad for parameter in extractor.parameters()):
        obstacle = f"it has no gradient for the trainable features extractor {type(extractor).__name__}"
    if backend == "numba" and obstacle:
        raise ValueError(f"backend='numba' cannot serve: {obstacle}. Use backend='auto' or 'torch'.")
    return (TorchStepper if backend == "torch" or obstacle else FusedStepper)(online, target, optimizer)
