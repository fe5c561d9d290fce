"""The part that each column of a log plays: a state of the plant, an external signal, or a mere function of those."""

from collections.abc import Collection, Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy import stats

from sb3_sgmm.simulator._data import SimulatorData
from sb3_sgmm.simulator._derived import find_formulas
from sb3_sgmm.simulator._regression import FourierFeatures, least_squares, spread, with_constant

#: A column is a function of others if a regression on them leaves less than this share of its mean squared change.
DERIVED_SHARE = 1e-3
#: A column is stepwise, like a set point, if it changes on under this share of the rows,
STEPWISE_CHANGES = 0.2
#: and then by this many standard deviations. A coarsely rounded measurement also changes rarely, but by less.
STEPWISE_JUMP = 0.2
#: A column is part of the plant if the actions and the other columns lower its prediction error by this share.
SMOOTH_GAIN = 0.005
#: One whose jumps exceed ``LARGE_JUMP`` standard deviations needs more, since the plant hints at when a set point will change.
LARGE_JUMP = 0.5
LARGE_JUMP_GAIN = 0.2
#: With fewer large jumps than this, a regression can match them by chance.
MIN_LARGE_JUMPS = 20
SIGNIFICANCE = 1e-3
MAX_TESTED = 6_000
#: A state follows a column if their mean squared distance is under this share of what unrelated ones would have.
TRACKING_DISTANCE = 0.8
#: Granger's test averages the past between these lags, and predicts this many steps ahead.
LAG_EDGES = (0, 1, 2, 3, 4, 8, 16, 32, 64)
HORIZONS = (1, 8)


class Columns:
    """
    Splits rows into the plant's states and the external signals, and puts them together again.

    :param data: The log
    :param named: The external columns, or None to work them out
    :param set_points: Columns that are external in either case
    """

    def __init__(self, data: SimulatorData, named: Sequence[str] | None, set_points: Collection[int] = ()) -> None:
        following = data.following[data.has_following]
        changes = following - data.rows[data.has_following]
        inputs = data.inputs(data.actions[data.has_following])
        columns = range(len(data.names))
        tolerances = DERIVED_SHARE * np.square(changes).mean(axis=0) + 1e-24 * np.square(following).mean(axis=0)
        jump_sizes = np.array([_jump_size(changes[:, each], following[:, each]) for each in columns])
        self.is_stepwise = jump_sizes > STEPWISE_JUMP

        is_last_action = changes.any(axis=0) & (_unexplained(with_constant(inputs), following) <= tolerances)
        given = {*set_points, *(each for each in columns if data.names[each] in (named or ()))}
        candidates = [each for each in columns if not (is_last_action[each] or self.is_stepwise[each] or each in given)]
        #: The formulas of the columns that are computed from the past of others.
        self.formulas = find_formulas(data, candidates, np.flatnonzero(self.is_stepwise & ~is_last_action).tolist())
        is_computed = is_last_action | np.isin(columns, [formula.column for formula in self.formulas])
        guessed = _find_external(data, np.flatnonzero(~is_computed), jump_sizes) if named is None else []
        self.external = sorted(given.union(guessed))
        externals = following[:, self.external]
        #: The columns that the dynamics predict.
        self.measured: list[int] = []
        for column in columns:
            if column not in self.external and not is_computed[column]:
                known = with_constant(following[:, self.measured], externals, inputs)
                if _unexplained(known, following[:, column]) > tolerances[column]:
                    self.measured.append(column)

        #: (externals, states) how far a column jumps with an external one, as an error does with its set point.
        self.offsets = _offsets(changes[:, self.external] * self.is_stepwise[self.external], changes[:, self.measured])
        states = self.states(following)
        #: (externals, states) 1 where a state follows an external column, as a measurement does its set point.
        #: A state that was logged as an error may be the measurement's negative, which has -1.
        self.tracking = np.array([_tracking(each, states) for each in externals.T]).reshape(self.offsets.shape)
        #: The pairs of states that are the cosine and the sine of an angle.
        self.angles = [
            list(pair)
            for pair in combinations(range(len(self.measured)), 2)
            if np.allclose(np.linalg.norm(states[:, pair], axis=1), 1, atol=0.01)
            and np.ptp(states[:, pair], axis=0).min() > 0.1
        ]
        parts = with_constant(states, externals, inputs)
        self._readout = least_squares(parts, following)
        # Copy these columns exactly. Least squares could spread one over others that are correlated with it.
        n_signals = len(self.measured) + len(self.external)
        self._readout[:, self.measured + self.external] = np.eye(parts.shape[1], n_signals, k=-1)
        self._readout[1 + len(self.measured) : 1 + n_signals, self.measured] = self.offsets
        last_actions = [each for each in columns if is_last_action[each] and each not in self.external]
        of_actions = least_squares(with_constant(inputs), following[:, last_actions])
        self._readout[:, last_actions] = np.insert(of_actions, 1, np.zeros((n_signals, len(last_actions))), axis=0)
        self._readout[:, [formula.column for formula in self.formulas]] = 0

    def states(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., self.measured] - rows[..., self.external] @ self.offsets

    def clipped(self, states: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """(n, states) clipped to the bounds, with each pair of a cosine and a sine put back on the unit circle."""
        states = np.minimum(np.maximum(states, bounds[0]), bounds[1])
        for pair in self.angles:
            states[:, pair] /= np.linalg.norm(states[:, pair], axis=1, keepdims=True).clip(min=1e-9)
        return states

    def rows(self, states: np.ndarray, externals: np.ndarray, last_inputs: np.ndarray) -> np.ndarray:
        """Whole rows, but for the columns that have formulas."""
        return np.concatenate([states, externals, last_inputs], axis=-1) @ self._readout[1:] + self._readout[0]

    def rows_moved_by(self, changes: np.ndarray) -> np.ndarray:
        """The changes of the rows, for these of the states."""
        return changes @ self._readout[1 : 1 + len(self.measured)]

    def with_externals(self, rows: np.ndarray, externals: np.ndarray) -> np.ndarray:
        """The same plant under other external signals."""
        effects = self._readout[1 + len(self.measured) :][: len(self.external)]
        return rows + (externals - rows[..., self.external]) @ effects


def _find_external(data: SimulatorData, candidates: np.ndarray, jump_sizes: np.ndarray) -> list[int]:
    """
    The candidates that fail Granger's test: the actions and the other columns say no more of what comes than their own past.
    """
    signals = np.hstack([(data.rows - data.rows.mean(axis=0)) / spread(data.rows), data.inputs(data.actions)])
    n_columns = len(data.names)
    is_stepwise = jump_sizes > STEPWISE_JUMP
    has_large_jumps = jump_sizes > LARGE_JUMP
    fourier = FourierFeatures(signals.shape[1], 64, np.random.default_rng(0))
    is_moved = np.zeros(n_columns, bool)
    for horizon in HORIZONS:
        # The test needs changes that do not overlap.
        steps = data.starts(horizon)[::horizon]
        steps = steps[:: len(steps) // MAX_TESTED + 1]
        if not len(steps):
            continue
        edges = [edge for edge in LAG_EDGES if edge <= max(len(steps) / 40, 4)]
        past = np.stack([signals[data.past(steps, old)[:, new:]].mean(axis=1) for new, old in pairwise(edges)], axis=2)
        actions = past[:, n_columns:].reshape(len(steps), -1)
        everything = past.reshape(len(steps), -1)
        additions = (actions, everything, np.hstack([everything, fourier(signals[steps])]))
        for column in candidates:
            changes = data.following[steps + horizon - 1, column] - data.rows[steps, column]
            if is_moved[column] or (has_large_jumps[column] and (horizon > 1 or np.count_nonzero(changes) < MIN_LARGE_JUMPS)):
                continue
            if not is_stepwise[column]:  # A few shocks would hide what the actions do.
                changes = changes.clip(*np.quantile(changes, [0.02, 0.98]))
            min_gain = LARGE_JUMP_GAIN if has_large_jumps[column] else SMOOTH_GAIN
            is_moved[column] = any(
                _improves_prediction(with_constant(past[:, column]), each, changes, min_gain) for each in additions
            )
    # If nothing seems to answer the actions, keep the smooth columns as states. The report then says what is wrong.
    return [int(column) for column in candidates if not is_moved[column] and (is_stepwise[column] or is_moved.any())]


def _improves_prediction(features: np.ndarray, more: np.ndarray, targets: np.ndarray, min_gain: float) -> bool:
    """Whether more features lower the error by the share ``min_gain``, and by more than chance would in an F-test."""
    n_spare = len(targets) - features.shape[1] - more.shape[1]
    if n_spare < 10 or not np.ptp(targets):
        return False
    before = _unexplained(features, targets)
    after = _unexplained(np.hstack([features, more]), targets) + 1e-12 * targets.var()
    by_chance = more.shape[1] / n_spare
    return bool(before / after - 1 > by_chance * stats.f.isf(SIGNIFICANCE, more.shape[1], n_spare) + min_gain)


def _jump_size(changes: np.ndarray, values: np.ndarray) -> float:
    """A column's typical jump, as a share of its spread: 0 if it changes all the time, and infinite if never."""
    jumps = np.abs(changes[changes != 0])
    if not len(jumps):
        return np.inf
    if len(jumps) > STEPWISE_CHANGES * len(changes):
        return 0.0
    return float(np.median(jumps) / spread(values))


def _unexplained(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.square(targets - features @ least_squares(features, targets)).mean(axis=0)


def _tracking(external: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The sign of the state that keeps closest to the column, if one is closer than it would be by chance."""
    signs = np.sign(external @ states)
    distances = np.square(signs * states - external[:, None]).mean(axis=0) / (states.var(axis=0) + external.var() + 1e-300)
    return signs * (distances == distances.min(initial=np.inf)) * (distances < TRACKING_DISTANCE)


def _offsets(jumps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Regress the columns' changes on the externals' jumps, and keep the slopes only where the jumps explain nearly all."""
    has_jump = jumps.any(axis=1)
    if has_jump.sum() <= 2 * jumps.shape[1]:
        return np.zeros((jumps.shape[1], changes.shape[1]))
    jumps = jumps[has_jump]
    changes = changes[has_jump]
    return least_squares(jumps, changes) * (_unexplained(jumps, changes) < 0.1 * np.square(changes).mean(axis=0))
