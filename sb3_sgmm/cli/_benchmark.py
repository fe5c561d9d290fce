"""``sb3-sgmm benchmark``: run suites of algorithms, tasks and seeds."""

import argparse
import dataclasses
import importlib
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_sgmm.benchmark._results import DEFAULT_FOLDER, ResultStore
from sb3_sgmm.benchmark._suite import Suite, Task, read_suite, shipped_suites, whole_number

if TYPE_CHECKING:
    from sb3_sgmm.benchmark._floors import Floors
    from sb3_sgmm.benchmark._outcomes import SuiteOutcome
    from sb3_sgmm.benchmark._plan import Cell
    from sb3_sgmm.benchmark._run import Run

OTHER_BENCHMARKS = {
    "speed": ("sb3_sgmm.cli._speed", "time updates and training"),
    "c-policy": ("sb3_sgmm.cli._c_policy", "measure a policy exported to C"),
}


def _parser() -> argparse.ArgumentParser:
    others = "\n".join(f"  sb3-sgmm benchmark {name:<9} {summary}" for name, (_, summary) in OTHER_BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm benchmark",
        description="Run suites of algorithms, tasks and seeds. Runs that already have a result are not repeated.",
        epilog=f"other benchmarks, each with its own --help:\n{others}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="+", metavar="SUITE", help=f"a YAML file, or one of: {', '.join(shipped_suites())}")
    parser.add_argument("--results", type=Path, default=DEFAULT_FOLDER, metavar="FOLDER", help="default: %(default)s")
    parser.add_argument("--dry-run", action="store_true", help="check and list the runs, and write nothing")
    parser.add_argument("--rerun", choices=["outdated", "all"], help="repeat runs made with other code or versions, or all")
    parser.add_argument(
        "--against",
        type=Path,
        metavar="FOLDER",
        help="fail if today's code is worse than the runs stored there",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("-j", "--jobs", type=int, metavar="N", help="worker processes of one thread (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    many = {"nargs": "+", "action": "extend", "default": []}
    part = parser.add_argument_group("run a part of the suite (* and ? match any text)")
    part.add_argument("--label", **many, help="only these entries")  # type: ignore[arg-type]
    part.add_argument("--task", **many, help="only these tasks")  # type: ignore[arg-type]
    part.add_argument("--seed", **many, type=int, help="only these seeds")  # type: ignore[arg-type]
    part.add_argument("--floors-only", action="store_true", help="only random play and the best constant action")
    other = parser.add_argument_group("change the suite (the result is filed under a longer name)")
    other.add_argument("--env", **many, metavar="ID", help="run on these environments instead")  # type: ignore[arg-type]
    other.add_argument("--gym-packages", **many, metavar="MODULE", help="modules that register them")  # type: ignore[arg-type]
    other.add_argument("--steps", metavar="N", help="train every entry for this many steps")
    return parser


def _adapt(suite: Suite, args: argparse.Namespace) -> Suite:
    """Apply --env, --gym-packages and --steps."""
    known = {task.name: task for task in suite.tasks}
    tasks = [known.get(env, Task(env, env)) for env in dict.fromkeys(args.env)] or suite.tasks
    tasks = [dataclasses.replace(task, gym_packages=[*task.gym_packages, *args.gym_packages]) for task in tasks]
    entries, changes = suite.entries, list(args.env)
    if args.steps is not None:
        steps = whole_number(args.steps, "--steps")
        changes.append(f"{steps} steps")
        entries = [
            dataclasses.replace(
                entry,
                options_by_task={task.name: {**entry.options_by_task.get(task.name, {}), "steps": steps} for task in tasks},
            )
            for entry in entries
        ]
    name = "-".join([suite.name, *(re.sub(r"[^\w.-]+", "-", change) for change in changes)])
    title = f"{suite.title} ({', '.join(changes)})" if changes else suite.title
    return dataclasses.replace(suite, name=name, title=title, tasks=tasks, entries=entries)


def _list_cells(cells: Sequence["Cell"], to_run: Sequence["Run"]) -> None:
    pending = {(run.experiment.key, run.seed) for run in to_run}
    for cell in cells:
        if cell.chosen_seeds and (experiment := cell.experiment):
            count = sum((experiment.key, seed) in pending for seed in cell.chosen_seeds)
            seeds = " ".join(map(str, cell.chosen_seeds))
            print(f"{experiment.key}  {cell.name}: {experiment.steps:,} steps, seeds {seeds}, {count} to run")


def _execute(runs: Sequence["Run"], store: ResultStore, args: argparse.Namespace) -> list[str]:
    """Store each result as it arrives, and return the names of the runs that failed."""
    from tqdm import tqdm

    from sb3_sgmm.benchmark._run import execute
    from sb3_sgmm.common._workers import Failure, run_in_workers

    outcomes = run_in_workers(execute, runs, args.jobs, args.scheduler)
    failed, explained = [], set()
    with closing(outcomes), tqdm(total=len(runs), unit="run", disable=None, smoothing=0) as bar:
        for count, (run, outcome) in enumerate(outcomes, start=1):
            if isinstance(outcome, Failure):
                failed.append(f"{run.name}: {outcome.message}")
                if outcome.details and outcome.message not in explained:
                    explained.add(outcome.message)
                    bar.write(outcome.details, file=sys.stderr)
                summary = f"FAILED. {outcome.message}"
            else:
                store.add(run.experiment.key, run.experiment.settings, outcome)
                summary = (
                    f"{outcome['return']:.1f}, {outcome['size']['parameters']:,} parameters, {outcome['wall']['train']:.1f} s"
                )
            bar.write(f"[{count}/{len(runs)}] {run.name}: {summary}", file=sys.stdout)
            sys.stdout.flush()
            bar.update()
    return failed


def _measure_floors(wanted: Sequence["Floors"], store: ResultStore) -> list[str]:
    """Store each task's floors, and return a line for each task on which that failed."""
    failed = []
    for floors in wanted:
        name = f"Floors of {floors.task.name}"
        try:
            scores = floors.measure()
        except Exception as error:
            failed.append(f"{name}: {type(error).__name__}: {error}")
        else:
            store.write_floors(floors.key, floors.settings, scores)
            print(f"{name}: {scores['random']:g} at random, {scores['constant']:g} with a constant action", flush=True)
    return failed


def _print_outcome(
    description: dict[str, Any], cells: Sequence["Cell"], store: ResultStore, stored: "SuiteOutcome | None"
) -> list[str]:
    """Print a suite's tables, or its comparison with the stored runs. Return why that comparison fails, if it does."""
    from sb3_sgmm.benchmark._outcomes import SuiteOutcome
    from sb3_sgmm.benchmark._regression import Regressions
    from sb3_sgmm.benchmark._tables import summary_table, yardstick_tables

    if stored is None:
        outcome = SuiteOutcome(description, store)
        print(f"\n{outcome.title}", summary_table(outcome), *yardstick_tables(outcome), sep="\n\n")
        return []
    # Runs that a filter left out may be of other code.
    rows = zip(description["cells"], cells, strict=True)
    chosen = [{**row, "seeds": cell.chosen_seeds} for row, cell in rows if cell.chosen_seeds]
    regressions = Regressions(SuiteOutcome({**description, "cells": chosen}, store), stored)
    print(f"\n{description['title']}, against the stored runs", regressions.table(), sep="\n\n")
    return regressions.problems()


def _run_suites(suites: Sequence[Suite], args: argparse.Namespace) -> None:
    from sb3_sgmm import zoo
    from sb3_sgmm.benchmark._plan import (
        Selection,
        describe_suite,
        floors_to_measure,
        keep_earlier_rows,
        plan_cells,
        runs_by_status,
    )
    from sb3_sgmm.benchmark._regression import stored_suite

    zoo.register()
    selection = Selection(args.label, args.task, args.seed, args.floors_only)
    selection.check(suites)
    cells_by_suite = [plan_cells(suite, selection) for suite in suites]
    cells = [cell for suite_cells in cells_by_suite for cell in suite_cells]
    store = ResultStore(args.results)
    stored = {suite.name: stored_suite(suite.name, ResultStore(args.against), store) for suite in suites if args.against}
    groups = runs_by_status(cells, store)
    total = sum(map(len, groups.values()))
    if total == 0 and not args.floors_only:
        raise ValueError("No run is left once the filters are combined. See the runs with --dry-run and no filter.")
    repeated = {None: [], "outdated": groups["outdated"], "all": groups["outdated"] + groups["done"]}[args.rerun]
    to_run = groups["missing"] + repeated
    floors = floors_to_measure(suites, cells, selection, store, args.rerun)
    if args.dry_run:
        _list_cells(cells, to_run)
    print(f"{len(to_run)} to run, {total - len(to_run)} already done.", flush=True)
    if floors:
        print(f"Floors to measure: {', '.join(each.task.name for each in floors)}.", flush=True)
    if groups["outdated"] and not args.rerun:
        print(f"{len(groups['outdated'])} were made with other code or package versions: --rerun outdated repeats them.")
    if args.dry_run:
        return
    descriptions = [describe_suite(suite, suite_cells) for suite, suite_cells in zip(suites, cells_by_suite, strict=True)]
    for suite, suite_cells, description in zip(suites, cells_by_suite, descriptions, strict=True):
        keep_earlier_rows(description, suite_cells, suite.name, store)
        store.write_suite(suite.name, description)
    failed = _execute(to_run, store, args) if to_run else []
    failed_floors = _measure_floors(floors, store)
    problems = []
    for suite, suite_cells, description in zip(suites, cells_by_suite, descriptions, strict=True):
        problems += _print_outcome(description, suite_cells, store, stored.get(suite.name))
    print(f"\nFull tables and figures: sb3-sgmm report {shlex.quote(str(args.results))}")
    if failed or failed_floors:
        what = f"{len(failed)} of {len(to_run)} runs" if failed else "Some floors"
        problems += [f"{what} failed. The same command tries them again.", *failed, *failed_floors]
    if problems:
        sys.exit("\n".join(problems))


def main(argv: list[str]) -> None:
    """Run ``sb3-sgmm benchmark`` with these arguments."""
    if argv and argv[0] in OTHER_BENCHMARKS:
        importlib.import_module(OTHER_BENCHMARKS[argv[0]][0]).main(argv[1:])
        return
    args = _parser().parse_args(argv)
    if args.floors_only and (args.label or args.seed):
        raise ValueError("--floors-only runs no entry, so leave out --label and --seed. --task chooses among the floors.")
    if args.against and args.floors_only:
        raise ValueError("--floors-only makes no runs to compare. Leave out it or --against.")
    if args.against and not args.rerun:
        args.rerun = "outdated"
    if args.jobs is not None:
        whole_number(args.jobs, "--jobs")
    suites = [_adapt(read_suite(name), args) for name in dict.fromkeys(args.suites)]
    if len({suite.name for suite in suites}) < len(suites):
        raise ValueError("Two suites have the same file name, under which their results are filed. Rename one.")
    try:
        _run_suites(suites, args)
    except KeyboardInterrupt:
        print("\nStopped. Finished runs are kept, and the same command resumes.", file=sys.stderr)
        sys.exit(130)
