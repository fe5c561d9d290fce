"""The user's own controller, which a regulator trims."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_sgmm.common._callables import reset_of


class Base:
    """
    :param source: A function of the observation, perhaps with ``reset()``; a model with ``predict``;
        or a class or a function of no arguments, which makes a new such controller for each episode
    """

    def __init__(self, source: Any, n_actuators: int) -> None:
        if not (callable(source) or hasattr(source, "predict")):
            raise ValueError(
                "base must be your controller: a function from an observation to an action, a model with predict(), "
                f"or a class that makes one. It is {source!r:.80}."
            )
        self.source, self._n_actuators = source, n_actuators
        #: Only then can it play several episodes side by side.
        self.can_be_copied = isinstance(source, type) or (not hasattr(source, "predict") and _takes_no_argument(source))

    def start(self, count: int) -> "BaseRuns":
        """Begin ``count`` episodes."""
        controllers = [self.source() if self.can_be_copied else self.source for _ in range(count)]
        for controller in controllers:
            if reset := reset_of(controller):
                reset()
        return BaseRuns(controllers, self._n_actuators)

    def has_hidden_memory(self, observations: Sequence[Any]) -> bool:
        """Whether it answers these differently a second time, after all that can be done to reset it."""
        answers = []
        for _ in range(2):
            run = self.start(1)
            answers.append([run([each]) for each in observations])
        return not np.allclose(answers[0], answers[1], equal_nan=True)


class BaseRuns:
    """Maps an observation for each of the controllers to their outputs, shape (B, A)."""

    def __init__(self, controllers: list[Any], n_actuators: int) -> None:
        self.controllers, self._n_actuators = controllers, n_actuators
        self._states: list[Any] = [None] * len(controllers)

    def __call__(self, observations: Sequence[Any]) -> np.ndarray:
        return np.array([self._ask(row, observation) for row, observation in enumerate(observations)])

    def _ask(self, row: int, observation: Any) -> np.ndarray:
        # A controller may write to its argument.
        controller, observation = self.controllers[row], copy.copy(observation)
        if callable(controller) and not hasattr(controller, "set_training_mode"):  # SB3's policies are callable too.
            answer = controller(observation)
        else:
            memory = {} if self._states[row] is None else {"state": self._states[row]}
            answer, self._states[row] = controller.predict(observation, deterministic=True, **memory)
        try:
            return np.array(answer, float).reshape(self._n_actuators)
        except (TypeError, ValueError):
            raise ValueError(
                f"base must return a number for each of the {self._n_actuators} actuators, but returned {answer!r:.80}."
            ) from None


def _takes_no_argument(function: Any) -> bool:
    """Whether it can be called with none, as a maker of controllers can and a controller cannot."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return False
    return all(each.default is not each.empty or each.kind is each.VAR_KEYWORD for each in parameters)
