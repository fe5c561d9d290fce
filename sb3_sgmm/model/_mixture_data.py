"""A trained mixture as NumPy arrays in the user's units, and which observations are familiar to it."""

import copy
import operator
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._names import built_in_names, checked_names, numbered_actions
from sb3_sgmm.model._observations import Part, flatten, keyed
from sb3_sgmm.model._value_transform import expand
from sb3_sgmm.model._visited import Visits

#: Beyond this squared distance a Gaussian is exactly zero (it would be 4e-18), which keeps slow denormals away.
MAX_EXPONENT = 40.0
#: The most numbers in one temporary array, so that it stays in the processor's cache.
_BLOCK_SIZE = 2**15
#: Familiar values reach beyond the usual range by this share of its width,
_USUAL_SLACK = 0.5
#: and beyond the whole range by this share of its width. Both must hold.
_EXTREME_SLACK = 0.25


class MixtureData:
    """The arrays, names and arithmetic of ``PlainMixture``, which documents them. Explanations and exports read this."""

    #: The report of the model that this was copied from, if that was fitted to a log. The page of ``explain`` shows it.
    log_report: Any = None

    def __init__(
        self,
        means: ArrayLike,
        whiteners: ArrayLike,
        weights: ArrayLike,
        *,
        first_action: int = 0,
        cutoff: float = MAX_EXPONENT,
        clip: ArrayLike | None = None,
        domain: ArrayLike | None = None,
        layout: Sequence[Part] | None = None,
        projection: ArrayLike | None = None,
        offset: float = 0.0,
        actuators: Actuators | None = None,
        use_masking: bool = False,
        visits: Visits | None = None,
        examples: ArrayLike | None = None,
        preferences: bool = False,
        compression: float = 0.0,
        origin: float = 0.0,
    ) -> None:
        self.means = np.array(means, dtype=np.float64)
        self.whiteners = np.array(whiteners, dtype=np.float64)
        self.weights = np.array(weights, dtype=np.float64)
        self.projection = None if projection is None else np.array(projection, dtype=np.float64)
        self.offset, self.use_masking, self.visits = float(offset), bool(use_masking), visits
        self.preferences = bool(preferences)
        self.compression = float(compression)
        self.origin = float(origin)
        if not 0 <= self.compression < np.inf:
            raise ValueError(f"compression must be zero or a positive number, not {compression}.")
        self._check_arrays()
        self.n_components, self.n_axes = len(self.means), (self.means if self.projection is None else self.projection).shape[1]
        self.n_actions = self.weights.shape[1]
        self.actuators = actuators or Actuators((operator.index(first_action),), (self.n_actions,))
        self.first_action = self.actuators.firsts[0]
        if self.actuators.n_columns != self.n_actions:
            raise ValueError(
                f"The actuators have {self.actuators.n_columns} choices, but weights has {self.n_actions} columns."
            )
        if self.use_masking and self.actuators.is_continuous:
            raise ValueError("Action masks apply to discrete actions only, and these are continuous. Leave use_masking out.")
        if visits is not None and (np.shape(visits) != (len(Visits._fields), self.n_axes) or not np.isfinite(visits).all()):
            raise ValueError(f"Each array of visits must be {self.n_axes} finite numbers.")
        self.examples = None if examples is None else _checked_examples(examples, self.n_axes)
        self.cutoff = float(cutoff)
        if not 0 < self.cutoff < np.inf:
            raise ValueError(f"cutoff must be a positive number, not {cutoff}.")
        self.clip = _checked_limits(clip, self.n_axes, "clip")
        self.domain = _checked_limits(domain, self.n_axes, "domain")
        self.layout = tuple(layout or [Part(None, (self.n_axes,))])
        width = sum(part.width for part in self.layout)
        if width != self.n_axes:
            raise ValueError(f"The observation flattens to {width} numbers, but the Gaussians have {self.n_axes} axes.")
        self._numbered_axes = checked_names([name for part in self.layout for name in part.column_names()], width, "axis")
        self._numbered_actions = numbered_actions(self.actuators)
        self.axis_names, self.action_names = self._numbered_axes, self._numbered_actions

    def _check_arrays(self) -> None:
        means, whiteners, weights = self.means, self.whiteners, self.weights
        fit = means.ndim == weights.ndim == 2 and whiteners.shape == (len(weights), means.shape[1], means.shape[1])
        if not (fit and len(means) == len(weights) and means.size and weights.size):
            raise ValueError(
                "means, whiteners and weights must have shapes (K, D), (K, D, D) and (K, A), none of them empty, "
                f"not {means.shape}, {whiteners.shape} and {weights.shape}."
            )
        projection = np.eye(means.shape[1]) if self.projection is None else self.projection
        if projection.ndim != 2 or len(projection) != means.shape[1] or not projection.size:
            raise ValueError(
                f"projection must have a row for each of the {means.shape[1]} axes of means, not shape {projection.shape}."
            )
        if not all(np.isfinite(array).all() for array in (means, whiteners, weights, projection, self.offset, self.origin)):
            raise ValueError("The mixture holds NaN or infinity. If training diverged, use an earlier checkpoint.")

    def with_names(
        self, axes: Iterable[str] | None = None, actions: Iterable[str] | None = None, env_id: str | None = None
    ) -> Self:
        """
        Return the same mixture with other labels.

        :param axes: One name for each number of the flattened observation. A unit goes last, in brackets:
            "speed (m/s)". The axes of a categorical entry are named "measurement=category".
        :param actions: One name for each discrete action, or for each continuous actuator
        :param env_id: A Gymnasium task, whose built-in names are used where there are none yet
        """
        known_axes, known_actions = built_in_names(env_id, self.n_axes, len(self._numbered_actions))
        named = copy.copy(self)
        if axes is not None:
            named.axis_names = checked_names(axes, self.n_axes, "axis")
        elif known_axes and self.axis_names == self._numbered_axes:
            named.axis_names = known_axes
        if actions is not None:
            named.action_names = checked_names(actions, len(self._numbered_actions), "action")
        elif known_actions and self.action_names == self._numbered_actions:
            named.action_names = known_actions
        return named

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_components={self.n_components}, n_axes={self.n_axes}, n_actions={self.n_actions})"

    @property
    def n_parameters(self) -> int:
        """The numbers that define Q: a mean, a covariance and the weights of each Gaussian, and any projection and offset."""
        size, n_projection = self.means.shape[1], 0 if self.projection is None else self.projection.size
        n_spreads = size if self.is_axis_aligned else size * (size + 1) // 2
        return self.n_components * (size + n_spreads + self.n_actions) + n_projection + bool(self.offset)

    @property
    def is_axis_aligned(self) -> bool:
        """Whether this is a student whose Gaussians have one spread for each axis. A model's Gaussians always may tilt."""
        return self.preferences and not (self.whiteners * (1 - np.eye(self.means.shape[1]))).any()

    @property
    def used_axes(self) -> np.ndarray:
        """Indices of the axes that Q depends on."""
        return np.flatnonzero(self.whiteners.any(axis=(0, 1)) if self.projection is None else self.projection.any(axis=0))

    @cached_property
    def covariances(self) -> np.ndarray:
        """Shape (K, d, d): the C of ``exp(-(z - m)' inv(C) (z - m))``. An ignored axis has infinite variance."""
        used, size = np.flatnonzero(self.whiteners.any(axis=(0, 1))), self.means.shape[1]
        covariances = np.zeros_like(self.whiteners)
        covariances[:, range(size), range(size)] = np.inf
        # Columns of unit length keep the inverse accurate when the axes' units differ by many orders of magnitude.
        lengths = np.linalg.norm(self.whiteners[:, :, used], axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        _, singular_values, directions = np.linalg.svd(self.whiteners[:, :, used] / lengths, full_matrices=False)
        roots = directions / np.maximum(singular_values, 1e-12)[:, :, None] / lengths
        covariances[:, used[:, None], used] = roots.transpose(0, 2, 1) @ roots
        return covariances

    def flatten(self, observation: Any) -> tuple[np.ndarray, bool]:
        """Turn one observation or a batch into states of shape (n, D), and tell whether it was a batch."""
        return flatten(self.layout, in_order_of(self.layout, observation))

    def project(self, states: np.ndarray) -> np.ndarray:
        """The z of each of the (n, D) states."""
        states = np.clip(states, *self.clip)
        if not np.isfinite(states).all():
            row, axis = np.argwhere(~np.isfinite(states))[0]
            raise ValueError(f"Observations must be finite, but '{self.axis_names[axis]}' is {states[row, axis]}.")
        with np.errstate(over="ignore", invalid="ignore"):
            return states if self.projection is None else states @ self.projection.T

    def exponents(self, states: np.ndarray) -> np.ndarray:
        """Squared distance of each of the (n, D) states from each Gaussian, in its own spreads. Shape (n, K)."""
        states = self.project(states)
        exponents = np.empty((len(states), self.n_components))
        n_at_once = max(1, _BLOCK_SIZE // max(1, states.size))
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, self.n_components, n_at_once):
                block = slice(start, start + n_at_once)
                whitened = (states - self.means[block, None]) @ self.whiteners[block].mT
                exponents[:, block] = np.einsum("knd,knd->nk", whitened, whitened)
        # The states are finite, so a NaN is an overflow: very far away.
        return np.where(np.isnan(exponents), np.inf, exponents)

    def activations(self, exponents: np.ndarray) -> np.ndarray:
        """Turn :meth:`exponents` into the height of each Gaussian, from 0 to 1."""
        return np.exp(-exponents, out=np.zeros_like(exponents), where=exponents < self.cutoff)

    def state_sums(self, states: np.ndarray) -> np.ndarray:
        """The (n, A) weighted sums of the Gaussians. Actions come from these, as an offset would round small ones away."""
        return self.activations(self.exponents(states)) @ self.weights

    def values_of_sums(self, sums: ArrayLike) -> np.ndarray:
        """Q, in the units of the rewards, for sums of the Gaussians."""
        return self.origin + expand(np.asarray(sums) + self.offset, self.compression)

    @property
    def far_value(self) -> float:
        """The value of every action far from all Gaussians."""
        return float(self.values_of_sums(0.0))

    def state_values(self, states: np.ndarray) -> np.ndarray:
        """The (n, A) values at (n, D) states."""
        return self.values_of_sums(self.state_sums(states))

    def q_values(self, observation: Any, actions: ArrayLike | None = None) -> np.ndarray:
        """
        The mixture's outputs: Q-values, or a student's preferences.

        :param observation: One observation or a batch
        :param actions: An action for each observation, as the environment takes them
        :return: Every column, (A,) or (n, A). Given ``actions``, one number for each of those.
        """
        states, is_batch = self.flatten(observation)
        sums = self.state_sums(states)
        sums = sums if is_batch else sums[0]
        # Continuous actions are interpolated between the sums, before those are turned into values.
        return self.values_of_sums(sums if actions is None else self.actuators.values(sums, actions))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, Any]:
        """Return the best allowed action and ``state``. It has a model's signature so that ``evaluate_policy`` can call it."""
        states, is_batch = self.flatten(observation)
        sums = self.state_sums(states)
        sums = sums if is_batch else sums[0]
        if action_masks is None and self.use_masking:
            warnings.warn("This policy was trained with action masks, and got none. Pass action_masks.", stacklevel=2)
        masks = None if action_masks is None else self.actuators.checked_masks(action_masks, sums.shape)
        return self.actuators.greedy(sums, masks), state


#: ``MixtureData``, or the subclass that a caller asks for.
Mixture = TypeVar("Mixture", bound=MixtureData)


def _checked_examples(examples: ArrayLike, n_axes: int) -> np.ndarray:
    array = np.array(examples, dtype=np.float64)
    if array.shape[1:] != (n_axes,) or not len(array) or not np.isfinite(array).all():
        raise ValueError(f"examples must be one or more rows of {n_axes} finite numbers, and these have shape {array.shape}.")
    return array


def _checked_limits(limits: ArrayLike | None, n_axes: int, name: str) -> np.ndarray:
    if limits is None:
        return np.repeat([[-np.inf], [np.inf]], n_axes, axis=1)
    array = np.array(limits, dtype=np.float64)
    if array.shape != (2, n_axes) or not (array[0] <= array[1]).all():
        raise ValueError(f"{name} must be {n_axes} lower limits and {n_axes} upper limits that are no smaller.")
    return array


def familiar_limits(visits: Visits) -> np.ndarray:
    """The lowest and the highest familiar value of each axis, shape (2, D)."""
    usual_width = visits.usual_high - visits.usual_low
    # A rare flag has no usual width, so for whole numbers only the extremes count.
    only_extremes_count = visits.is_whole.astype(bool) | (usual_width == 0)
    usual_slack = np.where(only_extremes_count, np.inf, _USUAL_SLACK * usual_width)
    slack = _EXTREME_SLACK * (visits.high - visits.low) + 1e-6 * np.abs(visits.high)
    lowest = np.maximum(visits.usual_low - usual_slack, visits.low - slack)
    highest = np.minimum(visits.usual_high + usual_slack, visits.high + slack)
    return np.array([lowest, highest])


def is_familiar(visits: Visits | None, states: np.ndarray, activations: np.ndarray) -> np.ndarray:
    """Whether a Gaussian reaches each of the (..., D) states, and its axes lie within the limits, if those are known."""
    is_reached = np.asarray(activations.any(axis=-1))
    if visits is None:
        return is_reached
    lowest, highest = familiar_limits(visits)
    return is_reached & ((lowest <= states) & (states <= highest)).all(axis=-1)


def is_grid(part: Part) -> bool:
    """Whether SB3 may take this part for an image, and move its channels to the front."""
    return len(part.shape) == 3 and part.dtype == "uint8"


def in_order_of(layout: Sequence[Part], observation: Any) -> Any:
    """One observation or a batch, with each grid's channels where ``layout`` has them. All else stays as it is."""
    if layout[0].key is None:
        return _oriented(layout[0], observation)
    parts = keyed(observation)
    if not isinstance(parts, Mapping) or not any(map(is_grid, layout)):
        return observation
    return {part.key: _oriented(part, parts[part.key]) for part in layout if part.key in parts}


def _oriented(part: Part, values: Any) -> Any:
    if not is_grid(part):
        return values
    # As SB3 tells them apart: the channels are first if no side is shorter.
    source, target = (-1, -3) if part.shape[0] == min(part.shape) else (-3, -1)
    try:
        moved = np.moveaxis(np.asarray(values), source, target)
    except ValueError:
        return values
    return moved if moved.shape[-3:] == part.shape != np.shape(values)[-3:] else values
