"""Control laws in which every term matters, and a plant with faults to run them on."""

from dataclasses import replace

import numpy as np

from sb3_sgmm.export._regulator_program import NamedLaw
from sb3_sgmm.model._control_law import MANUAL, NOT_FINITE, UNFAMILIAR, ControlLaw, Trim

N_STEPS = 400
#: Steps at which a reading is replaced, and by what
FAULTS = {60: np.nan, 120: np.inf, 121: -np.inf, 122: 3e38, 200: 500.0, 201: 500.0}
#: Steps at which the operator acts
OPERATOR = {250: [20.0, 0.5], 251: [np.nan, 0.0], 252: [140.0, -0.4]}
LAWS = {"two loops": {}, "no trim": {"has_trim": False}, "base": {"has_base": True}}


def named_law(has_base=False, has_trim=True):
    """It reads a temperature, its set point, a level that it holds at zero, and a load."""
    random = np.random.default_rng(0)
    units = np.array([[100.0], [2.0]])
    law = replace(
        ControlLaw.idle(4, [0, 2], [1, -1], [0, -1], [100, 1]),
        has_base=has_base,
        max_move=np.array([8.0, 0.3]),
        familiar=np.array([[10.0, 10, -9, -3], [95, 95, 9, 3]]),
        clamp=np.array([[-1e12, 20, -1e12, -1e12], [1e12, 72, 1e12, 1e12]]),
        center=np.array([50.0, 50, 0, 0.1]),
        rate_filter=np.array([0.5, 0.9, 0.3, 0.7]),
    )
    if not has_base:
        law = replace(
            law,
            start_gains=2e-3 * units * random.normal(size=(2, 4)),
            feedforward=2e-3 * units * random.normal(size=(2, 4)),
            derivative=5e-3 * units * random.normal(size=(2, 4)),
            proportional=np.array([[3.0, 0.4], [0.004, 0.2]]),
            integral_gains=np.array([[0.5, 0.05], [-0.001, 0.03]]),
            error_limit=np.array([12.0, 1.5]),
            integral_limit=np.array([6.0, 1.0]),
            carry=np.array([0.2, 0.1]),
            memory_gains=np.array([[-0.2, 2.0], [0.002, -0.1]]),
            memory_filter=np.array([0.2, 0.4]),
        )
    if has_trim:
        middle, spread = np.array([50, 50, 0, 0, 0, 0, 0, 0, 50, 0]), np.array([20, 20, 2, 1, 1, 1, 2, 1, 40, 1])
        means, sharpness = middle + spread * random.normal(size=(3, 10)) / 2, random.uniform(0, 1, (3, 10)) / spread
        votes = np.array([[9.0, 0.1], [-7, 0.2], [1, -0.3]])
        law = replace(law, trim=Trim(means, sharpness, random.normal(size=3), votes, np.array([5, 0.15]), np.array([2, 0.5])))
    examples = closed_loop(in_python(law))[0][:60]
    return NamedLaw(
        law, ["temperature (°C)", "set point *) (* {x}", "level */ ??/", "it's $load"], ["heat", "valve"], examples
    )


def in_python(law):
    state = law.reset()
    return lambda obs, base, manual: law.step(
        state, np.float64(obs), np.float64(base) if law.has_base else None, None if manual is None else np.float64(manual)
    )


def closed_loop(step, operator=OPERATOR):
    """The readings, outputs and statuses of ``step(obs, base_output, manual_output)`` on two coupled lags."""
    temperature, level, rows = 30.0, 2.0, []
    for time in range(N_STEPS):
        target, load = [45, 80, 35, 60][time // 100], np.sin(time / 30)
        obs = np.float32([FAULTS.get(time, temperature), target, level, load])
        base = np.float32([np.nan if time == 330 else 50 + 4 * (target - temperature), -0.3 * level])
        output, status = step(obs, base, np.float32(operator[time]) if time in operator else None)
        heat, valve = np.float64(output)
        temperature += 0.1 * (20 + 0.5 * heat + 2 * load + valve - temperature)
        level += 0.1 * (4 * valve + 0.01 * heat - level)
        rows.append((obs, [heat, valve], status))
    return tuple(map(np.array, zip(*rows, strict=True)))


def assert_regulates_as_python(law, step):
    _, outputs, statuses = closed_loop(step)
    _, expected, expected_statuses = closed_loop(in_python(law))
    assert statuses.tolist() == expected_statuses.tolist()
    assert (np.abs(outputs - expected) <= 2e-5 * (law.high - law.low)).all()
    # The run meets every status, the actuator's bound and its largest move.
    assert set(statuses) == {0, NOT_FINITE, UNFAMILIAR, MANUAL}
    assert (outputs[:250, 0] == 100).any() and np.isclose(np.abs(np.diff(outputs[:250, 0])).max(), 8)
