"""``sb3-sgmm report``: turn a folder of results into Markdown tables and figures."""

import argparse
import sys
from pathlib import Path
from urllib.parse import quote

from sb3_sgmm.benchmark._outcomes import SuiteOutcome
from sb3_sgmm.benchmark._regression import Regressions, stored_suite
from sb3_sgmm.benchmark._results import DEFAULT_FOLDER, ResultStore
from sb3_sgmm.benchmark._suite import check_names
from sb3_sgmm.benchmark._tables import (
    CLOCK_NAMES,
    compact_table,
    costs_table,
    full_report,
    gains_table,
    missing_runs,
    overview_table,
    published_table,
    returns_table,
    summary_table,
)
from sb3_sgmm.common._extras import require
from sb3_sgmm.common._files import replace_on_success

TABLES = {
    "overview": overview_table,
    "returns": returns_table,
    "summary": summary_table,
    "compact": compact_table,
    "costs": costs_table,
    "gains": gains_table,
    "published": published_table,
}
SIGNATURE = "<!-- Written by `sb3-sgmm report`, which replaces any edits. -->\n"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm report", description="Write SUITE.md and its figures for each suite in a folder of results."
    )
    parser.add_argument("results", nargs="?", type=Path, default=DEFAULT_FOLDER, help="the folder (default: %(default)s)")
    parser.add_argument("--suite", nargs="+", action="extend", default=[], metavar="NAME", help="only these suites")
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="where to write (default: beside the results)")
    parser.add_argument("--no-figures", action="store_true", help="write the tables alone, which needs no matplotlib")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--against", type=Path, metavar="FOLDER", help="compare with the runs stored there, and fail if worse")
    only.add_argument("--print", choices=[*TABLES, "full"], help="print these tables, and write nothing")
    parser.add_argument("--clock", choices=list(CLOCK_NAMES), default="wall", help="of the speed table (default: %(default)s)")
    return parser


def _write_figures(suite: SuiteOutcome, name: str, folder: Path) -> list[str]:
    try:
        require("matplotlib", "plot")
    except ImportError as error:
        raise ImportError(f"{error}. Or pass --no-figures.") from error
    from sb3_sgmm.benchmark._figures import draw_figures

    images = []
    for kind, caption, picture in draw_figures(suite):
        path = folder / f"{name}-{kind}.png"
        with replace_on_success(path) as file:
            file.write(picture)
        print(f"Wrote {path}")
        images.append(f"![{kind}]({quote(path.name)})\n\n{caption}")
    return images


def _write_report(suite: SuiteOutcome, name: str, folder: Path, with_figures: bool, clock: str) -> None:
    path = folder / f"{name}.md"
    if path.exists() and not path.read_bytes().startswith(SIGNATURE.strip().encode()):
        raise ValueError(f"{path} was not written by this command. Move it, or choose another folder with --output.")
    images = _write_figures(suite, name, folder) if with_figures else []
    with replace_on_success(path) as file:
        file.write((SIGNATURE + full_report(suite, images, clock)).encode())
    print(f"Wrote {path}")
    if missing := missing_runs(suite):
        print(f"{name}: {missing.splitlines()[0]} The page lists them.")


def main(argv: list[str]) -> None:
    """Run ``sb3-sgmm report`` with these arguments."""
    args = _parser().parse_args(argv)
    if args.against and args.output:
        raise ValueError("--against prints its table and writes nothing, so leave out --output.")
    store = ResultStore(args.results)
    descriptions = store.read_suites()
    if not descriptions:
        raise ValueError(f"{args.results} holds no results. Name the folder that 'sb3-sgmm benchmark' wrote to.")
    check_names(args.suite, descriptions, "suite")
    problems = []
    for name in args.suite or descriptions:
        suite = SuiteOutcome(descriptions[name], store)
        if args.against:
            regressions = Regressions(suite, stored_suite(name, ResultStore(args.against), store))
            print(f"{suite.title}, against {args.against}\n\n{regressions.table()}\n")
            problems += regressions.problems()
        elif args.print in TABLES:
            print(f"{suite.title}\n\n{TABLES[args.print](suite)}\n")
        elif args.print == "full":
            print(full_report(suite, clock=args.clock))
        else:
            _write_report(suite, name, args.output or args.results, not args.no_figures, args.clock)
    if problems:
        sys.exit("\n".join(problems))
