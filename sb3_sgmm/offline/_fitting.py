"""``SGMMQ.from_log``: fit the log directly, train in a simulator of it where that is good, and report on the result."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize
from tqdm import tqdm

from sb3_sgmm.common import _arguments as arguments
from sb3_sgmm.common._wording import warn
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.offline._conforming import SpacesOnly, fill, in_spaces
from sb3_sgmm.offline._recipe import RECIPE
from sb3_sgmm.offline._report import HELD_ONE_IN, assess, chosen_and_logged, hold_back, thinned
from sb3_sgmm.simulator._data import WILD_REWARDS, names_of, usable_steps, without_wild_rewards
from sb3_sgmm.simulator._envs import VecSimulator
from sb3_sgmm.simulator._judging import Player, judge
from sb3_sgmm.simulator._plant import FittedPlant, UnsuitableLogError
from sb3_sgmm.simulator._plots import FreeRun
from sb3_sgmm.simulator._report import make_report
from sb3_sgmm.simulator._runs import TrainingEpisodes
from sb3_sgmm.simulator._verdict import Verdict
from sb3_sgmm.training._trainer import Trainer

_NOT_FOR_LOGS = {
    "use_masking": "a log has no action masks",
    "replay_buffer_class": "the log is written straight into one of SB3's own buffers",
    "optimize_memory_usage": "that buffer cannot hold an episode's last observation",
}
_EXPLORING = ("exploration_initial_eps", "exploration_fraction")
_ROOM_TO_LEARN_ON = 50_000
#: The simulator's own pace. What the user gives for these is for a later ``learn``, as after a direct fit.
_OWN_SETTINGS = {"train_freq": 1, "gradient_steps": -1, "verbose": 0}


def fit(
    algorithm: type,
    log: LogData,
    env: Any,
    caution: float,
    n_updates: int | None,
    progress_bar: bool | None,
    settings: dict[str, Any],
) -> Any:
    """Build a model of the class ``algorithm`` with these ``settings``, and train it. See ``SGMMQ.from_log``."""
    if not isinstance(log, LogData):
        raise ValueError(f"from_log needs a Log, not {type(log).__name__}. Make one with Log.read, record or from_minari.")
    caution = arguments.non_negative("caution", caution)
    if log.rewards is None and caution != 1:
        raise ValueError("caution has no effect on a log without rewards, which is only imitated. Leave it out.")
    n_updates = None if n_updates is None else arguments.whole(1)("n_updates", n_updates)
    usable = usable_steps(log)
    if usable.sum() < HELD_ONE_IN:
        raise ValueError(
            f"The log has {usable.sum()} steps whose outcome is known, and at least {HELD_ONE_IN} are needed. "
            "Record more, and check that the episode column changes only between episodes."
        )
    if env is not None:
        env = maybe_make_env(env, 0)
        log = in_spaces(log, env.observation_space, env.action_space)
    log, n_wild_rewards = without_wild_rewards(log)
    is_hidden = None if progress_bar is None else not progress_bar
    is_held, n_held_episodes = hold_back(log, usable)
    fitted = np.flatnonzero(usable & ~is_held)

    model = _build(algorithm, log, env, settings)
    trainer = _direct_trainer(model, settings)
    _fit_directly(trainer, model.replay_buffer, log, fitted, caution, n_updates, is_hidden)
    verdict, route, free_run = _improve_in_simulator(model, log, caution, n_updates, is_hidden, _defaults(log) | settings)
    report = assess(
        model.policy, log, fitted, np.flatnonzero(is_held), n_held_episodes, model.gamma, trainer.settings.advantage_coef
    )
    model.log_report = dataclasses.replace(
        report, n_wild_rewards=n_wild_rewards, route=route, free_run=free_run, **dataclasses.asdict(verdict)
    )
    _announce(model)

    # learn() goes on from the whole log, unless it has no rewards, and from the end of exploration.
    if log.rewards is None:
        model.replay_buffer.reset()
    else:
        fill(model.replay_buffer, log, np.flatnonzero(usable))
    if not any(name in settings for name in _EXPLORING):
        model.trainer.end_exploration()
    if env is None:
        model.env = None
    return model


def _announce(model: Any) -> None:
    report = model.log_report
    if model.verbose:
        print(report)
    if report.n_wild_rewards:
        warn(f"In this log, {WILD_REWARDS.format(report.n_wild_rewards)}")
    if report.verdict == "worse":
        warn(f"This policy is estimated to be worse than the logged controller. {report.reason}")


def _defaults(log: LogData) -> dict[str, Any]:
    policy = "MlpPolicy" if layout_of(log.observation_space)[0].key is None else "MultiInputPolicy"
    return {"policy": policy, "buffer_size": len(log) + _ROOM_TO_LEARN_ON}


def _build(algorithm: type, log: LogData, env: Any, settings: dict[str, Any]) -> Any:
    for name, reason in _NOT_FOR_LOGS.items():
        if settings.get(name):
            raise ValueError(f"from_log cannot take {name}: {reason}. Leave it out.")
    if isinstance(env, VecEnv) and unwrap_vec_normalize(env) is not None:
        raise ValueError("from_log cannot take a VecNormalize, whose statistics know nothing of the log. SGMMQ needs none.")
    model = algorithm(env=SpacesOnly(log) if env is None else env, **(_defaults(log) | settings))
    if model.replay_buffer.buffer_size * model.n_envs < len(log):
        raise ValueError(
            f"buffer_size={model.buffer_size} cannot hold the log's {len(log):,} steps. Raise it, or leave it out."
        )
    if model.observation_space != log.observation_space:
        raise ValueError("SB3 transposes these observations as images, but not the log's. Wrap env in FlattenObservation.")
    model.axis_names, model.action_names = names_of(log)
    return model


def _direct_trainer(model: Any, given: Collection[str]) -> Trainer:
    """A trainer of the model's policy and state, with the recipe's settings where the user has ``given`` none."""
    for_logs = {name: value for name, value in RECIPE.settings(model.policy.actuators).items() if name not in given}
    return model.trainer.for_log(**for_logs)


def _fit_directly(
    trainer: Trainer,
    buffer: Any,
    log: LogData,
    fitted: np.ndarray,
    caution: float,
    n_updates: int | None,
    is_hidden: bool | None,
) -> None:
    """Train on the ``fitted`` steps of the log, which replace what the buffer holds."""
    policy = trainer.policy
    fill(buffer, log, fitted)
    imitates = log.rewards is None
    total = n_updates or RECIPE.n_updates(len(log))
    n_imitating = None if imitates else int(RECIPE.imitating_share * total)
    with tqdm(desc="Fitting", total=total, unit=" updates", disable=is_hidden) as bar:
        for update in trainer.fit_log(buffer, total, RECIPE.firm_penalty * min(caution, 1), imitates):
            if update == n_imitating:
                penalty = RECIPE.penalty(policy.actuators, *chosen_and_logged(policy, log, thinned(fitted)))
                bar.total = n_updates or RECIPE.n_updates_at(penalty, policy.actuators, len(log))
                trainer.replan_log_fit(bar.total, caution * penalty)
            bar.update()


class _Findings(NamedTuple):
    """What the simulator settles of a ``LogReport``."""

    verdict: Verdict
    route: str = "direct"
    free_run: FreeRun | None = None


def _improve_in_simulator(
    model: Any, log: LogData, caution: float, n_updates: int | None, is_hidden: bool | None, settings: dict[str, Any]
) -> _Findings:
    """
    Give a directly fitted model the policy that a simulator of the log teaches, if there is a good one and that is better.

    :param settings: The arguments with which the model was built
    """
    if log.rewards is None:
        return _Findings(Verdict())
    try:
        plant = FittedPlant(log)
    except UnsuitableLogError as error:
        return _Findings(Verdict(simulator=f"- No simulator was fitted: {error.reason}."))
    report = make_report(plant, log)
    verdict = judge(plant, report, _greedy(model))
    if not report.is_good:
        return _Findings(verdict, "direct", report.free_run)

    route = "direct"
    note = f"\n- With a caution of {RECIPE.direct_caution:g} or more, the simulator only judges the policy."
    if caution < RECIPE.direct_caution:
        note = "\n- A policy was also trained in the simulator, but did no better there than the direct fit."
        # A user who sets the length of training gets just that. And no attempt can lift the simulator's own doubts.
        for attempt in range(1 if n_updates or report.doubts else RECIPE.simulated_attempts):
            seed = None if model.seed is None else (model.seed + attempt) % 2**32
            # The logged range may leave no room to do better, so a second attempt may go further beyond it.
            env = VecSimulator(TrainingEpisodes(plant, RECIPE.simulated_envs), caution, is_strict=attempt == 0)
            trained = _trained(type(model), env, n_updates, is_hidden, settings | {"seed": seed})
            rival = judge(plant, report, _greedy(trained))
            if _rank(rival) > _rank(verdict):
                # The two have different numbers of environments, so neither can take the other's place.
                model.set_parameters(trained.get_parameters())
                model.trainer.take_over(trained.trainer)
                verdict, route, note = rival, "simulator", ""
            if verdict.verdict == "better":
                break
    return _Findings(dataclasses.replace(verdict, simulator=verdict.simulator + note), route, report.free_run)


def _rank(verdict: Verdict) -> tuple[bool, float]:
    """A policy that is called better comes before any that is not."""
    return verdict.verdict == "better", verdict.worst_return or 0.0


def _greedy(model: Any) -> Player:
    return Player(lambda observations, masks, is_start: model.predict(observations, deterministic=True)[0])


class _Progress(BaseCallback):
    """SB3's own bar needs Rich, and cannot hide itself off a terminal."""

    def __init__(self, bar: tqdm) -> None:
        super().__init__()
        self._bar = bar

    def _on_step(self) -> bool:
        self._bar.update(min(self.model.num_timesteps, self._bar.total) - self._bar.n)
        return True


def _trained(
    algorithm: type, env: VecSimulator, n_updates: int | None, is_hidden: bool | None, settings: dict[str, Any]
) -> Any:
    n_updates = n_updates or RECIPE.simulated_updates
    # The buffer keeps the early, random steps, which alone show some corners.
    own_settings = _OWN_SETTINGS | {"buffer_size": max(n_updates, RECIPE.simulated_updates)}
    # The verdict chooses among finished policies, so no checkpoint is gone back to.
    defaults = {"tau": RECIPE.simulated_tau, "batch_size": RECIPE.simulated_batch_size, "keep_best": False}
    model = algorithm(env=env, **(defaults | settings | own_settings))
    # These warnings would blame a call of learn() that the user never made. The verdict speaks for this one.
    model.trainer.is_quiet = True
    n_steps = model.learning_starts + n_updates
    with tqdm(desc="Simulating", total=n_steps, unit=" steps", disable=is_hidden) as bar:
        return model.learn(n_steps, _Progress(bar))
