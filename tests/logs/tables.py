"""A plant's table, and ways to save and read it."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sb3_sgmm import Log

COLUMNS = {"observation": ["level", "flow"], "action": "pump", "reward": "gain"}


def plant(n_rows=40, start="2026-03-04 10:00:00", period="10s", **columns):
    """A level that is the row's number, so that a log shows which rows it kept."""
    rows = np.arange(n_rows)
    usual = {
        "time": pd.date_range(start, periods=n_rows, freq=period),
        "level": rows,
        "flow": 1200.25 + 37 * rows,
        "pump": (2 + rows * 7 % 40 / 6).round(2),
        "gain": -(rows % 7) / 8,
    }
    return pd.DataFrame(usual | columns)


def with_cell(table, row, name, value):
    changed = table.astype({name: object})
    changed.loc[row, name] = value
    return changed


def saved(table, suffix=".csv"):
    path = Path(f"plant{suffix}")
    if isinstance(table, str | bytes):
        path.write_bytes(table.encode() if isinstance(table, str) else table)
    else:
        {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": table.to_parquet}[suffix](path, index=False)
    return path


def read(source, **arguments):
    """The log, which must bring no warning."""
    with warnings.catch_warnings(action="error"):
        return Log.read(source, **(COLUMNS | arguments))


def read_and_hear(source, **arguments):
    """The log, and the text of its warnings, which must point at the caller."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        log = Log.read(source, **(COLUMNS | arguments))
    assert {each.filename for each in caught} == {__file__}
    return log, " ".join(str(each.message) for each in caught)


def kept(log):
    return log.observations[:, 0].tolist()


def ends(log):
    return log.observations[log.episode_ends, 0].tolist()
