"""``missing="split"``: find the cells that hold no value, and end an episode at each."""

from collections.abc import Mapping

import numpy as np

from sb3_sgmm.logs._checks import sentinels
from sb3_sgmm.logs._episodes import Rows
from sb3_sgmm.logs._notes import Notes, counted
from sb3_sgmm.logs._table import Table
from sb3_sgmm.model._names import printable


def bad_numbers(table: Table, name: str) -> np.ndarray:
    """Which cells of a column of numbers hold none, or a sentinel."""
    # A number that can be read in two ways is not missing, and is refused here.
    values = table.numbers(name, table.is_ambiguous(name) & (table.decimal is None))
    cells = table.parsed(name)
    is_unread = np.isnan(values) & ~cells.is_missing
    # Splitting is for faults now and then, not for a column of labels or of numbers with their unit.
    if is_unread.sum() > np.isfinite(values).sum():
        table.refuse(is_unread, name, "which is no number. Leave out units, and give each category a 0/1 column.")
    return ~np.isfinite(values) | sentinels(values)


def any_of(rows: Rows, bad_cells: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.any([np.zeros(len(rows.table), bool), *bad_cells.values()], axis=0)


def split(rows: Rows, bad_cells: Mapping[str, np.ndarray], notes: Notes) -> Rows:
    """Leave out the rows that have a bad cell in any of these columns, and say how many each column has."""
    table = rows.table
    is_bad = any_of(rows, bad_cells)
    if not is_bad.any():
        return rows
    counts = ", ".join(f"{bad.sum():,} in '{printable(name)}'" for name, bad in bad_cells.items() if bad.any())
    if (rows.kept(is_bad) & rows.is_step).sum() < 2:
        raise ValueError(f"Of the {len(table):,} rows of {table.place}, fewer than two have no bad cell. Bad cells: {counts}.")
    notes.add_change(
        f"Left out for bad cells ({counts}): {counted(is_bad.sum(), 'row')}, the first "
        f"{table.first_of(is_bad)}. An episode ends as a time-out before each."
    )
    return rows.without(is_bad)
