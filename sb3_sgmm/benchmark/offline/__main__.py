"""``python -m sb3_sgmm.benchmark.offline`` prints the tables of docs/fitting.md."""

import argparse
from collections.abc import Collection
from pathlib import Path

from sb3_sgmm.benchmark._cases import add_case_arguments
from sb3_sgmm.benchmark.offline import _historian, _verdicts
from sb3_sgmm.benchmark.offline import _returns as returns
from sb3_sgmm.benchmark.offline import _scaling as scaling
from sb3_sgmm.benchmark.offline._cases import CASES


def main(argv: list[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    if args.command == "tank-export":
        _historian.tank_export(args.seed, _verdicts.TWO_DAYS_OF_THE_TANK).to_csv(args.path, index=False, na_rep="Bad")
        return
    if args.command == "scaling":
        lines = scaling.table(args.rows)
    else:
        table = returns.table if args.command == "returns" else _verdicts.table
        lines = table(args.cases, args.seeds, args.episodes, args.keep)
    for cells in lines:
        print(f"| {' | '.join(cells)} |" if cells else "", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m sb3_sgmm.benchmark.offline", description="Measure learning from logs.")
    commands = parser.add_subparsers(dest="command", required=True)
    of_returns = commands.add_parser("returns", help="record fresh logs, fit each with the defaults, and run the policy")
    _add_fitting_arguments(of_returns, CASES)
    of_verdicts = commands.add_parser("verdicts", help="the same for plants' logs, and whether each verdict was right")
    _add_fitting_arguments(of_verdicts, _verdicts.PLANT_LOGS)
    of_scaling = commands.add_parser("scaling", help="time and memory of reading and fitting, by the length of the log")
    of_scaling.add_argument("--rows", nargs="+", type=int, default=[10_000, 100_000, 300_000, 1_000_000])
    of_export = commands.add_parser("tank-export", help="write the tutorial's log")
    of_export.add_argument("path", type=Path, help="a CSV file")
    of_export.add_argument("--seed", type=int, default=0)
    return parser


def _add_fitting_arguments(parser: argparse.ArgumentParser, cases: Collection[str]) -> None:
    add_case_arguments(parser, cases)
    parser.add_argument("--episodes", type=int, default=30, help="on which each policy is scored")


if __name__ == "__main__":
    main()
