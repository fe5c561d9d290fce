"""A log's steps as plain arrays, and the checks that every log must pass, whatever its source."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import cloudpickle
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._entries import Choices, outside
from sb3_sgmm.model._names import printable
from sb3_sgmm.model._observations import subspaces

#: What instruments write when they have no reading, with either sign: runs of nines, and the ends of integer types.
_NINES = [999.25, 999.9, 999.99, 9999.9, 9999.99, 99999.9, *(10**n_digits - 1 for n_digits in range(3, 10))]
_SENTINELS = np.array([*_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1])
_HUGE = 1e20
#: What an unplugged or failed sensor reads: 1-Wire and platinum thermometers, absolute zero, and scaled 16-bit integers.
_SENSOR_CODES = np.array([-127, -196.6, 850, -273.15, -459.67, 888.8, 8888, -99, -99.9, 327.67, -327.68, 655.35])
_SENSOR_CODES = np.append(_SENSOR_CODES, [3276.7, -3276.8, 6553.5, 2047.75])
MAX_ROWS = 5_000_000
#: Of a file, once unpacked.
MAX_BYTES = 2**30
_ALWAYS_READ_BYTES = 2**25
#: A file that takes more than that to read may be at most this many times its stored size. Measurements pack less well.
_MAX_GROWTH = 200


@dataclass(frozen=True, eq=False)
class RewardFunction:
    """
    Called with a dictionary from a log's column names to equally long arrays of numbers, it returns one reward for each row.

    :param function: From a DataFrame to its rewards
    :param sources: For each column of that DataFrame, the log's name for it
    :param meanings: For the log's columns that hold places in a list, such as labels, that list
    """

    function: Callable[[Any], Any]
    sources: Mapping[str, str]
    meanings: Mapping[str, np.ndarray]

    def __call__(self, columns: Mapping[str, Any]) -> np.ndarray:
        pandas = require("pandas", "logs")
        frame = pandas.DataFrame({spelling: self._values(name, columns[name]) for spelling, name in self.sources.items()})
        return np.asarray(self.function(frame), np.float64)

    def _values(self, name: str, numbers: Any) -> np.ndarray:
        numbers = np.array(numbers, np.float64)
        if name not in self.meanings:
            return numbers
        return self.meanings[name].take(numbers.round().astype(int), mode="clip")

    def __reduce__(self) -> tuple[Any, ...]:
        # A function may hold anything, and the log around it must be saved all the same.
        try:
            return _restored, (cloudpickle.dumps((self.function, self.sources, self.meanings)),)
        except Exception:
            return _restored, (b"",)

    def __deepcopy__(self, memo: Any) -> "RewardFunction":
        return self


def _restored(pickled: bytes) -> RewardFunction | None:
    """None if the function was not saved, or needs what this process lacks."""
    try:
        return RewardFunction(*pickle.loads(pickled))
    except Exception:
        return None


@dataclass(frozen=True, eq=False, repr=False)
class LogData:
    """The fields of a :class:`~sb3_sgmm.Log`, which describes them and adds the methods that read, write and simulate."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray | None
    next_observations: np.ndarray
    terminated: np.ndarray
    episode_ends: np.ndarray
    observation_space: spaces.Space
    action_space: spaces.Space
    observation_columns: tuple[str, ...]
    action_columns: tuple[str, ...]
    choices: tuple[Choices, ...]
    _env_id: str | None = None
    #: The columns that actions cannot move, if the user named them.
    _external: tuple[str, ...] | None = None
    _reward_function: RewardFunction | None = None
    #: One number for each step, of the columns that the reward function reads and that are neither observed nor acted.
    _other_columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    _step_seconds: float | None = None
    #: What reading did to the table, as sentences.
    _notes: tuple[str, ...] = ()
    #: Which steps' actions an operator chose and not the controller, if the user named a mode.
    _manual: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def n_episodes(self) -> int:
        return int(self.episode_ends.sum())

    @property
    def episode_returns(self) -> np.ndarray:
        """The sum of each episode's rewards. The last episode may have been cut off."""
        if self.rewards is None:
            raise ValueError("This log has no rewards. Pass reward= to Log.read.")
        return np.add.reduceat(self.rewards, np.flatnonzero(np.append(True, self.episode_ends[:-1])))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LogData):
            return NotImplemented
        pairs = [(getattr(self, each.name), getattr(other, each.name)) for each in fields(self) if each.name[0] != "_"]
        return all(
            type(ours) is type(theirs)
            and (np.array_equal(ours, theirs, equal_nan=True) if isinstance(ours, np.ndarray) else ours == theirs)
            for ours, theirs in pairs
        )

    def __repr__(self) -> str:
        episodes = "one run" if self.n_episodes == 1 else f"{self.n_episodes:,} episodes"
        ending = "no reward" if self.rewards is None else f"{self.terminated.sum():,} terminal states"
        meanings = "".join(f" for {list(choices)}" for choices in self.choices if choices)
        return printable(f"Log of {len(self):,} steps in {episodes}, with {ending}. Actions: {self.action_space}{meanings}")

    def __str__(self) -> str:
        return "\n".join([repr(self), *map(printable, self._notes)])


def sentinels(values: np.ndarray) -> np.ndarray:
    """Which of a column's values stand for no reading: those such as -9999 that lie far from all others."""
    size = np.abs(values)
    return _far_from_others(values, np.isin(size, _SENTINELS) | np.isin(size, _SENTINELS.astype(np.float32)) | (size >= _HUGE))


def _far_from_others(values: np.ndarray, is_suspect: np.ndarray) -> np.ndarray:
    others = values[np.isfinite(values) & ~is_suspect]
    if not is_suspect.any() or len(others) < 5:
        return np.zeros(len(values), bool)
    # A switch between 0 and 65535 has no other values, and uses both.
    if len(np.unique(others)) < 5 and 10 * is_suspect.sum() > len(others) and (values[is_suspect] > 0).all():
        return np.zeros(len(values), bool)
    return is_suspect & (np.maximum(others.min() - values, values - others.max()) > np.ptp(others))


def isolated_readings(values: np.ndarray) -> np.ndarray:
    """Which readings of a sensor hold one of a few exact values that lie far from the rest, and are reached by a jump."""
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) < 5:
        return np.zeros(len(values), bool)
    n_candidates = min(len(levels) // 5, 3)
    core = levels[n_candidates:-n_candidates]
    moves = np.abs(np.diff(values[(core[0] <= values) & (values <= core[-1])]))
    is_jump = np.diff(levels) > max(np.ptp(core) / 4, 4 * np.quantile(moves[moves > 0], 0.99))
    low = levels[1 : n_candidates + 1][is_jump[:n_candidates]].max(initial=-np.inf)
    high = levels[-n_candidates - 1 : -1][is_jump[-n_candidates:]].min(initial=np.inf)
    return (values < low) | (values > high)


def sensor_codes(values: np.ndarray) -> np.ndarray:
    """Which readings of a sensor are a known code for having none."""
    codes = np.concatenate([_SENSOR_CODES, _SENTINELS, -_SENTINELS]).astype(np.float32)
    is_code = np.isin(values.clip(-_HUGE, _HUGE).astype(np.float32), codes)
    # A set point may well be 850, but hardly -127 or 6553.5.
    is_odd = is_code & ((values < 0) | (values != values.round()))
    return sentinels(values) | _far_from_others(values, is_odd) | (is_code & isolated_readings(values))


def check(log: LogData) -> None:
    """Refuse a value that is not finite or lies outside its space. Warn of values that stand for no reading."""
    is_known = ~(log.episode_ends & np.isnan(log.next_observations).all(axis=1))
    following = np.where(is_known[:, None], log.next_observations, log.observations)
    tables = [
        ("observation", log.observations, log.observation_columns, log.observation_space),
        ("action", log.actions, log.action_columns, log.action_space),
        ("next observation", following, log.observation_columns, log.observation_space),
    ]
    if log.rewards is not None:
        tables.append(("reward", log.rewards[:, None], ("reward",), spaces.Box(-np.inf, np.inf, (1,))))
    for role, values, names, space in tables:
        # Models compute in float32.
        for step, _ in np.argwhere(~(np.abs(values) <= np.finfo(np.float32).max))[:1]:
            raise ValueError(f"The {role} of step {step} is NaN or infinite, or too large for float32: {values[step]}.")
        for step, column in np.argwhere(outside(space, values, checks_bounds=role == "action"))[:1]:
            raise ValueError(
                f"At step {step} the {role} '{printable(names[column])}' is {values[step, column]:g}, "
                f"which lies outside {space}. Correct the step or the space."
            )
    is_unbounded = outside(log.observation_space, log.observations) | ~_has_bounds(log.observation_space)
    for name, values, may_be in zip(log.observation_columns, log.observations.T, is_unbounded.T, strict=True):
        _warn_of_sentinels(name, values, sensor_codes(values) & may_be)
    if log.rewards is not None:
        # A crash may well cost 999.
        _warn_of_sentinels("reward", log.rewards, sentinels(log.rewards) & ~log.terminated)


def _has_bounds(space: spaces.Space) -> np.ndarray:
    """For each entry, whether the space limits it to less than the float type does."""
    blocks = [
        np.ravel(np.maximum(np.abs(part.low), np.abs(part.high)) < _HUGE)
        if isinstance(part, spaces.Box)
        else np.ones(int(np.prod(part.shape or ())), bool)
        for _, part in subspaces(space)
    ]
    return np.concatenate(blocks)


def _warn_of_sentinels(name: str, values: np.ndarray, is_sentinel: np.ndarray) -> None:
    if is_sentinel.any():
        step = is_sentinel.argmax()
        warn(
            f"'{printable(name)}' is {values[step]:g} at {counted(is_sentinel.sum(), 'step')}, first at step {step}, far from "
            "its other values. If that stands for a missing value, read the log as a table with missing='split'."
        )


def check_size(place: str, n_rows: int = 0, n_bytes: int = 0) -> None:
    if n_rows > MAX_ROWS or n_bytes > MAX_BYTES:
        size = f"{n_rows:,} rows" if n_rows > MAX_ROWS else f"{n_bytes:,} bytes or more"
        raise ValueError(
            f"A log may have {MAX_ROWS:,} rows and {MAX_BYTES:,} bytes, and {place} has {size}. "
            "Keep fewer episodes, or only the columns that you need."
        )


def check_growth(place: str, n_stored: int, n_unpacked: int) -> None:
    """Refuse a small file that would take a great deal of memory."""
    check_size(place, n_bytes=n_unpacked)
    if n_unpacked > max(_ALWAYS_READ_BYTES, _MAX_GROWTH * n_stored):
        raise ValueError(
            f"{place} has {n_stored:,} bytes, but would take {n_unpacked:,} or more to read, so it is nearly all filling. "
            "Save only the table, or read it with pandas and pass the DataFrame."
        )
