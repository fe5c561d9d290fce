"""What a table's timestamps say of its sampling: the period, and the steps that are longer or shorter."""

from collections.abc import Sequence

import numpy as np

from sb3_sgmm.logs._cells import pd, tidy
from sb3_sgmm.logs._table import Table
from sb3_sgmm.logs._timestamps import DAY, Timestamps

#: A step of so many sampling periods is a gap, unless a short one beside it makes up for it.
_GAP = 1.5
HOUR = 3600.0


def steady_seconds(table: Table, stamps: Timestamps) -> np.ndarray:
    """The seconds of a clock that is not set back, at midnight or when daylight saving ends."""
    seconds = stamps.seconds.copy()
    steps = np.diff(seconds)
    if stamps.kind == "clock":
        is_midnight = (steps < -DAY / 2) & (seconds[:-1] < DAY)
        return seconds + DAY * np.append(0, np.cumsum(is_midnight))
    period = sampling_period(steps)
    if stamps.kind != "local" or period is None or period > HOUR or 10 * (steps < 0).sum() > len(steps) + 10:
        return seconds
    for row in np.flatnonzero((steps <= 0) & (steps > -HOUR - period / 2)) + 1:
        moment = pd.Timestamp(stamps.seconds[row], unit="s")
        hour = stamps.seconds[row] // HOUR * HOUR
        # Clocks go back on a Sunday night in autumn, which south of the equator is in March or April.
        is_the_night = moment.month in (3, 4, 10, 11) and moment.day_of_week == 6 and moment.hour in (1, 2, 3)
        is_whole_hour = abs(steps[row - 1] + HOUR - period) <= period / 2 and stamps.seconds[row] - hour < _GAP * period
        if is_the_night and is_whole_hour and not _repeats_earlier_row(table, stamps.seconds, int(row)):
            is_second_time = (stamps.seconds >= hour) & (np.arange(len(seconds)) >= row)
            seconds[is_second_time | (stamps.seconds >= hour + HOUR)] += HOUR
    return seconds


def _repeats_earlier_row(table: Table, seconds: np.ndarray, row: int) -> bool:
    earlier = np.flatnonzero(seconds[:row] == seconds[row])
    return bool(rows_agree(table, earlier, np.full(len(earlier), row)).any())


def rows_agree(table: Table, rows: np.ndarray, others: np.ndarray, but_for: Sequence[str] = ()) -> np.ndarray:
    """Whether two lists of rows agree in the named columns."""
    are_equal = np.ones(len(rows), bool)
    for name in set(table.named) - set(but_for):
        numbers = table.numbers(name, False)
        texts = [tidy(table.column(name).iloc[each]).to_numpy(object) for each in (rows, others)]
        are_equal &= (numbers[rows] == numbers[others]) | (texts[0] == texts[1])
    return are_equal


def sampling_period(steps: np.ndarray) -> float | None:
    """The usual step forward, with its jitter averaged out."""
    steps = steps[steps > 0]
    if not len(steps):
        return None
    median = np.quantile(steps, 0.5, method="lower")
    return float(f"{steps[np.abs(steps - median) <= median / 2].mean():.4g}")


def uneven_steps(steps: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Which steps skip a sample, and which lead to a row between two samples. A sample that is only late does neither."""
    periods = steps / period
    padded = np.pad(np.where(periods > 0, periods, 1), 1, constant_values=1)
    with_neighbour = periods + np.minimum(np.minimum(padded[:-2], padded[2:]), 1)
    return (periods > _GAP) & (with_neighbour > _GAP + 1), (periods < 0.55) & (with_neighbour < 1.25)
