"""Train several runs in workers, choose one on paired episodes, and score it on fresh ones."""

import itertools
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._guards import single_threaded, uninterrupted
from sb3_sgmm.common._wording import counted, text_table, warn
from sb3_sgmm.common._workers import Failure, run_in_workers
from sb3_sgmm.evaluation._scoring import CHOOSING_SHARE, CURVE_STREAM, FINAL_STREAM, BlindPlayer, best_levels
from sb3_sgmm.evaluation._statistics import paired_gain
from sb3_sgmm.evaluation._table import with_interval
from sb3_sgmm.model._actions import Actuators

#: Given a player, a stream of seeds and a number of episodes, their returns. One stream always has the same episodes.
Scorer = Callable[[Any, int, int], Sequence[float]]


class Run(NamedTuple):
    """One training: its number from 1, its seed, and its values of the settings that vary."""

    number: int
    seed: int
    settings: dict[str, Any]


#: Trains a run. Returns what to keep of it if it wins, and its returns on the episodes of ``CURVE_STREAM``.
Training = Callable[[Run], tuple[Any, Sequence[float]]]


@dataclass(frozen=True)
class BestOfReport:
    """
    How ``SGMMQ.best_of`` chose its model, and what that model earns. It prints as two tables.

    :param runs: For each run, a dict with its ``seed`` and its varied ``settings``, its ``mean_return`` on the episodes of
        the choice, and its ``failure`` if it has no return
    :param winner: The index in ``runs`` of the chosen one
    :param n_episodes: The number of episodes in the choice, and of fresh ones
    :param returns: The returns in the fresh episodes of the ``"model"``, of ``"random"`` play and of the best ``"constant"``
        action. One is missing if it could not be played
    :param constant_action: That action
    """

    runs: list[dict[str, Any]]
    winner: int
    n_episodes: int
    returns: dict[str, list[float]]
    constant_action: Any = None

    def __repr__(self) -> str:
        return f"{runs_table(self)}\n\n{_fresh_table(self)}"


def runs_table(report: BestOfReport) -> str:
    rows = [["Run", "Seed", *report.runs[0]["settings"], "Return", ""]]
    for index, run in enumerate(report.runs):
        outcome = ["-", ""] if run["failure"] else [f"{run['mean_return']:,.5g}", "best" * (index == report.winner)]
        rows.append([str(index + 1), str(run["seed"]), *map(str, run["settings"].values()), *outcome])
    failures = [f"Run {index + 1}: {run['failure']}" for index, run in enumerate(report.runs) if run["failure"]]
    note = f"The runs played the same {counted(report.n_episodes, 'episode')}, so the best of these returns is partly luck."
    return "\n".join([text_table(rows, gap=3), note, *failures])


def _fresh_table(report: BestOfReport) -> str:
    if "model" not in report.returns:
        return "The chosen model has not been scored on fresh episodes."
    labels = {"model": f"Run {report.winner + 1}", "random": "Random play", "constant": "Best constant action"}
    returns = report.returns
    rows = [[f"  {label}", with_interval(np.array(returns[key])) if key in returns else "-"] for key, label in labels.items()]
    lines = [f"Return in {counted(report.n_episodes, 'fresh episode')}, with its 95% interval:", text_table(rows, 1, 3)]
    for key, rival in (("random", "random play"), ("constant", f"always taking the action {report.constant_action}")):
        if key in returns and not paired_gain(returns["model"], returns[key], confidence=0.95).is_better:
            lines.append(f"It is not clearly better than {rival}.")
    return "\n".join(lines)


def plan_runs(n_runs: int, vary: Mapping[str, Iterable[Any]] | None, seed: int) -> list[Run]:
    """The runs take the combinations of ``vary`` in turn, and their seeds count up from ``seed``."""
    n_runs = whole(1)("The number of runs", n_runs)
    example = 'vary={"gamma": [0.9, 0.99]}'
    if not isinstance(vary, Mapping | None):
        raise ValueError(f"vary must be a dict such as {example}, not {vary!r:.80}.")
    choices = {}
    for name, values in (vary or {}).items():
        if name == "seed":
            raise ValueError("Every run already has a seed of its own, counting up from seed. Leave it out of vary.")
        choices[name] = [] if isinstance(values, str | Mapping) or not isinstance(values, Iterable) else list(values)
        if not choices[name]:
            raise ValueError(f"vary needs a list of values for '{name}', as in {example}, not {values!r:.80}.")
    if (n_combinations := math.prod(map(len, choices.values()))) > n_runs:
        raise ValueError(f"The settings have {n_combinations} combinations, so they need at least as many runs, not {n_runs}.")
    combinations = itertools.islice(itertools.cycle(itertools.product(*choices.values())), n_runs)
    return [Run(index + 1, seed + index, dict(zip(choices, each, strict=True))) for index, each in enumerate(combinations)]


class _Trained(NamedTuple):
    kept: Any
    mean_return: float
    warnings: list[str]


@dataclass(frozen=True)
class _Job:
    """What a worker does with a run. It does not run the user's script, so it is told what that registered."""

    train: Training
    specs: Sequence[EnvSpec]

    def __call__(self, run: Run) -> _Trained:
        gym.registry.update({spec.id: spec for spec in self.specs})
        with warnings.catch_warnings(record=True) as caught, single_threaded():
            warnings.simplefilter("always", UserWarning)
            kept, returns = self.train(run)
        if not np.isfinite(returns).all():
            raise ValueError("An episode had a return that is not finite. Check the environment's rewards.")
        messages = dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning)
        return _Trained(kept, float(np.mean(returns)), list(messages))


def _portable_spec(env_id: str) -> EnvSpec:
    """A class of the main script has to travel itself, since its name means nothing in another process."""
    spec = gym.registry[env_id]
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        creator: Any = load_env_creator(spec.entry_point)
        return replace(spec, entry_point=creator)
    return spec


class _Standings:
    """The outcomes so far, and the best run among them."""

    def __init__(self, runs: Sequence[Run], keep: Callable[[Any], None]) -> None:
        self.records = [_record(run) for run in runs]
        self.failures: list[Failure] = []
        self.winner: int | None = None
        self.winners_warnings: list[str] = []
        self._keep = keep

    def add(self, index: int, outcome: _Trained | Failure) -> str:
        """Take in the outcome of a run, and describe it."""
        if isinstance(outcome, Failure):
            self.failures.append(outcome)
            self.records[index]["failure"] = outcome.message
            return f"failed. {outcome.message}"
        self.records[index].update(mean_return=outcome.mean_return, failure=None)
        # A tie goes to the earlier run, so that the order of finishing does not matter.
        if self.winner is None or (outcome.mean_return, -index) > (self.records[self.winner]["mean_return"], -self.winner):
            self._keep(outcome.kept)
            self.winner, self.winners_warnings = index, outcome.warnings
        return f"return {outcome.mean_return:,.5g}"


def choose(
    train: Training,
    runs: Sequence[Run],
    keep: Callable[[Any], None],
    env_ids: Iterable[str],
    n_episodes: int,
    n_jobs: int | None,
    scheduler: str | None,
    is_verbose: bool,
) -> BestOfReport:
    """
    Train the runs, and choose the one with the highest mean return. Ctrl-C ends the choice, once one run has finished.

    :param keep: Called with what ``train`` kept of each run that is the best so far
    :param env_ids: The registered environments that the workers need
    """
    if scheduler is not None and n_jobs is not None:
        raise ValueError("A Dask scheduler has workers of its own. Give the number of jobs or the scheduler, not both.")
    n_jobs = None if n_jobs is None else whole(1)("The number of jobs", n_jobs)
    job = _Job(train, [_portable_spec(env_id) for env_id in env_ids if env_id in gym.registry])
    standings = _Standings(runs, keep)
    try:
        with closing(run_in_workers(job, runs, n_jobs, scheduler, import_main=False)) as outcomes:
            for count, (run, outcome) in enumerate(outcomes, start=1):
                with uninterrupted():
                    summary = standings.add(run.number - 1, outcome)
                if is_verbose:
                    print(f"[{count}/{len(runs)}] run {run.number}, seed {run.seed}: {summary}", flush=True)
    except KeyboardInterrupt:
        if standings.winner is None:
            raise
        print("Interrupted. Keeping the best run so far.", file=sys.stderr)
    failures = standings.failures
    if standings.winner is None:
        cause = RuntimeError(f"In the worker:\n{failures[0].details}") if failures[0].details else None
        raise ValueError(f"Every run failed. The first said: {failures[0].message}") from cause
    if failures:
        warn(f"{len(failures)} of {len(runs)} runs failed, and took no part in the choice. The first: {failures[0].message}")
    for message in standings.winners_warnings:
        warn(f"The best run warned: {message}")
    return BestOfReport(standings.records, standings.winner, n_episodes, {})


def _record(run: Run) -> dict[str, Any]:
    """Plain data, so that it can be saved with the model."""
    settings = json.dumps(run.settings, default=lambda value: value.item() if isinstance(value, np.generic) else repr(value))
    return {"seed": run.seed, "settings": json.loads(settings), "mean_return": None, "failure": "It was interrupted."}


def with_fresh_scores(report: BestOfReport, model: Any, score: Scorer, actuators: Actuators, has_masks: bool) -> BestOfReport:
    """Play the model, random actions and the best constant one on fresh episodes. No fault here may cost the model."""
    returns: dict[str, list[float]] = {}
    constant_action = None

    def mean_return(levels: tuple[int, ...]) -> float:
        # A constant action can drive a plant to overflow, or to an error of its own.
        with suppress(Exception):
            n_episodes = math.ceil(CHOOSING_SHARE * report.n_episodes)
            mean = float(np.mean(score(BlindPlayer(actuators, has_masks, levels), CURVE_STREAM, n_episodes)))
            return mean if math.isfinite(mean) else -math.inf
        return -math.inf

    def play(key: str, player: Any) -> None:
        try:
            played = [float(each) for each in score(player, FINAL_STREAM, report.n_episodes)]
            if not np.isfinite(played).all():
                raise ValueError("A return is not finite.")
            returns[key] = played
        except Exception as error:
            warn(f"The {key} policy could not be scored on fresh episodes. {type(error).__name__}: {error}")

    with suppress(KeyboardInterrupt), single_threaded():
        play("model", model)
        play("random", BlindPlayer(actuators, has_masks))
        levels = best_levels(actuators, mean_return)
        constant_action = BlindPlayer(actuators, False, levels).actions(1)[0].tolist()
        play("constant", BlindPlayer(actuators, has_masks, levels))
    return replace(report, returns=returns, constant_action=constant_action)
