"""How large a model starts by default, and which tasks are too large for one."""

import math

from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._mixture import parameters_per_gaussian
from sb3_sgmm.model._observations import SUPPORTED_SPACES, layout_of, subspaces
from sb3_sgmm.model._projection import choose_axes

#: The defaults stop here. With more Gaussians or axes, an update would cost as much as a neural network's.
MAX_COMPONENTS, MAX_AXES, MAX_BUFFER_SIZE = 256, 36, 200_000
_LEAST_BUFFER_SIZE = 50_000
#: The axes of a Gaussian, which keeps a covariance for every pair of them.
MAX_FEATURES = 256
MAX_NUMBERS = 10_000
MAX_CATEGORIES = 100_000
MAX_IMAGE_SIZE = 2_048
MAX_BYTES = 2 * 2**30
#: The model, its target, its gradient, two moments and temporaries, in float32.
_BYTES_PER_NUMBER = 4 * 10
WAY_OUT = "Reduce the observation with a wrapper or with policy_kwargs=dict(features_extractor_class=...), or use DQN."


def default_components(actuators: Actuators) -> int:
    return max(_components_by_count(actuators), RECIPE.continuous_components * actuators.is_continuous)


def _components_by_count(actuators: Actuators) -> int:
    return min(RECIPE.n_components * math.ceil(len(actuators.counts) / 2), MAX_COMPONENTS)


def default_buffer_size(actuators: Actuators, n_axes: int) -> int:
    return max(replay_window(actuators, n_axes), _LEAST_BUFFER_SIZE)


def replay_window(actuators: Actuators, n_axes: int) -> int:
    """How many of the default buffer's newest transitions batches come from."""
    n_parameters = _components_by_count(actuators) * parameters_per_gaussian(n_axes, actuators.n_columns)
    return min(max(RECIPE.transitions_per_parameter * n_parameters, RECIPE.min_schedule_steps), MAX_BUFFER_SIZE)


def most_axes(actuators: Actuators, n_columns: int) -> int:
    """A continuous actuator counts as two choices."""
    usual, if_all_are_kept = RECIPE.axes_per_choice
    if actuators.is_continuous:
        n_axes = usual * 2 * len(actuators.counts)
    else:
        n_axes = (if_all_are_kept if n_columns <= if_all_are_kept * actuators.n_columns else usual) * actuators.n_columns
    return min(max(n_axes, RECIPE.n_axes), MAX_AXES)


def check_spaces(
    observation_space: spaces.Space,
    action_space: spaces.Space,
    n_components: int,
    flattens: bool,
    projection_dim: int | str | None = "auto",
) -> None:
    """Raise ``ValueError`` unless the spaces can be served. ``flattens`` is false when an extractor reads observations."""
    actuators = Actuators.from_space(action_space)
    for _, part in subspaces(observation_space):
        if not isinstance(part, SUPPORTED_SPACES):
            raise ValueError(
                f"SGMMQ cannot read observations of {part}. Use Box, Discrete, MultiDiscrete, MultiBinary, or a Dict or "
                "Tuple of them; gymnasium.wrappers.FlattenObservation converts most others."
            )
        if flattens and is_image_space(part) and spaces.flatdim(part) > MAX_IMAGE_SIZE:
            raise ValueError(
                f"SGMMQ does not learn from raw images, only from small grids: this one has shape {part.shape}, "
                f"and the limit is {MAX_IMAGE_SIZE:,} numbers. {WAY_OUT}"
            )
    if not flattens:
        return
    layout = layout_of(observation_space)
    sizes = {
        "numbers": (sum(part.n_entries for part in layout), MAX_NUMBERS),
        "categories": (sum(part.width for part in layout if part.categories), MAX_CATEGORIES),
    }
    for kind, (size, limit) in sizes.items():
        if size > limit:
            raise ValueError(f"The observation has {size:,} {kind}, and SGMMQ has a limit of {limit:,}. {WAY_OUT}")
    n_columns = sum(part.width for part in layout)
    check_size(
        choose_axes(projection_dim, n_columns, False, most_axes(actuators, n_columns)) or n_columns,
        actuators.n_columns,
        n_components,
    )


def check_size(n_features: int, n_actions: int, n_components: int) -> None:
    """Raise ``ValueError`` if Gaussians on ``n_features`` axes would be too large to train."""
    if not 1 <= n_features <= MAX_FEATURES:
        raise ValueError(
            f"The Gaussians would live on {n_features} features, and each keeps a covariance for every pair of them. "
            f"They take from 1 to a limit of {MAX_FEATURES}. Use policy_kwargs=dict(projection_dim='auto')."
        )
    bytes_each = _BYTES_PER_NUMBER * (n_features * (n_features + 1) + 3 * n_actions)
    if n_components * bytes_each > MAX_BYTES:
        raise ValueError(
            f"Training {n_components} Gaussians on {n_features} features would take {n_components * bytes_each / 2**30:.1f} "
            f"GiB of memory, and the limit is {MAX_BYTES // 2**30} GiB. "
            f"Use policy_kwargs=dict(n_components={MAX_BYTES // bytes_each}) or fewer, or a smaller projection_dim."
        )
