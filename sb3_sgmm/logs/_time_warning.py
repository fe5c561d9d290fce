"""Without ``time=``: look for timestamps, and warn if they show that rows are not one sample apart."""

import re

import numpy as np

from sb3_sgmm.logs._cells import pd, tidy
from sb3_sgmm.logs._notes import counted, quoted, warn
from sb3_sgmm.logs._sampling import sampling_period, steady_seconds, uneven_steps
from sb3_sgmm.logs._table import Table, loosely
from sb3_sgmm.logs._timestamps import DAY, Timestamps, read_timestamps

_TIME_NAME = (
    r"_?(?:(?:unix|epoch|utc|local|elapsed|sample|log|sim)[ _]?)?(?:time|time[ _]?stamp|date[ _/]?time|date|ts|epoch[ _]m?s"
    r"|elapsed|zeit|zeitstempel|datum|seconds|millis)(?:[ _]?[(\[].*|[ _/]+(?:[mun]?s|sec|min|h|utc))?"
)

_N_SAMPLED = 200


def check_order(table: Table, is_last: np.ndarray) -> float | None:
    """Look within each episode. Return the sampling period in seconds, if the table shows it."""
    clocks = _clocks(table)
    if not clocks:
        return None
    names = list(clocks)
    stamps = clocks[names[0]] if len(names) == 1 else read_timestamps(table, names)
    steps = np.where(is_last[:-1], np.nan, np.diff(steady_seconds(table, stamps)))
    period = sampling_period(np.abs(steps))
    if period is None:
        return None
    findings = {"falls": steps < 0}
    # Dates alone cannot tell the rows of one day apart.
    is_date = period % DAY == 0 and 2 * (steps == 0).sum() > len(steps)
    if not is_date:
        is_gap, is_early = uneven_steps(steps, period)
        findings |= {"repeats": steps == 0, "jumps": is_gap, "moves too little": is_early & (steps > 0)}
    # A step is named after the row that it leads to.
    findings = {verb: np.append(False, found) for verb, found in findings.items()}
    findings["is missing"] = np.isnan(stamps.seconds)
    said = [
        f"{verb} in {counted(rows.sum(), 'row')} (first in {table.first_of(rows)})"
        for verb, rows in findings.items()
        if rows.any()
    ]
    if said:
        argument = names[0] if len(names) == 1 else names
        warn(
            f"In {table.place}, the time in {quoted(names)} {' and '.join(said)}. Each row is still taken to follow the one "
            f"above by one step. Pass time={argument!r} to sort them, drop repeats and end episodes at gaps, or time=False."
        )
    return None if is_date or stamps.kind == "count" else period


def _clocks(table: Table) -> dict[str, Timestamps]:
    """The column that tells the time most finely, with its dates if those stand apart."""
    head = table.take(np.arange(min(len(table), _N_SAMPLED)))
    found = {name: read_timestamps(table, [name]) for name in table.names() if _may_be_time(head, name)}
    found = {name: stamps for name, stamps in found.items() if _is_clock(stamps)}
    if not found:
        return {}
    dates = [name for name, stamps in found.items() if stamps.kind == "local" and not np.nansum(stamps.seconds % DAY)]
    # Dates count only if there is nothing finer.
    finest = max(found, key=lambda name: (name not in dates, len(np.unique(found[name].seconds))))
    names = [dates[0], finest] if dates and found[finest].kind == "clock" else [finest]
    return {name: found[name] for name in names}


def _may_be_time(head: Table, name: str) -> bool:
    """Whether a column has no role, and the name or the cells of a clock."""
    if head.index_of(name) in map(head.index_of, head.named):
        return False
    is_named_so = name.strip() == "t" or re.fullmatch(_TIME_NAME, loosely(name))
    # Versions and serial numbers can look like dates, but not like a time of day.
    has_time_of_day = tidy(head.column(name)).str.contains("[0-9]:[0-9][0-9]").any()
    return bool(is_named_so or has_time_of_day or pd.api.types.is_datetime64_any_dtype(head.column(name).dtype))


def _is_clock(stamps: Timestamps) -> bool:
    """A column called "time" may say how long something took. A clock runs one way, or is evenly spaced once sorted."""
    if 2 * np.isfinite(stamps.seconds).sum() <= max(len(stamps.seconds), 2):
        return False
    directions = np.sign(np.diff(stamps.seconds))
    runs_one_way = 2 * abs(np.nansum(directions)) >= np.count_nonzero(directions)
    spacings = np.diff(np.sort(stamps.seconds))
    is_even = 2 * ((spacings > 0) & np.isclose(spacings, np.nanmedian(spacings), rtol=0.1, atol=0)).sum() > len(spacings)
    is_time_of_day = stamps.kind == "clock" and np.nanmax(stamps.seconds) > DAY / 2
    return bool(stamps.kind in ("local", "utc") or is_time_of_day or runs_one_way or is_even)
