"""The command line of the speed benchmark."""

import argparse
import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from sb3_sgmm.benchmark._provenance import hardware, versions
from sb3_sgmm.benchmark.speed import _in_process as in_process
from sb3_sgmm.benchmark.speed import _processes as processes
from sb3_sgmm.benchmark.speed._timing import Row
from sb3_sgmm.common._extras import require
from sb3_sgmm.common._guards import single_threaded

IN_PROCESS = {
    name: getattr(in_process, name)
    for name in ("learn", "overhead", "width", "masks", "explain", "update", "predict", "growth", "late", "box")
}
MEASURES = {
    **IN_PROCESS,
    "start-up": processes.start_up,
    "side-by-side": processes.side_by_side,
    "memory": processes.memory,
    "large": processes.large,
    "pendulum": processes.pendulum,
}


@contextmanager
def _one_core() -> Iterator[None]:
    """One thread for BLAS and torch. JAX has no such setting, so the process is also held to one core."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    if cores:
        os.sched_setaffinity(0, {max(cores)})
    try:
        with require("threadpoolctl", "benchmark").threadpool_limits(1), single_threaded():
            yield
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


def _print(rows: Iterator[Row]) -> None:
    for row in rows:
        print(f"| {' | '.join(row.cells())} |", flush=True)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm benchmark speed",
        description="Time SGMMQ beside its peers, and print a Markdown table. Use an idle machine.",
    )
    parser.add_argument("--only", nargs="+", choices=list(MEASURES), help="take only these measures")
    parser.add_argument("--rounds", type=int, default=9, help="turns that each contender gets (default: %(default)s)")
    parser.add_argument(
        "--rejax",
        nargs=2,
        type=Path,
        metavar=("PYTHON", "CONFIGS"),
        help="race rejax, given its environment's Python and its configs/gymnax folder, in place of the other measures",
    )
    parser.add_argument(
        "--rivals",
        type=Path,
        metavar="PYTHON",
        help="for the pendulum: the Python that has sbx-rl and rltools, if not this one",
    )
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="time learn beside another checkout's, in place of the other measures"
    )
    args = parser.parse_args(argv)
    names = args.only or ([] if args.rejax or args.against else list(MEASURES))
    if args.against and not (args.against / "sb3_sgmm").is_dir():
        parser.error(f"{args.against} has no folder sb3_sgmm. Make a checkout with: git worktree add FOLDER COMMIT")
    if args.rivals and "pendulum" not in names:
        parser.error("--rivals serves the pendulum alone: add it to --only")
    if args.rivals and not args.rivals.is_file():
        parser.error(f"there is no {args.rivals}: give --rivals the Python of an environment, such as rivals/bin/python")
    measures = MEASURES | {"pendulum": functools.partial(processes.pendulum, rivals=args.rivals)}
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(", ".join(f"{name}: {value}" for name, value in {**hardware(), **versions([])}.items()))
    print("\n| measure | median | quartiles | target |\n|---|---|---|---|")
    warnings.filterwarnings("ignore", message=".*torch.jit.script")
    warnings.filterwarnings("ignore", message="Learning seems to have failed")  # Most measures train on noise.
    for name in names:
        with _one_core() if name in IN_PROCESS else nullcontext():
            _print(measures[name](args.rounds))
    if args.rejax:
        _print(processes.against_rejax(*args.rejax))
    if args.against:
        _print(processes.against_checkout(args.against, list(processes.CHECKOUT_TASKS), 15_000, args.rounds))
