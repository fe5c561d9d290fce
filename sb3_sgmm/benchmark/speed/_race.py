"""
Run by its path, in SGMMQ's environment or in rejax's: trains until solved, and prints the seconds as JSON.

The first number is the compiling. One follows for each seed, without compiling or evaluating: infinity if never solved.
"""

import json
import math
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SEEDS = range(1000, 1005)
N_EPISODES = 20


def sgmmq(env_id: str, solved: float) -> Iterator[float]:
    import gymnasium as gym
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    from sb3_sgmm import SGMMQ

    start = time.perf_counter()
    SGMMQ("MlpPolicy", gym.make(env_id), learning_starts=8).learn(12)
    yield time.perf_counter() - start

    def race(seed: int) -> float:
        model, judge = SGMMQ("MlpPolicy", gym.make(env_id), seed=seed), make_vec_env(env_id, N_EPISODES, seed + 10**6)
        start, seconds = time.perf_counter(), math.inf

        def watch(*_: Any) -> bool:
            nonlocal start, seconds
            if model.num_timesteps % 1000 == 0 and model.num_timesteps > model.learning_starts:
                paused = time.perf_counter()
                if evaluate_policy(model, judge, N_EPISODES)[0] >= solved:  # type: ignore[operator]
                    seconds = paused - start
                start += time.perf_counter() - paused
            return seconds == math.inf

        model.learn(20_000, watch)
        return seconds

    yield from map(race, SEEDS)


def rejax(name: str, config_file: str, solved: float) -> Iterator[float]:
    import jax
    import yaml
    from rejax import get_algo
    from rejax.evaluate import evaluate

    algo = get_algo(name).create(**yaml.safe_load(Path(config_file).read_text())[name])
    n_iterations = math.ceil(algo.eval_freq / (algo.num_envs * algo.num_steps))
    # rejax makes a new class for each state, and JAX would compile again. So all states reuse the first one's structure.
    first = algo.init_state(jax.random.PRNGKey(0))
    structure = jax.tree.structure(first)
    train = jax.jit(lambda state: jax.lax.fori_loop(0, n_iterations, lambda _, each: algo.train_iteration(each), state))
    limit = algo.env_params.max_steps_in_episode
    score = jax.jit(
        lambda state: evaluate(algo.make_act(state), state.rng, algo.env, algo.env_params, N_EPISODES, limit)[1].mean()
    )
    start = time.perf_counter()
    once = jax.block_until_ready(train(first))
    yield time.perf_counter() - start
    jax.block_until_ready(train(once))

    def race(seed: int) -> float:
        state, seconds = jax.tree.unflatten(structure, jax.tree.leaves(algo.init_state(jax.random.PRNGKey(seed)))), 0.0
        for _ in range(math.ceil(algo.total_timesteps / algo.eval_freq)):
            start = time.perf_counter()
            state = jax.block_until_ready(train(state))
            seconds += time.perf_counter() - start
            if score(state) >= solved:
                return seconds
        return math.inf

    yield from map(race, SEEDS)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    contender, *arguments = json.loads(sys.argv[1])
    print(json.dumps(list(globals()[contender](*arguments))))
