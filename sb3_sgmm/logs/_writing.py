"""Write a log as CSV, TSV, Excel or Parquet, with every digit, and with text that no spreadsheet takes for a formula."""

import os
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.logs._entries import Choices
from sb3_sgmm.logs._table import FORMULA_START, loosely, pd
from sb3_sgmm.model._actions import Actuators

EXCEL_ROWS = 2**20 - 1


def write_log(log: LogData, path: str | os.PathLike[str]) -> dict[str, Any]:
    """Write the file, and return the arguments that read it back."""
    is_closed = log.episode_ends & ~np.isnan(log.next_observations[:, 0])
    steps = np.repeat(np.arange(len(log)), 1 + is_closed)
    is_closing = np.append(False, steps[1:] == steps[:-1])
    taken = {loosely(name) for name in (*log.observation_columns, *log.action_columns)}
    names = {role: _unused(role, taken) for role in ("episode", "reward", "terminated")}
    if log._manual is not None:
        names["mode"] = _unused("mode", taken)

    columns = {names["episode"]: pd.Series((np.cumsum(log.episode_ends) - log.episode_ends)[steps])}
    observations = np.where(is_closing[:, None], log.next_observations[steps], log.observations[steps])
    columns.update(zip(log.observation_columns, map(pd.Series, observations.T), strict=True))
    of_steps = {}
    for name, values, choices in zip(log.action_columns, log.actions.T, log.choices, strict=True):
        if choices:
            of_steps[name] = pd.Series(_as_cells(choices)[values[steps].astype(int)], dtype=object)
        else:
            of_steps[name] = pd.Series(values[steps], dtype=float if isinstance(log.action_space, spaces.Box) else "Int64")
    if log.rewards is not None:
        of_steps[names["reward"]] = pd.Series(log.rewards[steps])
    of_steps[names["terminated"]] = pd.Series(log.terminated[steps], dtype="Int64")
    if log._manual is not None:
        of_steps[names["mode"]] = pd.Series(np.where(log._manual[steps], "manual", "auto"), dtype=object)
    _write_table(pd.DataFrame(columns | {name: cells.mask(is_closing) for name, cells in of_steps.items()}), path)

    listed: Any = log.action_space
    if any(log.choices):
        actuators = Actuators.from_space(log.action_space)
        ranges = [range(first, first + count) for first, count in zip(actuators.firsts, actuators.counts, strict=True)]
        listed = [list(choices) or numbers for choices, numbers in zip(log.choices, ranges, strict=True)]
    return {
        "observation": list(log.observation_columns),
        "action": list(log.action_columns),
        **names,
        "reward": None if log.rewards is None else names["reward"],
        "observation_space": log.observation_space,
        "action_space": listed,
    }


def _as_cells(choices: Choices) -> np.ndarray:
    """Choices as all text or all numbers, which is what a column of Parquet holds. Booleans are 1 and 0."""
    if any(isinstance(choice, str) for choice in choices):
        return np.array([str(choice) for choice in choices], object)
    return np.array([int(choice) if isinstance(choice, bool | np.bool_) else choice for choice in choices], object)


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _write_table(frame: Any, path: str | os.PathLike[str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".xlsx", ".parquet"):
        raise ValueError(f"A log is written as .csv, .tsv, .xlsx or .parquet, and '{path}' is none of those.")
    if suffix == ".xlsx" and len(frame) > EXCEL_ROWS:
        raise ValueError(f"Excel holds {EXCEL_ROWS:,} rows, and this log has {len(frame):,}. Write it as .csv or .parquet.")
    with replace_on_success(Path(path).expanduser()) as file:
        if suffix == ".parquet":
            require("pyarrow", "logs")
            frame.to_parquet(file, index=False)
        elif suffix == ".xlsx":
            _write_workbook(frame, file)
        else:
            texts = {name: cells.map(_escaped, na_action="ignore") for name, cells in frame.items() if cells.dtype == object}
            escaped = pd.DataFrame({_escaped(name): texts.get(name, cells) for name, cells in frame.items()})
            labels = [*frame.columns, *(label for cells in texts.values() for label in cells.unique())]
            # Without a byte-order mark, Excel misreads names that are not ASCII.
            encoding = "utf-8" if all(str(cell).isascii() for cell in labels) else "utf-8-sig"
            escaped.to_csv(file, sep="," if suffix == ".csv" else "\t", index=False, encoding=encoding)


def _escaped(cell: Any) -> Any:
    return re.sub(f"^{FORMULA_START}", "'", cell) if isinstance(cell, str) else cell


def _write_workbook(frame: Any, file: BinaryIO) -> None:
    openpyxl = require("openpyxl", "logs")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("log")

    def typed(value: Any) -> Any:
        # Left to itself, openpyxl makes a formula of "=...", and keeps 16 digits where float64 needs 17.
        try:
            cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        except openpyxl.utils.exceptions.IllegalCharacterError:
            raise ValueError(f"Excel cannot hold the control character in {value!r}. Rename it, or write CSV.") from None
        cell.data_type = "s" if isinstance(value, str) else "n"
        return cell

    sheet.append([typed(name) for name in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([None if pd.isna(value) else typed(value) for value in row])
    book.save(file)
