"""What policies that were fitted to logs earn, beside the log, its controller and random play."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor

from sb3_sgmm.benchmark._cases import remembered
from sb3_sgmm.benchmark.offline._cases import CASES, Case
from sb3_sgmm.evaluation._episodes import play
from sb3_sgmm.evaluation._statistics import interquartile_mean
from sb3_sgmm.sgmmq import SGMMQ

#: Episodes are scored from seeds that no log starts from.
FIRST_EPISODE_SEED = 1_000_000


class Outcome(NamedTuple):
    of_log: float
    of_policy: float
    while_learning: float
    seconds: float


def mean_return(env: gym.Env, act: Any, seed: int, n_episodes: int) -> float:
    """:param act: A function from the observation to the action, or a model"""
    env.action_space.seed(seed)
    return float(play(act, env, n_episodes, FIRST_EPISODE_SEED + seed * n_episodes).returns.mean())


def run(case: Case, seed: int, n_episodes: int) -> Outcome:
    return Outcome(*_run(case, seed, n_episodes)[2:])


def _run(case: Case, seed: int, n_episodes: int) -> tuple[Any, ...]:
    """The route and the verdict, and then the fields of an ``Outcome``."""
    log = case.record(seed)
    with Monitor(case.make_env()) as training_env, case.make_env() as env:
        start = time.process_time()
        model = SGMMQ.from_log(log, training_env if case.online_steps else None, seed=seed, progress_bar=False)
        while_learning = np.nan
        if case.online_steps:
            model.learn(case.online_steps)
            while_learning = float(np.mean(training_env.get_episode_rewards()))
        seconds = time.process_time() - start
        score = mean_return(env, model, seed, n_episodes)
    report = model.log_report
    assert report is not None
    # The last episode is usually cut off.
    return report.route, report.verdict, float(log.episode_returns[:-1].mean()), score, while_learning, seconds


def _baseline(case: Case, random_share: float, seeds: Sequence[int], n_episodes: int) -> float:
    """The controller without noise, or random play, on the episodes that score the policies."""
    with closing(case.make_env()) as env:
        plain = case._replace(random_share=random_share, noise=0.0)
        return float(interquartile_mean([mean_return(env, plain.controller(env, seed), seed, n_episodes) for seed in seeds]))


def _baselines(case: Case, seeds: Sequence[int], n_episodes: int) -> list[float]:
    return [_baseline(case, random_share, seeds, n_episodes) for random_share in (1.0, 0.0)]


def table(names: Sequence[str], seeds: Sequence[int], n_episodes: int, path: Path | None = None) -> Iterator[list[str]]:
    """Rows of interquartile means over the seeds. Finished fits are kept in the file at ``path``."""
    header = ["Log", "Rows", "Random play", "Rule", "The log", "SGMMQ", "Each seed", "Seconds", "Simulated", "Called better"]
    yield from (header, ["---"] * len(header))
    baselines: dict[str, Sequence[float]] = {}
    for name in names:
        case = CASES[name]
        if case.task not in baselines:
            baselines[case.task] = remembered(
                path, (case.task, *seeds, n_episodes), partial(_baselines, case, seeds, n_episodes)
            )
        fits = [remembered(path, (name, seed, n_episodes), partial(_run, case, seed, n_episodes)) for seed in seeds]
        outcomes = [Outcome(*fit[2:]) for fit in fits]
        counts = [str(sum(word in fit[:2] for fit in fits)) for word in ("simulator", "better")]
        typical = Outcome(*interquartile_mean(np.array(outcomes), axis=0))
        ours = f"{typical.of_policy:.0f}" + (f" ({typical.while_learning:.0f} while learning)" if case.online_steps else "")
        each = ", ".join(f"{outcome.of_policy:.0f}" for outcome in outcomes)
        others = [f"{value:.0f}" for value in (*baselines[case.task], typical.of_log)]
        yield [name, f"{case.n_rows:,}", *others, ours, each, f"{typical.seconds:.0f}", *counts]
