"""What a control engineer asks of a plant: set points to follow, and limits to keep within."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._wording import suggestion
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._signals import Signals, named_signals
from sb3_sgmm.model._names import split_unit

#: A number of the observation, by its name or its index.
Column = str | int
SetPoints = Mapping[Any, Column | None]
Limits = Mapping[Any, tuple[float | None, float | None]]


class Loop(NamedTuple):
    """The columns of a measurement and of its set point. None holds the measurement at zero."""

    measurement: int
    set_point: int | None


class Limit(NamedTuple):
    """The column of a measurement, and its bounds. An open side is infinite."""

    measurement: int
    low: float
    high: float


@dataclass(frozen=True)
class Targets:
    """
    Set points and limits, as columns of the observation's numbers. A category counts as one number.

    :param names: The name of every column
    """

    names: tuple[str, ...] = ()
    loops: tuple[Loop, ...] = ()
    limits: tuple[Limit, ...] = ()

    @classmethod
    def for_env(cls, env: gym.Env | VecEnv | str, set_points: SetPoints | None, limits: Limits | None = None) -> "Targets":
        """Look the names up in the environment's ``axis_names``, or else in those of a known task."""
        with opened(env) as (raw_env, _):
            return cls.for_signals(named_signals(raw_env), set_points, limits)

    @classmethod
    def for_signals(cls, signals: Signals, set_points: SetPoints | None, limits: Limits | None = None) -> "Targets":
        targets = cls.resolve([signal.name for signal in signals.measurements], set_points, limits)
        for column in targets.columns:
            if signals.measurements[column].choices:
                raise ValueError(f"'{targets.names[column]}' is a category. Set points and limits are for quantities.")
        return targets

    @classmethod
    def resolve(cls, names: Sequence[str], set_points: SetPoints | None, limits: Limits | None = None) -> "Targets":
        """
        Check what the user gave, and turn names into columns. A name may leave out its unit.

        :param set_points: Such as ``{"temperature": "set point"}``, ``{0: 1}`` or ``{"error": None}``
        :param limits: Such as ``{"temperature": (None, 63)}``
        """
        loops = []
        for column, set_point in _by_column(set_points, names, "set_points", '{"temperature": "set point"}').items():
            loops.append(Loop(column, None if set_point is None else _set_point_column(set_point, names)))
            if loops[-1].set_point == column:
                raise ValueError(f"'{names[column]}' cannot be its own set point. To hold it at zero, give None.")
        bounds = _by_column(limits, names, "limits", '{"temperature": (None, 63)}')
        return cls(tuple(names), tuple(loops), tuple(_limit(column, pair, names[column]) for column, pair in bounds.items()))

    @property
    def columns(self) -> list[int]:
        """Every column that is a measurement, a set point or limited, in that order."""
        columns = [loop.measurement for loop in self.loops]
        columns += [loop.set_point for loop in self.loops if loop.set_point is not None]
        return list(dict.fromkeys(columns + [limit.measurement for limit in self.limits]))

    def set_points(self, rows: np.ndarray) -> np.ndarray:
        """Each loop's set point, with shape (..., loops) for observations of shape (..., columns)."""
        values = np.zeros((*rows.shape[:-1], len(self.loops)))
        for index, loop in enumerate(self.loops):
            if loop.set_point is not None:
                values[..., index] = rows[..., loop.set_point]
        return values

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """Each loop's set point minus its measurement."""
        return self.set_points(rows) - rows[..., [loop.measurement for loop in self.loops]]

    def margins(self, rows: np.ndarray) -> np.ndarray:
        """How far each limited measurement is from its nearer bound, with shape (..., limits). Negative beyond it."""
        values = rows[..., [limit.measurement for limit in self.limits]]
        # fmin, because an infinite reading minus an open side is NaN.
        with np.errstate(invalid="ignore"):
            return np.fmin(values - [limit.low for limit in self.limits], [limit.high for limit in self.limits] - values)


def _by_column(given: Any, names: Sequence[str], argument: str, example: str) -> dict[int, Any]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{argument} must be a dict such as {example}, not {given!r:.80}.")
    found = {}
    for key, value in (given or {}).items():
        column = _column(key, names)
        if column in found:
            raise ValueError(f"{argument} has '{names[column]}' twice. Keep one of them.")
        found[column] = value
    return found


def _is_index(key: Any, names: Sequence[str]) -> bool:
    return isinstance(key, Integral) and not isinstance(key, bool) and -len(names) <= int(key) < len(names)


def _column(key: Any, names: Sequence[str]) -> int:
    if _is_index(key, names):
        return int(key) % len(names)
    if not isinstance(key, str):
        raise ValueError(f"A measurement is a name, or an index from 0 to {len(names) - 1}, not {key!r:.80}.")
    bare_names = [split_unit(name)[0] for name in names]
    for spellings in (names, bare_names):
        matches = [index for index, name in enumerate(spellings) if name == key]
        if len(matches) > 1:
            raise ValueError(f"'{key}' could be any of the measurements {matches}. Give its whole name, or its index.")
        if matches:
            return matches[0]
    advice = suggestion(key, bare_names) or f"There are: {', '.join(names[:20])}{', ...' * (len(names) > 20)}."
    raise ValueError(f"No measurement is called '{key}'. {advice} Names come from axis_names; an index serves too.")


def _set_point_column(key: Any, names: Sequence[str]) -> int:
    if isinstance(key, Real) and not _is_index(key, names):
        raise ValueError(
            f"A set point is a part of the observation, given by its name or an index from 0 to {len(names) - 1}, and not a "
            f"value such as {key!r}. For a fixed one, add it to the observation, or observe the error and give None."
        )
    return _column(key, names)


def _limit(column: int, pair: Any, name: str) -> Limit:
    try:
        low, high = [pair] if isinstance(pair, str) else pair
        limit = Limit(column, -math.inf if low is None else float(low), math.inf if high is None else float(high))
    except (TypeError, ValueError):
        raise ValueError(f"The limits of '{name}' must be (low, high), with None for an open side, not {pair!r}.") from None
    if not limit.low < limit.high or (math.isinf(limit.low) and math.isinf(limit.high)):
        raise ValueError(f"The limits of '{name}' need at least one number, and the low one below the high one, not {pair!r}.")
    return limit
