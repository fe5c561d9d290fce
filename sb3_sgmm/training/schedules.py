"""How the learning rate, the regulariser and the budget move during training."""

import math
from typing import Any, NamedTuple

PEAK_LEARNING_RATE = 4.5e-3
#: Adam's steps are about the size of its rate, so up to here no single one can overflow a parameter.
MAX_LEARNING_RATE = 1.0
#: Up to this age every call of ``learn`` starts at the peak rate, however short it is.
YOUTH = 20_000
#: The end of a run that has none.
NEVER = 2**62
EXPLORATION_STEPS = 5_000
#: Exploration lasts longer where there is more to try: this many steps for each column of the observation and action.
EXPLORATION_PER_PAIR = 15
MAX_EXPLORATION_SHARE = 0.4
SPARSITY_RAMP = (0.55, 0.8)
OPTIMISM_RAMP = (0.2, 0.6)
#: A square projection stays as it is for this many updates, while the weights fit the level of Q.
PROJECTION_DELAY = 500
BUDGET_RAMP = (0.15, 0.5)
#: Under a budget, the rate falls with the root of the number of Gaussians within this range.
SLOWING_COMPONENTS = (16, 64)
MIN_SPARSITY_HORIZON = 20_000
#: Steps between two looks for Gaussians to move or merge. Each ends while there is time left for the rest to settle.
REVIEW_INTERVAL = 1_000
RESEEDING_END, MERGING_END = 0.8, 0.9
#: To Huber's loss a rare large reward is an outlier, so these shares of a positive and of a negative reward widen its
#: transition's threshold. A penalty counts less: an unskilled agent would keep away from it, and from the prizes near it.
HUBER_WIDENING = (1.0, 0.3)
#: After a log, its penalty fades over so many steps. Meanwhile Q learns what the actions that the log lacks are worth.
PENALTY_FADING = 10_000


def built_in() -> dict[str, Any]:
    """The defaults that no signature shows, for the keys of benchmark results. Changing a label or a value outdates those."""
    return {
        "PEAK_LEARNING_RATE": PEAK_LEARNING_RATE,
        "MAX_LEARNING_RATE": MAX_LEARNING_RATE,
        "YOUTH": YOUTH,
        "EXPLORATION_STEPS": EXPLORATION_STEPS,
        "EXPLORATION_PER_PAIR": EXPLORATION_PER_PAIR,
        "MAX_EXPLORATION_SHARE": MAX_EXPLORATION_SHARE,
        "SPARSITY_RAMP": SPARSITY_RAMP,
        "BUDGET_RAMP": BUDGET_RAMP,
        "SLOWING_COMPONENTS": SLOWING_COMPONENTS,
        "MIN_SPARSITY_HORIZON": MIN_SPARSITY_HORIZON,
        "REVIEW_INTERVAL": REVIEW_INTERVAL,
        "RESEEDING_END": RESEEDING_END,
        "MERGING_END": MERGING_END,
        "PROJECTION_DELAY": PROJECTION_DELAY,
        "HUBER_WIDENING": HUBER_WIDENING,
    }


def _ramp(progress: float, start: float, end: float) -> float:
    return 0.0 if progress <= start else 1.0 if progress >= end else (progress - start) / (end - start)


def penalty_share(steps_since_log: int) -> float:
    """The share of a log's conservative penalty that is still in force."""
    return 1 - _ramp(steps_since_log, 0, PENALTY_FADING)


class Plan(NamedTuple):
    """One call of ``learn``, in steps of the model's whole life, which no reset of ``num_timesteps`` rewinds."""

    start: int
    end: int
    initial_components: int

    @classmethod
    def open_ended(cls, n_components: int) -> "Plan":
        """The start of a run that never ends."""
        return cls(0, NEVER, n_components)

    def progress(self, step: float) -> float:
        return _ramp(step, self.start, self.end)

    def learning_rate(self, step: float) -> float:
        """Falls to zero in every call. A call that adds little to the model's life starts lower."""
        return (
            PEAK_LEARNING_RATE
            * math.sqrt(min((self.end - self.start + YOUTH) / max(self.end, 1), 1))
            * (1 - self.progress(step))
        )

    def exploration_steps(self, n_pairs: float) -> float:
        """A short call may be one of many, so only a long one caps exploration at a share of itself."""
        wanted, length = EXPLORATION_PER_PAIR * n_pairs, self.end - self.start
        return max(EXPLORATION_STEPS, min(wanted, MAX_EXPLORATION_SHARE * length) if length >= EXPLORATION_STEPS else wanted)

    def budget_rate_share(self, n_components: int) -> float:
        """
        The fewer the Gaussians, the more of the policy each carries, and the more a step of theirs shakes it.

        A short life is slowed less, or its weights would have no time to grow.
        """
        few, many = SLOWING_COMPONENTS
        return math.sqrt(min(max(n_components, few), many) / many) ** min(self.end / YOUTH, 1)

    def sparsity_share(self, step: int, informed_at: float = 0.0) -> float:
        """The share of rho in force: none until the Gaussians have had time to use what there is to learn."""
        return _ramp((step - informed_at) / max(self.end - informed_at, MIN_SPARSITY_HORIZON), *SPARSITY_RAMP)

    def optimism_share(self, step: int, informed_at: float) -> float:
        start = min(informed_at, self.end / 2)
        return 1 - _ramp((step - start) / max(self.end - start, EXPLORATION_STEPS), *OPTIMISM_RAMP)

    def allowed_components(self, step: int, budget: int) -> int:
        """Falls from the initial number to ``budget``, fast while Gaussians are plenty and slowly at the end."""
        surplus = max(self.initial_components - budget, 0)
        return budget + math.ceil(surplus * (1 - _ramp(self.progress(step), *BUDGET_RAMP)) ** 3)
