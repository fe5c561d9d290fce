"""
A folder of results.

``SUITE.json`` says what a suite consists of, ``runs/KEY.jsonl`` holds an experiment's seeds,
and ``floors/KEY.json`` a task's floors.
"""

import json
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from sb3_sgmm.common._files import replace_on_success

FORMAT = 1
DEFAULT_FOLDER = Path("logs/benchmark")


def _check_format(record: dict[str, Any], path: Path) -> None:
    if record.get("format") != FORMAT:
        raise ValueError(
            f"{path} has result format {record.get('format')}, but this version reads {FORMAT}. Upgrade sb3-sgmm."
        )


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON ({error}). Restore it, or delete it and run its suite again.") from error


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":"), allow_nan=False).encode() + b"\n"


def append_line(path: Path, line: bytes) -> None:
    """Add a line in one write, so that several processes can share the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab", buffering=0) as file:
        # A process that was killed may have left half a line.
        is_cut = path.read_bytes()[-1:] not in (b"", b"\n")
        file.write(b"\n" * is_cut + line + b"\n")
        os.fsync(file.fileno())


class ResultStore:
    """Reads and writes one folder. Runs are only ever appended, so several commands can share it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _runs_path(self, key: str) -> Path:
        return self.folder / "runs" / f"{key}.jsonl"

    def add(self, key: str, settings: dict[str, Any], result: dict[str, Any]) -> None:
        """Store a result. It takes the place of any earlier one with its seed."""
        path = self._runs_path(key)
        header = _line({"format": FORMAT, "settings": settings})
        has_header = path.is_file() and header.rstrip() in path.read_bytes()
        append_line(path, (b"" if has_header else header) + _line(result).rstrip())

    def read(self, key: str | None) -> dict[int, dict[str, Any]]:
        """The latest result for each seed of an experiment."""
        if key is None or not (path := self._runs_path(key)).is_file():
            return {}
        results = {}
        for number, line in enumerate(path.read_bytes().splitlines(), start=1):
            if not line.strip():
                continue
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if isinstance(record, dict) and "format" in record:
                _check_format(record, path)
            elif isinstance(record, dict) and "seed" in record:
                results[record["seed"]] = record
            else:
                warnings.warn(f"Line {number} of {path} is damaged and was skipped. It can be deleted.", stacklevel=2)
        return results

    def read_settings(self, key: str | None) -> dict[str, Any]:
        """The settings of an experiment that has results."""
        path = self._runs_path(str(key))
        for line in path.read_bytes().splitlines() if path.is_file() else ():
            # ``read`` warns of damaged lines.
            with suppress(ValueError, KeyError, TypeError):
                return json.loads(line)["settings"]
        return {}

    def write_floors(self, key: str, settings: dict[str, Any], floors: dict[str, Any]) -> None:
        """Store what a task pays without learning."""
        with replace_on_success(self.folder / "floors" / f"{key}.json") as file:
            file.write(_line({"format": FORMAT, "settings": settings, **floors}))

    def read_floors(self, key: str | None) -> dict[str, Any] | None:
        """A task's floors, if they have been measured."""
        if key is None or not (path := self.folder / "floors" / f"{key}.json").is_file():
            return None
        floors = _read_json(path)
        _check_format(floors, path)
        return floors

    def read_suite(self, name: str) -> dict[str, Any] | None:
        """What the suite consisted of when it last ran, if it has."""
        path = self.folder / f"{name}.json"
        return self._read_suite_file(path) if path.is_file() else None

    def write_suite(self, name: str, description: dict[str, Any]) -> None:
        """Store what a suite consists of, one task or row to a line so that changes read well."""
        path = self.folder / f"{name}.json"
        if path.exists() and self._read_suite_file(path) is None:
            raise ValueError(f"{path} exists and is not a suite's results. Rename the suite or choose another --results.")
        sections = [
            f'"{section}": '
            + ("[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n]" if isinstance(value, list) else json.dumps(value))
            for section, value in {"format": FORMAT, **description}.items()
        ]
        with replace_on_success(path) as file:
            file.write(("{\n" + ",\n".join(sections) + "\n}\n").encode())

    def read_suites(self) -> dict[str, dict[str, Any]]:
        """Every suite in the folder, by name. Other JSON files are left alone."""
        found = {path.stem: self._read_suite_file(path) for path in sorted(self.folder.glob("*.json"))}
        return {name: description for name, description in found.items() if description is not None}

    @staticmethod
    def _read_suite_file(path: Path) -> dict[str, Any] | None:
        content = _read_json(path)
        if not isinstance(content, dict) or not {"format", "tasks", "cells"} <= content.keys():
            return None
        _check_format(content, path)
        return content
