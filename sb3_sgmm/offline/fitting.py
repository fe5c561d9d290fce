"""``SGMMQ.from_log``: Q-learning on a log, with a penalty that keeps the policy near the actions that the log covers."""

import dataclasses
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize
from tqdm import tqdm

from sb3_sgmm.common import arguments, recipe
from sb3_sgmm.model.observations import layout_of
from sb3_sgmm.offline import conforming, trust
from sb3_sgmm.offline.log import Log
from sb3_sgmm.offline.recipe import RECIPE
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._trainer import Trainer

_NOT_FOR_LOGS = {
    "use_masking": "a log has no action masks",
    "replay_buffer_class": "the log is written straight into one of SB3's own buffers",
    "optimize_memory_usage": "that buffer cannot hold an episode's last observation",
}
_EXPLORING = ("exploration_initial_eps", "exploration_fraction")
_ROOM_TO_LEARN_ON = 50_000


def fit(
    algorithm: type,
    log: Log,
    env: Any,
    caution: float,
    n_updates: int | None,
    progress_bar: bool | None,
    settings: dict[str, Any],
) -> Any:
    """Build a model of the class ``algorithm`` with these ``settings``, and train it. See ``SGMMQ.from_log``."""
    if not isinstance(log, Log):
        raise ValueError(f"from_log needs a Log, not {type(log).__name__}. Make one with Log.read, record or from_minari.")
    caution = arguments.non_negative("caution", caution)
    if log.rewards is None and caution != 1:
        raise ValueError("caution has no effect on a log without rewards, which is only imitated. Leave it out.")
    n_updates = None if n_updates is None else arguments.whole(1)("n_updates", n_updates)
    usable = conforming.usable_steps(log)
    if usable.sum() < trust.HELD_ONE_IN:
        raise ValueError(
            f"The log has {usable.sum()} steps whose outcome is known, and at least {trust.HELD_ONE_IN} are needed. "
            "Record more, and check that the episode column changes only between episodes."
        )
    if env is not None:
        env = maybe_make_env(env, 0)
        log = conforming.in_spaces(log, env.observation_space, env.action_space)
    model = _build(algorithm, log, env, settings)

    is_held, n_held_episodes = trust.hold_back(log, usable)
    fitted, held = np.flatnonzero(usable & ~is_held), np.flatnonzero(is_held)
    conforming.fill(model.replay_buffer, log, fitted)
    # The fit has a trainer of its own, for the same policy and state.
    for_logs = {name: value for name, value in RECIPE.settings(model.policy.actuators).items() if name not in settings}
    trainer = Trainer(model.policy, dataclasses.replace(model.trainer.settings, **for_logs), model.trainer.state)
    replay = Replay(model.replay_buffer, None, trainer.settings, model.policy.first_action, includes_newest=False)
    _train(trainer, replay, log, fitted, caution, n_updates, progress_bar)
    model.log_report = trust.assess(
        model.policy, log, fitted, held, n_held_episodes, model.gamma, trainer.settings.advantage_coef
    )
    if model.verbose:
        print(model.log_report)

    # learn() goes on from the whole log, unless it has no rewards, and from the end of exploration.
    if log.rewards is None:
        model.replay_buffer.reset()
    else:
        conforming.fill(model.replay_buffer, log, np.flatnonzero(usable))
    if not any(name in settings for name in _EXPLORING):
        trainer.state.exploration.progress = 1.0
    if env is None:
        model.env = None
    return model


def _build(algorithm: type, log: Log, env: Any, settings: dict[str, Any]) -> Any:
    for name, reason in _NOT_FOR_LOGS.items():
        if settings.get(name):
            raise ValueError(f"from_log cannot take {name}: {reason}. Leave it out.")
    if isinstance(env, VecEnv) and unwrap_vec_normalize(env) is not None:
        raise ValueError("from_log cannot take a VecNormalize, whose statistics know nothing of the log. SGMMQ needs none.")
    policy = "MlpPolicy" if layout_of(log.observation_space)[0].key is None else "MultiInputPolicy"
    defaults = {"policy": policy, "buffer_size": len(log) + _ROOM_TO_LEARN_ON}
    model = algorithm(env=conforming.SpacesOnly(log) if env is None else env, **(defaults | settings))
    if model.replay_buffer.buffer_size * model.n_envs < len(log):
        raise ValueError(
            f"buffer_size={model.buffer_size} cannot hold the log's {len(log):,} steps. Raise it, or leave it out."
        )
    if model.observation_space != log.observation_space:
        raise ValueError("SB3 transposes these observations as images, but not the log's. Wrap env in FlattenObservation.")
    model.axis_names, model.action_names = conforming.names_of(log)
    model.trainer.state.imitates = log.rewards is None
    return model


def _train(
    trainer: Trainer,
    replay: Replay,
    log: Log,
    fitted: np.ndarray,
    caution: float,
    n_updates: int | None,
    progress_bar: bool | None,
) -> None:
    policy = trainer.policy
    state = trainer.state
    trainer.keep_up(replay, 0)
    # Optimism draws an agent to what it has not tried, and a short log is no reason to start afresh later.
    policy.q_net.scaling.value_offset.zero_()
    policy.q_net.scaling.n_calibration_states.clamp_(min=recipe.RECIPE.settling)

    state.log.penalty_coef = RECIPE.firm_penalty * min(caution, 1)
    state.log.end = n_updates or RECIPE.n_updates(len(log))
    n_imitating = None if state.imitates else int(RECIPE.imitating_share * state.log.end)
    trainer.begin(state.log.end)
    is_hidden = None if progress_bar is None else not progress_bar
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
