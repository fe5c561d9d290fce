"""What every log must pass, whatever its source."""

from typing import TYPE_CHECKING

import numpy as np
from gymnasium import spaces

from sb3_sgmm.logs._entries import outside
from sb3_sgmm.logs._notes import counted, warn
from sb3_sgmm.model._names import printable
from sb3_sgmm.model._observations import subspaces

if TYPE_CHECKING:
    from sb3_sgmm.logs._log import Log

#: What instruments write when they have no reading, with either sign: runs of nines, and the ends of integer types.
_NINES = [999.25, 999.9, 999.99, 9999.9, 9999.99, 99999.9, *(10**n_digits - 1 for n_digits in range(3, 10))]
_SENTINELS = np.array([*_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1])
_HUGE = 1e20


def sentinels(values: np.ndarray) -> np.ndarray:
    """Which of a column's values stand for no reading: those such as -9999 that lie far from all others."""
    size = np.abs(values)
    is_suspect = np.isin(size, _SENTINELS) | np.isin(size, _SENTINELS.astype(np.float32)) | (size >= _HUGE)
    others = values[np.isfinite(values) & ~is_suspect]
    if not is_suspect.any() or len(others) < 5:
        return np.zeros(len(values), bool)
    # A switch between 0 and 65535 has no other values, and uses both.
    if len(np.unique(others)) < 5 and 10 * is_suspect.sum() > len(others) and (values[is_suspect] > 0).all():
        return np.zeros(len(values), bool)
    return is_suspect & (np.maximum(others.min() - values, values - others.max()) > np.ptp(others))


def check(log: "Log") -> "Log":
    """Return the log, unless a value is not finite or lies outside its space. Warn of values that stand for no reading."""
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
        _warn_of_sentinels(name, values, sentinels(values) & may_be)
    if log.rewards is not None:
        # A crash may well cost 999.
        _warn_of_sentinels("reward", log.rewards, sentinels(log.rewards) & ~log.terminated)
    return log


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
