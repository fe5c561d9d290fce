"""What the benchmarks and their tasks once offered, on top of today's code."""

import numpy as np

from sb3_sgmm.envs._small_tasks import Knapsacks
from sb3_sgmm.evaluation._episodes import play

EPISODE_STEPS = 1000


def heuristic_return(least_density: float, n_episodes: int = 2000) -> float:
    env = Knapsacks()
    return float(np.mean([play(env.reference(least_density), env, 1, seed).returns for seed in range(n_episodes)]))


def print_heuristics() -> None:
    for density in np.arange(0, 0.31, 0.025):
        print(f"best fit, for items worth at least {density:.3f} a unit of size: {heuristic_return(density):.2f}")
