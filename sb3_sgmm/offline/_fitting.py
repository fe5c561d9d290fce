"""``SGMMQ.from_log``: fit the log directly, train in a simulator of it where that is good, and report on the result."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_sgmm.common import _arguments as arguments
from sb3_sgmm.logs import _conforming as conforming
from sb3_sgmm.logs import _outliers
from sb3_sgmm.logs._log import Log
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.offline import _direct
from sb3_sgmm.offline import _report as trust
from sb3_sgmm.offline import _route as route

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
    log, n_wild_rewards = _outliers.without_wild_rewards(log)
    is_hidden = None if progress_bar is None else not progress_bar
    is_held, n_held_episodes = trust.hold_back(log, usable)
    fitted = np.flatnonzero(usable & ~is_held)

    model = _build(algorithm, log, env, settings)
    trainer = _direct.trainer_for(model, settings)
    _direct.train(trainer, model.replay_buffer, log, fitted, caution, n_updates, is_hidden)
    findings = route.improve(model, log, caution, n_updates, is_hidden, _defaults(log) | settings)
    report = trust.assess(
        model.policy, log, fitted, np.flatnonzero(is_held), n_held_episodes, model.gamma, trainer.settings.advantage_coef
    )
    model.log_report = dataclasses.replace(report, n_wild_rewards=n_wild_rewards, **findings)
    _announce(model)

    # learn() goes on from the whole log, unless it has no rewards, and from the end of exploration.
    if log.rewards is None:
        model.replay_buffer.reset()
    else:
        conforming.fill(model.replay_buffer, log, np.flatnonzero(usable))
    if not any(name in settings for name in _EXPLORING):
        model.trainer.state.exploration.progress = 1.0
    if env is None:
        model.env = None
    return model


def _announce(model: Any) -> None:
    report = model.log_report
    if model.verbose:
        print(report)
    if report.n_wild_rewards:
        warnings.warn(f"In this log, {_outliers.WARNING.format(report.n_wild_rewards)}", stacklevel=4)
    if report.verdict == "worse":
        warnings.warn(f"This policy is estimated to be worse than the logged controller. {report.reason}", stacklevel=4)


def _defaults(log: Log) -> dict[str, Any]:
    policy = "MlpPolicy" if layout_of(log.observation_space)[0].key is None else "MultiInputPolicy"
    return {"policy": policy, "buffer_size": len(log) + _ROOM_TO_LEARN_ON}


def _build(algorithm: type, log: Log, env: Any, settings: dict[str, Any]) -> Any:
    for name, reason in _NOT_FOR_LOGS.items():
        if settings.get(name):
            raise ValueError(f"from_log cannot take {name}: {reason}. Leave it out.")
    if isinstance(env, VecEnv) and unwrap_vec_normalize(env) is not None:
        raise ValueError("from_log cannot take a VecNormalize, whose statistics know nothing of the log. SGMMQ needs none.")
    model = algorithm(env=conforming.SpacesOnly(log) if env is None else env, **(_defaults(log) | settings))
    if model.replay_buffer.buffer_size * model.n_envs < len(log):
        raise ValueError(
            f"buffer_size={model.buffer_size} cannot hold the log's {len(log):,} steps. Raise it, or leave it out."
        )
    if model.observation_space != log.observation_space:
        raise ValueError("SB3 transposes these observations as images, but not the log's. Wrap env in FlattenObservation.")
    model.axis_names, model.action_names = conforming.names_of(log)
    model.trainer.state.imitates = log.rewards is None
    return model
