"""Policies from plants' logs, good logs and poor ones: what they cost on the true plant, and whether the verdict was right."""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sb3_sgmm._log import Log
from sb3_sgmm.benchmark._cases import remembered
from sb3_sgmm.benchmark.offline._historian import heater_log, sluggish_pi, tank_log
from sb3_sgmm.benchmark.offline._returns import FIRST_EPISODE_SEED, mean_return
from sb3_sgmm.envs._plants import Controller, FourTanks, Heater, HeaterPI, Mass, Tank, timid_pump
from sb3_sgmm.evaluation._episodes import play
from sb3_sgmm.evaluation._statistics import interquartile_mean
from sb3_sgmm.sgmmq import SGMMQ

#: A policy is good if it costs this share less than the logged controller, and bad if so much more.
MARGIN = 0.05
RECORDED_ROWS = 5_000
TWO_DAYS_OF_THE_HEATER = 17_280
TWO_DAYS_OF_THE_TANK = 2_880


class PlantLog(NamedTuple):
    """
    One kind of log.

    :param controller: Makes the logged controller, with its noise, from a seed
    :param export: Makes the log from a seed. None records the controller's episodes
    """

    plant: Callable[[], gym.Env]
    controller: Callable[[int], Controller]
    export: Callable[[int], Log] | None = None

    def log(self, seed: int) -> Log:
        return self.export(seed) if self.export else Log.record(self.plant(), self.controller(seed), RECORDED_ROWS, seed)


def _pushed(gains: Sequence[float], noise: float, seed: int) -> Controller:
    rng = np.random.default_rng(seed)
    return lambda observation: np.clip(rng.normal(0, noise, 1) - observation @ gains, -3, 3)


def _timid_pumps(observation: np.ndarray) -> np.ndarray:
    return np.clip(3 + 0.2 * (observation[4:] - observation[:2]), 0, 10)


PLANT_LOGS = {
    "heater": PlantLog(Heater, lambda _: sluggish_pi(), lambda seed: heater_log(seed, TWO_DAYS_OF_THE_HEATER)),
    "heater-four-hours": PlantLog(Heater, lambda _: sluggish_pi(), lambda seed: heater_log(seed, 1_440)),
    "heater-one-set-point": PlantLog(
        Heater, lambda _: sluggish_pi(), lambda seed: heater_log(seed, TWO_DAYS_OF_THE_HEATER, is_left_alone=True)
    ),
    "heater-well-tuned": PlantLog(
        Heater, lambda _: HeaterPI(), lambda seed: heater_log(seed, TWO_DAYS_OF_THE_HEATER, HeaterPI())
    ),
    "tank-in-runs": PlantLog(Tank, lambda _: timid_pump),
    "tank": PlantLog(Tank, lambda _: timid_pump, lambda seed: tank_log(seed, TWO_DAYS_OF_THE_TANK)),
    "tank-five-hours": PlantLog(Tank, lambda _: timid_pump, lambda seed: tank_log(seed, 300)),
    "four-tanks": PlantLog(FourTanks, lambda _: _timid_pumps),
    "mass-noisy": PlantLog(Mass, partial(_pushed, (0.3, 0.4), 0.3)),
    "mass-feedback-only": PlantLog(Mass, partial(_pushed, (0.3, 0.4), 0.0)),
    "mass-nearly-optimal": PlantLog(Mass, partial(_pushed, (2.8, 2.5), 0.05)),
}


class Fit(NamedTuple):
    """:param offset: For the tank, the level's largest distance from a goal at which it has settled"""

    of_controller: float
    of_policy: float
    route: str
    verdict: str
    seconds: float
    offset: float | None

    @property
    def cost_ratio(self) -> float:
        return self.of_policy / self.of_controller


class _SettlingTank(Tank):
    """It starts near enough to its goal to settle within an episode."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.level = self.goal + self.np_random.uniform(-20, 20)
        return np.array([self.level, self.goal], np.float32), {}


def _tank_offset(model: SGMMQ, n_episodes: int) -> float:
    episodes = play(model, _SettlingTank(), n_episodes, FIRST_EPISODE_SEED, record=True)
    errors = np.diff(episodes.observations).reshape(n_episodes, -1)
    return float(np.abs(errors[:, -50:].mean(axis=1)).max())


def run(kind: PlantLog, seed: int, n_episodes: int) -> Fit:
    log = kind.log(seed)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This policy is estimated to be worse")
        model = SGMMQ.from_log(log, seed=seed, progress_bar=False)
    seconds = time.process_time() - start
    report = model.log_report
    assert report is not None
    of_controller = mean_return(kind.plant(), kind.controller(seed), seed, n_episodes)
    of_policy = mean_return(kind.plant(), model, seed, n_episodes)
    offset = _tank_offset(model, n_episodes) if kind.plant is Tank else None
    return Fit(of_controller, of_policy, report.route, report.verdict, seconds, offset)


def table(names: Sequence[str], seeds: Sequence[int], n_episodes: int, path: Path | None = None) -> Iterator[list[str]]:
    """A row for each kind of log, with interquartile means over the seeds, and then a count of the verdicts."""
    header = ["Log", "Controller", "SGMMQ", "Cost over the controller's, and verdict", "Simulated", "Offset (cm)", "Seconds"]
    yield from (header, ["---"] * len(header))
    counts: Counter[tuple[str, str]] = Counter()
    for name in names:
        fits = [
            Fit(*remembered(path, (name, seed, n_episodes), partial(run, PLANT_LOGS[name], seed, n_episodes)))
            for seed in seeds
        ]
        counts.update((_truth(fit), fit.verdict) for fit in fits)
        offsets = [fit.offset for fit in fits if fit.offset is not None]
        yield [
            name,
            f"{interquartile_mean([fit.of_controller for fit in fits]):.4g}",
            f"{interquartile_mean([fit.of_policy for fit in fits]):.4g}",
            ", ".join(f"{fit.cost_ratio:.2f} {fit.verdict}" for fit in fits),
            f"{sum(fit.route == 'simulator' for fit in fits)} of {len(fits)}",
            ", ".join(f"{offset:.1f}" for offset in offsets),
            f"{max(fit.seconds for fit in fits):.0f}",
        ]
    verdicts = ["better", "unknown", "worse"]
    yield from ([], ["On the plant", *verdicts], ["---"] * 4)
    for truth in ("better", "about equal", "worse"):
        yield [truth, *(str(counts[truth, verdict]) for verdict in verdicts)]


def _truth(fit: Fit) -> str:
    if abs(fit.cost_ratio - 1) <= MARGIN:
        return "about equal"
    return "better" if fit.cost_ratio < 1 else "worse"
