"""The recipe's fields under their released names, which the keys of stored benchmark results hash."""

import dataclasses
from typing import Any

from sb3_sgmm._compat._tables import RENAMED_FIELDS
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.common._wording import warn

#: Training no longer reads this field. ``Plan.budget_rate_share`` still does.
slowing_components = (16, 64)


def built_in() -> dict[str, Any]:
    """The defaults that no signature shows, for the keys of benchmark results."""
    released = {new: old for old, new in RENAMED_FIELDS.items()}
    return {released.get(name, name): value for name, value in dataclasses.asdict(RECIPE).items()}


def set_field(self: Any, name: str, value: Any) -> None:
    if name == "slowing_components":
        warn("Training no longer uses RECIPE.slowing_components. To slow a small model down, pass a learning_rate.")
        globals()[name] = value
    else:
        object.__setattr__(self, name, value)


def set_state(self: Any, state: tuple[None, dict[str, Any]]) -> None:
    for name, value in (dataclasses.asdict(type(self)()) | state[1]).items():
        if name != "slowing_components":
            setattr(self, name, value)
