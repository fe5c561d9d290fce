"""Episodes in a fitted plant: where they start, and which set points they get."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm.simulator._plant import WALL, Outcome, Plant, Runs
from sb3_sgmm.simulator._regression import N_MEMBERS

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
#: In a demanding episode the states stop this near their logged range. See ``WALL``. Further out there is nothing to learn.
NEAR_WALL = 0.15
#: Those that follow a set point have more room, so that a policy learns to come back from an overshoot.
TRACKING_WALL = 0.5
#: This share of the drills starts anywhere up to so far outside the logged range, and lasts only so many steps.
DISPLACED_SHARE = 0.5
DISPLACED_WALL = 0.3
DISPLACED_STEPS = 20


def _leg_steps(plant: Plant) -> int:
    speeds = np.quantile(np.abs(plant.dynamics.predicted[0]), 0.995, axis=0).clip(min=1e-100)
    return int(np.clip(2 * np.median(np.ptp(plant.state_range, axis=0) / speeds), *LEG_STEPS))


class Episodes:
    """
    Starts episodes, and takes their actions.

    :param is_demanding: Change the set points more often than the log does, and further
    """

    def __init__(self, plant: Plant, n_runs: int, is_demanding: bool = False) -> None:
        tape = plant.tape
        near_walls = np.where(plant.has_set_point, TRACKING_WALL, NEAR_WALL)
        self.runs = Runs(plant, n_runs, near_walls if is_demanding else WALL)
        self.rng = np.random.default_rng()
        self._elapsed = np.zeros(n_runs, int)
        self._starts = np.flatnonzero((tape.ages >= plant.dynamics.depth - 1) & ~tape.terminated)
        self._first_starts = self._starts[tape.ages[self._starts] == plant.dynamics.depth - 1]
        if len(self._first_starts) < 10:
            self._first_starts = self._starts

        externals = tape.rows[:, plant.columns.external]
        # Two values may be a flag, which has nothing in between.
        has_levels = np.array([len(np.unique(column)) > 2 for column in externals.T], bool)
        ranges = np.ptp(externals, axis=0)
        is_stepped = plant.is_set_point & plant.columns.is_stepwise[plant.columns.external] & (ranges > 0)
        self._largest_shifts = SET_POINT_SHIFT * ranges * is_stepped * has_levels
        self.has_legs = is_demanding and is_stepped.any()
        self.n_steps = self.leg_steps = int(np.clip(np.median(tape.stretch_lengths), *EPISODE_STEPS))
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


class Drills(Episodes):
    """
    Demanding episodes to train on. Where there are set points, an episode is one short leg, and may start anywhere.
    Otherwise a policy would visit its corners too rarely to learn them.
    """

    def __init__(self, plant: Plant, n_runs: int) -> None:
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
        low, high = plant.walls(DISPLACED_WALL)
        self.runs.displace(displaced, self.rng.uniform(low, high, (len(displaced), len(low))))
        self._elapsed[displaced] = self.leg_steps - DISPLACED_STEPS
