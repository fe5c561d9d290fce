"""
Marks in a replay buffer of the steps whose action was the greedy one.

A longer return carries rewards back sooner, but one that includes an exploring action no longer measures the greedy
policy. So the default return takes in the next step only if that is marked, as in Watkins's Q(lambda).
"""

from typing import Any

import numpy as np


def greedy_steps(buffer: Any) -> np.ndarray:
    """The marks, for each row and environment. They are an attribute of the buffer, and are saved with it."""
    marks = getattr(buffer, "greedy_steps", None)
    if marks is None or len(marks) != buffer.buffer_size:
        marks = buffer.greedy_steps = np.zeros((buffer.buffer_size, buffer.n_envs), bool)
    elif buffer.marked_until != buffer.pos:  # Someone else has added rows, of which nothing is known.
        marks[:] = False
    buffer.marked_until = buffer.pos
    return marks


def mark_step(buffer: Any, actions: np.ndarray, greedy_actions: list[Any] | None) -> None:
    """Mark the step that is about to be added, in each environment whose action is the one in ``greedy_actions``."""
    marks = greedy_steps(buffer)
    row = buffer.pos
    for index, action in enumerate(actions.tolist()):
        marks[row, index] = greedy_actions is not None and action == greedy_actions[index]
    buffer.marked_until = (row + 1) % buffer.buffer_size
