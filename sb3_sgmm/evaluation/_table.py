"""The table of a comparison, with a column for each controller."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from sb3_sgmm.common._wording import text_table
from sb3_sgmm.evaluation._performance import (
    MAX_MEASUREMENTS,
    MIN_HOLD_STEPS,
    LoopPerformance,
    Outcome,
    limit_performance,
    loop_performances,
)
from sb3_sgmm.evaluation._signals import Signal, Signals
from sb3_sgmm.evaluation._statistics import mean_half_width
from sb3_sgmm.evaluation._targets import Limit, Loop, Targets
from sb3_sgmm.model._names import split_unit

Row = list[str]


def table(outcomes: Mapping[str, Outcome], signals: Signals, targets: Targets, step_seconds: float | None, band: float) -> str:
    rows = [["", *outcomes], *_return_rows(outcomes)]
    notes = list(_notes(outcomes, signals))
    for index, loop in enumerate(targets.loops):
        performances = list(loop_performances(outcomes, targets, index, band).values())
        rows += _loop_rows(performances, targets, loop, step_seconds)
        notes += _loop_notes(performances, targets.names[loop.measurement], band)
    for index in range(len(targets.limits)):
        rows += _limit_rows(outcomes, targets, index, step_seconds)
    if targets.columns:
        rows += _travel_rows(outcomes, signals)
        notes.append("Whatever adds up over time is given for a mean episode.")
        if np.ptp([outcome.lengths().sum() for outcome in outcomes.values()]):
            notes.append("The episodes differ in length, and a shorter one has less time to add up error and travel.")
    else:
        rows += _move_rows(outcomes, signals)
    rows += _range_rows(outcomes, signals)
    return "\n".join([text_table(rows, n_left=1, gap=3), "", *dict.fromkeys(notes)])


def _return_rows(outcomes: Mapping[str, Outcome]) -> Iterator[Row]:
    first_name, first = next(iter(outcomes.items()))
    every = list(outcomes.values())
    yield ["Return", *(with_interval(outcome.returns) for outcome in every)]
    if len(every) > 1:
        differences = [with_interval(outcome.returns - first.returns, sign="+") for outcome in every[1:]]
        yield [f"Difference from {first_name}", "", *differences]
    yield ["Worst episode", *(f"{_number(each.returns.min())} (no. {each.returns.argmin()})" for each in every)]
    if np.ptp([outcome.lengths() for outcome in every]):
        yield ["Steps in an episode", *(f"{each.lengths().min():,} to {each.lengths().max():,}" for each in every)]


def _loop_rows(every: list[LoopPerformance], targets: Targets, loop: Loop, step_seconds: float | None) -> Iterator[Row]:
    name = targets.names[loop.measurement]
    scale, time_unit = (step_seconds, "s") if step_seconds else (1, "steps")
    unit = split_unit(name)[1]
    yield [f"{name} held at zero" if loop.set_point is None else f"{name} following {targets.names[loop.set_point]}"]
    yield ["  Offset", *(_number(each.offset, 2) for each in every)]
    yield ["  Overshoot", *(f"{each.overshoot:,.1%}" if each.n_responses else "-" for each in every)]
    times = ["not settled" if math.isinf(each.settling_time) else _time(scale * each.settling_time) for each in every]
    yield [f"  Settling time ({time_unit})", *times]
    yield ["  Responses that settled", *(f"{each.n_settled} of {each.n_responses}" for each in every)]
    label = f"  Integrated error ({unit}·{time_unit})" if unit else f"  Integrated error (over {time_unit})"
    yield [label, *(_number(scale * each.integrated_error) for each in every)]


def _loop_notes(every: list[LoopPerformance], name: str, band: float) -> Iterator[str]:
    if all(math.isnan(each.offset) for each in every):
        yield f"The set point of {name} never stays for {MIN_HOLD_STEPS} steps, so only the integrated error is measured."
        return
    yield f"Offset, overshoot and settling time (to within {100 * band:g}%) are medians."
    if not any(each.n_responses for each in every):
        yield f"There is no clear step in the set point of {name} on which to measure overshoot and settling time."
    elif all(math.isinf(each.settling_time) for each in every):
        yield f"No controller settles {name}. If noise or loads keep it out of the band, widen settling_band."


def _limit_rows(outcomes: Mapping[str, Outcome], targets: Targets, index: int, step_seconds: float | None) -> Iterator[Row]:
    limit = targets.limits[index]
    every = [limit_performance(outcome, targets, index) for outcome in outcomes.values()]
    n_episodes = len(next(iter(outcomes.values())).returns)
    scale, time_unit = (step_seconds, "s") if step_seconds else (1, "steps")
    yield [f"{targets.names[limit.measurement]} {_bounds(limit)}"]
    yield [f"  Time beyond the limit ({time_unit})", *(_time(scale * each.time_beyond) for each in every)]
    yield ["  Episodes that crossed it", *(f"{each.n_episodes} of {n_episodes}" for each in every)]
    yield ["  Least margin", *(_number(each.margin, 3) for each in every)]


def _bounds(limit: Limit) -> str:
    if math.isinf(limit.low):
        return f"at most {limit.high:g}"
    return f"at least {limit.low:g}" if math.isinf(limit.high) else f"from {limit.low:g} to {limit.high:g}"


def _travel_rows(outcomes: Mapping[str, Outcome], signals: Signals) -> Iterator[Row]:
    travels = [outcome.travel(signals.actuators) for outcome in outcomes.values()]
    yield ["Actuator travel"]
    for index, signal in enumerate(signals.actuators):
        yield [f"  {signal.name}", *(_number(each[index]) + " switches" * bool(signal.choices) for each in travels)]


def _move_rows(outcomes: Mapping[str, Outcome], signals: Signals) -> Iterator[Row]:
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
    values = values[np.isfinite(values)]
    if not len(values):
        return "-"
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


def with_interval(values: np.ndarray, sign: str = "") -> str:
    """Student's interval. The mean has as many decimals as the interval needs."""
    mean = values.mean()
    if len(values) == 1:
        return _writer(abs(mean), 4, sign)(mean)
    half_width = mean_half_width(values)
    # A spread this small is only rounding error.
    scale = half_width if half_width > 1e-9 * abs(mean) else abs(mean) / 100
    return f"{_writer(scale, 2, sign)(mean)} ± {_writer(scale, 2)(half_width)}"


def _number(value: float, n_digits: int = 4) -> str:
    return "-" if math.isnan(value) else _writer(abs(value), n_digits)(value)


def _time(value: float) -> str:
    return f"{value:,.0f}" if float(value).is_integer() else _number(value, 3)


def _writer(scale: float, n_digits: int, sign: str = "") -> Callable[[float], str]:
    """A function that writes numbers with enough decimals to show ``n_digits`` significant digits of ``scale``."""
    magnitude = math.floor(math.log10(scale)) if 0 < scale < math.inf else n_digits
    decimals = max(n_digits - 1 - magnitude, 0)

    def write(value: float) -> str:
        if decimals > 8 or abs(value) >= 1e9:
            return f"{value:{sign}.4g}"
        return f"{value:{sign}z,.{decimals}f}"

    return write
