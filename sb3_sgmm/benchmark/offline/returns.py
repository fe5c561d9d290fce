"""What policies that were fitted to logs earn, beside the log, its controller and random play."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor

from sb3_sgmm.benchmark.offline.cases import CASES, Case
from sb3_sgmm.benchmark.report.statistics import interquartile_mean
from sb3_sgmm.sgmmq import SGMMQ

#: Episodes are scored from seeds that no log starts from.
FIRST_EPISODE_SEED = 1_000_000


class Outcome(NamedTuple):
    of_log: float
    of_policy: float
    while_learning: float
    seconds: float


def mean_return(env: gym.Env, act: Callable[[Any], Any], seed: int, n_episodes: int) -> float:
    total = 0.0
    env.action_space.seed(seed)
    for episode in range(n_episodes):
        observation, _ = env.reset(seed=FIRST_EPISODE_SEED + seed * n_episodes + episode)
        is_over = False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, is_over = total + float(reward), terminated or truncated
    return total / n_episodes


def run(case: Case, seed: int, n_episodes: int) -> Outcome:
    log = case.record(seed)
    with Monitor(case.make_env()) as training_env, case.make_env() as env:
        start = time.process_time()
        model = SGMMQ.from_log(log, training_env if case.online_steps else None, seed=seed, progress_bar=False)
        while_learning = np.nan
        if case.online_steps:
            model.learn(case.online_steps)
            while_learning = float(np.mean(training_env.get_episode_rewards()))
        seconds = time.process_time() - start
        score = mean_return(env, lambda observation: model.predict(observation, deterministic=True)[0], seed, n_episodes)
    # The last episode is usually cut off.
    return Outcome(log.episode_returns[:-1].mean(), score, while_learning, seconds)


def _baseline(case: Case, random_share: float, seeds: Sequence[int], n_episodes: int) -> float:
    """The controller without noise, or random play, on the episodes that score the policies."""
    with closing(case.make_env()) as env:
        plain = case._replace(random_share=random_share, noise=0.0)
        return float(interquartile_mean([mean_return(env, plain.controller(env, seed), seed, n_episodes) for seed in seeds]))


def table(names: Sequence[str], seeds: Sequence[int], n_episodes: int) -> Iterator[list[str]]:
    """Rows of interquartile means over the seeds."""
    header = ["Log", "Rows", "Random play", "Rule", "The log", "SGMMQ", "Each seed", "Seconds"]
    yield from (header, ["---"] * len(header))
    baselines: dict[str, list[float]] = {}
    for name in names:
        case = CASES[name]
        if case.task not in baselines:
            baselines[case.task] = [_baseline(case, share, seeds, n_episodes) for share in (1.0, 0.0)]
        outcomes = [run(case, seed, n_episodes) for seed in seeds]
        typical = Outcome(*interquartile_mean(np.array(outcomes), axis=0))
        ours = f"{typical.of_policy:.0f}" + (f" ({typical.while_learning:.0f} while learning)" if case.online_steps else "")
        each = ", ".join(f"{outcome.of_policy:.0f}" for outcome in outcomes)
        others = [f"{value:.0f}" for value in (*baselines[case.task], typical.of_log)]
        yield [name, f"{case.n_rows:,}", *others, ours, each, f"{typical.seconds:.0f}"]
