"""How the learning rate, the regulariser and the budget move during training."""

import math
from typing import NamedTuple

PEAK_LEARNING_RATE = 3e-3
#: Adam's steps are about the size of its rate, so up to here no single one can overflow a parameter.
MAX_LEARNING_RATE = 1.0
EXPLORATION_STEPS = 5_000
SPARSITY_RAMP = (0.2, 0.6)
BUDGET_RAMP = (0.15, 0.7)
MIN_SPARSITY_HORIZON = 20_000
RESEEDING_INTERVAL = 2_000
RESEEDING_END = 0.6


def _ramp(progress: float, start: float, end: float) -> float:
    return 0.0 if progress <= start else 1.0 if progress >= end else (progress - start) / (end - start)


class Plan(NamedTuple):
    """One call of ``learn``, in steps of the model's whole life, which no reset of ``num_timesteps`` rewinds."""

    start: int
    end: int
    initial_components: int

    @classmethod
    def open_ended(cls, n_components: int) -> "Plan":
        """For ``train`` called outside ``learn``: the start of a run that never ends."""
        return cls(0, 2**62, n_components)

    def progress(self, step: int) -> float:
        return _ramp(step, self.start, self.end)

    def learning_rate(self, step: int) -> float:
        """Falls to zero in every call. A call that adds little to the model's life starts lower."""
        return PEAK_LEARNING_RATE * math.sqrt(1 - self.start / max(self.end, 1)) * (1 - self.progress(step))

    def sparsity_share(self, step: int) -> float:
        """The share of rho in force: none until the Gaussians have had time to become useful."""
        return _ramp(step / max(self.end, MIN_SPARSITY_HORIZON), *SPARSITY_RAMP)

    def reseeds(self, step: int) -> bool:
        """Gaussians move only while there is time left for them to settle."""
        return self.progress(step) < RESEEDING_END

    def allowed_components(self, step: int, budget: int) -> int:
        """Falls from the initial number to ``budget``, fast while Gaussians are plenty and slowly at the end."""
        surplus = max(self.initial_components - budget, 0)
        return budget + math.ceil(surplus * (1 - _ramp(self.progress(step), *BUDGET_RAMP)) ** 3)
