"""What simulators and log reports that 9250d01 or an earlier release pickled do not have."""

import dataclasses
from typing import Any

import numpy as np

NO_FORMULAS = ()


def set_report_state(report: Any, state: dict[str, Any]) -> None:
    """A field's plain default is found on the class, but one from a factory is not."""
    factories = {each.name: each.default_factory for each in dataclasses.fields(report)}
    vars(report).update({name: make() for name, make in factories.items() if make is not dataclasses.MISSING}, **state)


def set_simulator_state(simulator: Any, state: dict[str, Any]) -> None:
    vars(simulator).update(state)
    runs = simulator._episodes.runs
    if not hasattr(runs.plant, "narx"):
        runs.plant.narx = runs.plant.dynamics
        vars(runs).update(_saturates=False, _load_scales=np.ones(len(runs.rows)), _pending=[], _rewards=[])
