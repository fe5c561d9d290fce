"""Names that a release offered from a module that no longer defines them. Their old import paths still serve them."""

import numpy as np

from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.sgmmq import DEFAULT_TAU, SGMMQ, SelfSGMMQ  # noqa: F401
from sb3_sgmm.training.buffers import can_sample, make_buffer, n_transitions  # noqa: F401
from sb3_sgmm.updates.base import AnyBatch, check_transitions

# SGMMQ's former base classes.
PersistentAlgorithm = AssembledAlgorithm = ExploringAlgorithm = OnlineAlgorithm = SGMMQ
SelfPersistent = SelfOnline = SelfSGMMQ

N_PROBES, N_CANDIDATES, OPTIMISM, RESEEDING_END = 128, 512, 1.0, 0.8
WIDENING_RAMP = (30_000, 60_000)
GAIN_WIDENING = 0.6
LATE_WIDENING = 0.6


def huber_widening(step: int) -> tuple[float, float]:
    """The shares of a positive and of a negative reward that widen Huber's threshold, on a ramp over the model's life."""
    start, end = WIDENING_RAMP
    late = LATE_WIDENING * min(max((step - start) / (end - start), 0.0), 1.0)
    return GAIN_WIDENING + late, late


def check_batch(batch: AnyBatch, n_actions: int, bounds: np.ndarray | None = None) -> None:
    """``check_transitions`` for discrete actions, whose actuators have these ``bounds``."""
    counts = (n_actions,) if bounds is None else tuple(np.diff(bounds).tolist())
    check_transitions(batch, Actuators((0,) * len(counts), counts))
