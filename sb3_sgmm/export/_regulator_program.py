"""A regulator's step, described once for C and Structured Text. It follows the equations of ``model/_control_law.py``."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sb3_sgmm.export._float32 import rounded, rounded_inwards
from sb3_sgmm.export._languages import Program, Table, fill, number, quoted
from sb3_sgmm.export._policy_program import one_hot_checks
from sb3_sgmm.model import _control_law
from sb3_sgmm.model._control_law import ControlLaw, Trim
from sb3_sgmm.model._observations import Part

_CONSTANTS = {
    "OBS_NOT_FINITE": _control_law.NOT_FINITE,
    "OBS_UNFAMILIAR": _control_law.UNFAMILIAR,
    "MODE_COLD": _control_law.COLD,
    "MODE_TAKE_OVER": _control_law.TAKE_OVER,
    "MODE_RUNNING": _control_law.RUNNING,
    "MODE_MISSED": _control_law.MISSED,
}
_TABLES = (
    *("max_move", "center", "start", "start_gains", "feedforward", "proportional", "error_limit", "integral_gains"),
    *("integral_limit", "rate_filter", "carry", "memory_gains", "memory_filter"),
)

_STATE = """
class State:
    mode: int
    # How much of the trim counts, from 0 to 1
    fade: float
    output: float[N_ACTUATORS]
    integrator: float[N_ACTUATORS]
    # The output and the readings, each behind a low-pass filter
    memory: float[N_ACTUATORS]
    filtered: float[N_OBS]

def _clear(state: "State *"):
    state.mode = MODE_COLD
    state.fade = 1.0
    for i in range(N_ACTUATORS):
        state.output[i] = clip(start[i], low[i], high[i])
        state.integrator[i] = 0.0
        state.memory[i] = 0.0
    for i in range(N_OBS):
        state.filtered[i] = 0.0

def _track(state: "State *", present: "const float *") -> int:
    # Follow another's output, so that the next step takes over from it.
    status: int = 0
    for i in range(N_ACTUATORS):
        if not is_within(present[i], $max_reading):
            status = OBS_NOT_FINITE
    if status == 0:
        for i in range(N_ACTUATORS):
            state.output[i] = clip(present[i], low[i], high[i])
    state.mode = MODE_TAKE_OVER
    return status
"""

_TRIM = """
def _add_trim(state: "const State *", y: "const float *", error: "const float *", rate: "const float *", demand: "float *"):
    # The trim is the mean of the rules' votes, each weighted by its Gaussian.
    z: float[$n_inputs]
    heights: float[$n_rules]
    least: float = 0.0
    for i in range(N_OBS):
        z[i] = y[i]
    for i in range($n_loops):
        z[N_OBS + i] = error[i] / (abs(error[i]) + error_width[i])
    $rates
    for i in range(N_ACTUATORS):
        z[$first_output + i] = state.output[i]
    for k in range($n_rules):
        heights[k] = -log_heights[k]
        for i in range($n_inputs):
            distance: float = sharpness[$n_inputs * k + i] * (z[i] - means[$n_inputs * k + i])
            heights[k] += distance * distance
        if k == 0 or heights[k] < least:
            least = heights[k]
    if is_finite(least):
        total: float = 0.0
        for k in range($n_rules):
            exponent: float = clip(heights[k] - least, 0.0, 60.0)
            heights[k] = exp_of_minus(exponent)
            total += heights[k]
        for i in range(N_ACTUATORS):
            vote: float = 0.0
            for k in range($n_rules):
                vote += heights[k] * votes[N_ACTUATORS * k + i]
            demand[i] += state.fade * clip(vote / total, -bound[i], bound[i])
"""

_CONTROL = """
def _control(state: "State *", obs: "const float *", ${base_parameter}status: "int"):
    y: float[N_OBS]
    x: float[N_OBS]
    rate: float[N_OBS]
    error: float[$n_loops]
    demand: float[N_ACTUATORS]
    for i in range(N_OBS):
        y[i] = clip(obs[i], clamp_low[i], clamp_high[i])
        x[i] = y[i] - center[i]
    $errors
    if state.mode == MODE_COLD:
        $cold_start
    if state.mode == MODE_COLD or state.mode == MODE_TAKE_OVER:
        for i in range(N_OBS):
            state.filtered[i] = x[i]
        for i in range(N_ACTUATORS):
            state.memory[i] = state.output[i]
    for i in range(N_OBS):
        rate[i] = rate_filter[i] * (x[i] - state.filtered[i])
        state.filtered[i] += rate[i]
    for i in range(N_ACTUATORS):
        state.memory[i] += memory_filter[i] * (state.output[i] - state.memory[i])
    for i in range(N_ACTUATORS):
        $demand
    if status == 0:
        state.fade = clip(state.fade + $fade_step, 0.0, 1.0)
        $trim
    else:
        state.fade = 0.0
    for i in range(N_ACTUATORS):
        if state.mode == MODE_TAKE_OVER:
            # The output stays, and the integral makes up the difference.
            state.integrator[i] = state.output[i] - demand[i]
        else:
            lowest: float = clip(state.output[i] - max_move[i], low[i], high[i])
            highest: float = clip(state.output[i] + max_move[i], low[i], high[i])
            change: float = 0.0
            $handover
            demand[i] += state.integrator[i]
            for j in range($n_loops):
                change += integral_gains[$n_loops * i + j] * clip(error[j], -integral_limit[j], integral_limit[j])
            # Anti-windup: integrate no further than the output can follow.
            if change > 0.0:
                change = clip(highest - demand[i], 0.0, change)
            else:
                change = clip(lowest - demand[i], change, 0.0)
            state.integrator[i] += change
            state.output[i] = clip(demand[i] + change, lowest, highest)
    state.mode = MODE_RUNNING

def _advance(state: "State *", obs: "const float *", $base_parameter) -> int:
    status: int = 0
    for i in range(N_OBS):
        if not is_within(obs[i], $max_reading):
            status = OBS_NOT_FINITE
        elif status == 0 and (obs[i] < familiar_low[i] or obs[i] > familiar_high[i]):
            status = OBS_UNFAMILIAR
    $category_checks
    $base_check
    if status != OBS_NOT_FINITE:
        _control(state, obs, ${base}status)
    elif state.mode == MODE_RUNNING:
        state.mode = MODE_MISSED
    elif state.mode == MODE_MISSED:
        # One lost sample is passed over. After more, the filters are stale.
        state.mode = MODE_TAKE_OVER
    return status
"""

_COLD_START = """
# Start as if the plant were at rest, and the set points had just moved.
at_rest: float[N_OBS]
for i in range(N_OBS):
    at_rest[i] = x[i]
$set_points
for i in range(N_ACTUATORS):
    state.output[i] = start[i]
    for j in range(N_OBS):
        state.output[i] += start_gains[N_OBS * i + j] * x[j]
    state.output[i] = clip(state.output[i], low[i], high[i])
    state.integrator[i] = state.output[i] - carry[i] * state.output[i]
    for j in range(N_OBS):
        state.integrator[i] -= feedforward[N_OBS * i + j] * at_rest[j]
"""

_COLD_START_FROM_BASE = """
for i in range(N_ACTUATORS):
    state.output[i] = clip(base_output[i], low[i], high[i])
"""

_DEMAND = """
demand[i] = carry[i] * state.output[i]
for j in range(N_OBS):
    demand[i] += feedforward[N_OBS * i + j] * x[j] + derivative_gains[N_OBS * i + j] * rate[j]
for j in range($n_loops):
    demand[i] += proportional[$n_loops * i + j] * clip(error[j], -error_limit[j], error_limit[j])
for j in range(N_ACTUATORS):
    demand[i] += memory_gains[N_ACTUATORS * i + j] * (state.output[j] - state.memory[j])
"""

_BASE_CHECK = """
for i in range(N_ACTUATORS):
    if not is_within(base_output[i], $max_reading):
        status = OBS_NOT_FINITE
"""


@dataclass(frozen=True)
class NamedLaw:
    """What C and Structured Text need of a regulator."""

    law: ControlLaw
    axis_names: Sequence[str]
    action_names: Sequence[str]
    #: Readings of the plant in the order of time, shape (n, N), from which the test vectors are made
    examples: np.ndarray
    #: The observation's parts, which tell the readings that are one-hot categories
    layout: Sequence[Part] = ()


def regulator_program(regulator: NamedLaw) -> Program:
    """``State``, and the functions ``_clear``, ``_track`` and ``_advance``. With a base, the last takes its output too."""
    law, categories = regulator.law, one_hot_checks(regulator.layout)
    n_loops, max_reading = len(law.measured), number(_control_law.MAX_READING)
    loops = list(enumerate(zip(law.measured, law.set_points, strict=True)))
    at_rest = [f"at_rest[{target}] -= error[{index}]" for index, (_, target) in loops if target >= 0]
    control = fill(
        _CONTROL,
        n_loops=n_loops,
        max_reading=max_reading,
        fade_step=number(_control_law.FADE_STEP),
        errors=[f"error[{index}] = {f'y[{target}] ' * (target >= 0)}- y[{measured}]" for index, (measured, target) in loops],
        cold_start=_COLD_START_FROM_BASE if law.has_base else fill(_COLD_START, set_points=at_rest),
        demand="demand[i] = base_output[i]" if law.has_base else fill(_DEMAND, n_loops=n_loops),
        trim="_add_trim(state, y, error, rate, demand)" * (law.trim is not None),
        handover=f"state.integrator[i] *= {number(_control_law.HANDOVER_DECAY)}" * law.has_base,
        category_checks=categories and fill("if status == 0:\n    $checks\n", checks=categories),
        base_check=fill(_BASE_CHECK, max_reading=max_reading) * law.has_base,
        **base_arguments(law),
    )
    tables = {name: _table(getattr(law, name), name) for name in _TABLES}
    # DERIVATIVE and INTEGRAL are blocks of the standard library on some PLCs, so no variable has those names.
    tables["derivative_gains"] = _table(law.derivative, "derivative")
    ranges = {"": output_limits(law), "familiar_": rounded_inwards(law.familiar), "clamp_": rounded(law.clamp, "limits")}
    for name, (low, high) in ranges.items():
        tables |= {f"{name}low": [low], f"{name}high": [high]}
    constants = {"N_OBS": law.n_readings, "N_ACTUATORS": len(law.low), **_CONSTANTS}
    program = Program(fill(_STATE, max_reading=max_reading), tables, constants)
    if law.trim is not None:
        program += _trim(law, law.trim)
    return program + control


def base_arguments(law: ControlLaw) -> dict[str, str]:
    """How a description declares the base controller's output, and passes it on. Both are empty without a base."""
    return {"base_parameter": 'base_output: "const float *", ' * law.has_base, "base": "base_output, " * law.has_base}


def output_limits(law: ControlLaw) -> np.ndarray:
    """The actuators' bounds in float32, shape (2, A), rounded inwards unless no float32 lies between them."""
    limits = np.array([law.low, law.high])
    inwards = rounded_inwards(limits)
    return np.where(inwards[0] <= inwards[1], inwards, rounded(limits, "limits"))


def reading_legend(regulator: NamedLaw) -> list[str]:
    """For a file's first comment: each reading, with its familiar range."""
    rows = enumerate(zip(regulator.axis_names, *rounded_inwards(regulator.law.familiar), strict=True))
    return [f"  obs[{index}]  familiar from {low!s} to {high!s}, {quoted(name)}" for index, (name, low, high) in rows]


def fallback_legend(law: ControlLaw) -> dict[str, str]:
    """For a file's first comment: what each status means."""
    goes_on = "base_output still passes" if law.has_base else "the linear law goes on"
    return {
        "OBS_NOT_FINITE": f"an input is NaN, infinite or beyond {_control_law.MAX_READING:g}: output and state are held",
        "OBS_UNFAMILIAR": f"a number of obs lies outside its familiar range: any trim is dropped, and {goes_on}",
    }


def warn_of_coarse_readings(regulator: NamedLaw) -> None:
    """The caller's own cast to float32 is a loss that no choice of constants can undo."""
    law = regulator.law
    gains = np.abs(law.feedforward + law.derivative * law.rate_filter + law.proportional @ law.error_matrix.T)
    moves = gains * np.spacing(np.abs(law.center).astype(np.float32))
    coarse = [regulator.axis_names[i] for i in np.flatnonzero((moves.T > 1e-3 * (law.high - law.low)).any(axis=1)).tolist()]
    if coarse:
        warnings.warn(
            f"This export takes float32 readings, which are too coarse for {coarse}: one step of their last digit moves an "
            "actuator by more than 0.1% of its range. Subtract their offset in the environment, or export to .json.",
            stacklevel=4,
        )


def _trim(law: ControlLaw, trim: Trim) -> Program:
    (n_rules, n_inputs), first_rate = trim.means.shape, law.n_readings + len(law.measured)
    source = fill(
        _TRIM,
        n_rules=n_rules,
        n_inputs=n_inputs,
        n_loops=len(law.measured),
        rates=[f"z[{index}] = rate[{measured}]" for index, measured in enumerate(law.measured, first_rate)],
        first_output=n_inputs - len(law.low),
    )
    return Program(source, {name: _table(array, name) for name, array in vars(trim).items()})


def _table(array: np.ndarray, name: str) -> Table:
    # A gain times the largest valid reading must not overflow.
    rounded(array * _control_law.MAX_READING * 1e3, f"numbers in '{name}'")
    return list(np.atleast_2d(rounded(array, name)))
