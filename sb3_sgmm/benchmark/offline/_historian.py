"""Logs as a plant's historian exports them: no noise on the controller, and outages, lost rows and bad cells."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm._log import Log
from sb3_sgmm.common._extras import require
from sb3_sgmm.envs._plants import EPISODE_STEPS, Heater, HeaterPI, Tank, timid_pump

TEMPERATURE = "temperature (°C)"
SET_POINT = "set point (°C)"
LAST_POWER = "last power (%)"
POWER = "power (%)"
LEVEL = "level (cm)"
GOAL = "goal (cm)"
PUMP = "pump (l/min)"
#: Steps between two changes of the heater's set point, and of its load, which is not measured.
SET_POINT_STEPS = 360
LOAD_STEPS = 200
#: The mean number of steps between two manual spells, outages, lost rows and bad cells.
MANUAL_EVERY = 1_500
OUTAGE_EVERY = 1_440
LOST_EVERY = 100
BAD_EVERY = 700


def sluggish_pi() -> HeaterPI:
    return HeaterPI(gain=1.5, integral_time=160)


def heater_export(seed: int, n_rows: int, controller: HeaterPI, is_left_alone: bool = False) -> Any:
    """
    A pandas DataFrame with a row every ten seconds.

    :param is_left_alone: Nobody changes the set point, or takes over by hand
    """
    rng = np.random.default_rng(seed)
    set_points = rng.choice([45] if is_left_alone else np.arange(35, 61, 5), n_rows // SET_POINT_STEPS + 1)
    loads = rng.uniform(-5, 5, n_rows // LOAD_STEPS + 1)
    heater = Heater(n_steps=n_rows, set_point=set_points[0], load=loads[0])
    observation, _ = heater.reset(seed=seed)
    manual_until = 0
    rows = []
    for row in range(n_rows):
        automatic = controller(observation)[0]
        if row >= manual_until:
            power = automatic
            if not is_left_alone and rng.random() < 1 / MANUAL_EVERY:
                manual_until = row + int(rng.integers(40, 160))
                power = np.clip(5 * round((automatic + rng.normal(0, 10)) / 5), 0, 60)
        rows.append([*observation, power])
        heater.set_point = set_points[(row + 1) // SET_POINT_STEPS]
        heater.load = loads[(row + 1) // LOAD_STEPS]
        observation, *_ = heater.step(np.array([power]))
    return _exported(rows, {TEMPERATURE: 2, SET_POINT: 0, LAST_POWER: 1, POWER: 1}, Heater.PERIOD, rng)


def tank_export(seed: int, n_rows: int) -> Any:
    """A pandas DataFrame with a row every minute, of the tank under its timid controller."""
    rng = np.random.default_rng(seed)
    tank = Tank()
    tank.reset(seed=seed)
    rows = []
    for row in range(n_rows):
        if row % EPISODE_STEPS == 0:
            tank.goal = 5.0 * rng.integers(8, 33)
        pump = timid_pump(np.array([tank.level, tank.goal]))
        rows.append([tank.level, tank.goal, pump[0]])
        tank.step(pump)
    return _exported(rows, {LEVEL: 1, GOAL: 0, PUMP: 2}, 60, rng)


def _exported(rows: list[list[float]], decimals: dict[str, int], step_seconds: float, rng: np.random.Generator) -> Any:
    """The first column is the one that has bad cells."""
    pandas = require("pandas", "logs")
    n_rows = len(rows)
    table = pandas.DataFrame(np.array(rows, np.float64), columns=list(decimals)).round(decimals)
    measured = table.columns[0]
    table[measured] = table[measured].mask(rng.random(n_rows) < 1 / BAD_EVERY)
    table.insert(0, "time", pandas.date_range("2026-03-02", periods=n_rows, freq=f"{step_seconds:.0f}s"))
    is_kept = rng.random(n_rows) > 1 / LOST_EVERY
    for first in rng.integers(n_rows, size=n_rows // OUTAGE_EVERY):
        is_kept[first : first + rng.integers(10, 200)] = False
    return table[is_kept]


def heater_reward(table: Any) -> Any:
    """The heater's own, from what was measured."""
    error = table[SET_POINT] - table[TEMPERATURE]
    move = table[POWER] - table[LAST_POWER]
    excess = (table[TEMPERATURE] - Heater.LIMIT).clip(lower=0)
    return -(error**2 + 0.05 * move**2 + 100 * excess**2)


def heater_log(seed: int, n_rows: int, controller: HeaterPI | None = None, is_left_alone: bool = False) -> Log:
    table = heater_export(seed, n_rows, controller or sluggish_pi(), is_left_alone)
    return _read(table, [TEMPERATURE, SET_POINT, LAST_POWER], POWER, heater_reward, Heater().action_space)


def tank_log(seed: int, n_rows: int) -> Log:
    def reward(table: Any) -> Any:
        return -(table[LEVEL] - table[GOAL]).abs() / 100

    return _read(tank_export(seed, n_rows), [LEVEL, GOAL], PUMP, reward, Tank().action_space)


def _read(table: Any, observed: list[str], action: str, reward: Any, action_space: spaces.Space) -> Log:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rows are .* apart")
        return Log.read(table, observed, action, reward, time="time", missing="split", action_space=action_space)
