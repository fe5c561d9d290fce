"""How large a model starts, where the user has not said. It follows the actions: more actuators have more to learn."""

import math

from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.model.actions import Actuators

#: The Gaussians and the buffer grow to at most this many times those of the smallest task.
MAX_GROWTH = 4
#: Beyond this an update costs as much as a network's.
MAX_AXES = 36


def _growth(actuators: Actuators) -> int:
    return min(math.ceil(len(actuators.counts) / 2), MAX_GROWTH)


def default_components(actuators: Actuators) -> int:
    return RECIPE.n_components * _growth(actuators)


def default_buffer_size(actuators: Actuators) -> int:
    return RECIPE.buffer_size * _growth(actuators)


def most_axes(actuators: Actuators, n_columns: int) -> int:
    """Two for each choice, which may turn on a measurement and its goal. A parabola's shape counts as two choices."""
    if actuators.is_continuous:
        return min(max(4 * len(actuators.counts), RECIPE.n_axes), MAX_AXES)
    # A projection that drops only a few columns saves little time, and can lose one that a choice needs.
    per_choice = 3 if n_columns <= 3 * actuators.n_columns else 2
    return min(max(per_choice * actuators.n_columns, RECIPE.n_axes), MAX_AXES)
