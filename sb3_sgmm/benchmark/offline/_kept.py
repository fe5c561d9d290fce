"""Finished fits in a file, so that a benchmark that was stopped goes on where it was."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def kept(path: Path | None, key: Sequence[Any], measure: Callable[[], Sequence[Any]]) -> Sequence[Any]:
    """What the file has under ``key``, or else what ``measure`` returns, which is then added as a line of JSON."""
    if path is None:
        return measure()
    for line in path.read_text().splitlines(keepends=True) if path.exists() else ():
        # A line that was cut short is measured again.
        if line.endswith("]]\n") and json.loads(line)[0] == list(key):
            return json.loads(line)[1]
    values = measure()
    with path.open("a+") as file:
        file.seek(0)
        is_cut = file.read()[-1:] not in ("", "\n")
        file.write("\n" * is_cut + json.dumps([key, values]) + "\n")
    return values
