"""How the learning rate, the regulariser and the budget move during training."""

import dataclasses
import math
from typing import Any, NamedTuple

from sb3_sgmm.common._recipe import RECIPE

#: Adam's steps are about the size of its rate, so up to here no single one can overflow a parameter.
MAX_LEARNING_RATE = 1.0
#: The end of a run that has none.
NEVER = 2**62


def built_in() -> dict[str, Any]:
    """The defaults that no signature shows, for the keys of benchmark results."""
    return dataclasses.asdict(RECIPE)


def _ramp(progress: float, start: float, end: float) -> float:
    return 0.0 if progress <= start else 1.0 if progress >= end else (progress - start) / (end - start)


def penalty_share(steps_since_log: int) -> float:
    """The share of a log's conservative penalty that is still in force."""
    return 1 - _ramp(steps_since_log, 0, RECIPE.penalty_fading)


class Plan(NamedTuple):
    """One call of ``learn``, ``train`` or ``from_log``, in steps of the model's life, which no reset rewinds."""

    start: int
    end: int
    initial_components: int
    #: Updates come only after this step.
    first_update: int = 0
    #: The share of the run before the default learning rate begins to fall.
    steady_share: float = 0.0

    @classmethod
    def open_ended(cls, n_components: int) -> "Plan":
        """The start of a run that never ends."""
        return cls(0, NEVER, n_components)

    @property
    def training_start(self) -> int:
        return max(self.start, self.first_update)

    def progress(self, step: float) -> float:
        return _ramp(step, self.start, self.end)

    def learning_rate(self, step: float) -> float:
        """Falls to zero in every call. A call that adds little to the model's life starts lower."""
        return (
            RECIPE.peak_learning_rate
            * math.sqrt(min((self.end - self.start + RECIPE.youth) / max(self.end, 1), 1))
            * (1 - _ramp(self.progress(step), self.steady_share, 1))
        )

    def exploration_steps(self, n_pairs: int) -> float:
        """A short call may be one of many, so only a long one caps exploration at a share of itself."""
        wanted, length = RECIPE.exploration_per_pair * n_pairs, self.end - self.start
        return max(
            RECIPE.exploration_steps,
            min(wanted, RECIPE.max_exploration_share * length) if length >= RECIPE.exploration_steps else wanted,
        )

    def sparsity_share(self, step: int, informed_at: float = 0.0) -> float:
        """The share of rho in force: none until the Gaussians have had time to use what there is to learn."""
        return _ramp((step - informed_at) / max(self.end - informed_at, RECIPE.youth), *RECIPE.sparsity_ramp)

    def optimism_share(self, step: int, informed_at: float) -> float:
        """The share of the offset of Q that is left. It fades once the agent has some skill, or else in the second half."""
        start = min(informed_at, self.end / 2)
        return 1 - _ramp((step - start) / max(self.end - start, RECIPE.exploration_steps), *RECIPE.early_ramp)

    def allowed_components(self, step: int, budget: int) -> int:
        """Falls from the initial number to ``budget``, fast while Gaussians are plenty and slowly at the end."""
        surplus = max(self.initial_components - budget, 0)
        # Until the first update, nothing tells the useful Gaussians from the rest.
        progress = _ramp(step, self.training_start, self.end)
        return budget + math.ceil(surplus * (1 - _ramp(progress, *RECIPE.early_ramp)) ** 3)
