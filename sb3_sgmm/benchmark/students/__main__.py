"""``python -m sb3_sgmm.benchmark.students``: the tables of docs/distill.md. A second run goes on where the first stopped."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from sb3_sgmm.benchmark.students import _refining
from sb3_sgmm.benchmark.students._cases import CASES, Case, random_return, student_record
from sb3_sgmm.common._guards import single_threaded
from sb3_sgmm.common._wording import markdown_table
from sb3_sgmm.evaluation._statistics import interquartile_mean

HEADER = (
    "Teacher",
    "Seeds",
    "Student's Gaussians",
    "Parameters",
    "Random play",
    "Teacher's return",
    "Student's return",
    "Worst student (its teacher)",
    "Seconds",
    "Share of the teacher's",
)


def row(case: Case, records: list[dict[str, Any]], floor: float) -> list[str]:
    """Returns are interquartile means over the teachers, and times are medians."""
    worst = min(records, key=lambda record: record["return"])
    return [
        f"{case.algo}, {case.env_id}",
        str(len(records)),
        f"{case.n_components}{', axis-aligned' * case.axis_aligned}",
        str(records[0]["n_parameters"]),
        f"{floor:.0f}",
        f"{interquartile_mean([record['teacher']['return'] for record in records]):.1f}",
        f"{interquartile_mean([record['return'] for record in records]):.1f}",
        f"{worst['return']:.0f} ({worst['teacher']['return']:.0f})",
        f"{np.median([record['seconds'] for record in records]):.1f}",
        f"{np.median([record['seconds'] / record['teacher']['seconds'] for record in records]):.2f}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m sb3_sgmm.benchmark.students", description="Distil teachers, and score both."
    )
    parser.add_argument("--cases", nargs="+", choices=sorted({*CASES, *_refining.REFINEMENTS}), help="default: all")
    parser.add_argument("--refine", action="store_true", help="the table of refined students, which has its own cases")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1000, 1005), help="default: 1000 to 1004")
    parser.add_argument("--episodes", type=int, default=50, help="episodes that score each policy (default: %(default)s)")
    parser.add_argument("--folder", type=Path, default="logs/students", help="where models are kept (default: %(default)s)")
    args = parser.parse_args(argv)
    if args.episodes < 1 or min(args.seeds) < 0:
        parser.error("--episodes must be at least 1, and --seeds at least 0")
    known = _refining.REFINEMENTS if args.refine else CASES
    if unknown := set(args.cases or ()) - set(known):
        parser.error(f"{min(unknown)} is a case only {'without' if args.refine else 'with'} --refine")
    args.folder.mkdir(parents=True, exist_ok=True)
    header, measure = (_refining.HEADER, _refined_row) if args.refine else (HEADER, _distilled_row)
    with single_threaded():
        rows = [measure(name, args) for name in args.cases or known]
    print(markdown_table(header, rows))


def _distilled_row(name: str, args: argparse.Namespace) -> list[str]:
    case = CASES[name]
    records = []
    for seed in args.seeds:
        records.append(record := student_record(case, seed, args.episodes, args.folder))
        scores = (f"{each['return']:.1f} in {each['seconds']:.1f} s" for each in (record["teacher"], record))
        print("{}, seed {}: teacher {}, student {}".format(name, seed, *scores), file=sys.stderr)
    return row(case, records, random_return(case.env_id, args.episodes, args.folder))


def _refined_row(name: str, args: argparse.Namespace) -> list[str]:
    refinement = _refining.REFINEMENTS[name]
    records = []
    for seed in args.seeds:
        records.append(record := _refining.refined_record(refinement, seed, args.episodes, args.folder))
        print(
            f"{name}, seed {seed}: student {record['student']['return']:.4g}, refined {record['return']:.4g}", file=sys.stderr
        )
    return _refining.row(refinement, records)


if __name__ == "__main__":
    main()
