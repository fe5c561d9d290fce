"""The table of a comparison, with a column for each controller."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from sb3_sgmm.evaluation._performance import MAX_MEASUREMENTS, Outcome
from sb3_sgmm.evaluation._signals import Signal, Signals
from sb3_sgmm.evaluation._statistics import mean_half_width

Row = list[str]


def table(outcomes: Mapping[str, Outcome], signals: Signals) -> str:
    rows = [["", *outcomes], *_return_rows(outcomes), *_action_rows(outcomes, signals), *_range_rows(outcomes, signals)]
    full_rows = [row for row in rows if len(row) > 1]
    widths = [max(map(len, column)) for column in zip(*full_rows, strict=True)]
    lines = ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
    return "\n".join([*lines, "", *_notes(outcomes, signals)])


def _return_rows(outcomes: Mapping[str, Outcome]) -> Iterator[Row]:
    first_name, first = next(iter(outcomes.items()))
    every = list(outcomes.values())
    yield ["Return", *(_with_interval(outcome.returns) for outcome in every)]
    if len(every) > 1:
        differences = [_with_interval(outcome.returns - first.returns, sign="+") for outcome in every[1:]]
        yield [f"Difference from {first_name}", "", *differences]
    yield ["Worst episode", *(f"{_number(each.returns.min())} (no. {each.returns.argmin()})" for each in every)]
    if np.ptp([outcome.lengths() for outcome in every]):
        yield ["Steps in an episode", *(f"{each.lengths().min():,} to {each.lengths().max():,}" for each in every)]


def _action_rows(outcomes: Mapping[str, Outcome], signals: Signals) -> Iterator[Row]:
    moves = [outcome.moves() for outcome in outcomes.values()]
    yield ["Mean move in a step"]
    for index, signal in enumerate(signals.actuators):
        yield [f"  {signal.name}", *(_move(signal, each[:, index]) for each in moves)]


def _range_rows(outcomes: Mapping[str, Outcome], signals: Signals) -> Iterator[Row]:
    measured = [outcome.measurements() for outcome in outcomes.values()]
    yield ["Range"]
    for index, signal in enumerate(signals.measurements[:MAX_MEASUREMENTS]):
        yield [f"  {signal.name}", *(_range(signal, each[:, index]) for each in measured)]


def _notes(outcomes: Mapping[str, Outcome], signals: Signals) -> Iterator[str]:
    n_episodes = len(next(iter(outcomes.values())).returns)
    if n_episodes == 1:
        yield "1 episode each, which gives no interval."
    else:
        yield f"{n_episodes} episodes each. ± is the 95% confidence interval of the mean."
    for name, outcome in outcomes.items():
        if outcome.n_cut:
            yield f"{outcome.n_cut} of {name}'s episodes had not ended after {outcome.lengths().max():,} steps, and were cut."
    if len(signals.measurements) > MAX_MEASUREMENTS:
        yield f"These are the first {MAX_MEASUREMENTS} of {len(signals.measurements):,} measurements."


def _move(signal: Signal, moves: np.ndarray) -> str:
    if not len(moves):
        return "-"
    if signal.choices:
        return f"switches {100 * np.mean(moves > 0):.3g}%"
    return _number(moves.mean(), n_digits=3)


def _range(signal: Signal, values: np.ndarray) -> str:
    if signal.choices:
        met = np.unique(values).astype(int).tolist()
        if len(met) <= 2:
            return ", ".join(signal.choices.get(value, str(value)) for value in met)
        return f"{len(met)} of {len(signal.choices)} values"
    low = values.min()
    high = values.max()
    if (values == values.round()).all() and max(-low, high) < 1e9:
        return f"{low:z,.0f} to {high:z,.0f}"
    write = _writer(min(high - low, max(-low, high) / 10) or abs(high), n_digits=3)
    return f"{write(low)} to {write(high)}"


def _with_interval(values: np.ndarray, sign: str = "") -> str:
    """Student's interval. The mean has as many decimals as the interval needs."""
    mean = values.mean()
    if len(values) == 1:
        return _writer(abs(mean), 4, sign)(mean)
    half_width = mean_half_width(values)
    # What is left of equal values by rounding is no spread.
    scale = half_width if half_width > 1e-9 * abs(mean) else abs(mean) / 100
    return f"{_writer(scale, 2, sign)(mean)} ± {_writer(scale, 2)(half_width)}"


def _number(value: float, n_digits: int = 4) -> str:
    return _writer(abs(value), n_digits)(value)


def _writer(scale: float, n_digits: int, sign: str = "") -> Callable[[float], str]:
    """Writes numbers with the decimals that show so many digits of ``scale``."""
    magnitude = math.floor(math.log10(scale)) if 0 < scale < math.inf else n_digits
    decimals = max(n_digits - 1 - magnitude, 0)

    def write(value: float) -> str:
        if decimals > 8 or abs(value) >= 1e9:
            return f"{value:{sign}.4g}"
        return f"{value:{sign}z,.{decimals}f}"

    return write
