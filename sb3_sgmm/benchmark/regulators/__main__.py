"""``python -m sb3_sgmm.benchmark.regulators``: the tables of docs/regulate.md."""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sb3_sgmm.benchmark._cases import add_case_arguments, remembered
from sb3_sgmm.benchmark.regulators._cases import CASES, LOOPS, ON_PID, TARGET_GYM, baselines, plain_sgmmq, regulated
from sb3_sgmm.common._guards import single_threaded
from sb3_sgmm.common._wording import markdown_table

#: For each column, a number for each seed.
Row = dict[str, list[float]]

_RETURNS = {"random": "Random play", "pid": "PID", "mpc": "MPC", "sgmmq": "Plain SGMMQ", "law": "Law alone", "whole": "Whole"}


def _spelled(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def _cells(row: Row, unit: float) -> list[str]:
    """Means over the seeds, but each seed of the whole."""
    means = [_spelled(np.mean(row[key]) / unit) if row[key] else "" for key in _RETURNS if key != "whole"]
    return [*means, ", ".join(_spelled(value / unit) for value in row["whole"])]


def table(rows: dict[str, Row]) -> str:
    """Returns, or for the process loops costs over the tuned PI controller's."""
    lines = []
    for case, row in rows.items():
        kept = f"{sum(row['has_trim'])} of {len(row['has_trim'])}"
        offset = f"{max(row['offset']):.3f}" if row["offset"] else ""
        unit = row["pid"][0] if case in LOOPS else 1.0
        lines.append(
            [case.replace(ON_PID, ", on its PID"), *_cells(row, unit), kept, offset, f"{np.median(row['seconds']):.0f}"]
        )
    if set(TARGET_GYM) <= set(rows):
        shares: Row = {}
        for key in _RETURNS:
            by_plant = [np.divide(rows[name][key], rows[name]["mpc"][0]) for name in TARGET_GYM]
            shares[key] = np.mean(by_plant, axis=0).tolist()
        lines.insert(len(TARGET_GYM), ["Mean share of the MPC's", *_cells(shares, 1.0), "", "", ""])
    return markdown_table(["Plant", *_RETURNS.values(), "Trims kept", "Offset", "Seconds"], lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m sb3_sgmm.benchmark.regulators", description="Score regulate.")
    add_case_arguments(parser, CASES)
    parser.add_argument("--steps", type=int, default=300_000, help="regulate's n_steps (default: %(default)s)")
    parser.add_argument("--sgmmq-steps", type=int, default=50_000, help="those of plain SGMMQ (default: %(default)s)")
    parser.add_argument("--sgmmq-seeds", type=int, default=5, metavar="N", help="train it on the first N seeds only")
    args = parser.parse_args(argv)

    def measured(function: Callable[..., Any], *arguments: Any) -> Any:
        result = remembered(args.keep, [function.__name__, *arguments], partial(function, *arguments))
        print(function.__name__, *arguments, result, file=sys.stderr)
        return result

    rows: dict[str, Row] = {case: defaultdict(list) for case in CASES if case in args.cases}
    with single_threaded(), warnings.catch_warnings(action="ignore", category=UserWarning):
        for index, seed in enumerate(args.seeds):
            for case, row in rows.items():
                name = case.removesuffix(ON_PID)
                record = measured(regulated, case, seed, args.steps) | ({} if index else measured(baselines, name))
                if index < args.sgmmq_seeds and name == case:
                    record["sgmmq"] = measured(plain_sgmmq, name, seed, args.sgmmq_steps)
                for key, value in record.items():
                    row[key].append(value)
    groups = [{case: row for case, row in rows.items() if (case in LOOPS) == is_loop} for is_loop in (False, True)]
    print("\n\n".join(table(group) for group in groups if group))


if __name__ == "__main__":
    main()
