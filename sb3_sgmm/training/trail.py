"""
Which steps in a replay buffer a return may run through.

A longer return carries rewards back sooner, but one that includes an exploring action no longer measures the greedy
policy. So the default return takes in the next step only if its action was the greedy one, as in Watkins's Q(lambda).
"""

from typing import Any

import numpy as np

#: The most steps of a return when ``n_steps`` is None.
LONGEST_RETURN = 2


def greedy_steps(buffer: Any) -> np.ndarray:
    """For each row and environment, whether that step went on greedily from the row before. It is saved with the buffer."""
    if not hasattr(buffer, "greedy_steps"):
        buffer.greedy_steps, buffer.marked_until = np.zeros((buffer.buffer_size, buffer.n_envs), bool), buffer.pos
    if buffer.marked_until != buffer.pos:  # Someone else has added rows, of which nothing is known.
        buffer.greedy_steps[:], buffer.marked_until = False, buffer.pos
    return buffer.greedy_steps


class Trail:
    """Marks the steps that a model stores."""

    def __init__(self) -> None:
        #: What the policy chose for the step about to be stored, before exploration, or None if it was not asked.
        self.greedy_actions: list[Any] | None = None
        self._buffer: Any = None

    def break_off(self) -> None:
        """The next step does not go on from the last: the environment was reset."""
        self._buffer = None

    def mark(self, buffer: Any, actions: np.ndarray) -> None:
        """Call this just before the step is added."""
        greedy, row = self.greedy_actions, buffer.pos
        goes_on = buffer is self._buffer and buffer.marked_until == row
        marks = buffer.greedy_steps if goes_on else greedy_steps(buffer)
        for index, action in enumerate(actions.tolist()):
            marks[row, index] = goes_on and greedy is not None and action == greedy[index]
        buffer.marked_until, self._buffer, self.greedy_actions = (row + 1) % buffer.buffer_size, buffer, None
