"""The recipe's fields under their released names, which the keys of stored benchmark results hash."""

import dataclasses
from typing import Any

from sb3_sgmm._compat._tables import RENAMED_FIELDS, RETIRED_FIELDS
from sb3_sgmm.common._wording import warn

# Training no longer reads these fields. Some of the retired methods of ``Plan`` do.
slowing_components = (16, 64)
compressed_value = 50.0
exploration_per_pair = 15
max_exploration_share = 0.4
luck = 1 / 450
merging_end = 0.9

#: The positional arguments of ``Recipe`` in the last release that had all its fields.
_RELEASED_ORDER = """
    n_components continuous_components transitions_per_parameter n_axes axes_per_choice typical_value range_share drift
    working_share linear_costs compressed_value compressed_huber_share working_costs narrowing outlier_factor recurrences
    initial_width initial_factor settling projection_delay peak_learning_rate steady_share longest_return youth
    extractor_rate_scale huber_widening min_spread penalty_fading exploration_steps exploration_per_pair
    max_exploration_share optimistic_exploration action_noise rare luck plenty early_ramp sparsity_ramp merging_end
    tolerated_fall fall_doubt review_interval survey_size
""".split()


def built_in() -> dict[str, Any]:
    """The defaults that no signature shows, for the keys of benchmark results."""
    from sb3_sgmm.common._recipe import RECIPE  # That module takes its constructor from this one as it loads.

    released = {new: old for old, new in RENAMED_FIELDS.items()}
    return {released.get(name, name): value for name, value in dataclasses.asdict(RECIPE).items()}


def construct(self: Any, *args: Any, **kwargs: Any) -> None:
    for field in dataclasses.fields(self):
        setattr(self, field.name, field.default)
    for name, value in (*zip(_RELEASED_ORDER[: len(args)], args, strict=True), *kwargs.items()):
        if not hasattr(self, name):
            raise TypeError(f"Recipe has no field '{name}'.")
        setattr(self, name, value)


def set_field(self: Any, name: str, value: Any) -> None:
    if name in RETIRED_FIELDS:
        warn(f"Training no longer uses RECIPE.{name}, so assigning it has no effect there.")
        globals()[name] = value
    else:
        object.__setattr__(self, name, value)


def set_state(self: Any, state: tuple[None, dict[str, Any]]) -> None:
    construct(self, **{name: value for name, value in state[1].items() if name not in RETIRED_FIELDS})
