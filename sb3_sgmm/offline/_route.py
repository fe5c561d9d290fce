"""The simulator's route through ``from_log``: train a policy in it, judge that and the direct fit, and keep the better."""

import dataclasses
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from sb3_sgmm.evaluation._controllers import Policy
from sb3_sgmm.logs._log import Log
from sb3_sgmm.offline._recipe import RECIPE
from sb3_sgmm.simulator._checks import check
from sb3_sgmm.simulator._environments import TrainingSimulator
from sb3_sgmm.simulator._episodes import Drills
from sb3_sgmm.simulator._plant import Plant, UnsuitableLogError
from sb3_sgmm.simulator._verdict import estimate
from sb3_sgmm.training._state import LogPhase

#: The simulator's own pace. What the user gives for these is for a later ``learn``, as after a direct fit.
_OWN_SETTINGS = {"train_freq": 1, "gradient_steps": -1, "verbose": 0}
#: What the model keeps of its own state, since it speaks of its environment and not of the simulator.
_OWN_STATE = ("exploration", "episodes", "replay_window", "has_warned_of_failure", "channel_last_keys", "was_normalized")


def improve(
    model: Any, log: Log, caution: float, n_updates: int | None, is_hidden: bool | None, settings: dict[str, Any]
) -> dict[str, Any]:
    """
    Give a directly fitted model the policy that a simulator of the log teaches, if there is a good one and that is better.

    :param settings: The arguments with which the model was built
    :return: The fields of its ``LogReport`` that this settles
    """
    if log.rewards is None:
        return {}
    try:
        plant = Plant(log)
    except UnsuitableLogError as error:
        return {"simulator": f"- No simulator was fitted: {error.reason}."}
    report = check(plant, log)
    lines = list(report.lines)
    if not report.is_good:
        return {"simulator": "\n".join(lines), "free_run": report.free_run}

    findings: dict[str, Any] = {"free_run": report.free_run}
    judged = estimate(plant, _greedy(model), report.doubts)
    if caution >= RECIPE.direct_caution:
        lines.append(f"- With a caution of {RECIPE.direct_caution:g} or more, the simulator only judges the policy.")
    else:
        # A user who sets the length of training gets just that. And no attempt can lift the simulator's own doubts.
        n_attempts = 1 if n_updates or report.doubts else RECIPE.simulated_attempts
        for attempt in range(n_attempts):
            seed = None if model.seed is None else (model.seed + attempt) % 2**32
            # The logged range may leave no room to do better. Then a policy that leaves it is worth having, if unvouched for.
            env = TrainingSimulator(Drills(plant, RECIPE.simulated_envs), caution, is_strict=attempt == 0)
            trained = _trained(type(model), env, n_updates, is_hidden, settings | {"seed": seed})
            rival = estimate(plant, _greedy(trained), report.doubts)
            if rival.rank > judged.rank:
                _take_over(model, trained)
                judged = rival
                findings |= {"route": "simulator", "td_error": None, "td_error_fitted": None}
            if judged.verdict == "better":
                break
        if "route" not in findings:
            lines.append("- A policy was also trained in the simulator, but did no better there than the direct fit.")
    return findings | {"simulator": "\n".join(lines), "verdict": judged.verdict, "reason": judged.reason}


def _greedy(model: Any) -> Policy:
    return lambda observations, masks, is_start: model.predict(observations, deterministic=True)[0]


class _Progress(BaseCallback):
    """SB3's own bar needs Rich, and cannot hide itself off a terminal."""

    def __init__(self, bar: tqdm) -> None:
        super().__init__()
        self._bar = bar

    def _on_step(self) -> bool:
        self._bar.update(min(self.model.num_timesteps, self._bar.total) - self._bar.n)
        return True


def _trained(
    algorithm: type, env: TrainingSimulator, n_updates: int | None, is_hidden: bool | None, settings: dict[str, Any]
) -> Any:
    n_updates = n_updates or RECIPE.simulated_updates
    # The buffer keeps the early, random steps, which alone show some corners.
    own_settings = _OWN_SETTINGS | {"buffer_size": max(n_updates, RECIPE.simulated_updates)}
    # The verdict chooses among finished policies, so no checkpoint is gone back to.
    defaults = {"tau": RECIPE.simulated_tau, "batch_size": RECIPE.simulated_batch_size, "keep_best": False}
    model = algorithm(env=env, **(defaults | settings | own_settings))
    # These warnings would blame a call of learn() that the user never made. The verdict speaks for this one.
    model.trainer.state.has_warned_of_failure = True
    model.trainer.state.task.has_warned_of_outliers = True
    n_steps = model.learning_starts + n_updates
    with tqdm(desc="Simulating", total=n_steps, unit=" steps", disable=is_hidden) as bar:
        return model.learn(n_steps, _Progress(bar))


def _take_over(model: Any, trained: Any) -> None:
    """The two have different numbers of environments, so neither can take the other's place."""
    model.set_parameters(trained.get_parameters())
    state = model.trainer.state
    for field in dataclasses.fields(state):
        if field.name not in _OWN_STATE:
            setattr(state, field.name, getattr(trained.trainer.state, field.name))
    state.log = LogPhase(end=state.step)
    state.task.has_warned_of_outliers = False
