"""How large a model starts, where the user has not said. It follows the actions: more actuators have more to learn."""

import math

from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.model.actions import Actuators

#: No default is more than this many times that of the smallest task.
MAX_GROWTH = 4


def _growth(actuators: Actuators) -> int:
    return min(math.ceil(len(actuators.counts) / 2), MAX_GROWTH)


def default_components(actuators: Actuators) -> int:
    return RECIPE.n_components * _growth(actuators)


def default_buffer_size(actuators: Actuators) -> int:
    return RECIPE.buffer_size * _growth(actuators)


def most_axes(actuators: Actuators) -> int:
    """Two for each gap between an actuator's columns, since each may turn on measurements of its own."""
    return min(max(2 * (actuators.n_columns - len(actuators.counts)), RECIPE.n_axes), 2 * RECIPE.n_axes)
