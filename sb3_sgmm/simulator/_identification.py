"""
Identify a process model by the prediction-error method. For each measurement y, with inputs u and white noise e::

    curve(y) = sum over the inputs of (gain, dead time, two lags)(valve(u)) + ARIMA(2, 1, 2)(e)

The last term stands for the loads that nobody measured. Because it is fitted too, a controller that answered those loads
does not bias the gains, as it does in a plain regression. All signals here are standardised, and time is in steps.
"""

import copy
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import find_peaks, lfilter

from sb3_sgmm.simulator._regression import N_FOLDS

MAX_DEAD_TIME = 100
#: The bounds of the main lag. The longest stands for an integrator.
LAG_BOUNDS = (0.1, 5000.0)
#: The lags that are tried with each dead time, to find a start for the optimiser.
TRIED_LAGS = (1.0, 3.0, 6.0, 12.0, 25.0, 50.0, 120.0, 400.0)
#: The prior's standard deviation for each of a path's numbers, and for all others. It decides only what the log does not.
PATH_PRIOR = (10.0, 1.5, 10.0, 3.0)
OTHER_PRIOR = 2.0
#: A stretch starts from an unknown state, whose effect is fitted over this many steps.
TRANSIENT_STEPS = 128
#: Errors follow Student's t with this many degrees of freedom, so that spikes and steps of a load count less.
DEGREES_OF_FREEDOM = 6
#: A step of a load is recognised from this many errors, if they match its shape by this many standard deviations.
LOAD_STEP_WINDOW = 8
LOAD_STEP_SCORE = 4.0
#: A curve or stiction is kept only if it raises the log-likelihood by this much. Stiction is the best of many candidates.
CURVE_EVIDENCE = 10.0
STICTION_EVIDENCE = 18.0
#: The bands of stiction that are tried, in standard deviations of the action, and the shares of a band that a slip leaves.
BANDS = np.geomspace(0.03, 2.0, 64)
SHORTFALLS = (0.0, 0.25, 0.5, 0.75, 1.0)
N_KNOTS = 5
#: One load may reach two measurements at different times. The other's past errors are averaged between these lags.
CROSS_LAG_EDGES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24, 32, 44)
N_CROSS_ROUNDS = 2
#: The search gives up if its first fit has this many times the error of the rival model.
HOPELESS_RATIO = 1.6


def slip(stems: np.ndarray, actions: np.ndarray, bands: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """A valve stays until the action is a band away from it. Then it jumps, and stops ``shortfalls`` bands short."""
    gaps = actions - stems
    return np.where(np.abs(gaps) > bands, actions - np.copysign(shortfalls * bands, gaps), stems)


def stem_positions(actions: np.ndarray, bands: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
    """(N, k) where k valves were, under (N,) or (N, k) actions."""
    stems = np.empty((len(actions), len(bands)))
    stem = actions[0]
    for step, action in enumerate(actions):
        stems[step] = stem = slip(stem, action, bands, shortfalls)
    return stems


def moves(values: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The change of (N, k) values since the step before. At the start of a stretch it is unknown, and taken for zero."""
    return np.diff(values, axis=0, prepend=values[:1]) * (ages > 0)[:, None]


def delayed(values: np.ndarray, dead_time: float) -> np.ndarray:
    whole, part = int(dead_time), dead_time % 1
    padded = np.concatenate([np.zeros((whole + 1, *values.shape[1:])), values])
    return (1 - part) * padded[1 : len(values) + 1] + part * padded[: len(values)]


def lagged(values: np.ndarray, pole: float) -> np.ndarray:
    return lfilter([1 - pole], [1, -pole], values, axis=0)


def path_constants(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """
    The gains, the dead times, and the poles of the second and the main lags of (..., 4) paths.

    A path's numbers are those that a log shows best: gain / lag, log(lag), dead time + second lag, and the second lag.
    """
    slopes, log_lags, delays, second_lags = np.moveaxis(paths, -1, 0)
    second_lags = np.minimum(second_lags, delays)
    return slopes * np.exp(log_lags), delays - second_lags, second_lags / (1 + second_lags), np.exp(-np.exp(-log_lags))


def response(path: np.ndarray, input_moves: np.ndarray) -> np.ndarray:
    """The changes of the measurement that the changes of one input cause."""
    gain, dead_time, second, main = map(float, path_constants(path))
    return lfilter([gain * (1 - second) * (1 - main)], [1, -second - main, second * main], delayed(input_moves, dead_time), 0)


def _typical_size(errors: np.ndarray) -> np.ndarray:
    """A root mean square that spikes do not spoil. A median would be zero for a coarse sensor that seldom changes."""
    sizes = np.abs(errors)
    return np.sqrt(np.square(np.minimum(sizes, np.quantile(sizes, 0.99, axis=0))).mean(axis=0)) + 1e-9


@dataclass(frozen=True)
class Fit:
    """
    The model of one measurement.

    :param paths: (inputs, 4), see :func:`path_constants`
    :param noise: The inverse ``tanh`` of the reflection coefficients of the loads' model: two for its poles, two for its zeros
    :param bends: The logarithm of the curve's slope at each knot but the middle one. Empty for a straight line
    """

    paths: np.ndarray
    noise: np.ndarray
    bends: np.ndarray

    def vector(self) -> np.ndarray:
        return np.concatenate([self.paths.ravel(), self.noise, self.bends])

    def with_vector(self, vector: np.ndarray) -> "Fit":
        paths, noise, bends = np.split(vector, [self.paths.size, self.paths.size + 4])
        return Fit(paths.reshape(-1, 4), noise, bends)

    def bounds(self) -> np.ndarray:
        path = np.array([[-np.inf, np.inf], np.log(LAG_BOUNDS), [0, MAX_DEAD_TIME], [0, MAX_DEAD_TIME]])
        return np.vstack([np.tile(path, (len(self.paths), 1)), np.tile([-3.0, 3.0], (4 + len(self.bends), 1))]).T

    def whitener(self) -> np.ndarray:
        """The numerator and the denominator of the filter that turns the loads' changes into white noise."""
        first, second = np.tanh(self.noise).reshape(2, 2).T
        return np.column_stack([np.ones(2), -first * (1 - second), -second])


class Estimator:
    """
    Fits one measurement.

    :param values: (N,) what each step started from
    :param following: (N,) what it led to
    :param input_moves: (N, inputs) the changes of the inputs, as they reached the plant
    :param ages: (N,) how many steps of its stretch came before each
    """

    def __init__(self, values: np.ndarray, following: np.ndarray, input_moves: np.ndarray, ages: np.ndarray) -> None:
        self._values, self._following, self._input_moves, self._ages = values, following, input_moves, ages
        low, high = np.quantile(values, [0.002, 0.998])
        self._knots = np.linspace(low, max(high, low + 0.1), N_KNOTS)
        self._scale = float(np.std(following - values))
        self._other_errors = np.empty((len(ages), 0))
        self.restart_at(np.empty(0, int))
        self.fit = self._first_fit()
        self.refine()

    def curve(self, fit: Fit) -> np.ndarray:
        """(2, points) the rising function that makes the measurement linear in the inputs, to be interpolated either way."""
        low, high = self._knots[[0, -1]]
        points = np.hstack([low - 1e6, np.linspace(low, high, 81), high + 1e6])
        rises = np.diff(points) * self._slopes(fit, (points[1:] + points[:-1]) / 2)
        return np.array([points, np.append(0, rises.cumsum()) - rises[0]])

    def _slopes(self, fit: Fit, values: np.ndarray) -> np.ndarray:
        if not len(fit.bends):
            return np.ones(len(values))
        return np.exp(np.interp(values, self._knots, np.insert(fit.bends, N_KNOTS // 2, 0)))

    def _load_changes(self, fit: Fit) -> np.ndarray:
        changes = self._following - self._values
        if len(fit.bends):
            curve = self.curve(fit)
            changes = np.interp(self._following, *curve) - np.interp(self._values, *curve)
        return changes - sum(map(response, fit.paths, self._input_moves.T))

    def errors(self, fit: Fit) -> np.ndarray:
        """(N,) the errors of predicting one step ahead."""
        return self._whitened(fit, self._load_changes(fit)[:, None])[:, 0]

    def _whitened(self, fit: Fit, changes: np.ndarray) -> np.ndarray:
        """(N, k) changes through the whitening filter, less what each restart and the other measurements explain."""
        numerator, denominator = fit.whitener()
        errors = lfilter(numerator, denominator, changes, axis=0)
        impulses = np.eye(TRANSIENT_STEPS, 2)
        decays = path_constants(fit.paths)[3] ** np.arange(TRANSIENT_STEPS)[:, None]
        answers = [response(np.append(1, path[1:]), impulses[:, :1]) for path in fit.paths]
        shapes = np.hstack(
            [lfilter([1], denominator, impulses, 0), lfilter(numerator, denominator, np.hstack([decays, *answers]), 0)]
        )
        # One small regression for each restart, on as many steps as it has.
        grams = np.cumsum(shapes[:, :, None] * shapes[:, None], axis=0)[self._lengths - 1] + 1e-4 * np.eye(shapes.shape[1])
        early = np.zeros((*self._is_early.shape, errors.shape[1]))
        early[self._is_early] = errors[self._early_steps]
        errors[self._early_steps] -= (shapes @ np.linalg.solve(grams, shapes.T @ early))[self._is_early]
        errors /= self._slopes(fit, self._values)[:, None]
        return errors - self._other_errors @ (self._other_errors.T @ errors)

    def restart_at(self, steps: np.ndarray) -> None:
        """Take the state to be unknown at these steps, as it is at the start of each stretch."""
        firsts = np.union1d(np.flatnonzero(self._ages == 0), steps)
        self._lengths = np.minimum(np.diff(firsts, append=len(self._ages)), TRANSIENT_STEPS)
        self._is_early = np.arange(TRANSIENT_STEPS) < self._lengths[:, None]
        self._early_steps = (firsts[:, None] + np.arange(TRANSIENT_STEPS))[self._is_early]

    def find_load_steps(self) -> np.ndarray:
        """The steps just before a load jumped. Left in, a few such jumps would hide the finer effects of the inputs."""
        pole = np.median(path_constants(self.fit.paths)[3])
        shape = lfilter(*self.fit.whitener(), pole ** np.arange(LOAD_STEP_WINDOW))
        matches = np.correlate(self.errors(self.fit), shape / np.linalg.norm(shape), "valid")
        return find_peaks(np.abs(matches), height=LOAD_STEP_SCORE * self._scale, distance=2 * LOAD_STEP_WINDOW)[0] - 1

    def allow_for(self, other_errors: np.ndarray) -> None:
        """Let the past (N, k) errors of other measurements help to predict this one."""
        means = [lfilter((np.arange(old) >= new) / (old - new), 1, other_errors, 0) for new, old in pairwise(CROSS_LAG_EDGES)]
        self._other_errors = np.linalg.qr(np.hstack(means))[0]

    def _robust(self, errors: np.ndarray) -> np.ndarray:
        """Residuals whose squares sum to twice the negative log-likelihood, up to a constant."""
        squares = np.square(errors / self._scale) / DEGREES_OF_FREEDOM
        return np.sign(errors) * np.sqrt((DEGREES_OF_FREEDOM + 1) * np.log1p(squares))

    def cost(self, fit: Fit) -> float:
        return float(np.square(self._robust(self.errors(fit))).sum() / 2)

    def _residuals(self, vector: np.ndarray, start: Fit) -> np.ndarray:
        prior = np.concatenate([np.tile(PATH_PRIOR, len(start.paths)), np.full(4 + len(start.bends), OTHER_PRIOR)])
        return np.append(self._robust(self.errors(start.with_vector(vector))), (vector - start.vector()) / prior)

    def _optimised(self, start: Fit) -> Fit:
        bounds = start.bounds()
        first = start.vector().clip(*bounds)
        found = least_squares(self._residuals, first, bounds=bounds, x_scale="jac", ftol=1e-4, max_nfev=15, args=(start,))
        return start.with_vector(found.x)

    def refine(self) -> None:
        """Optimise the fit, and search for the dead times again with its model of the loads."""
        self._scale = float(_typical_size(self.errors(self.fit)))
        self.fit = self._optimised(self.fit)
        rival = replace(self.fit, paths=self._searched(self.fit.whitener(), self.fit.paths))
        if np.abs(rival.paths[:, 2] - self.fit.paths[:, 2]).max() > 2 or (rival.paths[:, 0] * self.fit.paths[:, 0] < 0).any():
            self.fit = min(self.fit, self._optimised(rival), key=self.cost)

    def try_curve(self) -> None:
        bent = self._optimised(replace(self.fit, bends=np.zeros(N_KNOTS - 1)))
        if self.cost(self.fit) - self.cost(bent) > CURVE_EVIDENCE:
            self.fit = bent

    def with_moves(self, index: int, input_moves: np.ndarray) -> "Estimator":
        """A copy that is fitted to other moves of one input."""
        other = copy.copy(self)
        other._input_moves = self._input_moves.copy()
        other._input_moves[:, index] = input_moves
        other.fit = other._optimised(self.fit)
        return other

    def _first_fit(self) -> Fit:
        """Start from the whitening filter of a long regression on the past."""
        changes = self._following - self._values
        order = int(np.clip(len(changes) // 50, 2, 16))
        own = np.column_stack([delayed(changes, lag) for lag in range(1, order + 1)])
        inputs = np.hstack([delayed(self._input_moves, lag) for lag in range(2 * order)])
        weights = np.linalg.lstsq(np.hstack([own, inputs]), changes)[0][:order]
        paths = self._searched([np.append(1, -weights), [1.0]], np.zeros((self._input_moves.shape[1], 4)))
        # A random walk, smooth loads under sensor noise, and sensor noise alone.
        noises = [0.1, 0, 0.1, 0], [1.4, 0, 2, -0.7], [0.1, 0, 1, 0]
        return min((Fit(paths, np.array(noise), np.empty(0)) for noise in noises), key=self.cost)

    def _searched(self, whitener: np.ndarray | list, paths: np.ndarray) -> np.ndarray:
        """For each input in turn, the lag and the dead time on a grid that explain most, with all gains fitted anew."""
        max_dead_time = int(min(MAX_DEAD_TIME, np.quantile(self._ages, 0.75) / 2))
        is_used = self._ages >= min(10, np.median(self._ages))
        target = lfilter(*whitener, self._following - self._values) * is_used
        inputs = lfilter(*whitener, self._input_moves, axis=0)
        other_errors = self._other_errors * is_used[:, None]
        paths = np.column_stack([paths[:, 0] != 0, paths[:, 1:]])
        shapes = np.column_stack([*map(response, paths, inputs.T)]) * is_used[:, None]
        for index in [*range(len(paths))] * min(len(paths), 3):
            shapes[:, index] = 0
            others = np.linalg.qr(np.hstack([shapes[:, shapes.any(axis=0)], other_errors]))[0]
            rest = target - others @ (others.T @ target)
            scores = []
            for lag in TRIED_LAGS:
                padded = np.append(np.zeros(max_dead_time), lagged(inputs[:, index], np.exp(-1 / lag)))
                tried = np.lib.stride_tricks.sliding_window_view(padded, len(target))[::-1] * is_used
                sizes = np.vecdot(tried, tried) - np.square(tried @ others).sum(axis=1)
                scores.append(np.square(tried @ rest) / sizes.clip(min=1e-12))
            row, dead_time = np.unravel_index(np.argmax(scores), np.shape(scores))
            # Part of what looks like dead time is usually a second lag.
            paths[index] = 1, np.log(TRIED_LAGS[row]), dead_time + 0.2, min(dead_time / 4 + 0.1, TRIED_LAGS[row] / 2)
            shapes[:, index] = response(paths[index], inputs[:, index]) * is_used
        paths[:, 0] = np.linalg.lstsq(np.hstack([shapes, other_errors]), target)[0][: len(paths)]
        return paths

    def _jacobian(self) -> np.ndarray:
        """(N + numbers, numbers) of the residuals, by the numbers of the paths and of the loads' model."""
        vector = self.fit.vector()
        nudges = 1e-5 * np.eye(len(vector) - len(self.fit.bends), len(vector))
        centre = self._residuals(vector, self.fit)
        return np.column_stack([(self._residuals(vector + nudge, self.fit) - centre) / 1e-5 for nudge in nudges])

    def costs_with(self, index: int, tried_moves: np.ndarray) -> np.ndarray:
        """The cost for each of (N, k) other moves of one input, with the fit adjusted to each to first order."""
        path = self.fit.paths[index]
        rest = self._load_changes(self.fit) + response(path, self._input_moves[:, index])
        columns = self._whitened(self.fit, np.column_stack([rest, response(path, tried_moves)]))
        target, shapes = columns[:, :1], columns[:, 1:]
        errors = target - shapes * (target.T @ shapes) / np.square(shapes).sum(axis=0).clip(min=1e-12)
        directions = np.linalg.qr(self._jacobian()[: len(rest)])[0]
        return np.square(self._robust(errors - directions @ (directions.T @ errors))).sum(axis=0) / 2

    def uncertain_paths(self, folds: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(members, inputs, 4) an ensemble, and (folds, inputs, 4) the fits that each leave out a fold, to first order."""
        jacobian = self._jacobian()
        residuals = self._residuals(self.fit.vector(), self.fit)
        hessian = jacobian.T @ jacobian
        best = -np.linalg.solve(hessian, jacobian.T @ residuals)
        shifts = []
        for fold in range(N_FOLDS):
            is_kept = np.append(folds != fold, np.ones(len(residuals) - len(folds), bool))
            shifts.append(-np.linalg.lstsq(jacobian[is_kept], residuals[is_kept])[0] - best)
        # The jackknife sees a wrong model, but five folds give a noisy spread. So the likelihood's own is added.
        draws = np.linalg.solve(np.linalg.cholesky(hessian).T, rng.standard_normal((len(hessian), N_FOLDS))).T
        perturbations = np.sqrt(N_FOLDS - 1) * np.array(shifts) + draws
        size = self.fit.paths.size
        paths = self.fit.paths.ravel() + np.vstack([np.zeros(len(hessian)), perturbations, shifts])[:, :size]
        paths = paths.clip(*self.fit.bounds()[:, :size]).reshape(len(paths), -1, 4)
        return paths[:-N_FOLDS], paths[-N_FOLDS:]


def _likeliest_stiction(estimators: list[Estimator], index: int, actions: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The band and the shortfall that fit best, to first order, or zeros if none is clearly better than no stiction."""

    def costs(candidates: np.ndarray) -> np.ndarray:
        tried = moves(stem_positions(actions, *candidates.T), ages)
        return np.sum([estimator.costs_with(index, tried) for estimator in estimators], axis=0)

    candidates = np.array([(0.0, 0.0), *product(BANDS, SHORTFALLS)])
    coarse = costs(candidates)
    # A slightly wrong band slips at other times, so the minimum is narrow.
    factors = np.column_stack([np.geomspace(0.95, 1.05, 25), np.ones(25)])
    candidates = (candidates[np.argsort(coarse)[:8], None] * factors).reshape(-1, 2)
    fine = costs(candidates)
    return candidates[fine.argmin()] * (coarse[0] - fine.min() > STICTION_EVIDENCE)


def _fit_stiction(estimators: list[Estimator], index: int, actions: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Find one actuator's stiction, and fit the estimators to it. Return zeros if it does not clearly stick."""
    stiction = _likeliest_stiction(estimators, index, actions, ages)
    if not stiction.any():
        return stiction
    stem_moves = moves(stem_positions(actions, *stiction[:, None]), ages)[:, 0]
    trials = [estimator.with_moves(index, stem_moves) for estimator in estimators]
    if sum(each.cost(each.fit) for each in estimators) - sum(each.cost(each.fit) for each in trials) < STICTION_EVIDENCE:
        return np.zeros(2)
    estimators[:] = trials
    for estimator in estimators:
        estimator.refine()
    return stiction


class Identified(NamedTuple):
    """
    :param paths: (members, measurements, inputs, 4), see :func:`path_constants`
    :param fold_paths: The same for the fits that each leave out a fold
    :param curves: For each measurement, None or the (2, points) of its curve
    :param stiction: (2, inputs) the bands and the shortfalls
    :param error_ratio: The typical error one step ahead, over the rival's
    """

    paths: np.ndarray
    fold_paths: np.ndarray
    curves: list[np.ndarray | None]
    stiction: np.ndarray
    error_ratio: float


def identify(
    values: np.ndarray,
    following: np.ndarray,
    inputs: np.ndarray,
    n_actuators: int,
    ages: np.ndarray,
    folds: np.ndarray,
    rival_errors: np.ndarray,
) -> Identified | None:
    """
    Fit (N, measurements) values to (N, inputs), of which the last ``n_actuators`` may stick.

    :param rival_errors: (N, measurements) another model's errors, NaN where it has none. If they are far smaller, give up
    """
    input_moves = moves(inputs, ages)
    estimators = [Estimator(*pair, input_moves, ages) for pair in zip(values.T, following.T, strict=True)]
    is_compared = np.isfinite(rival_errors).all(axis=1)

    def errors() -> np.ndarray:
        return np.column_stack([estimator.errors(estimator.fit) for estimator in estimators])

    def error_ratio() -> float:
        ours, theirs = (_typical_size(each[is_compared]) for each in (errors(), rival_errors))
        return float(np.exp(np.log(ours / theirs).mean()))

    if error_ratio() > HOPELESS_RATIO:
        return None
    # An action that answers a load in one measurement seems to cause its later effect on another. Each round corrects that.
    for _ in range(N_CROSS_ROUNDS if len(estimators) > 1 else 0):
        for index, estimator in enumerate(estimators):
            estimator.allow_for(np.delete(errors(), index, axis=1))
            estimator.refine()
    for estimator in estimators:
        estimator.refine()
        estimator.restart_at(estimator.find_load_steps())
        estimator.refine()
        estimator.try_curve()

    stiction = np.zeros((inputs.shape[1], 2))
    for index in range(inputs.shape[1] - n_actuators, inputs.shape[1]):
        stiction[index] = _fit_stiction(estimators, index, inputs[:, index], ages)

    rng = np.random.default_rng(0)
    paths, fold_paths = zip(*(estimator.uncertain_paths(folds, rng) for estimator in estimators), strict=True)
    curves = [each.curve(each.fit) if len(each.fit.bends) else None for each in estimators]
    # The rival was not told when the loads jumped either.
    for estimator in estimators:
        estimator.restart_at(np.empty(0, int))
        estimator.refine()
    return Identified(np.stack(paths, axis=1), np.stack(fold_paths, axis=1), curves, stiction.T, error_ratio())
