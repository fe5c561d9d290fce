"""``regulate`` on a log: design in its simulator, and judge the result against the logged controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_sgmm.common._wording import warn
from sb3_sgmm.evaluation._controllers import select
from sb3_sgmm.evaluation._targets import Targets
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.regulation._base import Base
from sb3_sgmm.regulation._design import Problem, design
from sb3_sgmm.regulation._plant import Plant
from sb3_sgmm.regulation._regulator import Regulator
from sb3_sgmm.simulator._judging import GAINS, copier, judge_controller
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS, spread
from sb3_sgmm.simulator._report import SimulatorReport, fit_and_check, warn_of_flaws
from sb3_sgmm.simulator._rewards import FittedRewards
from sb3_sgmm.simulator._runs import Runs, usable_starts

#: An episode lasts as long as the slowest path needs to settle twice, within these bounds.
EPISODE_STEPS = (200, 1000)
#: The seeds pick from this many episodes.
N_SCENARIOS = 2**14
#: The log's disturbances are multiplied by a number in this range, of either sign.
LOAD_SCALES = (0.8, 1.8)
#: This share of the episodes takes its set points from another time, moved by up to the second share of the logged range.
OTHER_SET_POINTS_SHARE = 0.2
SET_POINT_SHIFT = 0.1


class SimulatedPlant(Plant):
    """
    Each member of the ensemble is a variant, with the gain margin that the verdict gives it.

    :param learns_trim: SGMMQ needs a reward at every step, which pandas is too slow for. It gets a fit of the rewards
    """

    n_variants = N_MEMBERS
    width = 4096

    def __init__(
        self, plant: FittedPlant, targets: Targets, n_steps: int, learns_trim: bool, rng: np.random.Generator
    ) -> None:
        self._plant, self._n_steps = plant, n_steps
        space: Any = plant.action_space
        self.low, self.high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        self._quick_rewards = FittedRewards(plant.data, plant.columns.external) if learns_trim else None

        self._starts, others = rng.choice(usable_starts(plant), (2, N_SCENARIOS))
        is_other = rng.random(N_SCENARIOS) < OTHER_SET_POINTS_SHARE
        self._external_starts = np.where(is_other, others, self._starts)
        self._load_scales = rng.uniform(*LOAD_SCALES, N_SCENARIOS) * rng.choice([-1, 1], N_SCENARIOS)
        ranges = np.zeros(len(plant.data.names))
        for measurement, set_point in targets.loops:
            if set_point is not None:
                ranges[set_point] = np.ptp(plant.data.rows[:, measurement])
        largest = SET_POINT_SHIFT * ranges[plant.columns.external] * is_other[:, None]
        self._shifts = largest * rng.uniform(-1, 1, largest.shape)

    def reset(self, seeds: np.ndarray, variants: np.ndarray) -> np.ndarray:
        scenarios, everyone = seeds % N_SCENARIOS, np.arange(len(seeds))
        starts, external_starts = self._starts[scenarios], self._external_starts[scenarios]
        self._runs, self._elapsed = Runs(self._plant, len(seeds)), 0
        self._runs.start(everyone, variants, starts, external_starts, np.take(GAINS, variants), self._load_scales[scenarios])
        self._runs.redirect(everyone, external_starts, self._shifts[scenarios])
        return self._plant.readings(self._runs.rows)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        terminated = self._runs.step(actions)
        self._elapsed += 1
        is_learning = self._quick_rewards is not None and len(actions) == 1
        rewards = self._runs.rewards_by(self._quick_rewards) if is_learning else np.zeros(len(actions))  # type: ignore[arg-type]
        return (
            self._plant.readings(self._runs.rows),
            rewards,
            terminated,
            np.full(len(actions), self._elapsed >= self._n_steps),
        )

    def rewards(self) -> np.ndarray:
        return self._runs.collect_rewards()

    def observations(self, readings: np.ndarray) -> Sequence[Any]:
        batch = self._plant.observations(readings)
        return [select(batch, row) for row in range(len(readings))]


@dataclass(frozen=True)
class _QuadraticReward:
    """For a log without rewards: the squared errors and the squared moves, each in its column's logged standard deviation."""

    description = "A step costs its squared errors and moves, each in the standard deviation of its column."

    targets: Targets
    action_names: tuple[str, ...]
    error_units: np.ndarray
    move_units: np.ndarray

    def __call__(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        rows, actions = (np.column_stack([columns[name] for name in each]) for each in (self.targets.names, self.action_names))
        return self.of(rows, np.diff(actions, axis=0, prepend=actions[:1]))

    def of(self, rows: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return -np.square(np.hstack([self.targets.errors(rows) / self.error_units, moves / self.move_units])).sum(axis=1)


def _with_rewards(log: LogData, targets: Targets) -> LogData:
    if log.rewards is not None:
        return log
    rows, actions = log.observations.astype(float), log.actions.astype(float)
    error_units = spread(rows[:, [loop.measurement for loop in targets.loops]])
    reward: Any = _QuadraticReward(targets, log.action_columns, error_units, spread(actions))
    moves = np.diff(actions, axis=0, prepend=actions[:1]) * np.append(True, ~log.episode_ends[:-1])[:, None]
    return replace(log, rewards=reward.of(rows, moves), _reward_function=reward)


def _episode_steps(report: SimulatorReport) -> int:
    times = [path.dead_time + 4 * path.lag for path in report.paths if abs(path.gain) > path.gain_error]
    return int(np.clip(2 * max(times, default=0), *EPISODE_STEPS))


def design_from_log(
    log: LogData, problem: Problem, n_steps: int, rng: np.random.Generator, progress_bar: bool | None
) -> Regulator:
    """
    Search a law, or learn a trim for the user's own controller.

    A searched law gets no trim, which would mostly learn the simulator's errors. Its ``n_steps`` are taken in each member.
    """
    targets = problem.targets
    set_points = [loop.set_point for loop in targets.loops if loop.set_point is not None]
    plant, report = fit_and_check(_with_rewards(log, targets), set_points)
    for measurement, _ in targets.loops:
        if measurement in plant.columns.external:
            raise ValueError(
                f"In this log the actions do not seem to move '{targets.names[measurement]}'. Check that set_points has the "
                "measurement first, and log some steps of the actions or of the set point."
            )
    warn_of_flaws(report)
    base = problem.base
    simulated = SimulatedPlant(plant, targets, _episode_steps(report), base is not None, rng)
    if base is None:
        regulator = design(simulated, problem, N_MEMBERS * n_steps, rng, trim=False, progress_bar=progress_bar)
    else:
        make_copy = None if Base(base, len(simulated.low)).can_be_copied else copier(plant, base)
        problem = replace(problem, base=make_copy or base)
        regulator = design(simulated, problem, n_steps, rng, progress_bar=progress_bar)
        regulator.base = base
    regulator.log_report = verdict = judge_controller(plant, report, regulator)
    regulator.reset()
    if verdict.verdict == "worse":
        warn(f"This regulator is estimated to be worse than the logged controller. {verdict.reason}")
    return regulator
