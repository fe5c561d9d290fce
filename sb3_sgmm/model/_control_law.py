"""
A regulator as plain arrays in the user's units, and its step. Python, C and Structured Text all follow these equations.

There are N readings (the flattened observation), L loops, A actuators and K rules. ``@`` is a matrix times a vector, and
everything else acts entry by entry. ``reset`` sets ``mode`` to COLD and ``output`` to ``start``, or, given the present
output, ``mode`` to TAKE_OVER and ``output`` to that, within ``low`` and ``high``. It sets ``fade`` to 1, and the rest to 0.

One step, from ``readings``, the ``base`` controller's output (0 without one) and perhaps the operator's ``manual`` output::

    if manual is given:
        if it is valid: output = clip(manual, low, high)
        mode = TAKE_OVER; return output, MANUAL (or NOT_FINITE, if it is not valid)
    if a reading or base is not valid:                      # valid: |value| <= MAX_READING, which NaN is not
        if mode == MISSED: mode = TAKE_OVER                 # one lost sample is passed over; after more, start afresh
        if mode == RUNNING: mode = MISSED
        return output, NOT_FINITE

    is_familiar = all(familiar[0] <= readings <= familiar[1])
    y = clip(readings, clamp[0], clamp[1]); x = y - center  # the clamp keeps set points within the user's limits
    error = (y[set_points], or 0 where set_points is -1) - y[measured]
    if mode == COLD:
        output = clip(base if has_base else start + start_gains @ x, low, high)
    if mode is COLD or TAKE_OVER:
        filtered = x; memory = output
    if mode == COLD and not has_base:                       # as if at rest, and the set points had just moved
        integral = output - carry * output - feedforward @ (x, less each loop's error at its set point's place)

    rate = rate_filter * (x - filtered); filtered += rate
    memory += memory_filter * (output - memory)
    demand = (base + feedforward @ x + proportional @ clip(error, -error_limit, error_limit) + derivative @ rate
              + carry * output + memory_gains @ (output - memory))

    fade = min(fade + FADE_STEP, 1) if is_familiar else 0
    if there is a trim and is_familiar:
        z = [y, error / (|error| + error_width), rate[measured], output]
        exponents[k] = sum((sharpness[k] * (z - means[k]))**2) - log_heights[k]
        heights = exp(min(exponents) - exponents)
        demand += fade * clip(heights @ votes / sum(heights), -bound, bound)

    if mode == TAKE_OVER:
        integral = output - demand                          # and the output stays
    else:
        lowest = max(low, output - max_move); highest = min(high, output + max_move)
        if has_base: integral *= HANDOVER_DECAY             # it only holds what a take-over left
        demand += integral
        change = integral_gains @ clip(error, -integral_limit, integral_limit)
        change = clip(change, min(lowest - demand, 0), max(highest - demand, 0))      # anti-windup
        integral += change
        output = clip(demand + change, lowest, highest)
    mode = RUNNING; return output, OK if is_familiar else UNFAMILIAR
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

#: The statuses of a step. An exported policy shares these codes, and has a 3 of its own.
OK, NOT_FINITE, UNFAMILIAR, MANUAL = 0, 1, 2, 4
#: The modes of the state.
COLD, TAKE_OVER, RUNNING, MISSED = range(4)
#: A larger reading counts as not finite, so that no product overflows float32.
MAX_READING = 1e12
#: After an unfamiliar reading the trim comes back by this share in each step.
FADE_STEP = 0.1
#: The gap between a base controller and the output that it takes over shrinks by this factor in each step.
HANDOVER_DECAY = 0.9

#: The shape of each array, in the letters of the module's docstring. M = N + 2 L + A.
_TRIM_SHAPES = {"means": "KM", "sharpness": "KM", "log_heights": "K", "votes": "KA", "bound": "A", "error_width": "L"}
_LAW_SHAPES = {
    **dict.fromkeys(("low", "high", "max_move", "start", "carry", "memory_filter"), "A"),
    **dict.fromkeys(("center", "rate_filter"), "N"),
    **dict.fromkeys(("error_limit", "integral_limit"), "L"),
    **dict.fromkeys(("feedforward", "derivative", "start_gains"), "AN"),
    **dict.fromkeys(("proportional", "integral_gains"), "AL"),
    **dict.fromkeys(("familiar", "clamp"), "2N"),
    "memory_gains": "AA",
}


@dataclass(frozen=True, eq=False)
class Trim:
    """A bounded correction: the mean of K rules' votes, weighted by their Gaussians. A sharpness of 0 ignores an input."""

    means: np.ndarray
    sharpness: np.ndarray
    log_heights: np.ndarray
    votes: np.ndarray
    bound: np.ndarray
    error_width: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        distances = self.sharpness * (inputs[..., None, :] - self.means)
        exponents = np.vecdot(distances, distances) - self.log_heights
        heights = np.exp(exponents.min(axis=-1, keepdims=True) - exponents)
        mean = np.vecdot(self.votes.mT, heights[..., None, :]) / heights.sum(axis=-1, keepdims=True)
        return _clip(mean, -self.bound, self.bound)


@dataclass
class LawState:
    """What a regulator remembers. ``filtered`` has N entries, and the other arrays A."""

    mode: int
    fade: np.ndarray | float
    output: np.ndarray
    integral: np.ndarray
    memory: np.ndarray
    filtered: np.ndarray


@dataclass(frozen=True, eq=False)
class ControlLaw:
    """
    The numbers in the module's equations, all finite. Make one with :meth:`idle` and ``dataclasses.replace``.

    Readings may be a batch, (B, N), and so may the law: see :func:`stack`. A batch shares one mode, so it holds as one.
    """

    measured: tuple[int, ...]
    set_points: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray
    max_move: np.ndarray
    familiar: np.ndarray
    clamp: np.ndarray
    center: np.ndarray
    start: np.ndarray
    start_gains: np.ndarray
    feedforward: np.ndarray
    proportional: np.ndarray
    error_limit: np.ndarray
    integral_gains: np.ndarray
    integral_limit: np.ndarray
    derivative: np.ndarray
    rate_filter: np.ndarray
    carry: np.ndarray
    memory_gains: np.ndarray
    memory_filter: np.ndarray
    has_base: bool = False
    trim: Trim | None = None

    @classmethod
    def idle(
        cls, n_readings: int, measured: Sequence[int], set_points: Sequence[int], low: ArrayLike, high: ArrayLike
    ) -> Self:
        """A law with no gains and no limits but the actuators', which stays at the middle of their range."""
        low, high = np.array(low, float).ravel(), np.array(high, float).ravel()
        sizes = {"N": n_readings, "L": len(measured), "A": len(low), "2": 2}
        arrays = {name: np.zeros([sizes[letter] for letter in shape]) for name, shape in _LAW_SHAPES.items()}
        arrays |= {"low": low, "high": high, "max_move": high - low, "start": (low + high) / 2}
        for name in ("familiar", "clamp"):
            arrays[name] += [[-MAX_READING], [MAX_READING]]
        for name in ("error_limit", "integral_limit"):
            arrays[name] += MAX_READING
        for name in ("rate_filter", "memory_filter"):
            arrays[name] += 1
        return cls(tuple(measured), tuple(set_points), **arrays)  # type: ignore[arg-type]

    @property
    def n_readings(self) -> int:
        return self.center.shape[-1]

    @cached_property
    def error_matrix(self) -> np.ndarray:
        """Shape (N, L): ``readings @ error_matrix`` are the errors."""
        return self._set_point_matrix.T - np.eye(self.n_readings)[:, self._measured]

    @cached_property
    def _measured(self) -> np.ndarray:
        return np.array(self.measured)

    @cached_property
    def _set_point_matrix(self) -> np.ndarray:
        return (np.array(self.set_points)[:, None] == np.arange(self.n_readings)).astype(float)

    @cached_property
    def _gains(self) -> np.ndarray:
        """One product is several times faster than five."""
        carry = self.carry[..., None] * np.eye(self.carry.shape[-1])
        blocks = self.feedforward, self.proportional, self.derivative, carry + self.memory_gains, -self.memory_gains
        return np.concatenate(blocks, axis=-1)

    def reset(self, output: ArrayLike | None = None) -> LawState:
        """A new state. Given the present ``output``, the first step takes over from it without a bump."""
        first = self.start if output is None else np.asarray(output, float)
        first = _clip(first, self.low, self.high)
        mode = COLD if output is None else TAKE_OVER
        return LawState(mode, 1.0, first, np.zeros_like(first), np.zeros_like(first), np.zeros(self.n_readings))

    def step(
        self, state: LawState, readings: np.ndarray, base: np.ndarray | None = None, manual: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """Advance ``state``, and return the output and the status."""
        if manual is not None:
            state.mode = TAKE_OVER
            if not _is_valid(manual):
                return state.output, NOT_FINITE
            state.output = _clip(manual, self.low, self.high)
            return state.output, MANUAL
        is_inside = (self.familiar[..., 0, :] <= readings) & (readings <= self.familiar[..., 1, :])
        is_familiar = bool(is_inside.all())
        if not (is_familiar or _is_valid(readings)) or not (base is None or _is_valid(base)):
            state.mode = {RUNNING: MISSED, MISSED: TAKE_OVER}.get(state.mode, state.mode)
            return state.output, NOT_FINITE
        demand, error, inputs = self.demand(state, readings, base)
        if is_familiar and isinstance(state.fade, float):
            state.fade = min(state.fade + FADE_STEP, 1.0)
        else:
            fade = np.minimum(state.fade + FADE_STEP, 1.0) * is_inside.all(axis=-1, keepdims=True)
            state.fade = fade.item() if fade.size == 1 else fade
        if self.trim is not None:
            demand = demand + state.fade * self.trim(self.trim_inputs(*inputs, self.trim.error_width))
        return self.move(state, demand, error), OK if is_familiar else UNFAMILIAR

    def demand(
        self, state: LawState, readings: np.ndarray, base: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """The first half of a step: the demand without integral and trim, the errors, and what ``trim_inputs`` takes."""
        readings = _clip(readings, self.clamp[..., 0, :], self.clamp[..., 1, :])
        x, error = readings - self.center, readings @ self.error_matrix
        if state.mode in (COLD, TAKE_OVER):
            self._begin(state, x, error, base)
        rate = self.rate_filter * (x - state.filtered)
        state.filtered = state.filtered + rate
        state.memory = state.memory + self.memory_filter * (state.output - state.memory)
        terms = x, _clip(error, -self.error_limit, self.error_limit), rate, state.output, state.memory
        demand = _times(self._gains, np.concatenate(terms, axis=-1)) if base is None else base
        return demand, error, (readings, error, rate, state.output)

    def _begin(self, state: LawState, x: np.ndarray, error: np.ndarray, base: np.ndarray | None) -> None:
        if state.mode == COLD:
            state.output = _clip(self.start + _times(self.start_gains, x) if base is None else base, self.low, self.high)
            if base is None:
                at_rest = x - error @ self._set_point_matrix
                state.integral = state.output - self.carry * state.output - _times(self.feedforward, at_rest)
        state.filtered = x
        state.memory = state.output = state.output + np.zeros((*x.shape[:-1], 1))

    def trim_inputs(
        self, readings: np.ndarray, error: np.ndarray, rate: np.ndarray, output: np.ndarray, error_width: np.ndarray
    ) -> np.ndarray:
        """What the rules read. Squashing the error lets them tell small errors apart."""
        squashed = error / (np.abs(error) + error_width)
        return np.concatenate([readings, squashed, rate.take(self._measured, axis=-1), output], axis=-1)

    def move(self, state: LawState, demand: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The second half of a step: integrate, and move the output within its limits."""
        if state.mode == TAKE_OVER:
            state.integral = state.output - demand
        else:
            lowest = np.maximum(self.low, state.output - self.max_move)
            highest = np.minimum(self.high, state.output + self.max_move)
            if self.has_base:
                state.integral = HANDOVER_DECAY * state.integral
            before = demand + state.integral
            change = _times(self.integral_gains, _clip(error, -self.integral_limit, self.integral_limit))
            after = _clip(before + change, np.minimum(lowest, before), np.maximum(highest, before))
            state.integral = state.integral + (after - before)
            state.output = _clip(after, lowest, highest)
        state.mode = RUNNING
        return state.output

    def to_dict(self) -> dict[str, Any]:
        """The law as lists and numbers, for JSON."""
        trim = self.trim and {name: getattr(self.trim, name).tolist() for name in _TRIM_SHAPES}
        arrays = {name: getattr(self, name).tolist() for name in _LAW_SHAPES}
        loops = {"measured": list(self.measured), "set_points": list(self.set_points)}
        return {**loops, "has_base": self.has_base, **arrays, "trim": trim}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """The inverse of :meth:`to_dict`. Raise ``KeyError`` for a missing field, and ``ValueError`` for a wrong one."""
        measured, set_points = tuple(data["measured"]), tuple(data["set_points"])
        sizes = {"N": len(data["center"]), "L": len(measured), "A": len(data["low"]), "2": 2}
        for name, columns, first in (("measured", measured, 0), ("set_points", set_points, -1)):
            if not 0 < len(columns) == sizes["L"] or any(type(c) is not int or not first <= c < sizes["N"] for c in columns):
                raise ValueError(f"'{name}' must hold the index of a reading for each loop")
        if not isinstance(data["has_base"], bool):
            raise ValueError("'has_base' must be true or false")
        trim = None
        if data["trim"] is not None:
            sizes |= {"K": max(len(data["trim"]["votes"]), 1), "M": sizes["N"] + 2 * sizes["L"] + sizes["A"]}
            trim = Trim(**_checked_arrays(data["trim"], _TRIM_SHAPES, sizes))
        law = cls(measured, set_points, **_checked_arrays(data, _LAW_SHAPES, sizes), has_base=data["has_base"], trim=trim)
        law._check_ranges()
        return law

    def _check_ranges(self) -> None:
        ranges: dict[str, tuple[Any, Any]] = {
            "high": (self.low, np.inf),
            "familiar": ([[-MAX_READING] * self.n_readings, self.familiar[0]], MAX_READING),
            "clamp": (self.clamp[0], np.inf),
            **dict.fromkeys(("max_move", "error_limit", "integral_limit"), (0, np.inf)),
            **dict.fromkeys(("rate_filter", "memory_filter"), (0, 1)),
        }
        if self.has_base:
            gains = ("feedforward", "proportional", "integral_gains", "derivative", "carry", "memory_gains")
            ranges |= dict.fromkeys(gains, (0, 0))
        for name, (lowest, highest) in ranges.items():
            if not np.all((lowest <= getattr(self, name)) & (getattr(self, name) <= highest)):
                raise ValueError(f"'{name}' is out of range")
        if self.trim is not None and not ((self.trim.bound >= 0).all() and (self.trim.error_width > 0).all()):
            raise ValueError("the trim's 'bound' or 'error_width' is out of range")


def stack(laws: Sequence[ControlLaw]) -> ControlLaw:
    """Laws of one shape as one law, which steps a batch with a row for each."""

    def stacked(parts: Sequence[Any]) -> dict[str, Any]:
        names = [field.name for field in fields(parts[0]) if isinstance(getattr(parts[0], field.name), np.ndarray)]
        return {name: np.array([getattr(part, name) for part in parts]) for name in names}

    trim = laws[0].trim and Trim(**stacked([law.trim for law in laws]))
    return replace(laws[0], **stacked(laws), trim=trim)


def _checked_arrays(data: dict[str, Any], shapes: dict[str, str], sizes: dict[str, int]) -> dict[str, Any]:
    arrays = {name: np.array(data[name], float) for name in shapes}
    for name, array in arrays.items():
        shape = tuple(sizes[letter] for letter in shapes[name])
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"'{name}' must hold finite numbers, in shape {shape}")
    return arrays


def _clip(values: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """``np.clip`` takes several times as long on small arrays."""
    return np.minimum(np.maximum(values, lowest), highest)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.vecdot(matrix, vector[..., None, :])


def _is_valid(values: np.ndarray) -> bool:
    return bool((np.abs(values) <= MAX_READING).all())
