"""
A simulator that is fitted to a log.

``tape`` holds the steps. ``columns``, ``dynamics``, ``rewards`` and ``endings`` are the parts of a ``plant``, which
``checks`` tests and ``environments`` wraps. ``verdict`` compares a policy with the log in it.
"""

import warnings

from sb3_sgmm.logs._conforming import names_of
from sb3_sgmm.logs._log import Log
from sb3_sgmm.logs._outliers import WARNING, without_wild_rewards
from sb3_sgmm.simulator._checks import check
from sb3_sgmm.simulator._environments import Simulator
from sb3_sgmm.simulator._plant import Plant


def make_simulator(log: Log) -> Simulator:
    """See ``Log.simulator``."""
    log, n_wild_rewards = without_wild_rewards(log)
    if n_wild_rewards:
        warnings.warn(f"In this log, {WARNING.format(n_wild_rewards)}", stacklevel=3)
    plant = Plant(log)
    report = check(plant, log)
    if not report.is_good:
        warnings.warn(f"This simulator is too poor to use: {'; '.join(report.faults)}.", stacklevel=3)
    return Simulator(plant, report, names_of(log))
