"""The step responses of a fitted plant, and the gain, lag and dead time of each path."""

import math
from typing import NamedTuple

import numpy as np

from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS, spread
from sb3_sgmm.simulator._runs import usable_starts

#: Step responses are averaged over this many logged states, for a step of this many standard deviations of the input.
N_STARTS = 8
STEP_SIZE = 0.2
#: They are followed for ever more steps, until their last quarter moves by less than this share of their size.
HORIZONS = (200, 600, 1800)
SETTLED_SHARE = 0.02
MAX_PATHS = 24
#: The 97.5% quantile for the five perturbed members.
STUDENTS_T = 2.57


class Path(NamedTuple):
    """
    What one input does to one measurement, as a first-order lag with dead time. An ``_error`` is half of a 95% interval.

    :param input: The name of an action, or of a measured disturbance
    :param output: The name of the measurement
    :param gain: The lasting change of the output for a change of the input by 1. NaN if the output does not settle
    :param lag: The time constant, in steps
    :param dead_time: In steps
    :param gain_range: The lowest and the highest gain at some logged states. They differ if the plant is not linear
    """

    input: str
    output: str
    gain: float
    gain_error: float
    lag: float
    lag_error: float
    dead_time: float
    dead_time_error: float
    gain_range: tuple[float, float]


class StepResponses(NamedTuple):
    """
    :param inputs: The names of the I inputs
    :param outputs: The names of the S states
    :param values: (members, I, T + 1, S) the change of each state after a step of each input by 1
    :param step_seconds: The time between two rows, if the log has timestamps
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    values: np.ndarray
    step_seconds: float | None


def step_responses(plant: FittedPlant, step_seconds: float | None) -> tuple[StepResponses | None, tuple[Path, ...]]:
    """Nothing for discrete actions, for angles, or for more paths than anyone would read."""
    data, columns, narx = plant.data, plant.columns, plant.narx
    disturbances = np.flatnonzero(plant.is_disturbance)
    external = np.array(columns.external, int)[disturbances]
    inputs = (*plant.action_names, *(data.names[each] for each in external))
    outputs = tuple(data.names[each] for each in columns.measured)
    if not data.inputs.is_continuous or columns.angles or len(inputs) * len(outputs) > MAX_PATHS:
        return None, ()
    signals = np.append(np.arange(-narx.n_inputs, 0), narx.n_states + disturbances)
    units = np.append(spread(data.actions), spread(data.rows[:, external]))
    starts = usable_starts(plant)
    starts = starts[np.argsort(narx.logged[starts, 0])][((np.arange(N_STARTS) + 0.5) / N_STARTS * len(starts)).astype(int)]

    # Each input is held where it was, but half a step higher in one run and half a step lower in another.
    shape = 2, N_MEMBERS, len(inputs), N_STARTS
    side, member, index, start = np.indices(shape).reshape(4, -1)
    nudges = STEP_SIZE * (0.5 - side)[:, None] * np.eye(narx.logged.shape[1])[signals[index]]
    for horizon in HORIZONS:
        held = np.broadcast_to(starts[start, None], (len(start), horizon))
        runs = plant.free_runs(plant.dynamics.without_stiction(), member, held, nudges, margin=1e4)
        each = -np.diff(runs.reshape(*shape, horizon + 1, -1), axis=0)[0] / (STEP_SIZE * units[:, None, None, None])
        values = each.mean(axis=2)
        best = values[0] * units[:, None, None]
        # A faint path need not settle as finely as the strongest one of its state.
        sizes = np.maximum(np.abs(best).max(axis=1), 0.1 * np.abs(best).max(axis=(0, 1)))
        has_settled = np.ptp(best[:, -horizon // 4 :], axis=1) <= SETTLED_SHARE * sizes
        has_settled &= np.abs(best).max(axis=1) < 100 * np.ptp(plant.state_range, axis=0)
        if has_settled.all() or horizon > len(data):
            break

    paths = []
    for index, state in np.ndindex(has_settled.shape):
        figures = np.array([_first_order(curve) for curve in values[:, index, :, state]])
        figures *= 1 if has_settled[index, state] else math.nan
        errors = STUDENTS_T * np.sqrt(np.square(figures[1:] - figures[0]).mean(axis=0))
        gains = each[0, index, :, -1, state]
        pairs = np.column_stack([figures[0], errors]).ravel().tolist()
        paths.append(Path(inputs[index], outputs[state], *pairs, (float(gains.min()), float(gains.max()))))  # type: ignore[call-arg]
    ends = [path.dead_time + 5 * path.lag for path in paths if abs(path.gain) > path.gain_error]
    n_shown = int(max(ends, default=HORIZONS[0])) + 5
    return StepResponses(inputs, outputs, values[:, :, :n_shown].astype(np.float32), step_seconds), tuple(paths)


def _first_order(curve: np.ndarray) -> tuple[float, float, float]:
    """The gain, the lag and the dead time, by Smith's method: from the times at which 28% and 63% of the gain are reached."""
    gain = float(curve[-1])
    if not gain:
        return 0.0, 0.0, 0.0
    shares = np.maximum.accumulate(curve / gain)
    early, late = np.interp(-np.expm1([-1 / 3, -1]), shares, np.arange(len(curve)))
    lag = min(1.5 * (late - early), late)
    return gain, lag, late - lag
