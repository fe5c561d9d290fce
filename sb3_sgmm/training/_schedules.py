"""Everything that changes with the step, in one function: :func:`scheduled_at`."""

import math
from typing import NamedTuple

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import Exploration, Plan, TaskKnowledge, TrainingState
from sb3_sgmm.updates._base import Objective


class Scheduled(NamedTuple):
    #: The default learning rate, with a full replay buffer.
    learning_rate: float
    #: The loss, with the weights of the sparsity penalty and of a log's conservative penalty.
    objective: Objective
    #: The chance of a random action. It falls with the steps collected so far, whichever step is asked for.
    epsilon: float
    #: The share of the optimistic offset of Q that is left.
    optimism: float
    #: The most Gaussians that the size limit allows by now, or None.
    max_components: int | None
    #: The share of the Gaussians that move to states with large TD errors.
    reseed_fraction: float


def scheduled_at(step: float, settings: Settings, state: TrainingState) -> Scheduled:
    """The value of every schedule at a step of the present plan."""
    plan, task = state.plan, state.task
    progress = ramp(step, plan.start, plan.end)
    # Before the first successes Q is nearly flat, and the penalty would remove every Gaussian.
    sparsity = sparsity_share(plan, step, task.first_success_step) if settings.sparsity_warmup else 1.0
    objective = Objective(
        sparsity_coef=settings.sparsity_coef * sparsity,
        advantage_coef=settings.advantage_coef,
        huber_delta=(settings.huber_delta or math.inf) * (task.reward_size or 1.0),
        has_target=settings.tau < 1 or settings.target_update_interval > 1,
        huber_widening=RECIPE.huber_widening,
        max_grad_norm=settings.max_grad_norm or math.inf,
        penalty_coef=state.log.penalty_coef * penalty_share(step - state.log.end),
        td_coef=0.0 if state.imitates else 1.0,
        max_value=task.max_value,
        shrinkage=shrinkage(settings, task),
    )
    return Scheduled(
        learning_rate=learning_rate(plan, step),
        objective=objective,
        epsilon=epsilon(settings, state.exploration),
        optimism=optimism_share(plan, step, task.first_success_step) if task.outcomes_differ else 1.0,
        max_components=settings.max_components and allowed_components(plan, step, settings.max_components),
        reseed_fraction=settings.reseed_fraction if progress < RECIPE.sparsity_ramp[1] else 0.0,
    )


def ramp(value: float, start: float, end: float) -> float:
    """0 up to ``start``, 1 from ``end`` on, and linear in between."""
    return 0.0 if value <= start else 1.0 if value >= end else (value - start) / (end - start)


def learning_rate(plan: Plan, step: float) -> float:
    """Falls to zero in every call. A call that adds little to the model's training starts lower."""
    share_of_life = min((plan.n_steps + RECIPE.min_schedule_steps) / max(plan.end, 1), 1)
    decay = ramp(ramp(step, plan.start, plan.end), plan.steady_share, 1)
    return RECIPE.peak_learning_rate * math.sqrt(share_of_life) * (1 - decay)


def sparsity_share(plan: Plan, step: float, first_success_step: float) -> float:
    """The share of rho. It rises late in the training that is left after the first successes."""
    n_left = max(plan.end - first_success_step, RECIPE.min_schedule_steps)
    return ramp((step - first_success_step) / n_left, *RECIPE.sparsity_ramp)


def penalty_share(steps_since_log: float) -> float:
    """The share of a log's conservative penalty that is left."""
    return 1 - ramp(steps_since_log, 0, RECIPE.penalty_decay_steps)


def optimism_share(plan: Plan, step: float, first_success_step: float) -> float:
    """Optimism fades after the first successes, or in the second half of training if there are none."""
    start = min(first_success_step, plan.end / 2)
    return 1 - ramp((step - start) / max(plan.end - start, RECIPE.exploration_steps), *RECIPE.early_ramp)


def allowed_components(plan: Plan, step: float, budget: int) -> int:
    """Falls from the initial number to ``budget``: fast while there are many Gaussians, and slowly at the end."""
    surplus = max(plan.initial_components - budget, 0)
    # Until the first update, nothing tells the useful Gaussians from the rest.
    progress = ramp(step, plan.training_start, plan.end)
    return budget + math.ceil(surplus * (1 - ramp(progress, *RECIPE.early_ramp)) ** 3)


def shrinkage(settings: Settings, task: TaskKnowledge) -> tuple[float, float]:
    """See ``Objective.shrinkage``. Where episodes can end, a policy that survives is rightly worth many typical returns."""
    n_returns, share = RECIPE.overestimation
    is_on = settings.scale_rewards and settings.transforms_values and not task.has_ended
    return n_returns * RECIPE.typical_value, share * is_on


def epsilon(settings: Settings, exploration: Exploration) -> float:
    share = 1 - exploration.progress
    if share < exploration.postponed and settings.exploration_fraction is None:
        share = exploration.postponed
    final = settings.exploration_final_eps
    return final + (settings.exploration_initial_eps - final) * share
