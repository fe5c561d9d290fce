"""Many runs of a fitted plant at once, and the episodes that are made of them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm.simulator._plant import STATE_MARGIN, FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS, shifted
from sb3_sgmm.simulator._rewards import Rewards, window

#: Rewards that were put off are computed once their rows hold this many numbers.
MAX_PENDING_NUMBERS = 1_000_000
#: An episode is as long as the log's usually are, within these bounds.
EPISODE_STEPS = (100, 200)
#: A log has few changes of set point, so this share of the episodes takes the external columns of another time.
OTHER_EXTERNALS_SHARE = 0.7
#: This share starts where a logged episode did, and the rest anywhere.
LOGGED_STARTS_SHARE = 0.5
#: A demanding episode holds this many set points in turn. Each is a logged one, moved by up to this share of their range.
N_HOLDS = 3
SET_POINT_SHIFT = 0.25
#: Each is held twice as long as the states need to cross their range at the log's fastest, within these bounds.
HOLD_STEPS = (50, 300)
#: In a demanding episode, states are clipped this share beyond their logged range. Further out there is nothing to learn.
DEMANDING_MARGIN = 0.15
#: Those that follow a set point have more room, so that a policy learns to come back from an overshoot.
TRACKING_MARGIN = 0.5
#: This share of the training episodes starts anywhere within the second share of the logged range, and is short.
DISPLACED_SHARE = 0.5
DISPLACED_MARGIN = 0.3
DISPLACED_STEPS = 20


def excess(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How far (..., C) values lie outside the (2, C) bounds, as a share of their width."""
    low, high = bounds
    widths = np.where(high > low, high - low, 1.0)
    return (np.maximum(low - values, values - high) / widths).clip(min=0)


class Runs:
    """
    Runs of a plant side by side. Each follows one member of the ensemble, and replays the log from two places: one for its
    start and its residuals, and one for the external columns.

    A call of the reward function costs far more than a step, so rewards are put off until they are collected.

    :param margin: States are clipped this many logged ranges beyond that range
    :param saturates: In a run whose gain is below 1, an actuator does no more than at the end of its logged range
    """

    def __init__(
        self, plant: FittedPlant, n_runs: int, margin: np.ndarray | float = STATE_MARGIN, saturates: bool = False
    ) -> None:
        self.plant = plant
        self._saturates = saturates
        data = plant.data
        self._bounds = plant.widened_range(margin)
        first = np.zeros(n_runs, int)
        self._members = first.copy()
        self._steps = first.copy()
        self._external_steps = first.copy()
        self._gains = np.ones(n_runs)
        self._load_scales = np.ones(n_runs)
        self._external_shifts = np.zeros((n_runs, len(plant.columns.external)))
        self._memory = plant.dynamics.start(first, first, plant.narx.logged[data.past(first, plant.dynamics.depth)])
        depth = max([plant.rewards.depth, *(len(formula.weights) for formula in plant.columns.formulas)])
        self._rows, self._actions = window(data, first, depth)
        self._pending: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._rewards: list[np.ndarray] = []
        # Past the end of a stretch, a replay goes on with the next step that has enough rows before it.
        whole = np.flatnonzero((data.ages >= plant.dynamics.depth - 1) & ~data.terminated)
        steps = np.arange(len(data))
        goes_on = np.append(data.ages[1:] > 0, False)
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
        load_scales: np.ndarray | float = 1,
    ) -> None:
        """
        Start these runs at steps of the log.

        :param gains: How strongly the plant answers where the action differs from the logged one
        :param load_scales: Multiplies the residuals, which hold all disturbances that were not measured
        """
        plant = self.plant
        data = plant.data
        external = plant.columns.external
        self._members[runs] = members
        self._steps[runs] = steps
        self._external_steps[runs] = external_steps
        self._gains[runs] = gains
        self._load_scales[runs] = load_scales
        self._external_shifts[runs] = 0

        def rows_before(depth: int) -> np.ndarray:
            externals = data.rows[data.past(external_steps, depth)][:, :, external]
            return plant.columns.with_externals(data.rows[data.past(steps, depth)], externals)

        # Each step shifts these by one, so they hold the steps before the first.
        depth = plant.dynamics.depth
        rows = rows_before(depth + 1)[:, 1:]
        inputs = data.inputs(data.actions[data.past(steps, depth + 1)[:, 1:]])
        history = plant.narx.signals(plant.columns.states(rows), rows[:, :, external], inputs)
        self._memory[runs] = plant.dynamics.start(members, steps, history)
        self._rows[runs] = rows_before(self._rows.shape[1])
        self._actions[runs] = data.actions[data.past(steps, self._rows.shape[1])[:, 1:]]

    def redirect(self, runs: np.ndarray, external_steps: np.ndarray, shifts: np.ndarray) -> None:
        """Let these runs take their external columns from other steps from now on, with (n, externals) shifts added."""
        self._external_steps[runs] = external_steps
        self._external_shifts[runs] = shifts
        self._rows[:, 0] = self.plant.columns.with_externals(self.rows, self._externals(self.plant.data.rows))

    def displace(self, runs: np.ndarray, states: np.ndarray) -> None:
        """Move these runs, which have just started, to other (n, states)."""
        columns = self.plant.columns
        before = columns.states(self.rows[runs])
        self._memory[runs] = self.plant.dynamics.displaced(self._memory[runs], self._members[runs], before, states)
        self._rows[runs] += columns.rows_moved_by((states - before)[:, None])

    def _externals(self, rows: np.ndarray) -> np.ndarray:
        return rows[self._external_steps][:, self.plant.columns.external] + self._external_shifts

    def step(self, actions: np.ndarray) -> np.ndarray:
        """Take (n, H) actions, and return which runs have reached a terminal state."""
        plant = self.plant
        data, columns = plant.data, plant.columns
        inputs = data.inputs(actions)
        states = columns.states(self.rows)
        signals = plant.narx.signals(states, self.rows[:, columns.external], self._felt(inputs))
        residuals = self._load_scales[:, None] * plant.residuals[self._members, self._steps]
        self._memory, states = plant.dynamics.step(self._memory, self._members, states, signals, residuals)
        rows = columns.rows(columns.clipped(states, self._bounds), self._externals(data.following), inputs)
        self._rows = shifted(self._rows, rows)
        self._actions = shifted(self._actions, actions)
        for formula in columns.formulas:
            self._rows[:, 0, formula.column] = formula(np.concatenate([self._rows[:, :-1], self._actions], axis=2))

        depth = plant.rewards.depth
        self._pending.append((self._rows[:, : depth + 1].copy(), self._actions[:, :depth].copy(), self._members.copy()))
        if len(self._pending) * self._pending[0][0].size > MAX_PENDING_NUMBERS:
            self._compute_rewards()
        terminated: Any = plant.endings.crossed(self.rows).any(axis=1)

        before = self._external_steps
        self._steps = self._successors[self._steps]
        self._external_steps = self._successors[before]
        # From one stretch to the next, the external columns jump.
        if (self._external_steps != before + 1).any():
            self._rows[:, 0] = columns.with_externals(self.rows, self._externals(data.rows))
        return terminated

    def _felt(self, inputs: np.ndarray) -> np.ndarray:
        gains = self._gains[:, None]
        if (gains == 1).all():
            return inputs
        logged = self.plant.narx.logged[self._steps, -inputs.shape[1] :]
        if self._saturates:
            inputs = np.where(gains < 1, inputs.clip(*self.plant.input_range), inputs)
        return logged + gains * (inputs - logged)

    def _compute_rewards(self) -> None:
        if self._pending:
            plant = self.plant
            rows, actions, members = map(np.concatenate, zip(*self._pending, strict=True))
            self._pending = []
            self._rewards.append(
                plant.rewards(rows, actions, members) + plant.endings.crossed(rows[:, 0]) @ plant.ending_rewards
            )

    def collect_rewards(self) -> np.ndarray:
        """(T, n) the rewards of the steps since the last collection."""
        self._compute_rewards()
        rewards, self._rewards = self._rewards, []
        return np.concatenate([[], *rewards]).reshape(-1, len(self._members))

    def rewards_by(self, rewards: Rewards) -> np.ndarray:
        """What another model of the rewards gives the last step."""
        return rewards(self._rows[:, : rewards.depth + 1], self._actions[:, : rewards.depth], self._members)

    def disagreement(self) -> np.ndarray:
        """The spread of the members' predictions of the last step, as a share of a typical change."""
        return self.plant.dynamics.disagreement(self._memory)

    def state_excess(self) -> np.ndarray:
        return excess(self.plant.columns.states(self.rows), self.plant.state_range)

    def action_excess(self) -> np.ndarray:
        return excess(self.plant.data.inputs(self._actions[:, 0]), self.plant.input_range)


def hold_steps(plant: FittedPlant) -> int:
    """How long a set point must be held for the plant to reach it."""
    speeds = np.quantile(np.abs(plant.narx.predicted[0]), 0.995, axis=0).clip(min=1e-100)
    return int(np.clip(2 * np.median(np.ptp(plant.state_range, axis=0) / speeds), *HOLD_STEPS))


def usable_starts(plant: FittedPlant) -> np.ndarray:
    return np.flatnonzero((plant.data.ages >= plant.dynamics.depth - 1) & ~plant.data.terminated)


class Episodes:
    """
    Starts episodes, and takes their actions.

    :param is_demanding: Change the set points more often than the log does, and further
    """

    def __init__(self, plant: FittedPlant, n_runs: int, is_demanding: bool = False) -> None:
        data = plant.data
        margins = np.where(plant.has_set_point, TRACKING_MARGIN, DEMANDING_MARGIN)
        self.runs = Runs(plant, n_runs, margins if is_demanding else STATE_MARGIN)
        self.rng = np.random.default_rng()
        self._elapsed = np.zeros(n_runs, int)
        self._starts = usable_starts(plant)
        self._first_starts = self._starts[data.ages[self._starts] == plant.dynamics.depth - 1]
        if len(self._first_starts) < 10:
            self._first_starts = self._starts

        externals = data.rows[:, plant.columns.external]
        # Two values may be a flag, which has nothing in between.
        has_levels = np.array([len(np.unique(column)) > 2 for column in externals.T], bool)
        ranges = np.ptp(externals, axis=0)
        is_stepped = plant.is_set_point & plant.columns.is_stepwise[plant.columns.external] & (ranges > 0)
        self._largest_shifts = SET_POINT_SHIFT * ranges * is_stepped * has_levels
        self.changes_set_points = is_demanding and is_stepped.any()
        self.n_steps = self.hold_steps = int(np.clip(np.median(data.stretch_lengths), *EPISODE_STEPS))
        if self.changes_set_points:
            self.hold_steps = hold_steps(plant)
            self.n_steps = N_HOLDS * self.hold_steps

    def start(self, runs: np.ndarray) -> None:
        rng = self.rng
        n_runs = len(runs)
        is_first = rng.random(n_runs) < LOGGED_STARTS_SHARE
        steps = np.where(is_first, rng.choice(self._first_starts, n_runs), rng.choice(self._starts, n_runs))
        external_steps = np.where(rng.random(n_runs) < OTHER_EXTERNALS_SHARE, rng.choice(self._starts, n_runs), steps)
        self.runs.start(runs, rng.integers(N_MEMBERS, size=n_runs), steps, external_steps)
        self._elapsed[runs] = 0
        self._change_set_points(runs)

    def _change_set_points(self, runs: np.ndarray) -> None:
        if self.changes_set_points and len(runs):
            shifts = self._largest_shifts * self.rng.uniform(-1, 1, (len(runs), len(self._largest_shifts)))
            self.runs.redirect(runs, self.rng.choice(self._starts, len(runs)), shifts)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray]:
        """Which episodes are terminated, and which truncated. ``runs`` has the rewards."""
        space = self.runs.plant.action_space
        actions = np.asarray(actions, np.float64).reshape(len(self._elapsed), -1)
        if isinstance(space, spaces.Box):
            actions = actions.clip(space.low.ravel(), space.high.ravel())
        terminated = self.runs.step(actions)
        self._elapsed += 1
        is_over = self._elapsed >= self.n_steps
        self._change_set_points(np.flatnonzero((self._elapsed % self.hold_steps == 0) & ~is_over))
        return terminated, is_over & ~terminated

    def observations(self) -> Any:
        return self.runs.plant.observations(self.runs.rows)


class TrainingEpisodes(Episodes):
    """
    Demanding episodes to train on. Where there are set points, each holds only one, and may start far from it.
    Otherwise a policy would see such states too rarely to learn them.
    """

    def __init__(self, plant: FittedPlant, n_runs: int) -> None:
        super().__init__(plant, n_runs, is_demanding=True)
        self.n_steps = self.hold_steps

    def start(self, runs: np.ndarray) -> None:
        super().start(runs)
        plant = self.runs.plant
        # Displacing only the states that have a set point would drag the others out of the logged range.
        if not (self.changes_set_points and plant.has_set_point.all()):
            return
        displaced = runs[self.rng.random(len(runs)) < DISPLACED_SHARE]
        low, high = plant.widened_range(DISPLACED_MARGIN)
        self.runs.displace(displaced, self.rng.uniform(low, high, (len(displaced), len(low))))
        self._elapsed[displaced] = self.hold_steps - DISPLACED_STEPS
