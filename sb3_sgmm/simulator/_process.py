"""An ensemble of process models: for each path from an input to a state, a gain, a dead time and two lags."""

import copy
from typing import Any

import numpy as np

from sb3_sgmm.simulator._data import SimulatorData, ages_of, spread_pieces
from sb3_sgmm.simulator._identification import (
    Identified,
    delayed,
    identify,
    lagged,
    moves,
    path_constants,
    slip,
    stem_positions,
)
from sb3_sgmm.simulator._narx import NarxModel

#: A process model is tried on logs with at most this many states and inputs, and with half of the steps this far from a gap.
MAX_STATES = 4
MAX_INPUTS = 6
MIN_AGE = 20
MAX_FITTED_STEPS = 10_000
#: It has few numbers and extrapolates well, so it is preferred until its error is this many times the regression's.
MAX_ERROR_RATIO = 1.08


class ProcessModel:
    """
    Steps like :class:`NarxModel`, on its standardised signals. It works on changes, so its residuals are those of the loads.

    A run's memory is (rows, inputs): the changes after each state's second lag, those after its main lag, where each
    valve is, and the valves' recent moves, the newest first.

    :param input_signals: The places of its inputs among the signals
    """

    is_exact = False

    def __init__(self, data: SimulatorData, narx: NarxModel, input_signals: np.ndarray, identified: Identified) -> None:
        self._narx = narx
        self._data = data
        self._input_signals = input_signals
        self._identified = identified
        self._curves = [(state, curve) for state, curve in enumerate(identified.curves) if curve is not None]
        self._stiction = identified.stiction
        self.n_states = narx.n_states
        self.is_linear = not self._curves
        #: For each actuator, how far its action must move before it does, in standard deviations of the action.
        self.bands = identified.stiction[0, -narx.n_inputs :]
        inputs = narx.logged[:, input_signals]
        self._logged_stems = stem_positions(inputs, *self._stiction) if self.bands.any() else inputs
        self._logged_moves = moves(self._logged_stems, data.ages)
        self._set_paths(identified.paths)
        #: The rows that a run needs before its start.
        self.depth = min(int(self._dead_times[0].max()) + 1, int(np.median(data.ages)))

    def _set_paths(self, paths: np.ndarray) -> None:
        self._gains, self._dead_times, self._second_poles, self._main_poles = path_constants(paths)
        self._n_taps = int(self._dead_times.max()) + 2
        #: (members, states, taps, inputs) the weight of each recent move in each path's input.
        self._taps = (1 - np.abs(self._dead_times[:, :, None] - np.arange(self._n_taps)[:, None])).clip(min=0)
        self._taps *= (self._gains * (1 - self._second_poles))[:, :, None]
        slopes = paths[..., 0]
        self._relative_errors = (slopes - slopes[0]).std(axis=0) / np.abs(slopes).mean(axis=0).clip(min=1e-12)
        #: (members, N, 2 states, inputs) the changes after both lags, once each logged step is taken.
        self._logged_lags = np.empty((len(paths), len(self._data), 2 * self.n_states, paths.shape[2]))
        for member, state, index in np.ndindex(self._gains.shape):
            path: Any = member, state, index
            arrived = self._gains[path] * delayed(self._logged_moves[:, index], self._dead_times[path])
            self._logged_lags[member, :, state, index] = second = lagged(arrived, self._second_poles[path])
            self._logged_lags[member, :, self.n_states + state, index] = lagged(second, self._main_poles[path])

    def held_back(self) -> "ProcessModel":
        """The model whose members each leave out a fold."""
        model = copy.copy(self)
        model._set_paths(self._identified.fold_paths)
        return model

    def without_stiction(self) -> "ProcessModel":
        model = copy.copy(self)
        model._stiction = np.zeros_like(self._stiction)
        return model

    def _straightened(self, states: np.ndarray) -> np.ndarray:
        values = (states - self._narx.state_means) / self._narx.state_units
        for state, (points, heights) in self._curves:
            values[..., state] = np.interp(values[..., state], points, heights)
        return values

    def _bent(self, values: np.ndarray) -> np.ndarray:
        for state, (points, heights) in self._curves:
            values[..., state] = np.interp(values[..., state], heights, points)
        return self._narx.state_means + values * self._narx.state_units

    def _logged_changes(self) -> np.ndarray:
        return self._logged_lags[:, :, self.n_states :].sum(axis=3)

    def predict(self, states: np.ndarray) -> np.ndarray:
        """(N, states) what the best fit makes of each logged step."""
        return self._bent(self._straightened(states) + self._logged_changes()[0])

    def residuals(self, states: np.ndarray, following: np.ndarray) -> np.ndarray:
        """(members, N, states) what each member misses of each logged step."""
        return self._straightened(following) - self._straightened(states) - self._logged_changes()

    def start(self, members: np.ndarray, steps: np.ndarray, history: np.ndarray) -> np.ndarray:
        """The memory of runs that start at these steps, after a ``history`` of signals."""
        before = steps[:, None] - 1 - np.arange(self._n_taps)
        lags = self._logged_lags[members, before[:, 0]] * (steps > 0)[:, None, None]
        # An external input may come from another time, and so must not seem to jump.
        stems = history[:, 0, self._input_signals]
        stems[:, -len(self.bands) :] = self._logged_stems[self._data.past(steps, 2)[:, 1], -len(self.bands) :]
        recent = self._logged_moves[before.clip(min=0)]
        return np.concatenate([lags, stems[:, None], recent], axis=1)

    def step(
        self, memory: np.ndarray, members: np.ndarray, states: np.ndarray, signals: np.ndarray, residuals: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next memory and the next states."""
        n = self.n_states
        stems = signals[:, self._input_signals]
        if self._stiction[0].any():
            stems = slip(memory[:, 2 * n], stems, *self._stiction)
        recent = np.concatenate([(stems - memory[:, 2 * n])[:, None], memory[:, 2 * n + 1 : -1]], axis=1)
        second = self._second_poles[members] * memory[:, :n] + np.einsum("nsti,nti->nsi", self._taps[members], recent)
        main = second + self._main_poles[members] * (memory[:, n : 2 * n] - second)
        states = self._bent(self._straightened(states) + main.sum(axis=2) + residuals)
        return np.concatenate([second, main, stems[:, None], recent], axis=1), states

    def disagreement(self, memory: np.ndarray) -> np.ndarray:
        """How far the members' gains would put the last step apart, as a share of a typical change."""
        spreads = np.square(memory[:, self.n_states : 2 * self.n_states] * self._relative_errors).sum(axis=2)
        return np.sqrt((spreads * np.square(self._narx.state_units / self._narx.change_units)).mean(axis=1))

    def displaced(self, memory: np.ndarray, members: np.ndarray, states: np.ndarray, new_states: np.ndarray) -> np.ndarray:
        """The memory of runs that are moved to other states. They drift back with the lag of their strongest path."""
        shifts = self._straightened(new_states) - self._straightened(states)
        for state, index in enumerate(np.abs(self._gains[0]).argmax(axis=1)):
            memory[:, self.n_states + state, index] -= shifts[:, state] * (1 / self._main_poles[members, state, index] - 1)
        return memory


def fit_process_model(
    data: SimulatorData, narx: NarxModel, following: np.ndarray, is_disturbance: np.ndarray
) -> ProcessModel | None:
    """
    A process model, if one predicts the log about as well as the regression does.

    :param following: (N, states) what each step led to
    :param is_disturbance: For each external column, whether it may act on the plant
    """
    input_signals = narx.n_states + np.flatnonzero(np.append(is_disturbance, np.ones(narx.n_inputs, bool)))
    is_small = narx.n_states <= MAX_STATES and len(input_signals) <= MAX_INPUTS
    if not (data.inputs.is_continuous and is_small and np.median(data.ages) >= MIN_AGE):
        return None
    steps = spread_pieces(np.flatnonzero(data.has_following), MAX_FITTED_STEPS)
    is_first = np.append(True, np.diff(steps) != 1) | (data.ages[steps] == 0)
    identified = identify(
        values=narx.logged[steps, : narx.n_states],
        following=(following[steps] - narx.state_means) / narx.state_units,
        inputs=narx.logged[steps][:, input_signals],
        n_actuators=narx.n_inputs,
        ages=ages_of(is_first),
        folds=data.folds[steps],
        rival_errors=narx.held_back_errors[steps] / narx.state_units,
    )
    if identified is None or identified.error_ratio > MAX_ERROR_RATIO:
        return None
    return ProcessModel(data, narx, input_signals, identified)
