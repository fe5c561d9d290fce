"""The greedy action for one observation, with as little Python as there can be. It is a fifth of a step otherwise."""

import functools
from collections.abc import Callable

import numpy as np

from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.updates.kernels._acting import best_in_box
from sb3_sgmm.updates.kernels._compiler import specialized


class Actor:
    """For a Q-function whose features are the entries of an observation of this ``shape``. ``PackedMixture`` has the rest."""

    def __init__(
        self, row: tuple[np.ndarray, np.ndarray], predict_row: Callable[[], bool], shape: tuple[int, ...], actuators: Actuators
    ) -> None:
        self._predict_row = predict_row
        self._shape = shape
        self._batch_shape = (1, *shape)
        self._actuators = actuators
        self._sums, features = row
        self._observation = features.reshape(self._batch_shape)
        self._is_plain_choice = actuators == Actuators((0,), actuators.counts[:1]) and actuators.dtype == np.dtype(np.intp)
        self._find_peaks = None
        if isinstance(actuators, BoxActuators):
            peaks = np.empty((1, len(actuators.counts)))
            arguments = (actuators.limits, actuators.is_whole, peaks, self._sums)
            self._find_peaks = functools.partial(specialized(best_in_box, *arguments), *arguments)
            self._peaks = peaks.reshape(1, *actuators.shape)
            self._dtype = np.dtype(actuators.dtype)

    def act(self, observation: np.ndarray) -> np.ndarray | None:
        """The action for one observation, or for a batch of one. None if this is neither, or is faulty."""
        is_batch = observation.shape == self._batch_shape
        if not (is_batch or observation.shape == self._shape) or observation.dtype.hasobject:
            return None
        self._observation[...] = observation
        if not self._predict_row():
            return None
        if self._find_peaks is not None:
            self._find_peaks()
            actions = self._peaks.astype(self._dtype)
        elif self._is_plain_choice:
            actions = self._sums.argmax(1)
        else:
            actions = self._actuators.greedy(self._sums)
        return actions if is_batch else actions[0, ...]
