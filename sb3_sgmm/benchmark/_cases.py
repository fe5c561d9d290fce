"""What the benchmarks that are not suites share: their flags, and a file of results from which they resume."""

import argparse
import json
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from sb3_sgmm.benchmark._results import append_line


def remembered(path: Path | None, key: Any, measure: Callable[[], Any]) -> Any:
    """
    What the file holds under ``key``, or else what ``measure`` returns, which is then added to it.

    :param path: A file of JSON lines, each ``[key, result]``. With None, nothing is stored
    :param key: JSON data that names all that decides the result
    :return: The result as JSON data, so a tuple comes back as a list
    """
    wanted = json.loads(json.dumps(key))
    for line in path.read_bytes().splitlines() if path and path.exists() else ():
        # A line that was cut short is measured again.
        with suppress(ValueError):
            stored_key, result = json.loads(line)
            if stored_key == wanted:
                return result
    line = json.dumps([key, measure()]).encode()
    if path:
        append_line(path, line)
    return json.loads(line)[1]


def add_case_arguments(parser: argparse.ArgumentParser, cases: Collection[str]) -> None:
    """Add ``--cases``, ``--seeds`` and ``--keep``, the file for :func:`remembered`."""
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases), metavar="CASE", help="%(choices)s")
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(1000, 1005)), help="default: 1000 to 1004")
    parser.add_argument("--keep", type=Path, metavar="FILE", help="add each result to this file, and reuse those in it")
