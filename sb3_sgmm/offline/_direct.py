"""The direct route: Q-learning on the log itself, with a penalty that keeps the policy near the actions that it covers."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
from tqdm import tqdm

from sb3_sgmm.common import _recipe as recipe
from sb3_sgmm.logs import _conforming as conforming
from sb3_sgmm.logs._log import Log
from sb3_sgmm.offline import _report as trust
from sb3_sgmm.offline._recipe import RECIPE
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._trainer import Trainer


def trainer_for(model: Any, given: Collection[str]) -> Trainer:
    """A trainer of the model's policy and state, with the recipe's settings where the user has ``given`` none."""
    for_logs = {name: value for name, value in RECIPE.settings(model.policy.actuators).items() if name not in given}
    settings = dataclasses.replace(model.trainer.settings, maps_values=False, **for_logs)
    return Trainer(model.policy, settings, model.trainer.state)


def train(
    trainer: Trainer,
    buffer: Any,
    log: Log,
    fitted: np.ndarray,
    caution: float,
    n_updates: int | None,
    is_hidden: bool | None,
) -> None:
    """Train on the ``fitted`` steps of the log, which replace what the buffer holds."""
    policy = trainer.policy
    state = trainer.state
    conforming.fill(buffer, log, fitted)
    replay = Replay(buffer, None, trainer.settings, policy.first_action, includes_newest=False)
    trainer.keep_up(replay, 0)
    # Optimism draws an agent to what it has not tried, and a short log is no reason to start afresh later.
    policy.q_net.scaling.value_offset.zero_()
    policy.q_net.scaling.n_calibration_states.clamp_(min=recipe.RECIPE.settling)

    state.log.penalty_coef = RECIPE.firm_penalty * min(caution, 1)
    state.log.end = n_updates or RECIPE.n_updates(len(log))
    n_imitating = None if state.imitates else int(RECIPE.imitating_share * state.log.end)
    trainer.begin(state.log.end)
    with tqdm(desc="Fitting", total=state.log.end, unit=" updates", disable=is_hidden) as bar:
        for update in trainer.steps_alone():
            if update == n_imitating:
                penalty = RECIPE.penalty(policy.actuators, *trust.chosen_and_logged(policy, log, trust.thinned(fitted)))
                state.log.penalty_coef = caution * penalty
                state.log.end = bar.total = n_updates or RECIPE.n_updates_at(penalty, policy.actuators, len(log))
                state.plan = state.plan._replace(end=state.log.end)
            trainer.update(replay, trainer.settings.batch_size, 1, 1 - update / state.log.end)
            bar.update()
    trainer.finish(replay)
