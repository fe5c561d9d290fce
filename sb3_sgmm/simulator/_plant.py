"""The fitted plant, and many runs of it at once."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_sgmm.logs._conforming import usable_steps
from sb3_sgmm.logs._entries import from_entries
from sb3_sgmm.logs._log import Log
from sb3_sgmm.model._observations import Observation, subspaces
from sb3_sgmm.simulator._columns import Columns
from sb3_sgmm.simulator._dynamics import Dynamics
from sb3_sgmm.simulator._endings import Endings
from sb3_sgmm.simulator._regression import N_MEMBERS
from sb3_sgmm.simulator._rewards import depends_on, logged_rewards, make_rewards, window
from sb3_sgmm.simulator._tape import Tape

FEWEST_STEPS = 100
#: A quarter of the steps must have so many before them.
SHORTEST_PAST = 5
MOST_COLUMNS = 24
MOST_INPUTS = 40
#: A state stops this far beyond its logged range, as a share of that range. A model that is unstable there would overflow.
WALL = 2.0


class UnsuitableLogError(ValueError):
    """No simulator can be fitted to a log."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"No simulator can be fitted to this log: {reason}.")
        self.reason = reason


def _checked_tape(log: Log) -> Tape:
    if log.rewards is None:
        raise UnsuitableLogError("it has no rewards. Pass reward= to Log.read")
    n_steps = int((usable_steps(log) & ~log.terminated).sum())
    if n_steps < FEWEST_STEPS:
        raise UnsuitableLogError(f"it has {n_steps} steps with a next row, and {FEWEST_STEPS} are needed. Record more")
    if not isinstance(log.observation_space, spaces.Box | spaces.Dict):
        raise UnsuitableLogError(f"its observations are a {type(log.observation_space).__name__}, not a Box of measurements")
    if len(log.observation_columns) > MOST_COLUMNS:
        raise UnsuitableLogError(f"it observes more than {MOST_COLUMNS} columns. Leave out those that matter least")
    tape = Tape.of(log)
    if np.quantile(tape.ages, 0.75) < SHORTEST_PAST:
        raise UnsuitableLogError("its episodes, or its stretches between gaps, are too short to show how the plant moves")
    if len(tape.inputs.actuators) > MOST_INPUTS:
        raise UnsuitableLogError(f"its actions have more than {MOST_INPUTS} actuators or choices")
    for name, actions in zip(log.action_columns, tape.actions.T, strict=True):
        if not np.ptp(actions):
            raise UnsuitableLogError(f"the action '{name}' never moved, so nothing shows what it does. Log a few steps of it")
    return tape


class Plant:
    """All that is fitted to a log. It raises :class:`UnsuitableLogError` if that cannot be done."""

    def __init__(self, log: Log) -> None:
        tape = _checked_tape(log)
        self.observation_space = log.observation_space
        self.action_space = log.action_space
        self.columns = columns = Columns(tape, log._external)
        self._bounds = _bounds(log, columns)
        self.rewards = make_rewards(log, tape, columns.external)
        #: For each column, whether the rewards depend on it.
        self.is_rewarded = np.array([depends_on(self.rewards, tape, each) for each in range(len(tape.names))])
        #: For each external column, whether it says what is wanted.
        self.is_set_point = self.is_rewarded[columns.external] | columns.offsets.any(axis=1)
        self.is_set_point |= columns.is_stepwise[columns.external] & columns.tracking.any(axis=1)
        #: For each state, whether it follows one.
        self.has_set_point = columns.tracking[self.is_set_point].any(axis=0)
        self._unfilled_tape = tape
        self._fit_dynamics(None)

    def with_longest_memory(self) -> "Plant":
        """A rival that would show a long dead time, however faint its trace in the log."""
        rival = copy.copy(self)
        rival._fit_dynamics(self.dynamics.possible_depths[-1])
        return rival

    def _fit_dynamics(self, depth: int | None) -> None:
        tape = self._unfilled_tape
        columns = self.columns
        self.dynamics = Dynamics(tape, columns, self.is_set_point, depth)
        states = columns.states(tape.rows)
        inputs = tape.inputs(tape.actions)
        predicted = columns.rows(states + self.dynamics.predicted[0], tape.following[:, columns.external], inputs)
        self.endings = Endings(tape, predicted)
        self.tape = tape = dataclasses.replace(tape, following=self.endings.following)
        #: (members, N, states) what each member misses of each logged step. With these replayed, it reproduces the log.
        self.residuals = columns.states(tape.following) - states - self.dynamics.predicted

        rewards = logged_rewards(self.rewards, tape)
        crossed = self.endings.crossed(tape.following)
        #: What it earns besides to cross each limit.
        self.ending_rewards = np.linalg.lstsq(1.0 * crossed, tape.rewards - rewards[0])[0]
        #: (members, N) the logged steps' rewards, as a run that replays them gets them.
        self.logged_rewards = rewards + crossed @ self.ending_rewards

        visited = np.vstack([states, columns.states(tape.following)])
        self.state_range = np.array([visited.min(axis=0), visited.max(axis=0)])
        # A set point is no stray place to be, though a sluggish controller may never have reached it.
        for external, state in np.argwhere(columns.tracking * self.is_set_point[:, None]):
            wanted = np.append(
                columns.tracking[external, state] * tape.rows[:, columns.external[external]], self.state_range[:, state]
            )
            self.state_range[:, state] = wanted.min(), wanted.max()
        self.input_range = np.array([inputs.min(axis=0), inputs.max(axis=0)])

    def walls(self, distance: np.ndarray | float = WALL) -> np.ndarray:
        """(2, states) the logged range, widened at each end by this share of it."""
        return self.state_range + distance * np.ptp(self.state_range, axis=0) * [[-1], [1]]

    def observations(self, rows: np.ndarray) -> Observation:
        """(n, C) rows as a batch of the observation space's values."""
        space = self.observation_space
        batch = from_entries(space, rows[:, : self._bounds.shape[1]].clip(*self._bounds))
        if isinstance(space, spaces.Dict):
            return {key: _cast(values, space[key]) for key, values in batch.items()}
        return _cast(batch, space)


def _cast(values: np.ndarray, space: spaces.Space) -> np.ndarray:
    is_whole = not np.issubdtype(space.dtype, np.floating)  # type: ignore[arg-type]
    return (values.round() if is_whole else values).astype(space.dtype)


def _bounds(log: Log, columns: Columns) -> np.ndarray:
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


def excess(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How far (n, C) values lie outside the (2, C) bounds, as a share of their width."""
    low, high = bounds
    widths = np.where(high > low, high - low, 1.0)
    return (np.maximum(low - values, values - high) / widths).clip(min=0)


class Outcome(NamedTuple):
    """One step of each run."""

    rewards: np.ndarray
    terminated: np.ndarray
    #: The spread of the members' predictions, as a share of a typical change.
    disagreement: np.ndarray
    #: How far each new state, and each input, lies outside the log's ranges. See :func:`excess`.
    state_excess: np.ndarray
    action_excess: np.ndarray


class Runs:
    """
    Runs of a plant side by side. Each follows one member of the ensemble, and replays two places of the tape:
    one for its start and its residuals, and one for the external columns.
    """

    def __init__(self, plant: Plant, n_runs: int, wall: np.ndarray | float = WALL) -> None:
        self.plant = plant
        self._walls = plant.walls(wall)
        first = np.zeros(n_runs, int)
        self._members = first.copy()
        self._steps = first.copy()
        self._external_steps = first.copy()
        self._gains = np.ones(n_runs)
        self._external_shifts = np.zeros((n_runs, len(plant.columns.external)))
        self._history = plant.dynamics.logged[plant.tape.past(first, plant.dynamics.depth)]
        self._rows, self._actions = window(plant.tape, first, plant.rewards.depth)
        #: Past the end of a stretch, a replay goes on with the next step whose residual rests on a whole past.
        whole = np.flatnonzero((plant.tape.ages >= plant.dynamics.depth - 1) & ~plant.tape.terminated)
        steps = np.arange(len(plant.tape))
        goes_on = np.append(plant.tape.ages[1:] > 0, False)
        self._successors = np.where(goes_on, steps + 1, whole[np.searchsorted(whole, steps, "right") % len(whole)])

    @property
    def rows(self) -> np.ndarray:
        """(n, C) where each run is."""
        return self._rows[:, 0]

    def start(
        self,
        runs: np.ndarray,
        members: np.ndarray,
        steps: np.ndarray,
        external_steps: np.ndarray,
        gains: np.ndarray | float = 1,
    ) -> None:
        """
        Start these runs at steps of the tape.

        :param gains: How strongly the plant answers where the action differs from the logged one.
            Below 1, an actuator also does no more than at the end of its logged range
        """
        plant = self.plant
        tape = plant.tape
        external = plant.columns.external
        self._members[runs] = members
        self._steps[runs] = steps
        self._external_steps[runs] = external_steps
        self._gains[runs] = gains
        self._external_shifts[runs] = 0

        def rows_before(depth: int) -> np.ndarray:
            externals = tape.rows[tape.past(external_steps, depth)][:, :, external]
            return plant.columns.with_externals(tape.rows[tape.past(steps, depth)], externals)

        # Each step shifts these by one, so they hold the steps before the first.
        depth = plant.dynamics.depth
        rows = rows_before(depth + 1)[:, 1:]
        inputs = tape.inputs(tape.actions[tape.past(steps, depth + 1)[:, 1:]])
        self._history[runs] = plant.dynamics.signals(plant.columns.states(rows), rows[:, :, external], inputs)
        self._rows[runs] = rows_before(plant.rewards.depth + 1)
        self._actions[runs] = tape.actions[tape.past(steps, plant.rewards.depth + 1)[:, 1:]]

    def redirect(self, runs: np.ndarray, external_steps: np.ndarray, shifts: np.ndarray) -> None:
        """Let these runs take their external columns from other steps from now on, with (n, externals) shifts added."""
        self._external_steps[runs] = external_steps
        self._external_shifts[runs] = shifts
        self._rows[:, 0] = self.plant.columns.with_externals(self.rows, self._externals(self.plant.tape.rows))

    def displace(self, runs: np.ndarray, states: np.ndarray) -> None:
        """Move these runs, which have just started, to other (n, states) together with their past."""
        columns = self.plant.columns
        moves = (states - columns.states(self.rows[runs]))[:, None]
        self._history[runs, :, : states.shape[1]] += moves / self.plant.dynamics.state_units
        self._rows[runs] += columns.rows_moved_by(moves)

    def _externals(self, rows: np.ndarray) -> np.ndarray:
        return rows[self._external_steps][:, self.plant.columns.external] + self._external_shifts

    def keep(self, is_kept: np.ndarray) -> None:
        """Drop the other runs."""
        for name in ("_members", "_steps", "_external_steps", "_external_shifts", "_gains", "_history", "_rows", "_actions"):
            setattr(self, name, getattr(self, name)[is_kept])

    def step(self, actions: np.ndarray) -> Outcome:
        """Take (n, H) actions."""
        plant = self.plant
        tape = plant.tape
        dynamics = plant.dynamics
        inputs = tape.inputs(actions)
        states = plant.columns.states(self.rows)
        externals = self._externals(tape.rows)
        self._history = shifted(self._history, dynamics.signals(states, externals, self._felt(inputs)))

        changes = dynamics.features(self._history) @ dynamics.weights
        own_changes = changes[self._members, np.arange(len(actions))] * dynamics.change_units
        states = plant.columns.possible(states + own_changes + plant.residuals[self._members, self._steps], self._walls)
        rows = plant.columns.rows(states, self._externals(tape.following), inputs)
        self._rows = shifted(self._rows, rows)
        self._actions = shifted(self._actions, actions)
        crossed = plant.endings.crossed(rows)
        rewards = plant.rewards(self._rows, self._actions, self._members) + crossed @ plant.ending_rewards

        self._steps = self._successors[self._steps]
        self._external_steps = self._successors[self._external_steps]
        # From one stretch to the next, the external columns jump.
        self._rows[:, 0] = plant.columns.rows(states, self._externals(tape.rows), inputs)
        disagreement = np.sqrt(np.square(changes - changes[0]).sum(axis=0).mean(axis=1) / (N_MEMBERS - 1))
        excesses = excess(states, plant.state_range), excess(inputs, plant.input_range)
        return Outcome(rewards, crossed.sum(axis=1) > 0, disagreement, *excesses)

    def _felt(self, inputs: np.ndarray) -> np.ndarray:
        gains = self._gains[:, None]
        if (gains == 1).all():
            return inputs
        logged = self.plant.dynamics.logged[self._steps, -inputs.shape[1] :]
        inputs = np.where(gains < 1, inputs.clip(*self.plant.input_range), inputs)
        return logged + gains * (inputs - logged)


def shifted(history: np.ndarray, newest: np.ndarray) -> np.ndarray:
    return np.concatenate([newest[:, None], history[:, :-1]], axis=1)
