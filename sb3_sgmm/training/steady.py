"""
The steps between two events, when no callback watches.

Nothing can replace a part of the model then, so the kernels are called without first looking each part up again.
An episode's end, upkeep that is due and a call's last step all go the general way.
"""

from typing import Any

from stable_baselines3.common.type_aliases import TrainFrequencyUnit

from sb3_sgmm.training.quick import QuickCollector, Step
from sb3_sgmm.updates.base import UpdateError
from sb3_sgmm.updates.fused import FusedStepper


def _are_ours(owner: Any, *methods: str) -> bool:
    homes = (getattr(getattr(owner, name), "__globals__", {}).get("__name__", "") for name in methods)
    return all(home.startswith("sb3_sgmm.") for home in homes)


def can_run_steadily(model: Any, collector: QuickCollector) -> bool:
    """Whether each step is one fused update, and none of the methods that :func:`run_steadily` skips is a user's."""
    return (
        not collector.is_watched
        and (model.train_freq, model.gradient_steps) == ((1, TrainFrequencyUnit.STEP), 1)
        and type(model._stepper) is FusedStepper
        and _are_ours(model, "_sample_action", "predict", "_on_step", "train")
        and _are_ours(model.policy, "predict", "q_values")
    )


def run_steadily(model: Any, collector: QuickCollector, total_timesteps: int) -> Step | None:
    """
    Straight after an update, go on to act, store and update until the next event.

    :return: A step that has ended an episode, for the collector to finish
    """
    upkeep, stepper, sampler, now = model._upkeep, model._stepper, model._sampler, model._lifetime_steps
    # The first reward makes upkeep due at once.
    if not upkeep.has_seen_reward or not stepper.reads_in_place(sampler.batch):
        return None
    q_values_of, greedy, groups = stepper.bound_predictor(), stepper.online.actuators.greedy, stepper.optimizer.param_groups
    end, statistics, learning_rate = min(now + total_timesteps - model.num_timesteps, upkeep.next_due), None, 0.0
    objective = upkeep.objective(now)
    is_ramping = objective != upkeep.objective(end)
    try:
        for step in range(now + 1, end):
            masks = model._acting_masks() if model.use_masking else None
            actions = greedy(q_values_of(model._last_obs), masks)
            model._explore(actions, masks)
            model._trail.greedy_actions = model._greedy_choice
            new_obs, rewards, dones, infos = outcome = collector.step(actions)
            if dones[0] or "episode" in infos[0]:
                return actions, actions, outcome
            model.num_timesteps += 1
            collector.store(actions, new_obs, rewards, dones, infos)
            model._update_current_progress_remaining(model.num_timesteps, model._total_timesteps)
            model._on_step()

            model._trained_at, learning_rate = step, model._learning_rate(step - 0.5)
            upkeep.set_learning_rate(learning_rate)
            objective = upkeep.objective(step) if is_ramping else objective
            statistics = stepper.step_in_place(sampler.sample(model.gamma, None), objective)
            upkeep.after_update(groups[2]["lr"])
            model._n_updates += 1
    except UpdateError as error:
        raise model._stopped(error) from None
    finally:
        if statistics is not None:
            model._record(statistics, learning_rate)
    return None
