"""Rows that are no steps: units, footers, totals, and what a fault has shifted or cut short."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._cells import NUMBER, is_number, matches, parse, tidy
from sb3_sgmm.logs._table import Notes, Table, loosely
from sb3_sgmm.model._names import printable

_TOTAL = r"(?:.* )?(?:sub-?)?totals?(?:[ :(].*)?"
_PLAIN_TOTAL = r"(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|average|mean)(?::| \(.*)?"
#: These could also be a mode or an action, so they count only among numbers or timestamps.
_STATISTIC = (
    r"(?:avg|average|mean|median|min|max|minimum|maximum|std|stdev|count|sum|summe|gesamt\w*|zwischensumme|mittel\w*"
    r"|durchschnitt|moyenne|somme|suma|promedio|media|totale|totaal|итого|всего|合计|合計|平均)(?:[ .:(].*)?"
)
#: How a number or a timestamp starts.
_FIGURE = r"[+-]?[.,]?[0-9].*|[a-z]{3,9}[.,]? (?:[a-z]{3} )?[0-9].*[0-9]:[0-9].*"
_MOST_UNIT_ROWS = 3
_MOST_FOOTER_ROWS = 50
#: Fewer rows show too little of what is usual in a column.
_FEWEST_TO_COMPARE = 10


def only_steps(
    table: Table, observed: Sequence[str], of_step: Sequence[str], is_timed: bool, splits: bool, notes: Notes
) -> Table:
    """
    The table without the rows that are no steps.

    :param observed: The columns that every row fills
    :param of_step: The columns that an episode's closing row leaves empty
    :param is_timed: Whether timestamps will show if the rows around a second header follow each other
    :param splits: Whether faulty rows and totals are left out, and not refused
    """
    table = _without_units(table, [*observed, *of_step], notes)
    table = _without_footer(table, [*observed, *of_step], notes)
    table = without_cut_line(table, notes)
    is_header = _repeats_header(table, observed)
    if is_timed and is_header.any():
        notes.add(f"The header was skipped where it comes again, first in {table.first_of(is_header)}.")
        table = table.take(~is_header)
    faults = summary_rows(table)
    for row in np.flatnonzero(_repeats_header(table, observed)).tolist():
        faults[row] = f"{table.row_name(row)} repeats the header. Pass time=, or missing='split' to end the episode there."
    for row in np.flatnonzero(table.cells.index.isin(list(table.damage))).tolist():
        if not _is_closing(table, row, observed, of_step):
            faults.setdefault(row, f"{table.damage[table.cells.index[row]]} Correct the row, or pass missing='split'.")
    if not faults:
        _warn_of_odd_last_row(table)
        return table
    first = faults[min(faults)]
    if not splits or 2 * len(faults) > len(table):
        raise ValueError(first)
    notes.add_change(f"Left out as no step: {counted(len(faults), 'row')}. {first.rsplit('. ', 1)[0]}.")
    return table.take(np.delete(np.arange(len(table)), list(faults)))


def _repeats_header(table: Table, observed: Sequence[str]) -> np.ndarray:
    """As it does where two exports were joined."""
    is_header = np.all([table.parsed(name).is_word for name in observed], axis=0)
    for name in observed:
        is_header[is_header] = [loosely(cell) == loosely(name) for cell in table.column(name)[is_header]]
    return is_header


def _is_closing(table: Table, row: int, observed: Sequence[str], of_step: Sequence[str]) -> bool:
    """Whether a row has an observation, but no action and no reward. Whether it may lack them is judged with the episodes."""
    is_observed = not any(table.parsed(name).is_word[row] or table.is_empty(name)[row] for name in observed)
    return is_observed and all(table.is_empty(name)[row] for name in of_step)


def _without_units(table: Table, names: Sequence[str], notes: Notes) -> Table:
    """Rows under the header with words where the steps have numbers. "Bad" is no unit."""
    numeric = [name for name in names if not table.is_text(name)]
    n_rows = 0
    while n_rows < min(_MOST_UNIT_ROWS, len(table) - 1):
        text = tidy(table.cells.iloc[n_rows])
        has_word = any(table.parsed(name).is_word[n_rows] for name in numeric)
        is_figure = matches(text, _FIGURE) & ~matches(text, "1/[a-z]+|0[-./]+1[0 %]*")
        # 1 is a unit too, if several others stand beside it.
        has_figure = (is_figure & (text != "1")).any() or (is_figure.any() and matches(text, "[^0-9].*").sum() < 3)
        is_rule = matches(text, "[-=_+]{3,}").all()
        if not is_rule and (has_figure or not has_word):
            break
        notes.add(f"{table.row_name(n_rows)} was skipped as a row of units.")
        n_rows += 1
    return table.take(np.arange(n_rows, len(table))) if n_rows else table


def _without_footer(table: Table, names: Sequence[str], notes: Notes) -> Table:
    """Last rows that start with words where the steps have a number or a timestamp, and that have few other cells."""
    n_tail = min(len(table), 2 * _MOST_FOOTER_ROWS)
    tail = table.take(np.arange(len(table) - n_tail, len(table)))
    n_filled = np.sum([~tail.is_empty(name) for name in names], axis=0)
    n_rows = 0
    for row in range(n_tail - 1, max(n_tail - 1 - _MOST_FOOTER_ROWS, 1), -1):
        text = tidy(tail.cells.iloc[row])
        filled = np.flatnonzero(text != "")
        first = text.iloc[filled[0]]
        has_values = n_filled[row] == len(names) or (len(filled) > 2 and any(map(is_number, text)))
        if has_values or is_number(first) or re.fullmatch(r"[0-9][0-9:./ t+z-]*|[0-9].*[0-9]:[0-9]{2}.{0,14}", first):
            break
        # With an episode's label first, a closing row looks much the same.
        if len(filled) == 2 and first in set(tidy(tail.cells.iloc[:row, filled[0]])):
            break
        n_rows += 1
    if not n_rows:
        return table
    notes.add(f"{table.row_name(-n_rows)} and what follows it were skipped as a footer.")
    return table.take(np.arange(len(table) - n_rows))


def without_cut_line(table: Table, notes: Notes) -> Table:
    """A last line that has no end, and stops in a number with fewer digits than those above it."""
    if table.unended_row is None or len(table) < _FEWEST_TO_COMPARE or table.cells.index[-1] != table.unended_row:
        return table
    index = np.flatnonzero(tidy(table.cells.iloc[-1]) != "")[-1]
    text = tidy(table.cells.iloc[-100:, index])
    above = text.iloc[:-1][matches(text.iloc[:-1], NUMBER)]
    last = text.iloc[-1]
    if 2 * len(above) < len(text) or len(last) >= above.str.len().min() or not re.fullmatch(r"[0-9.,+-]+", last):
        return table
    n_decimals = above.str.extract(r"[.,]([0-9]*)$", expand=False).fillna("").str.len()
    n_digits = above.str.extract(r"([0-9]*)", expand=False).str.len()
    lost_decimals = n_decimals.min() == n_decimals.max() > 0 and not re.search(rf"[.,][0-9]{{{n_decimals.max()}}}", last)
    lost_mark = n_decimals.min() > 0 and not re.search("[.,][0-9]", last)
    if not (lost_decimals or lost_mark or (len(last) < n_digits.min() and _jumps(table, index))):
        return table
    notes.add_change(f"{table.row_name(-1)} was left out, since the file seems to be cut off inside its '{last}'.")
    return table.take(np.arange(len(table) - 1))


def _jumps(table: Table, index: int) -> bool:
    """Whether a column's last move is by far its largest."""
    moves = np.abs(np.diff(np.fmin(*parse(table.cells.iloc[-100:, index]).by_mark.values())))
    return bool(moves[-1] > 2 * np.nanmax(moves[:-1], initial=0))


def summary_rows(table: Table) -> dict[int, str]:
    """The places of the rows that sum up others, each with the error that says so."""
    faults = {}
    for index, name in enumerate(table.header):
        # A subtotal may stand anywhere, and has its label in the first column. Totals stand last, with theirs in any.
        start = 0 if index == 0 else max(len(table) - 1000, 0)
        is_summary = _summary_labels(tidy(table.cells.iloc[start:, index]), is_first_column=index == 0)
        for row in np.flatnonzero(is_summary).tolist():
            where = f"{table.row_name(start + row)}, column '{printable(str(name))}'"
            cell = printable(str(table.cells.iloc[start + row, index]))
            faults[start + row] = f"{where}, holds '{cell:.60}', so it sums up the steps and is not one. Remove that row."
    if not faults and _ends_in_sums(table):
        faults[len(table) - 1] = f"{table.row_name(-1)} holds the sums of the rows above, so it is no step. Remove that row."
    return faults


def _summary_labels(text: Any, is_first_column: bool) -> np.ndarray:
    is_label = matches(text, f"{_TOTAL}|{_STATISTIC}")
    if not is_label.any():
        return is_label
    is_last = np.logical_and.accumulate(is_label[::-1])[::-1]
    # A mode that is called "average", or an action "max", comes up more than once.
    is_lone = is_label & ~text.duplicated(keep=False).to_numpy(bool)
    if 2 * matches(text, _FIGURE).sum() > len(text):
        return (is_lone & is_last) | (is_first_column & (is_lone | matches(text, _TOTAL)))
    return (is_lone & is_last & matches(text, _PLAIN_TOTAL)) | (is_first_column & matches(text, r".*sub-?total.*|.+ total"))


def _ends_in_sums(table: Table) -> bool:
    if len(table) < _FEWEST_TO_COMPARE:
        return False
    n_sums = 0
    for name in table.named:
        values = table.numbers(name, False)
        above = values[:-1][np.isfinite(values[:-1])]
        is_sum = np.isclose(values[-1], above.sum(), rtol=1e-3, atol=0)
        n_sums += bool(is_sum and abs(values[-1]) > 2 * np.abs(above).max(initial=0))
    return n_sums > 1


def _warn_of_odd_last_row(table: Table) -> None:
    """Totals under any other label, or none, in a first column that nothing else looks at."""
    if len(table) < _FEWEST_TO_COMPARE or loosely(table.header[0]) in map(loosely, table.named):
        return
    text = tidy(table.cells.iloc[-1000:, 0])
    is_figure = matches(text, _FIGURE)
    n_odd = int(is_figure[::-1].argmax())
    if 0 < n_odd < len(text) / 4 and is_figure[:-n_odd].all():
        warn(
            f"{table.row_name(-n_odd)} starts with '{printable(text.iloc[-n_odd]):.60}' where every row above has a number "
            "or a time. It is taken for a step: remove it if it sums up the others."
        )
