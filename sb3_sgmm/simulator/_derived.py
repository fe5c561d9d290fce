"""
Columns that were computed from another one's past: a rate, an earlier value, a moving average, a filter or an integral.

As states of the plant they would spoil its fit, so the simulator finds each one's formula and computes it too.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from sb3_sgmm.simulator._data import SimulatorData
from sb3_sgmm.simulator._regression import least_squares, with_constant

#: The numbers of earlier rows that a formula may read.
DEPTHS = (1, 2, 4, 8, 16, 32)
#: A formula must leave less than this share of the column's mean squared change. Physics alone often comes within 1e-3.
MAX_ERROR = 1e-7
#: It may leave up to this share if the columns are rounded so coarsely.
MAX_ROUNDING_ERROR = 0.02
MAX_ROWS = 4000
MAX_SET_POINTS = 4
#: A rate whose changes have under this share of its variance is a velocity: a state, and not mostly the sensor's noise.
SMOOTH_SHARE = 0.4
#: A column is clipped, as an integral with anti-windup is, if it is at an extreme on this share of the rows.
CLIPPED_SHARE = 0.005


class Formula(NamedTuple):
    """
    One derived column, from a *history*: (n, depth, C + H) rows with the action that led to each, the newest first.

    :param weights: (depth + 1, C + H)
    :param error: The share of the column's mean squared change that it leaves
    """

    column: int
    weights: np.ndarray
    constant: float
    bounds: tuple[float, float]
    error: float

    def __call__(self, history: np.ndarray) -> np.ndarray:
        return (np.tensordot(history[:, : len(self.weights)], self.weights) + self.constant).clip(*self.bounds)


def find_formulas(data: SimulatorData, candidates: Collection[int], stepwise: Collection[int]) -> list[Formula]:
    """
    The formulas of those candidates that have one, in the order in which they must be computed.

    :param stepwise: The columns that may be set points
    """
    depths = [depth for depth in DEPTHS if np.sum(data.ages >= depth) >= max(len(data) / 4, 20 * depth)]
    if len(candidates) < 2 or not depths:
        return []
    steps = np.flatnonzero(data.has_following & (data.ages >= depths[-1]))
    past = data.past(steps[:: len(steps) // MAX_ROWS + 1], depths[-1] + 1)
    history = np.concatenate([data.following[past], data.actions[past]], axis=2)
    set_points = [each for each in stepwise if np.ptp(history[:, :, each])][:MAX_SET_POINTS]
    actions = range(len(data.names), history.shape[2]) if data.inputs.is_continuous else range(0)

    # A measurement also follows from its own filter or integral. Of such a pair, the smoother one is the derived one.
    sources = sorted(candidates, key=lambda column: _roughness(history, column))
    formulas: list[Formula] = []
    for column in list(sources):
        others = [each for each in sources if each != column]
        found = [_formula(history, depths, column, source, set_points, is_action=False) for source in others]
        found += [_formula(history, depths, column, source, [], is_action=True) for source in actions if others]
        if best := _best(found):
            formulas.insert(0, best)
            sources.remove(column)
    return formulas


def _best(formulas: Iterable[Formula | None]) -> Formula | None:
    """The shortest of those that are about as exact as any. A near fit could go wrong under other actions."""
    found = [each for each in formulas if each]
    least = min((each.error for each in found), default=0.0)
    return min((each for each in found if each.error <= 2 * least + 1e-9), key=lambda each: len(each.weights), default=None)


def _last_digit(values: np.ndarray) -> float:
    """The step to which they are rounded, or 0 if they have too few levels to tell."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) > 10 else 0.0


def _roughness(history: np.ndarray, column: int) -> float:
    return float(np.square(history[:, 0, column] - history[:, 1, column]).mean() / (history[:, 0, column].var() + 1e-300))


def _formula(
    history: np.ndarray, depths: list[int], column: int, source: int, set_points: list[int], is_action: bool
) -> Formula | None:
    values = history[:, 0, column]
    low, high = (each if np.mean(values == each) > CLIPPED_SHARE else None for each in (values.min(), values.max()))
    bounds = -np.inf if low is None else low, np.inf if high is None else high
    rows = history[(bounds[0] < values) & (values < bounds[1])]
    if len(rows) < len(history) / 4:
        return None
    changes = np.square(rows[:, 0, column] - rows[:, 1, column]).mean()
    own_digit, source_digit = (_last_digit(history[:, 0, each]) for each in (column, source))

    def fitted(depth: int, columns: list[int], is_recursive: bool, uses_newest: bool = True) -> Formula | None:
        is_used = np.zeros((depth + 1, history.shape[2]), bool)
        is_used[:, columns] = True
        is_used[0, source] = uses_newest
        is_used[1:2, column] = is_recursive
        features = with_constant(rows[:, : depth + 1][:, is_used])
        found = least_squares(features, rows[:, 0, column])
        error = np.square(features @ found - rows[:, 0, column]).mean()
        weights = np.zeros(is_used.shape)
        weights[is_used] = found[1:]
        rounding = (own_digit**2 + np.square(source_digit * weights[:, source]).sum()) / 3
        if error >= np.clip(rounding, MAX_ERROR * changes, MAX_ROUNDING_ERROR * changes):
            return None
        return Formula(column, weights, float(found[0]), bounds, float(error / changes))

    def best_depth(columns: list[int], is_recursive: bool) -> Formula | None:
        return _best(fitted(depth, columns, is_recursive) for depth in depths)

    everything = [source, *set_points]
    # A function of the same row needs no history.
    if not fitted(depths[-1], everything, not is_action) or fitted(0, everything, False):
        return None
    plain = best_depth([source], False)
    general = None if is_action else best_depth(everything, True)
    # Behind a controller, a state also follows from the set point and a measurement, but it does not need the newest one.
    delayed = general and fitted(depths[-1], everything, True, uses_newest=False)
    if general and delayed and delayed.error < 10 * general.error + 1e-9:
        general = None
    formula = _best([plain, general])
    return None if formula is None or _is_physical(history, formula, source, set_points) else formula


def _is_physical(history: np.ndarray, formula: Formula, source: int, set_points: list[int]) -> bool:
    """Whether it only says that a position is the integral of its velocity. Both are states."""
    totals, size = formula.weights.sum(axis=0), np.abs(formula.weights[:, source]).sum()
    if abs(totals[formula.column] - 1) < 1e-3:
        return bool(np.abs(totals[set_points]).sum() < 0.01 * size)
    is_difference = len(formula.weights) == 2 and abs(totals[source]) < 0.01 * size and abs(totals[formula.column]) < 0.01
    return is_difference and _roughness(history, formula.column) < SMOOTH_SHARE
