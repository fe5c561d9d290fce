"""Episodes in a fitted plant: where they start, and which set points they get."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_sgmm.simulator._plant import STATE_MARGIN, FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS, shifted
from sb3_sgmm.simulator._rewards import window

#: An episode is as long as the log's usually are, within these bounds.
EPISODE_STEPS = (100, 200)
#: A log has few changes of set point, so this share of the episodes takes the external columns of another time.
OTHER_EXTERNALS_SHARE = 0.7
#: This share starts where a logged episode did, and the rest anywhere.
LOGGED_STARTS_SHARE = 0.5
#: A demanding episode has so many legs with set points of their own, each moved by up to this share of its logged range.
#: A policy is only as good as its worst corner, and the log has few steps from one extreme to the other.
N_LEGS = 3
SET_POINT_SHIFT = 0.25
#: A leg is twice as long as the states need to cross their range at the log's fastest, within these bounds.
LEG_STEPS = (50, 300)
#: In a demanding episode the states stop this near their logged range.
NEAR_WALL = 0.15
#: Those that follow a set point have more room, so that a policy learns to come back from an overshoot.
TRACKING_WALL = 0.5
#: This share of the drills starts anywhere up to so far outside the logged range, and lasts only so many steps.
DISPLACED_SHARE = 0.5
DISPLACED_WALL = 0.3
DISPLACED_STEPS = 20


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
    Runs of a plant side by side. Each follows one member of the ensemble, and replays two places of the data:
    one for its start and its residuals, and one for the external columns.
    """

    def __init__(self, plant: FittedPlant, n_runs: int, wall: np.ndarray | float = STATE_MARGIN) -> None:
        self.plant = plant
        self._walls = plant.widened_range(wall)
        first = np.zeros(n_runs, int)
        self._members = first.copy()
        self._steps = first.copy()
        self._external_steps = first.copy()
        self._gains = np.ones(n_runs)
        self._external_shifts = np.zeros((n_runs, len(plant.columns.external)))
        self._history = plant.dynamics.logged[plant.data.past(first, plant.dynamics.depth)]
        self._rows, self._actions = window(plant.data, first, plant.rewards.depth)
        #: Past the end of a stretch, a replay goes on with the next step whose residual rests on a whole past.
        whole = np.flatnonzero((plant.data.ages >= plant.dynamics.depth - 1) & ~plant.data.terminated)
        steps = np.arange(len(plant.data))
        goes_on = np.append(plant.data.ages[1:] > 0, False)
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
        Start these runs at steps of the data.

        :param gains: How strongly the plant answers where the action differs from the logged one.
            Below 1, an actuator also does no more than at the end of its logged range
        """
        plant = self.plant
        data = plant.data
        external = plant.columns.external
        self._members[runs] = members
        self._steps[runs] = steps
        self._external_steps[runs] = external_steps
        self._gains[runs] = gains
        self._external_shifts[runs] = 0

        def rows_before(depth: int) -> np.ndarray:
            externals = data.rows[data.past(external_steps, depth)][:, :, external]
            return plant.columns.with_externals(data.rows[data.past(steps, depth)], externals)

        # Each step shifts these by one, so they hold the steps before the first.
        depth = plant.dynamics.depth
        rows = rows_before(depth + 1)[:, 1:]
        inputs = data.inputs(data.actions[data.past(steps, depth + 1)[:, 1:]])
        self._history[runs] = plant.dynamics.signals(plant.columns.states(rows), rows[:, :, external], inputs)
        self._rows[runs] = rows_before(plant.rewards.depth + 1)
        self._actions[runs] = data.actions[data.past(steps, plant.rewards.depth + 1)[:, 1:]]

    def redirect(self, runs: np.ndarray, external_steps: np.ndarray, shifts: np.ndarray) -> None:
        """Let these runs take their external columns from other steps from now on, with (n, externals) shifts added."""
        self._external_steps[runs] = external_steps
        self._external_shifts[runs] = shifts
        self._rows[:, 0] = self.plant.columns.with_externals(self.rows, self._externals(self.plant.data.rows))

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
        data = plant.data
        dynamics = plant.dynamics
        inputs = data.inputs(actions)
        states = plant.columns.states(self.rows)
        externals = self._externals(data.rows)
        self._history = shifted(self._history, dynamics.signals(states, externals, self._felt(inputs)))

        changes = dynamics.features(self._history) @ dynamics.weights
        own_changes = changes[self._members, np.arange(len(actions))] * dynamics.change_units
        states = plant.columns.clipped(states + own_changes + plant.residuals[self._members, self._steps], self._walls)
        rows = plant.columns.rows(states, self._externals(data.following), inputs)
        self._rows = shifted(self._rows, rows)
        self._actions = shifted(self._actions, actions)
        crossed = plant.endings.crossed(rows)
        rewards = plant.rewards(self._rows, self._actions, self._members) + crossed @ plant.ending_rewards

        self._steps = self._successors[self._steps]
        self._external_steps = self._successors[self._external_steps]
        # From one stretch to the next, the external columns jump.
        self._rows[:, 0] = plant.columns.rows(states, self._externals(data.rows), inputs)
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


def _leg_steps(plant: FittedPlant) -> int:
    speeds = np.quantile(np.abs(plant.dynamics.predicted[0]), 0.995, axis=0).clip(min=1e-100)
    return int(np.clip(2 * np.median(np.ptp(plant.state_range, axis=0) / speeds), *LEG_STEPS))


class Episodes:
    """
    Starts episodes, and takes their actions.

    :param is_demanding: Change the set points more often than the log does, and further
    """

    def __init__(self, plant: FittedPlant, n_runs: int, is_demanding: bool = False) -> None:
        data = plant.data
        near_walls = np.where(plant.has_set_point, TRACKING_WALL, NEAR_WALL)
        self.runs = Runs(plant, n_runs, near_walls if is_demanding else STATE_MARGIN)
        self.rng = np.random.default_rng()
        self._elapsed = np.zeros(n_runs, int)
        self._starts = np.flatnonzero((data.ages >= plant.dynamics.depth - 1) & ~data.terminated)
        self._first_starts = self._starts[data.ages[self._starts] == plant.dynamics.depth - 1]
        if len(self._first_starts) < 10:
            self._first_starts = self._starts

        externals = data.rows[:, plant.columns.external]
        # Two values may be a flag, which has nothing in between.
        has_levels = np.array([len(np.unique(column)) > 2 for column in externals.T], bool)
        ranges = np.ptp(externals, axis=0)
        is_stepped = plant.is_set_point & plant.columns.is_stepwise[plant.columns.external] & (ranges > 0)
        self._largest_shifts = SET_POINT_SHIFT * ranges * is_stepped * has_levels
        self.has_legs = is_demanding and is_stepped.any()
        self.n_steps = self.leg_steps = int(np.clip(np.median(data.stretch_lengths), *EPISODE_STEPS))
        if self.has_legs:
            self.leg_steps = _leg_steps(plant)
            self.n_steps = N_LEGS * self.leg_steps

    def start(self, runs: np.ndarray) -> None:
        rng = self.rng
        n_runs = len(runs)
        is_first = rng.random(n_runs) < LOGGED_STARTS_SHARE
        steps = np.where(is_first, rng.choice(self._first_starts, n_runs), rng.choice(self._starts, n_runs))
        external_steps = np.where(rng.random(n_runs) < OTHER_EXTERNALS_SHARE, rng.choice(self._starts, n_runs), steps)
        self.runs.start(runs, rng.integers(N_MEMBERS, size=n_runs), steps, external_steps)
        self._elapsed[runs] = 0
        self._start_legs(runs)

    def _start_legs(self, runs: np.ndarray) -> None:
        if self.has_legs and len(runs):
            shifts = self._largest_shifts * self.rng.uniform(-1, 1, (len(runs), len(self._largest_shifts)))
            self.runs.redirect(runs, self.rng.choice(self._starts, len(runs)), shifts)

    def step(self, actions: Any) -> tuple[Outcome, np.ndarray]:
        """The outcome, and which episodes have timed out."""
        space = self.runs.plant.action_space
        actions = np.asarray(actions, np.float64).reshape(len(self._elapsed), -1)
        if isinstance(space, spaces.Box):
            actions = actions.clip(space.low.ravel(), space.high.ravel())
        outcome = self.runs.step(actions)
        self._elapsed += 1
        is_over = self._elapsed >= self.n_steps
        self._start_legs(np.flatnonzero((self._elapsed % self.leg_steps == 0) & ~is_over))
        return outcome, is_over & ~outcome.terminated

    def observations(self) -> Any:
        return self.runs.plant.observations(self.runs.rows)


class TrainingEpisodes(Episodes):
    """
    Demanding episodes to train on. Where there are set points, an episode is one short leg, and may start anywhere.
    Otherwise a policy would visit its corners too rarely to learn them.
    """

    def __init__(self, plant: FittedPlant, n_runs: int) -> None:
        super().__init__(plant, n_runs, is_demanding=True)
        if self.has_legs:
            self.n_steps = self.leg_steps

    def start(self, runs: np.ndarray) -> None:
        super().start(runs)
        plant = self.runs.plant
        # Displaced from the other states, those with a set point would drag them out of the logged range.
        if not (self.has_legs and plant.has_set_point.all()):
            return
        displaced = runs[self.rng.random(len(runs)) < DISPLACED_SHARE]
        low, high = plant.widened_range(DISPLACED_WALL)
        self.runs.displace(displaced, self.rng.uniform(low, high, (len(displaced), len(low))))
        self._elapsed[displaced] = self.leg_steps - DISPLACED_STEPS
