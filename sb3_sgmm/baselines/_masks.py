"""Keep a network's weight matrices sparse while an ordinary optimiser trains them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch as th
from torch import nn
from torch.utils.hooks import unserializable_hook

METHODS = ("static", "prune", "set", "rigl")


@dataclass(frozen=True)
class MaskSchedule:
    """How sparse a network is and when its masks change. The fields are ``SparseDQN``'s arguments."""

    sparsity: float
    sparse_method: str
    mask_update_interval: int
    drop_fraction: float
    prune_start: float
    mask_freeze: float

    def __post_init__(self) -> None:
        if self.sparse_method not in METHODS:
            raise ValueError(f"sparse_method must be one of {', '.join(METHODS)}, not {self.sparse_method!r}.")
        for name in ("sparsity", "drop_fraction", "prune_start", "mask_freeze"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) <= 1:
                raise ValueError(f"{name} must be a fraction between 0 and 1, such as 0.9 for 90%, not {value!r}.")
        if self.sparsity == 1:
            raise ValueError("sparsity=1 would leave no weights: give a value below 1.")
        if self.sparse_method == "prune" and self.prune_start >= self.mask_freeze:
            raise ValueError(f"prune_start ({self.prune_start}) must be less than mask_freeze ({self.mask_freeze}).")
        interval = self.mask_update_interval
        if not isinstance(interval, Real) or not (float(interval) >= 1 and float(interval).is_integer()):
            raise ValueError(f"mask_update_interval must be a whole number of updates, 1 or more, not {interval!r}.")

    def pruned_share(self, progress: float) -> float:
        """How much of the final sparsity gradual pruning has reached (Zhu and Gupta, 2017)."""
        ramp = (progress - self.prune_start) / (self.mask_freeze - self.prune_start)
        return 1 - (1 - min(max(ramp, 0.0), 1.0)) ** 3

    def rewired_share(self, progress: float) -> float:
        """The share of each layer's active weights that SET and RigL move."""
        if progress >= self.mask_freeze:
            return 0.0
        return self.drop_fraction * (1 + math.cos(math.pi * progress / self.mask_freeze)) / 2


def erk_counts(shapes: Sequence[Sequence[int]], sparsity: float) -> list[int]:
    """Share the active weights among layers by the Erdos-Renyi-Kernel rule, which keeps small layers denser."""
    sizes = [math.prod(shape) for shape in shapes]
    counts = list(sizes)
    budget = (1 - sparsity) * sum(sizes)
    sparse_layers = set(range(len(shapes)))
    while sparse_layers:
        scale = budget / sum(sum(shapes[layer]) for layer in sparse_layers)
        full_layers = {layer for layer in sparse_layers if scale * sum(shapes[layer]) >= sizes[layer]}
        if not full_layers:
            break
        sparse_layers -= full_layers
        budget -= sum(sizes[layer] for layer in full_layers)
    for layer in sparse_layers:
        counts[layer] = max(1, round(scale * sum(shapes[layer])))
    return counts


def weight_matrices(parameters: Iterable[nn.Parameter]) -> list[nn.Parameter]:
    """The parameters that get a mask: never a bias."""
    return [parameter for parameter in parameters if parameter.ndim > 1]


def _largest(scores: th.Tensor, among: th.Tensor, count: int) -> th.Tensor:
    """A mask of the ``count`` largest scores where the mask ``among`` is one."""
    chosen = scores.masked_fill(among == 0, -math.inf).flatten().topk(count, sorted=False).indices
    return among.new_zeros(among.numel()).index_fill_(0, chosen, 1).view_as(among)


class WeightMasks(nn.Module):
    """
    A zero-or-one mask for each weight matrix, hooked into the backward pass and the optimiser's step.

    The algorithm's own ``train`` therefore runs unchanged. ``state_dict`` holds the masks and the update count.

    :param parameters: The parameters of the network to make sparse.
    :param optimizer: The optimiser that steps them.
    :param schedule: How sparse, and by which method.
    :param progress: Returns the share of training that is done.
    """

    n_updates: th.Tensor

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        optimizer: th.optim.Optimizer,
        schedule: MaskSchedule,
        progress: Callable[[], float],
    ) -> None:
        super().__init__()
        self.weights = weight_matrices(parameters)
        self.optimizer = optimizer
        self.schedule = schedule
        self.progress = progress
        self.final_counts = erk_counts([weight.shape for weight in self.weights], schedule.sparsity)
        self._dense_gradients: dict[int, th.Tensor] = {}
        self.register_buffer("n_updates", th.tensor(0))
        for layer, weight in enumerate(self.weights):
            self.register_buffer(f"mask_{layer}", th.ones_like(weight))
            if schedule.sparsity > 0 and schedule.sparse_method != "prune":
                self._start_sparse(layer)
        self._register_hooks()

    def _register_hooks(self) -> None:
        for layer, weight in enumerate(self.weights):
            # Masked during the backward pass, so that gradient clipping measures the sparse network.
            weight.register_hook(unserializable_hook(partial(self._mask_gradient, layer)))
        self.optimizer.register_step_post_hook(lambda *_: self._after_step())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Neither a tensor nor an optimiser keeps its hooks when it is copied or pickled.
        super().__setstate__(state)
        self._register_hooks()

    def mask(self, layer: int) -> th.Tensor:
        """The mask of one weight matrix, counted from the input."""
        return getattr(self, f"mask_{layer}")

    @property
    def active_counts(self) -> list[int]:
        """The number of active weights in each matrix."""
        return [int(self.mask(layer).count_nonzero()) for layer in range(len(self.weights))]

    @property
    def n_masked(self) -> int:
        """The number of weights held at zero."""
        return sum(weight.numel() for weight in self.weights) - sum(self.active_counts)

    @th.no_grad()
    def apply_to(self, parameters: Iterable[nn.Parameter]) -> None:
        """Zero the masked weights of this network, or of a copy of it."""
        for layer, weight in enumerate(weight_matrices(parameters)):
            weight.mul_(self.mask(layer))

    @th.no_grad()
    def _start_sparse(self, layer: int) -> None:
        weight, mask = self.weights[layer], self.mask(layer)
        mask.copy_(_largest(th.rand_like(weight), mask, self.final_counts[layer]))
        # Glorot's rule, with the connections that each unit really has.
        kernel = tuple(range(2, weight.ndim))
        fan_in = mask.sum(dim=(1, *kernel), keepdim=True)
        fan_out = mask.sum(dim=(0, *kernel), keepdim=True)
        limit = (3 / ((fan_in + fan_out) / 2).clamp(min=1)).sqrt()
        weight.uniform_(-1, 1).mul_(limit * mask)

    def _next_update_changes_masks(self) -> bool:
        return (int(self.n_updates) + 1) % self.schedule.mask_update_interval == 0

    def _mask_gradient(self, layer: int, gradient: th.Tensor) -> th.Tensor:
        if self.schedule.sparse_method == "rigl" and self._next_update_changes_masks():
            self._dense_gradients[layer] = gradient.abs()
        return gradient * self.mask(layer)

    @th.no_grad()
    def _after_step(self) -> None:
        is_due = self._next_update_changes_masks()
        self.n_updates += 1
        self.apply_to(self.weights)
        method, progress = self.schedule.sparse_method, self.progress()
        for layer in range(len(self.weights)):
            # Pruning always finishes, even in a run too short for its interval.
            if method == "prune" and (is_due or progress >= self.schedule.mask_freeze):
                self._prune(layer, self.schedule.pruned_share(progress))
            elif method in ("set", "rigl") and is_due:
                self._rewire(layer, self.schedule.rewired_share(progress))

    def _prune(self, layer: int, share: float) -> None:
        size = self.weights[layer].numel()
        count = size - round(share * (size - self.final_counts[layer]))
        if count < self.mask(layer).count_nonzero():
            self._keep_largest(layer, count)
            self._erase_masked(layer)

    def _rewire(self, layer: int, share: float) -> None:
        mask = self.mask(layer)
        n_active = int(mask.count_nonzero())
        n_moved = int(share * n_active)
        # A full layer has nowhere to move a weight to: rewiring would only erase what it learned.
        if n_moved == 0 or n_active == mask.numel():
            return
        # Momentum may linger where weights are masked, and a new weight starts without any.
        self._erase_masked(layer)
        self._keep_largest(layer, n_active - n_moved)
        scores = self._dense_gradients.pop(layer) if self.schedule.sparse_method == "rigl" else th.rand_like(mask)
        mask.add_(_largest(scores, 1 - mask, n_moved))
        # Only now, so that a weight that was dropped and regrown at once keeps its value and its moments.
        self._erase_masked(layer)

    def _keep_largest(self, layer: int, count: int) -> None:
        self.mask(layer).copy_(_largest(self.weights[layer].abs(), self.mask(layer), count))

    def _erase_masked(self, layer: int) -> None:
        weight, mask = self.weights[layer], self.mask(layer)
        weight.mul_(mask)
        for moment in self.optimizer.state[weight].values():
            if isinstance(moment, th.Tensor) and moment.shape == weight.shape:
                moment.mul_(mask)
