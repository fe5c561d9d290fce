"""``python -m sb3_sgmm.benchmark.offline returns`` and ``... scaling`` print the tables of docs/logs.md."""

import argparse

from sb3_sgmm.benchmark.offline import returns, scaling
from sb3_sgmm.benchmark.offline.cases import CASES


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m sb3_sgmm.benchmark.offline", description="Measure learning from logs.")
    commands = parser.add_subparsers(dest="command", required=True)
    of_returns = commands.add_parser("returns", help="record fresh logs, fit each with the defaults, and run the policy")
    of_returns.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE", help="%(choices)s")
    of_returns.add_argument("--seeds", nargs="+", type=int, default=range(1000, 1005), help="one log for each")
    of_returns.add_argument("--episodes", type=int, default=30, help="on which each policy is scored")
    of_scaling = commands.add_parser("scaling", help="time and memory of reading and fitting, by the length of the log")
    of_scaling.add_argument("--rows", nargs="+", type=int, default=[10_000, 100_000, 300_000, 1_000_000])
    args = parser.parse_args(argv)
    lines = returns.table(args.cases, args.seeds, args.episodes) if args.command == "returns" else scaling.table(args.rows)
    for cells in lines:
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
