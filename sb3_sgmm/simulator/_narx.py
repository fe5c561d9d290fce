"""An ensemble of NARX models: each state's next change, from the recent states, external signals and actions."""

import copy
from itertools import pairwise

import numpy as np

from sb3_sgmm.simulator._columns import Columns
from sb3_sgmm.simulator._data import SimulatorData
from sb3_sgmm.simulator._regression import N_FOLDS, N_MEMBERS, FourierFeatures, Regression, shifted, spread, with_constant

#: The past is averaged between these lags, so that a long dead time takes few weights.
LAG_EDGES = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 112, 128)
#: The numbers of past rows that are tried.
DEPTHS = (1, 2, 4, 8, 16, 32, 64, 128)
#: A depth is tried only if this share of the steps has that many rows before it without a gap.
MIN_WHOLE_SHARE = 0.4
MAX_LINEAR_FEATURES = 300
#: The ridge penalties that are tried on the features that are not linear. The first leaves them out.
CURVATURE_PENALTIES = (np.inf, 1.0, 1e-2, 1e-4, 1e-6)
#: A larger model must lower the held-back error by this share.
MIN_GAIN = 0.005
#: A set point is used as a feature only if it lowers the error by this share, since it could mask the action's effect.
SET_POINT_GAIN = 0.2
#: Errors below this share of the changes' variance count as equal.
NEGLIGIBLE = 1e-6
#: Below this error no more past rows are added. They would only make up for missing curvature, along the logged paths.
EXACT_ERROR = 3e-4
#: The spread of a linear weight before the log is seen, in standardised units.
PRIOR_SPREAD = 3.0
#: A residual of this many standard deviations is a spike of the sensor, and is not fitted.
SPIKE = 10.0


def _possible_depths(data: SimulatorData, n_signals: int) -> list[int]:
    most_features = min(MAX_LINEAR_FEATURES, len(data) / 10)
    return [1] + [
        depth
        for depth in DEPTHS[1:]
        if np.mean(data.ages >= depth - 1) >= MIN_WHOLE_SHARE and LAG_EDGES.index(depth) * n_signals <= most_features
    ]


class NarxModel:
    """
    A ridge regression on past rows and on Fourier features. Cross-validation chooses the depth and the penalties.

    A *signal* is a standardised state, external column or input. A *history* is (n, depth, signals), the newest first.

    :param is_set_point: For each external column, whether it says what is wanted and not what acts on the plant
    :param depth: The number of past rows. None chooses it. If it is given, the members are not drawn from the prior,
        so a weight that the log does not determine is zero in all of them
    """

    def __init__(self, data: SimulatorData, columns: Columns, is_set_point: np.ndarray, depth: int | None = None) -> None:
        rng = np.random.default_rng(0)
        states = columns.states(data.rows)
        changes = columns.states(data.following) - states
        inputs = data.inputs(data.actions)
        observed = np.hstack([states, data.rows[:, columns.external]])
        self.n_states = states.shape[1]
        self.n_inputs = inputs.shape[1]
        #: A typical change of each state.
        self.change_units = spread(changes[data.has_following])
        self._means = observed.mean(axis=0)
        self._units = spread(observed)
        self.state_means = self._means[: self.n_states]
        self.state_units = self._units[: self.n_states]
        #: The signals of each step of the data.
        self.logged = self.signals(states, data.rows[:, columns.external], inputs)
        self._is_set_point = np.concatenate([np.zeros(self.n_states, bool), is_set_point, np.zeros(self.n_inputs, bool)])
        self._is_continuous = data.inputs.is_continuous
        n_causes = int((~self._is_set_point).sum())
        self._n_waves = min(32 * n_causes, 192)
        self._wave_inputs = np.flatnonzero(~self._is_set_point)[: None if self._is_continuous else -self.n_inputs]
        self._waves = FourierFeatures(len(self._wave_inputs), self._n_waves, rng)

        targets = changes / self.change_units
        #: The depths that the log is long enough for.
        self.possible_depths = _possible_depths(data, self.logged.shape[1])
        self._draws_from_prior = depth is None
        self._set_depth(depth or self._best_depth(data, targets))
        features = self.logged_features(data)
        is_fitted = data.has_following & (data.ages >= self.depth - 1)
        self._fit(features[is_fitted], targets[is_fitted], data.folds[is_fitted], rng)
        residuals = targets - features @ self.weights[0]
        is_spike = is_fitted & (np.abs(residuals) > SPIKE * residuals[is_fitted].std(axis=0) + 1).any(axis=1)
        if is_spike.any():
            is_fitted &= ~is_spike[data.past(np.arange(len(data)), self.depth + 1)].any(axis=1)
            self._fit(features[is_fitted], targets[is_fitted], data.folds[is_fitted], rng)
        #: (members, N, states) what each member makes of each logged step, in the states' units.
        self.predicted = features @ self.weights * self.change_units
        held_back = np.take_along_axis(features @ self.fold_weights, data.folds[None, :, None], axis=0)[0]
        #: (N, states) the errors of the fits that left each step out. NaN where a step was not fitted.
        self.held_back_errors = np.where(is_fitted[:, None], changes - held_back * self.change_units, np.nan)

    def held_back(self) -> "NarxModel":
        """The model whose members each leave out a fold."""
        model = copy.copy(self)
        model.weights = self.fold_weights
        return model

    def without_stiction(self) -> "NarxModel":
        return self

    def predict(self, states: np.ndarray) -> np.ndarray:
        """(N, states) what the best fit makes of each logged step."""
        return states + self.predicted[0]

    def residuals(self, states: np.ndarray, following: np.ndarray) -> np.ndarray:
        """(members, N, states) what each member misses of each logged step."""
        return following - states - self.predicted

    def start(self, members: np.ndarray, steps: np.ndarray, history: np.ndarray) -> np.ndarray:
        """The memory of runs that start at these steps, after a ``history`` of signals."""
        return history

    def step(
        self, memory: np.ndarray, members: np.ndarray, states: np.ndarray, signals: np.ndarray, residuals: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next memory and the next states."""
        memory = shifted(memory, signals)
        changes = (self.features(memory) @ self.weights)[members, np.arange(len(members))]
        return memory, states + changes * self.change_units + residuals

    def disagreement(self, memory: np.ndarray) -> np.ndarray:
        """The spread of the members' predictions of the last step, as a share of a typical change."""
        changes = self.features(memory) @ self.weights
        return np.sqrt(np.square(changes - changes[0]).sum(axis=0).mean(axis=1) / (N_MEMBERS - 1))

    def displaced(self, memory: np.ndarray, members: np.ndarray, states: np.ndarray, new_states: np.ndarray) -> np.ndarray:
        """The memory of runs that are moved to other states, together with their past."""
        memory[:, :, : self.n_states] += (new_states - states)[:, None] / self.state_units
        return memory

    def signals(self, states: np.ndarray, externals: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        standardised = (np.concatenate([states, externals], axis=-1) - self._means) / self._units
        return np.concatenate([standardised, inputs], axis=-1)

    def features(self, history: np.ndarray) -> np.ndarray:
        linear = (self._lag_filters @ history * self._lag_gains).reshape(len(history), -1)
        waves = self._waves(history[:, 0, self._wave_inputs])
        inputs = history[:, :, -self.n_inputs :]
        if self._is_continuous:
            # A valve's curve acts after the dead time too.
            squares = self._lag_filters @ np.square(inputs)
            return with_constant(linear, waves, 0.1 * squares.reshape(len(history), -1))
        # Each wave belongs to one choice or to all, so that a blend of two choices does a blend of what they do.
        flags = with_constant(inputs[:, 0])
        return with_constant(linear, waves * flags[:, np.arange(self._n_waves) % flags.shape[1]])

    def logged_features(self, data: SimulatorData) -> np.ndarray:
        blocks = np.array_split(np.arange(len(data)), len(data) // 2000 + 1)
        return np.vstack([self.features(self.logged[data.past(steps, self.depth)]) for steps in blocks])

    def _set_depth(self, depth: int) -> None:
        """The linear features are each signal now, and then the differences between its means over ever older lags."""
        self.depth = depth
        lags = np.arange(depth)
        means = np.array([((lags >= new) & (lags < old)) / (old - new) for new, old in pairwise(LAG_EDGES) if old <= depth])
        self._lag_filters = np.vstack([means[:1], means[:-1] - means[1:]])
        n_filters = len(means)
        n_signals = len(self._is_set_point)
        self._lag_gains = np.ones((n_filters, n_signals))
        self._lag_gains[1:, : self.n_states] = self.state_units / self.change_units

        # What each feature is: the depth that it needs, and its kind.
        depths = np.array(LAG_EDGES[1 : n_filters + 1])
        n_squares = self.n_inputs * self._is_continuous
        self._depths = np.concatenate([[1], depths.repeat(n_signals), np.ones(self._n_waves), depths.repeat(n_squares)])
        self._is_curved = np.arange(len(self._depths)) > n_filters * n_signals
        self._is_of_set_point = np.zeros(len(self._depths), bool)
        self._is_of_set_point[1 : 1 + n_filters * n_signals] = np.tile(self._is_set_point, n_filters)

    def _penalties(self, depth: int, curvature: float, uses_set_points: bool, linear: float = 1e-5) -> np.ndarray:
        is_left_out = (self._depths > depth) | (self._is_of_set_point & (not uses_set_points))
        return np.where(is_left_out, np.inf, np.where(self._is_curved, curvature, linear))

    def _best_forms(self, regression: Regression, depth: int) -> tuple[list[tuple[float, bool]], np.ndarray]:
        """For each state, the curvature's penalty and whether set points count; and the error with those."""
        options = (False, True) if self._is_set_point.any() else (False,)
        forms = [(curvature, uses_set_points) for uses_set_points in options for curvature in CURVATURE_PENALTIES]
        errors = np.array([regression.errors(self._penalties(depth, *form)) for form in forms]) + NEGLIGIBLE
        margins = [
            (1 + MIN_GAIN) ** CURVATURE_PENALTIES.index(curvature) * (1 + SET_POINT_GAIN * uses_set_points)
            for curvature, uses_set_points in forms
        ]
        best = (errors.T * margins).argmin(axis=1)
        return [forms[each] for each in best], errors[best, np.arange(self.n_states)]

    def _best_depth(self, data: SimulatorData, targets: np.ndarray) -> int:
        self._set_depth(self.possible_depths[-1])
        features = self.logged_features(data)
        best = 1
        for depth in self.possible_depths[1:]:
            # Both are judged on the steps whose past is whole for the deeper one.
            is_whole = data.has_following & (data.ages >= depth - 1)
            regression = Regression(features[is_whole], targets[is_whole], data.folds[is_whole])
            shallow, deep = (self._best_forms(regression, each)[1].clip(min=EXACT_ERROR) for each in (best, depth))
            if np.log(deep / shallow).mean() < -MIN_GAIN:
                best = depth
        return best

    def _fit(self, features: np.ndarray, targets: np.ndarray, folds: np.ndarray, rng: np.random.Generator) -> None:
        regression = Regression(features, targets, folds)
        forms, errors = self._best_forms(regression, self.depth)
        without, with_them = (
            np.array(
                [regression.errors(self._penalties(self.depth, form[0], uses))[state] for state, form in enumerate(forms)]
            )
            for uses in (False, True)
        )
        #: For each state, the share of its error that the set points would explain.
        self.set_point_gains = (without - with_them) / (without + EXACT_ERROR)
        #: Whether it explains every change so well that more past rows cannot matter.
        self.is_exact = bool(errors.max() < EXACT_ERROR)
        self.is_linear = all(curvature == np.inf for curvature, _ in forms)
        #: (members, F, states), and (folds, F, states) the fits that each leave out a fold.
        self.weights = np.zeros((N_MEMBERS, features.shape[1], self.n_states))
        self.fold_weights = np.zeros((N_FOLDS, features.shape[1], self.n_states))
        for state, (form, noise) in enumerate(zip(forms, errors, strict=True)):
            penalties = self._penalties(self.depth, *form, linear=noise / PRIOR_SPREAD**2)
            self.weights[:, :, state], self.fold_weights[:, :, state] = regression.fit(
                penalties, state, noise * self._draws_from_prior, rng
            )
