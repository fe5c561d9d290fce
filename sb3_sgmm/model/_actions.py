"""Actions of any supported space as columns of Q: one for each choice of a discrete actuator, three for a continuous one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

#: Rounding may take a scaled action this far.
MAX_SCALED_ACTION = 1 + 1e-5


@dataclass(frozen=True)
class Actuators:
    """
    The Q of an action is the mean, over the actuators, of the column that each has chosen.

    :param firsts: Each actuator's first choice
    :param counts: Its number of choices
    :param is_vector: Whether an action is an array with an entry for each actuator, or one number
    :param dtype: The name of an action's NumPy type
    """

    firsts: tuple[int, ...]
    counts: tuple[int, ...]
    is_vector: bool = False
    dtype: str = field(default="int64", compare=False)
    is_continuous: ClassVar[bool] = False

    @staticmethod
    def from_space(space: spaces.Space) -> "Actuators":
        dtype = str(space.dtype)
        if isinstance(space, spaces.Discrete):
            return Actuators((int(space.start),), (int(space.n),), False, dtype)
        if isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim == 1:
            return Actuators(tuple(space.start.tolist()), tuple(space.nvec.tolist()), True, dtype)
        if isinstance(space, spaces.MultiBinary) and isinstance(space.n, int):
            return Actuators((0,) * space.n, (2,) * space.n, True, dtype)
        if isinstance(space, spaces.Box):
            return BoxActuators.between(space.low, space.high, dtype)
        raise ValueError(
            f"SGMMQ needs a Discrete or Box action space, or a flat MultiDiscrete or MultiBinary one, not {space}. "
            "Map one of those onto these actions with gymnasium.wrappers.TransformAction."
        )

    @cached_property
    def n_columns(self) -> int:
        return sum(self.counts)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Where each actuator's columns start, and where the last one's end."""
        return np.cumsum([0, *self.counts], dtype=np.int64)

    @cached_property
    def slices(self) -> list[slice]:
        return [slice(*pair) for pair in pairwise(self.bounds.tolist())]

    @cached_property
    def shifts(self) -> np.ndarray:
        """What to add to each actuator's choice to get its column."""
        return self.bounds[:-1] - self.firsts

    def best_columns(self, q_values: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
        """Each actuator's best allowed column: shape (..., H) from (..., A)."""
        allowed = q_values if masks is None else np.where(masks, q_values, -np.inf)
        return np.stack([allowed[..., part].argmax(axis=-1) + part.start for part in self.slices], axis=-1)

    def greedy(self, q_values: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
        """The best allowed action for each row of Q-values."""
        if self.is_vector:
            return (self.best_columns(q_values, masks) - self.shifts).astype(self.dtype)
        best = (q_values if masks is None else np.where(masks, q_values, -np.inf)).argmax(-1)
        return np.asarray(best + self.firsts[0] if self.firsts[0] else best, self.dtype)

    def random(self, mask: np.ndarray) -> np.ndarray:
        """One of the actions that a mask allows, each as likely as another."""
        return self.greedy(np.random.random(self.n_columns), mask)

    @property
    def action_shape(self) -> tuple[int, ...]:
        return (len(self.counts),) if self.is_vector else ()

    def values(self, q_values: np.ndarray, actions: Any) -> np.ndarray:
        """The Q of ``actions``, from (..., A) Q-values. One action serves a batch of rows, and one row a batch of actions."""
        entries = self._entries(actions)
        if q_values.ndim == entries.ndim == 2 and len(q_values) != len(entries) and 1 not in (len(q_values), len(entries)):
            raise ValueError(f"There are {len(q_values)} observations and {len(entries)} actions. Give one action for each.")
        return (q_values * self.column_weights(entries)).sum(axis=-1)

    def column_weights(self, entries: np.ndarray) -> np.ndarray:
        """How much each column counts in the Q of actions: shape (..., A) from (..., H)."""
        places = entries - self.firsts
        if not ((places >= 0) & (places < self.counts) & (places == np.floor(places))).all():
            raise ValueError(
                f"An action is not in the action space, whose choices start at {self.firsts} and number {self.counts}."
            )
        return ((entries + self.shifts)[..., None] == np.arange(self.n_columns)).mean(axis=-2)

    def _entries(self, actions: Any) -> np.ndarray:
        """One action as (H,), or a batch as (N, H)."""
        array, size = np.asarray(actions, np.float64), len(self.counts)
        if array.shape == self.action_shape or (array.ndim == 0 and size == 1):
            return array.reshape(size)
        if array.ndim and (array.shape[1:] == self.action_shape or (size == 1 and array.size == len(array))):
            return array.reshape(-1, size)
        raise ValueError(f"An action must have shape {self.action_shape}, or be a batch of those, not {array.shape}.")

    def as_masks(self, masks: Any, shape: tuple[int, ...]) -> np.ndarray:
        """A copy of the masks, as booleans of the ``shape`` of the Q-values that they are for. One mask serves a batch."""
        array = parse_masks(masks, self.counts, self.is_vector, math.prod(shape[:-1]))
        if array is None:
            joined = ", the actuators' masks joined end to end or as a tuple" if self.is_vector else ""
            raise ValueError(
                f"An action mask must be {self.n_columns} booleans{joined}, so the shape here must be {shape}. "
                f"Got {masks!r:.120}"
            )
        return array.reshape(shape)

    def checked_masks(self, masks: Any, shape: tuple[int, ...]) -> np.ndarray:
        """:meth:`as_masks`, for states that must act."""
        array = self.as_masks(masks, shape)
        if array.size == self.n_columns and not self.is_vector and np.count_nonzero(array):
            return array
        for index, part in enumerate(self.slices):
            if not array[..., part].any(axis=-1).all():
                what = f"no choice of actuator {index}" if self.is_vector else "no action"
                raise ValueError(f"An action mask allows {what} in a state that must act. Allow one, or end the episode there")
        return array


@dataclass(frozen=True)
class BoxActuators(Actuators):
    """
    Continuous actuators. Each has three columns: Q at its low end, its middle and its high end.

    Between them Q is the parabola through the three. A *scaled* action runs from -1 to 1, as in SB3's replay buffers.
    An actuator whose bounds are equal stays at a scaled 0. Make one with :meth:`between`.

    :param low: Each actuator's lower bound, in the order of the flattened action
    :param high: Its upper bound
    :param shape: The shape of an action
    """

    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    shape: tuple[int, ...] = ()
    is_continuous: ClassVar[bool] = True

    @classmethod
    def between(cls, low: Any, high: Any, dtype: str = "float32") -> "BoxActuators":
        """The actuators of ``Box(low, high, dtype=dtype)``, for two arrays of an action's shape."""
        low, high = np.asarray(low, np.float64), np.asarray(high, np.float64)
        # Many environments write "unbounded" as the largest number of the type.
        limit = np.iinfo(np.int64).max if np.dtype(dtype).kind == "i" else np.finfo(np.float32).max
        if not (np.abs([low, high]) < limit).all():
            raise ValueError(
                f"SGMMQ needs finite bounds on every action, and these run from {low} to {high}. State the range that the "
                "actuators have: env = gymnasium.wrappers.TransformAction(env, lambda action: action, Box(low, high))."
            )
        if not low.size or (low > high).any():
            raise ValueError(f"A Box needs at least one action, with low no larger than high. These run from {low} to {high}.")
        bounds = tuple(low.ravel().tolist()), tuple(high.ravel().tolist())
        return cls((0,) * low.size, (3,) * low.size, True, np.dtype(dtype).name, *bounds, low.shape)

    @property
    def action_shape(self) -> tuple[int, ...]:
        return self.shape

    @cached_property
    def limits(self) -> np.ndarray:
        """The lower and the upper bounds, shape (2, H)."""
        return np.array([self.low, self.high])

    @cached_property
    def middles(self) -> np.ndarray:
        return self.limits.mean(axis=0)

    @cached_property
    def half_ranges(self) -> np.ndarray:
        return (self.limits[1] - self.limits[0]) / 2

    @cached_property
    def reaches(self) -> np.ndarray:
        """How far each scaled action may go from zero: 1, or 0 between equal bounds."""
        return (self.half_ranges > 0).astype(np.float64)

    @cached_property
    def is_whole(self) -> bool:
        """Whether actions are rounded to whole numbers."""
        return np.dtype(self.dtype).kind != "f"

    def scale(self, actions: Any) -> np.ndarray:
        """Actions in the task's units, (..., *shape), as scaled ones, (..., H)."""
        array = np.asarray(actions, np.float64)
        return self._scaled(array.reshape(*array.shape[: array.ndim - len(self.shape)], len(self.counts)))

    def _scaled(self, entries: np.ndarray) -> np.ndarray:
        return (entries - self.middles) * self.reaches / np.where(self.reaches, self.half_ranges, 1.0)

    def unscale(self, scaled: np.ndarray) -> np.ndarray:
        """Scaled actions, (..., H), within the bounds and in the task's units, dtype and shape."""
        low, high = self.limits
        # Written from the ends, so that -1 and 1 give the bounds exactly.
        entries = np.minimum(np.maximum(low * (0.5 - 0.5 * scaled) + high * (0.5 + 0.5 * scaled), low), high)
        return (entries.round() if self.is_whole else entries).astype(self.dtype).reshape((*scaled.shape[:-1], *self.shape))

    def parabolas(self, q_values: Any) -> tuple[Any, Any]:
        """The slope b and the curvature c, each (..., H), in Q(a) = Q(0) + b a - c a^2. Of arrays or of tensors."""
        at_low, at_middle, at_high = q_values[..., 0::3], q_values[..., 1::3], q_values[..., 2::3]
        return (at_high - at_low) / 2, at_middle - (at_high + at_low) / 2

    def best_scaled(self, q_values: np.ndarray) -> np.ndarray:
        """Each parabola's peak, or its better end where it has none in range. A flat Q gives the middle."""
        slopes, curvatures = self.parabolas(q_values)
        has_peak = np.abs(slopes) < 2 * curvatures
        ends = np.where(slopes > 0, 1.0, np.where((slopes < 0) | (curvatures < 0), -1.0, 0.0))
        return np.where(has_peak, slopes / np.where(has_peak, 2 * curvatures, 1.0), ends) * self.reaches

    def greedy(self, q_values: np.ndarray, masks: np.ndarray | None = None) -> np.ndarray:
        return self.unscale(self.best_scaled(q_values))

    def column_weights(self, entries: np.ndarray) -> np.ndarray:
        low, high = self.limits
        slack = 1e-6 * np.maximum(np.abs(low), np.abs(high))
        if not ((entries >= low - slack) & (entries <= high + slack)).all():
            raise ValueError(f"An action lies outside the bounds, {low} to {high}. Give actions in the task's own units.")
        return parabola_weights(self._scaled(entries)) / len(self.counts)

    def as_masks(self, masks: Any, shape: tuple[int, ...]) -> np.ndarray:
        raise ValueError("Action masks apply to discrete actions only, and these are continuous. Leave the masks out")


def parabola_weights(scaled: np.ndarray) -> np.ndarray:
    """Lagrange's weights of the three columns at scaled actions: shape (..., 3 H) from (..., H)."""
    weights = np.stack([scaled * (scaled - 1) / 2, 1 - scaled * scaled, scaled * (scaled + 1) / 2], axis=-1)
    return weights.reshape(*scaled.shape[:-1], -1)


def parse_masks(masks: Any, counts: Sequence[int], is_vector: bool, n_states: int) -> np.ndarray | None:
    """
    A new (n_states, columns) boolean array, from one mask or from one for each state. None if ``masks`` is neither.

    :param counts: Each actuator's number of choices
    :param is_vector: Whether an action is an array with an entry for each actuator
    """
    n_columns, array = sum(counts), _as_array(masks)
    if array is not None and array.size == n_states * n_columns and array.shape[-1:] in ((n_columns,), (array.size,)):
        return array.reshape(n_states, n_columns).astype(bool)
    if array is None and not isinstance(masks, list | tuple | np.ndarray):
        return None
    rows = masks if array is None else np.atleast_1d(array)
    parsed = [_one_mask(row, counts, is_vector) for row in rows] if len(rows) == n_states else [None]
    if all(row is not None for row in parsed):
        return np.array(parsed)
    shared = _one_mask(masks, counts, is_vector)
    return None if shared is None else np.tile(shared, (n_states, 1))


def _as_array(masks: Any) -> np.ndarray | None:
    """None for what is ragged or holds anything but numbers."""
    try:
        array = np.asarray(masks.detach().cpu() if hasattr(masks, "detach") else masks)
        array = np.array(array.tolist()) if array.dtype == object else array
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biuf" else None


def _one_mask(mask: Any, counts: Sequence[int], is_vector: bool) -> np.ndarray | None:
    array = _as_array(mask)
    if array is None:
        # MultiDiscrete.sample takes a tuple with a mask for each actuator.
        parts = [_as_array(part) for part in mask] if isinstance(mask, list | tuple | np.ndarray) else []
        fits = [None if part is None else part.shape for part in parts] == [(count,) for count in counts]
        return np.concatenate(parts).astype(bool) if fits else None  # type: ignore[arg-type]
    shape = array.squeeze().shape
    if array.size == sum(counts) and (len(shape) < 2 or [shape[-1]] * shape[0] == list(counts)):
        return array.ravel().astype(bool)
    if (
        set(counts) == {2}
        and is_vector
        and array.size == len(counts)
        and array.dtype != bool
        and np.isin(array, (0, 1, 2)).all()
    ):
        return _from_switch_settings(array.ravel())
    return None


def _from_switch_settings(settings: np.ndarray) -> np.ndarray:
    """``MultiBinary.sample`` takes a number for each switch: 0 for off, 1 for on, 2 for either."""
    return np.stack([settings != 1, settings != 0], axis=-1).ravel()
