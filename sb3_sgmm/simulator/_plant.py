"""All that is fitted to a log: the roles of its columns, the dynamics, the rewards, and where episodes end."""

import copy
import dataclasses
from collections.abc import Collection

import numpy as np
from gymnasium import spaces

from sb3_sgmm.logs._data import LogData
from sb3_sgmm.logs._entries import from_entries
from sb3_sgmm.model._observations import Observation, subspaces
from sb3_sgmm.simulator._columns import Columns
from sb3_sgmm.simulator._data import SimulatorData, usable_steps
from sb3_sgmm.simulator._narx import NarxModel
from sb3_sgmm.simulator._process import ProcessModel, fit_process_model
from sb3_sgmm.simulator._rewards import depends_on, logged_rewards, make_rewards

MIN_STEPS = 100
#: A quarter of the steps must have this many before them without a gap.
SHORTEST_PAST = 5
MAX_COLUMNS = 24
MAX_INPUTS = 40
#: States are clipped this many logged ranges beyond that range, where an unstable model would overflow.
STATE_MARGIN = 2.0
#: A free run lasts as long as the states take to change by half their variance, within these bounds.
HORIZONS = (10, 15, 20, 30, 45, 70, 100)
N_FREE_RUNS = 400
#: A process model is used unless its free runs have this many times the error of the regression's: the first if that
#: bends, and the second if it is linear. A process model carries the sensor's noise at a run's start through the run.
FREE_RUN_RATIOS = (1.05, 1.6)
#: A regression also learns from the logged actions which loads they answered, which flatters its free runs. So the ratio
#: grows by this much for each standard deviation of their error.
LOAD_ALLOWANCE = 6.0
#: A terminal step with no next row is explained by a limit if its prediction is within this many standard errors.
TOLERANCE = 3.0
#: That is ruled out if, for each such step, more than this many others came as near and did not end.
MAX_NEAR_MISSES = 10


Dynamics = NarxModel | ProcessModel


class UnsuitableLogError(ValueError):
    """No simulator can be fitted to a log."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"No simulator can be fitted to this log: {reason}.")
        self.reason = reason


def _checked_data(log: LogData) -> SimulatorData:
    if log.rewards is None:
        raise UnsuitableLogError("it has no rewards. Pass reward= to Log.read")
    n_steps = int((usable_steps(log) & ~log.terminated).sum())
    if n_steps < MIN_STEPS:
        raise UnsuitableLogError(f"it has {n_steps} steps with a next row, and {MIN_STEPS} are needed. Record more")
    if not isinstance(log.observation_space, spaces.Box | spaces.Dict):
        raise UnsuitableLogError(f"its observations are a {type(log.observation_space).__name__}, not a Box of measurements")
    if len(log.observation_columns) > MAX_COLUMNS:
        raise UnsuitableLogError(f"it observes more than {MAX_COLUMNS} columns. Leave out those that matter least")
    data = SimulatorData.of(log)
    if np.quantile(data.ages, 0.75) < SHORTEST_PAST:
        raise UnsuitableLogError("its episodes, or its stretches between gaps, are too short to show how the plant moves")
    if len(data.inputs.actuators) > MAX_INPUTS:
        raise UnsuitableLogError(f"its actions have more than {MAX_INPUTS} actuators or choices")
    for name, actions in zip(log.action_columns, data.actions.T, strict=True):
        if not np.ptp(actions):
            raise UnsuitableLogError(f"the action '{name}' never moved, so nothing shows what it does. Log a few steps of it")
    return data


class FittedPlant:
    """
    The simulator's model of a log. It raises :class:`UnsuitableLogError` if the log cannot support one.

    :param set_points: Columns that are known to be set points
    """

    def __init__(self, log: LogData, set_points: Collection[int] = ()) -> None:
        self._raw_data = data = _checked_data(log)
        self.observation_space = log.observation_space
        self.action_space = log.action_space
        self.action_names = log.action_columns
        self.columns = columns = Columns(data, log._external, set_points)
        self._bounds = _bounds(log, columns)
        self.rewards = make_rewards(log, data, columns.external)
        #: For each column, whether the rewards depend on it.
        self.is_rewarded = np.array([depends_on(self.rewards, data, each) for each in range(len(data.names))])
        is_stepwise = columns.is_stepwise[columns.external]
        is_followed = columns.tracking.any(axis=1)
        is_certain = columns.offsets.any(axis=1) | (is_stepwise & is_followed) | np.isin(columns.external, list(set_points))
        #: For each external column, whether it says what is wanted.
        self.is_set_point = is_certain | self.is_rewarded[columns.external]
        #: For each external column, whether it may act on the plant. The rewards may also depend on one that does.
        self.is_disturbance = ~(is_certain | self.is_set_point & is_followed) & (np.ptp(data.rows[:, columns.external], 0) > 0)
        #: For each state, whether it follows a set point.
        self.has_set_point = columns.tracking[self.is_set_point].any(axis=0)
        self.narx = NarxModel(data, columns, self.is_set_point)
        self._use(self.narx)
        process = fit_process_model(data, self.narx, columns.states(data.following), self.is_disturbance)
        if process is not None:
            error = self._free_run_error(self.narx)
            if self._free_run_error(process) < (FREE_RUN_RATIOS[self.narx.is_linear] + LOAD_ALLOWANCE * error) * error:
                self._use(process)

    def with_longest_memory(self) -> "FittedPlant":
        """Another fit, which would show a long dead time, however faint its trace in the log."""
        plant = copy.copy(self)
        plant._use(NarxModel(self._raw_data, self.columns, self.is_set_point, self.narx.possible_depths[-1]))
        return plant

    def with_reversed_loads(self, firsts: np.ndarray, lengths: np.ndarray) -> "FittedPlant":
        """The same plant, with the disturbances that were not measured mirrored about their mean in each of these replays."""
        plant = copy.copy(self)
        plant.residuals = -self.residuals
        if isinstance(self.dynamics, ProcessModel):
            # These residuals are the loads' changes. A slow ramp brings their sum back to its mean.
            for first, length in zip(firsts, lengths, strict=True):
                means = self.residuals[:, first : first + length].cumsum(axis=1).mean(axis=1, keepdims=True)
                n_steps = length // 4 + 1
                plant.residuals[:, first : first + n_steps] += 2 * means / n_steps
        return plant

    def _use(self, dynamics: Dynamics) -> None:
        data = self._raw_data
        columns = self.columns
        self.dynamics = dynamics
        states = columns.states(data.rows)
        inputs = data.inputs(data.actions)
        predicted = columns.rows(dynamics.predict(states), data.following[:, columns.external], inputs)
        computed = [formula.column for formula in columns.formulas]
        predicted[:, computed] = data.following[:, computed]
        self.endings = Endings(data, predicted)
        self.data = data = dataclasses.replace(data, following=self.endings.following)
        #: (members, N, states) what each member misses of each logged step. With these replayed, it reproduces the log.
        self.residuals = dynamics.residuals(states, columns.states(data.following))

        rewards = logged_rewards(self.rewards, data)
        crossed = self.endings.crossed(data.following)
        #: The extra reward for crossing each limit.
        self.ending_rewards = np.linalg.lstsq(1.0 * crossed, data.rewards - rewards[0])[0]
        #: (members, N) the logged steps' rewards, as a run that replays them gets them.
        self.logged_rewards = rewards + crossed @ self.ending_rewards

        visited = np.vstack([states, columns.states(data.following)])
        self.state_range = np.array([visited.min(axis=0), visited.max(axis=0)])
        # The logged range includes the set points, though a sluggish controller may never have reached them.
        for external, state in np.argwhere(columns.tracking * self.is_set_point[:, None]):
            wanted = np.append(
                columns.tracking[external, state] * data.rows[:, columns.external[external]], self.state_range[:, state]
            )
            self.state_range[:, state] = wanted.min(), wanted.max()
        self.input_range = np.array([inputs.min(axis=0), inputs.max(axis=0)])

    def free_runs(
        self,
        dynamics: Dynamics,
        members: np.ndarray,
        steps: np.ndarray,
        nudges: np.ndarray | float = 0.0,
        margin: float = STATE_MARGIN,
    ) -> np.ndarray:
        """
        (n, T + 1, states) runs that are given only the external columns and the actions of (n, T) logged steps.

        :param nudges: (n, signals) is added to those, in standard deviations
        """
        data, narx = self.data, self.narx
        memory = dynamics.start(members, steps[:, 0], narx.logged[data.past(steps[:, 0], dynamics.depth + 1)[:, 1:]])
        states = [self.columns.states(data.rows[steps[:, 0]])]
        bounds = self.widened_range(margin)
        for now in steps.T:
            signals = narx.logged[now] + nudges
            signals[:, : narx.n_states] = (states[-1] - narx.state_means) / narx.state_units
            memory, following = dynamics.step(memory, members, states[-1], signals, 0.0)
            states.append(self.columns.clipped(following, bounds))
        return np.stack(states, axis=1)

    def held_back_steps(self) -> np.ndarray:
        """(n, T) the steps of free runs that each stay within one fold."""
        data = self.data
        states = self.columns.states(data.rows)
        following = self.columns.states(data.following)
        has_past = data.ages >= self.dynamics.depth - 1
        starts = np.flatnonzero(has_past & data.has_following)
        n_steps = 1
        for horizon in (2, 5, *HORIZONS):
            firsts = data.starts(horizon)
            firsts = firsts[has_past[firsts] & (data.folds[firsts] == data.folds[firsts + horizon - 1])]
            if len(firsts) < 0.2 * has_past.sum():
                break
            starts = firsts
            n_steps = horizon
            changes = np.square(following[firsts + horizon - 1] - states[firsts]).mean(axis=0)
            if horizon in HORIZONS and np.mean(changes / states.var(axis=0).clip(min=1e-300)) > 0.5:
                break
        return np.sort(np.random.default_rng(0).permutation(starts)[:N_FREE_RUNS])[:, None] + np.arange(n_steps)

    def _free_run_error(self, dynamics: Dynamics) -> float:
        """The geometric mean, over the states, of the error of held-back runs, in standard deviations."""
        steps = self.held_back_steps()
        runs = self.free_runs(dynamics.held_back(), self.data.folds[steps[:, 0]], steps)
        squares = np.square(runs[:, 1:] - self.columns.states(self.data.following[steps])).mean(axis=(0, 1))
        return float(np.exp(np.log(squares / self.narx.state_units**2 + 1e-300).mean() / 2))

    def widened_range(self, distance: np.ndarray | float = STATE_MARGIN) -> np.ndarray:
        """(2, states) the logged range, widened at each end by this share of it."""
        return self.state_range + distance * np.ptp(self.state_range, axis=0) * [[-1], [1]]

    def readings(self, rows: np.ndarray) -> np.ndarray:
        """The observed columns of (n, C) rows, within the bounds of the observation space."""
        return np.minimum(np.maximum(rows[:, : self._bounds.shape[1]], self._bounds[0]), self._bounds[1])

    def observations(self, rows: np.ndarray) -> Observation:
        """(n, C) rows as a batch of the observation space's values."""
        space = self.observation_space
        if isinstance(space, spaces.Box):
            return _cast(self.readings(rows).reshape(len(rows), *space.shape), space)
        batch = from_entries(space, self.readings(rows))
        return {key: _cast(values, space[key]) for key, values in batch.items()}  # type: ignore[index]


def _cast(values: np.ndarray, space: spaces.Space) -> np.ndarray:
    return (values if np.dtype(space.dtype).kind == "f" else values.round()).astype(space.dtype)


def _bounds(log: LogData, columns: Columns) -> np.ndarray:
    """(2, observed columns) the bounds of the observation space. A category has none, and must not be a state."""
    if not columns.measured:
        raise UnsuitableLogError(
            "the actions seem to move none of its columns. Observe what they move, or name the others with external="
        )
    parts = []
    for _, space in subspaces(log.observation_space):
        if isinstance(space, spaces.Box):
            parts.append(np.array([space.low.ravel(), space.high.ravel()], np.float64))
        else:
            parts.append(np.full((2, int(np.prod(space.shape or ()))), np.nan))
    bounds = np.hstack(parts)
    for column in columns.measured:
        if np.isnan(bounds[0, column]):
            raise UnsuitableLogError(f"'{log.observation_columns[column]}' is a category that the actions move")
    return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)


class Endings:
    """
    Limits on single columns, such as a trip level, at which episodes end.

    A limit is the furthest that a column went without ending its episode, if terminal steps went further.

    :param predicted: (N, C) each step's next row, as the dynamics predict it
    """

    def __init__(self, data: SimulatorData, predicted: np.ndarray) -> None:
        # With each column's negative beside it, every limit is an upper one.
        goes_on = _mirrored(data.following[~data.terminated])
        furthest = np.maximum(goes_on.max(axis=0), _mirrored(data.rows).max(axis=0))
        errors = (predicted - data.following)[data.has_following].std(axis=0)
        near = furthest - TOLERANCE * np.tile(errors, 2)

        terminal = np.flatnonzero(data.terminated)
        is_known = data.has_following[terminal, None]
        ends = np.where(is_known, data.following[terminal], predicted[terminal])
        explains = _mirrored(ends) > np.where(is_known, furthest, near)
        if not is_known.all():
            explains &= (goes_on > near).sum(axis=0) <= MAX_NEAR_MISSES * explains.sum(axis=0)

        n_columns = len(data.names)
        self.limits = np.full(2 * n_columns, np.inf)
        is_open = np.ones(len(terminal), bool)
        while explains[is_open].any():
            side = explains[is_open].sum(axis=0).argmax()
            self.limits[side] = furthest[side]
            column = side % n_columns
            sign = 1 if side < n_columns else -1
            # Replaying the logged actions must end the episode where the log did.
            steps = is_open & explains[:, side] & ~is_known[:, 0]
            ends[steps, column] = sign * np.maximum(sign * ends[steps, column], furthest[side] + 1e-3 * errors[column])
            is_open &= ~explains[:, side]
        #: The terminal steps that no limit explains.
        self.n_unexplained = int(is_open.sum())
        #: The data's next rows, with those of terminal steps filled in.
        self.following = data.following.copy()
        self.following[terminal] = ends

    def crossed(self, rows: np.ndarray) -> np.ndarray:
        """(n, 2C) which limits each row is beyond: the upper ones, then the lower."""
        return _mirrored(rows) > self.limits


def _mirrored(rows: np.ndarray) -> np.ndarray:
    return np.hstack([rows, -rows])
