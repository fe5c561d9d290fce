"""The loss that is in force at a step."""

import math

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.training._schedules import penalty_share
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.updates._base import Objective


def objective_at(step: int, settings: Settings, state: TrainingState) -> Objective:
    sparsity_share = 1.0
    if settings.sparsity_warmup:
        # Until the agent has some skill, Q is best fitted by next to nothing, and the Gaussians would die.
        sparsity_share = state.plan.sparsity_share(step, state.task.skilled_at)
    return Objective(
        sparsity_coef=settings.sparsity_coef * sparsity_share,
        advantage_coef=settings.advantage_coef,
        huber_delta=(settings.huber_delta or math.inf) * (state.task.reward_size or 1.0),
        has_target=settings.tau < 1 or settings.target_update_interval > 1,
        huber_widening=RECIPE.huber_widening,
        max_grad_norm=settings.max_grad_norm or math.inf,
        penalty_coef=state.log.penalty_coef * penalty_share(step - state.log.end),
        td_coef=0.0 if state.imitates else 1.0,
        max_value=state.task.max_value,
        **dict(settings.loss_options),  # type: ignore[arg-type]
    )
