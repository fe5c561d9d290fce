"""How large a model starts, where the user has not said. It follows the actions: more actuators have more to learn."""

import math

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._mixture import parameters_per_gaussian

#: Limits of time and memory. Beyond the first two, an update costs as much as a network's.
MAX_COMPONENTS, MAX_AXES, MAX_BUFFER_SIZE = 256, 36, 200_000
_LEAST_BUFFER_SIZE = 50_000


def default_components(actuators: Actuators) -> int:
    return max(_components_by_count(actuators), RECIPE.continuous_components * actuators.is_continuous)


def _components_by_count(actuators: Actuators) -> int:
    return min(RECIPE.n_components * math.ceil(len(actuators.counts) / 2), MAX_COMPONENTS)


def default_buffer_size(actuators: Actuators, n_axes: int) -> int:
    return max(replay_window(actuators, n_axes), _LEAST_BUFFER_SIZE)


def replay_window(actuators: Actuators, n_axes: int) -> int:
    """How many of the default buffer's newest transitions batches come from."""
    n_parameters = _components_by_count(actuators) * parameters_per_gaussian(n_axes, actuators.n_columns)
    return min(max(RECIPE.transitions_per_parameter * n_parameters, RECIPE.youth), MAX_BUFFER_SIZE)


def most_axes(actuators: Actuators, n_columns: int) -> int:
    """A continuous actuator counts as two choices."""
    usual, if_all_are_kept = RECIPE.axes_per_choice
    if actuators.is_continuous:
        n_axes = usual * 2 * len(actuators.counts)
    else:
        n_axes = (if_all_are_kept if n_columns <= if_all_are_kept * actuators.n_columns else usual) * actuators.n_columns
    return min(max(n_axes, RECIPE.n_axes), MAX_AXES)
