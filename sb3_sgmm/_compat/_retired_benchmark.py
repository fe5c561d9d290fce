"""What the benchmarks and their tasks once offered, on top of today's code."""

import argparse
from pathlib import Path

import numpy as np

from sb3_sgmm.envs._small_tasks import Knapsacks
from sb3_sgmm.evaluation._episodes import play

EPISODE_STEPS = 1000
STEPS_A_TURN = 2000


def heuristic_return(least_density: float, n_episodes: int = 2000) -> float:
    env = Knapsacks()
    return float(np.mean([play(env.reference(least_density), env, 1, seed).returns for seed in range(n_episodes)]))


def print_heuristics() -> None:
    for density in np.arange(0, 0.31, 0.025):
        print(f"best fit, for items worth at least {density:.3f} a unit of size: {heuristic_return(density):.2f}")


def time_against_checkout(argv: list[str] | None = None) -> None:
    from sb3_sgmm.benchmark.speed._processes import CHECKOUT_TASKS, against_checkout

    parser = argparse.ArgumentParser(description="Time learn beside that of another checkout.")
    parser.add_argument("checkout", type=Path, help="a folder that holds another sb3_sgmm")
    parser.add_argument("--tasks", nargs="+", default=list(CHECKOUT_TASKS))
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args(argv)
    if not (args.checkout / "sb3_sgmm").is_dir():
        parser.error(f"{args.checkout} has no folder sb3_sgmm. Make a checkout with: git worktree add FOLDER COMMIT")
    for row in against_checkout(args.checkout, args.tasks, args.steps, args.rounds):
        print(" | ".join(filter(None, row.cells())), flush=True)
