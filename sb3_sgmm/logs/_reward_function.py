"""The user's reward function, kept with the log so that it can score steps that were never logged."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from sb3_sgmm.common._extras import require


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
