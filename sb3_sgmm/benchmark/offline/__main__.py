"""``python -m sb3_sgmm.benchmark.offline`` prints the tables of docs/fitting.md."""

import argparse
from pathlib import Path

from sb3_sgmm.benchmark._cases import add_case_arguments
from sb3_sgmm.benchmark.offline import _historian, _loops, _returns, _scaling, _verdicts
from sb3_sgmm.benchmark.offline._cases import CASES

#: For each command that fits logs: its table, its kinds of log, and its help.
_TABLES = {
    "regulate": (_loops.regulate_table, _loops.LOOP_LOGS, "regulate process loops from their logs, and run the result"),
    "judge": (_loops.judge_table, _loops.LOOP_LOGS, "judge random PI controllers on those logs, and count the verdicts"),
    "returns": (_returns.table, CASES, "record fresh logs, fit each with the defaults, and run the policy"),
    "verdicts": (_verdicts.table, _verdicts.PLANT_LOGS, "the same for plants' logs, and whether each verdict was right"),
}


def main(argv: list[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    if args.command == "tank-export":
        _historian.tank_export(args.seed, _verdicts.TWO_DAYS_OF_THE_TANK).to_csv(args.path, index=False, na_rep="Bad")
        return
    if args.command == "exchanger-export":
        table = _loops.LOOP_LOGS["exchanger"].export(args.seed).drop(columns="last OP")
        table.to_csv(args.path, index=False, na_rep="Bad", float_format="%.2f")
        return
    if args.command == "scaling":
        lines = _scaling.table(args.rows)
    elif args.command == "speed":
        lines = _loops.speed_table(args.envs)
    else:
        lines = _TABLES[args.command][0](args.cases, args.seeds, args.episodes, args.keep)  # type: ignore[operator]
    for cells in lines:
        print(f"| {' | '.join(cells)} |" if cells else "", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m sb3_sgmm.benchmark.offline", description="Measure learning from logs.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (_, cases, description) in _TABLES.items():
        command = commands.add_parser(name, help=description)
        add_case_arguments(command, cases)  # type: ignore[arg-type]
        command.add_argument("--episodes", type=int, default=30, help="on which each controller is scored")
    scaling = commands.add_parser("scaling", help="time and memory of reading and fitting, by the length of the log")
    scaling.add_argument("--rows", nargs="+", type=int, default=[10_000, 100_000, 300_000, 1_000_000])
    speed = commands.add_parser("speed", help="the time of a simulated step, alone and in a batch")
    speed.add_argument("--envs", type=int, default=256, help="the size of the batch")
    for name, description in (("tank", "write a tank's log"), ("exchanger", "write the tutorial's log")):
        export = commands.add_parser(f"{name}-export", help=description)
        export.add_argument("path", type=Path, help="a CSV file")
        export.add_argument("--seed", type=int, default=0)
    return parser


if __name__ == "__main__":
    main()
