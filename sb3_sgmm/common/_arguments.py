"""Check arguments, and accept them as config files spell them: "1e5", 64.0, NumPy scalars."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

#: Takes an argument's name and value. Returns the value in its usual type, or raises ``ValueError``.
Check = Callable[[str, Any], Any]


def number_check(wanted: str, accepts: Callable[[float], bool], kind: type = float) -> Check:
    """A check for finite numbers that ``accepts`` allows. ``wanted`` describes them in its error."""

    def check(name: str, value: Any) -> Any:
        try:
            number = math.nan if isinstance(value, bool | np.bool_) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not (math.isfinite(number) and accepts(number) and kind(number) == number):
            raise ValueError(f"{name} must be {wanted}, but is {value!r}.")
        return kind(number)

    return check


def whole(least: int) -> Check:
    return number_check(f"a whole number of at least {least}", lambda number: number >= least, int)


positive = number_check("a number above 0", lambda number: number > 0)
non_negative = number_check("a number of at least 0", lambda number: number >= 0)
share = number_check("a number from 0 to 1", lambda number: 0 <= number <= 1)
below_one = number_check("a number from 0 to below 1", lambda number: 0 <= number < 1)


def flag(name: str, value: Any) -> bool:
    spelling = str(value).lower()
    if spelling not in ("true", "false", "1", "0"):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return spelling in ("true", "1")


def optional(check: Check) -> Check:
    # YAML reads a bare None as text.
    return lambda name, value: None if value is None or (isinstance(value, str) and value == "None") else check(name, value)


def several(count: int, check: Check) -> Check:
    def check_all(name: str, values: Any) -> tuple[Any, ...]:
        if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
            raise ValueError(f"{name} must be {count} numbers, but is {values!r}.")
        return tuple(check(f"Each of {name}", value) for value in values)

    return check_all
