"""The heater's log as a plant's historian exports it: no noise on the controller, and outages, bad cells and manual spells."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm.benchmark.tasks._plants import Heater, HeaterPI
from sb3_sgmm.common.extras import require
from sb3_sgmm.offline.log import Log

TEMPERATURE, SET_POINT, LAST_POWER, POWER = "temperature (°C)", "set point (°C)", "last power (%)", "power (%)"
TWO_DAYS = 17_280
#: Steps between two changes of the set point, and of the load that is not measured.
SET_POINT_STEPS = 360
LOAD_STEPS = 200
#: The mean number of steps between two manual spells, outages, lost rows and bad cells.
MANUAL_EVERY = 1_500
OUTAGE_EVERY = 1_440
LOST_EVERY = 100
BAD_EVERY = 700


def sluggish_pi() -> HeaterPI:
    return HeaterPI(gain=1.5, integral_time=160)


def export(seed: int, n_rows: int = TWO_DAYS, controller: Any = None, moves_set_point: bool = True) -> Any:
    """A pandas DataFrame of the heater under a controller, by default the sluggish one."""
    pandas = require("pandas", "logs")
    rng = np.random.default_rng(seed)
    controller = controller or sluggish_pi()
    set_points = rng.choice(np.arange(35, 61, 5), n_rows // SET_POINT_STEPS + 1) if moves_set_point else np.full(n_rows, 45)
    loads = rng.uniform(-5, 5, n_rows // LOAD_STEPS + 1)
    heater = Heater(n_steps=n_rows, set_point=set_points[0], load=loads[0])
    observation, _ = heater.reset(seed=seed)
    manual_until = 0
    rows = []
    for row in range(n_rows):
        automatic = controller(observation)[0]
        if row >= manual_until:
            power = automatic
            if moves_set_point and rng.random() < 1 / MANUAL_EVERY:
                manual_until = row + int(rng.integers(40, 160))
                power = np.clip(5 * round((automatic + rng.normal(0, 10)) / 5), 0, 60)
        rows.append([*observation, power])
        heater.set_point = set_points[(row + 1) // SET_POINT_STEPS]
        heater.load = loads[(row + 1) // LOAD_STEPS]
        observation, *_ = heater.step(np.array([power]))

    table = pandas.DataFrame(np.array(rows, np.float64), columns=[TEMPERATURE, SET_POINT, LAST_POWER, POWER])
    table = table.round({TEMPERATURE: 2, LAST_POWER: 1, POWER: 1})
    table.insert(0, "time", pandas.date_range("2026-03-02", periods=n_rows, freq=f"{Heater.PERIOD:.0f}s"))
    table[TEMPERATURE] = table[TEMPERATURE].mask(rng.random(n_rows) < 1 / BAD_EVERY)
    is_kept = rng.random(n_rows) > 1 / LOST_EVERY
    for first in rng.integers(n_rows, size=n_rows // OUTAGE_EVERY):
        is_kept[first : first + rng.integers(10, 200)] = False
    return table[is_kept]


def reward(table: Any) -> Any:
    """The heater's own, from what was measured."""
    error = table[SET_POINT] - table[TEMPERATURE]
    move = table[POWER] - table[LAST_POWER]
    excess = (table[TEMPERATURE] - Heater.LIMIT).clip(lower=0)
    return -(error**2 + 0.05 * move**2 + 100 * excess**2)


def read(table: Any) -> Log:
    observed = [TEMPERATURE, SET_POINT, LAST_POWER]
    return Log.read(table, observed, POWER, reward, time="time", missing="split", action_space=spaces.Box(0, 100))
