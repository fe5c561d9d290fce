"""How well a fitted plant predicts, and whether it is good enough to learn in."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sb3_sgmm.common._wording import warn
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.model._names import printable
from sb3_sgmm.simulator._data import WILD_REWARDS, without_wild_rewards
from sb3_sgmm.simulator._excitation import check_excitation
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._plots import FreeRun, saved, step_response_figure
from sb3_sgmm.simulator._process import ProcessModel
from sb3_sgmm.simulator._regression import N_FOLDS, N_MEMBERS, spread
from sb3_sgmm.simulator._responses import MAX_PATHS, Path, StepResponses, step_responses
from sb3_sgmm.simulator._rewards import FittedRewards
from sb3_sgmm.simulator._verdict import wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What the picture holds at most.
N_DRAWN_RUNS = 4
N_DRAWN_COLUMNS = 6
#: A simulator is good if it explains these shares of each state's movement and of the rewards' variance,
MIN_FREE_RUN_FIT = 0.5
MIN_REWARD_FIT = 0.9
#: if its members differ by less than this share on what each action does,
MAX_EFFECT_SPREAD = 0.35
#: and if no more than this share of the terminal steps has no explanation.
MAX_UNEXPLAINED_ENDINGS = 0.05
#: With a process model whose members differ by less than this share, the free runs may miss any share.
CLEAR_EFFECT_SPREAD = 0.2
#: A log is short if a path takes over this share of it to settle. One that never settles counts as taking this many steps.
MAX_SETTLING_SHARE = 0.2
UNSETTLED_STEPS = 200
#: A short log's longest stretch must be followed this well in one free run. No gain may be uncertain by the second share.
MIN_WHOLE_RUN_FIT = 0.9
MAX_GAIN_ERROR = 0.5
#: The report gives a gain's range if that is wider than this share of the gain.
VARYING_GAIN = 0.3


@dataclass(frozen=True)
class SimulatorReport:
    """
    How well a simulator predicts. Print it.

    :param horizon: The steps of a free run, which has only the logged actions and external columns to go on
    :param fits: For each predicted column, the share of its movement in held-back free runs that is explained
    :param errors: For each, the root mean square error of those runs
    :param external: The columns that are replayed from the log
    :param faults: Why the simulator is too poor to use. Empty if it is good
    :param doubts: Why it cannot vouch for a policy, though one can be trained in it
    :param lines: The description
    :param free_run: What :meth:`plot_free_runs` draws
    :param paths: The gain, the lag and the dead time from each continuous action or measured disturbance to each state
    :param stiction: For each actuator that seems to stick, how far its action must change before it moves
    :param step_responses: What :meth:`plot` draws
    """

    horizon: int
    fits: dict[str, float]
    errors: dict[str, float]
    external: tuple[str, ...]
    faults: tuple[str, ...]
    doubts: tuple[str, ...]
    lines: tuple[str, ...]
    free_run: FreeRun = field(compare=False, repr=False)
    paths: tuple[Path, ...] = ()
    stiction: dict[str, float] = field(default_factory=dict)
    step_responses: StepResponses | None = field(default=None, compare=False, repr=False)

    @property
    def is_good(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        return wrapped(self.lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """
        Draw the step response of each path, in each of the fits. It needs the ``plot`` extra.

        :param path: A picture file to write, if any
        :return: The Matplotlib figure
        """
        if self.step_responses is None:
            raise ValueError(
                f"Step responses are drawn for continuous actions, no angles and at most {MAX_PATHS} paths. "
                "Use plot_free_runs()."
            )
        return saved(step_response_figure(self.step_responses), path)

    def plot_free_runs(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw some free runs beside the log, as :meth:`plot` draws the step responses."""
        return saved(self.free_run.figure(), path)


def fit_and_check(log: LogData, set_points: Collection[int] = ()) -> tuple[FittedPlant, SimulatorReport]:
    """A plant and its report. ``set_points`` are the columns that are known to be such."""
    log, n_wild_rewards = without_wild_rewards(log)
    if n_wild_rewards:
        warn(f"In this log, {WILD_REWARDS.format(n_wild_rewards)}")
    plant = FittedPlant(log, set_points)
    return plant, make_report(plant, log)


def warn_of_flaws(report: SimulatorReport) -> None:
    if not report.is_good:
        warn(printable(f"This simulator is too poor to use: {'; '.join(report.faults)}."))
    for message in _stiction_warnings(report.stiction):
        warn(printable(message))


def make_report(plant: FittedPlant, log: LogData) -> SimulatorReport:
    data = plant.data
    columns = plant.columns
    steps = plant.held_back_steps()
    horizon = steps.shape[1]
    rows = np.concatenate([data.rows[steps[:, :1]], data.following[steps]], axis=1)
    logged = columns.states(rows)
    simulated = plant.free_runs(plant.dynamics.held_back(), data.folds[steps[:, 0]], steps)
    errors = np.square(simulated - logged)[:, 1:].mean(axis=(0, 1))
    # The baseline is the better of two forecasts: the first row, and the mean.
    movements = np.minimum(np.square(logged - logged[:, :1])[:, 1:].mean(axis=(0, 1)), logged[:, 1:].var(axis=(0, 1)))
    names = [data.names[column] for column in columns.measured]
    fits = dict(zip(names, (1 - errors / movements.clip(min=1e-300)).clip(min=0).tolist(), strict=True))
    root_errors = dict(zip(names, np.sqrt(errors).tolist(), strict=True))

    faults, doubts = check_excitation(plant)
    spreads = _effect_spreads(plant, steps)
    # A process model tells loads from actions. If it knows what the actions do, large loads are no fault of the model.
    blames_loads = isinstance(plant.dynamics, ProcessModel) and max(spreads) < CLEAR_EFFECT_SPREAD
    missed = ", ".join(repr(name) for name in names if fits[name] < MIN_FREE_RUN_FIT)
    if missed and not blames_loads:
        faults.append(f"its free runs miss most of the movement of {missed}")
    faults += [
        f"the log leaves it uncertain what '{name}' does. Log more steps of it, or of a set point"
        for name, each in zip(plant.action_names, spreads, strict=True)
        if each > MAX_EFFECT_SPREAD
    ]
    responses, paths = step_responses(plant, log._step_seconds)
    stiction = _stiction(plant)
    faults += _faults_of_gains(plant, paths) + _faults_of_outcomes(plant)
    moved = {path.output for path in paths if not abs(path.gain) <= path.gain_error}
    doubts += [
        f"the simulator cannot tell how '{name}' answers the actions. Leave it out, or name it in external="
        for name in names
        if fits[name] < MIN_FREE_RUN_FIT and name not in moved
    ]
    doubts += [
        f"the rewards depend on '{data.names[column]}', which only seems to be external. Confirm that with external="
        for column in columns.external
        if plant.is_rewarded[column] and log._external is None and not columns.is_stepwise[column]
    ]
    external = tuple(data.names[column] for column in columns.external)
    each_fit = ", ".join(f"{fits[name]:.0%} of '{name}' (RMS error {root_errors[name]:.2g})" for name in names)
    lines = [
        *_description(plant, log, external),
        *(_path_line(path, log._step_seconds) for path in paths),
        f"- Free runs of {horizon} steps on held-back stretches explain {each_fit}."
        + " The rest is put down to loads that were not measured." * (blames_loads and bool(missed)),
        *(f"- {message}" for message in _stiction_warnings(stiction)),
        *(f"- The simulator is too poor to use: {fault}." for fault in faults),
    ]

    # The picture has typical runs among those in which something happens, not the best ones.
    order = np.argsort((logged.var(axis=1) / movements.clip(min=1e-300)).sum(axis=1))
    drawn = np.unique(order[(np.linspace(0.7, 0.97, N_DRAWN_RUNS) * len(order)).astype(int)])
    shown = np.sort(np.argsort(list(fits.values()))[:N_DRAWN_COLUMNS])
    measured = rows[:, :, columns.measured]
    free_run = FreeRun(
        columns=tuple(names[each] for each in shown),
        logged=np.float32(measured)[drawn][:, :, shown],  # type: ignore[index]
        simulated=np.float32(measured + simulated - logged)[drawn][:, :, shown],  # type: ignore[index]
        action_columns=log.action_columns[:N_DRAWN_COLUMNS],
        actions=data.actions[steps[drawn], :N_DRAWN_COLUMNS].astype(np.float32),
        step_seconds=log._step_seconds,
    )
    findings = tuple(faults), tuple(doubts), tuple(map(printable, lines))
    return SimulatorReport(horizon, fits, root_errors, external, *findings, free_run, paths, stiction, responses)


def _description(plant: FittedPlant, log: LogData, external: tuple[str, ...]) -> list[str]:
    dynamics = plant.dynamics
    form = "linear" if dynamics.is_linear else "not linear"
    if isinstance(dynamics, ProcessModel):
        form += ", of lags and dead times"
    else:
        form += f", from the last {dynamics.depth} rows" if dynamics.depth > 1 else ", from the last row"
    rewards = getattr(log._reward_function, "description", "Rewards come from your function.")
    if isinstance(plant.rewards, FittedRewards):
        rewards = f"Rewards are fitted, to {max(plant.rewards.explained, 0):.1%} of their variance."
        if log._reward_function is not None:
            rewards += " Your function reads more than the simulator has."
    lines = [f"- Simulator: {form}. {rewards}"]
    if external:
        source = "Taken to be external" if log._external is None else "External"
        lines.append(f"- {source}, and replayed from the log: {', '.join(map(repr, external))}.")
    if derived := [plant.data.names[formula.column] for formula in plant.columns.formulas]:
        lines.append(f"- Computed from the past of other columns: {', '.join(map(repr, derived))}.")
    return lines


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error, but to no more than the third of the value."""
    finest = max(error / 10, abs(value) / 100, 1e-9)
    n_decimals = max(-math.floor(math.log10(finest)), 0)
    return f"{value:.{n_decimals}f} ± {error:.{n_decimals}f}"


def _path_line(path: Path, step_seconds: float | None) -> str:
    start = f"- '{path.input}' to '{path.output}':"
    if math.isnan(path.gain):
        return f"{start} no steady gain, since it does not settle."
    gain = f"gain {_with_error(path.gain, path.gain_error)}"
    if abs(path.gain) <= path.gain_error:
        return f"{start} no clear effect ({gain})."
    low, high = path.gain_range
    if high - low > VARYING_GAIN * abs(path.gain):
        gain += f" (from {low:.2g} to {high:.2g} over the logged range)"
    scale, unit = (step_seconds, "s") if step_seconds else (1, "steps")
    if step_seconds and step_seconds >= 60:
        scale, unit = step_seconds / 60, "min"
    lag = _with_error(scale * path.lag, scale * path.lag_error)
    dead_time = _with_error(scale * path.dead_time, scale * max(path.dead_time_error, 0.1))
    return f"{start} {gain}, lag {lag} {unit}, dead time {dead_time} {unit}."


def _stiction(plant: FittedPlant) -> dict[str, float]:
    if not isinstance(plant.dynamics, ProcessModel):
        return {}
    bands = (plant.dynamics.bands * spread(plant.data.actions)).tolist()
    return {name: band for name, band in zip(plant.action_names, bands, strict=True) if band}


def _stiction_warnings(stiction: dict[str, float]) -> list[str]:
    return [
        f"The valve of '{name}' seems to stick: it moves only once the action has changed by about {band:.2g}. "
        "The simulator sticks too. No tuning cures that, so have the valve checked."
        for name, band in stiction.items()
    ]


def _effect_spreads(plant: FittedPlant, steps: np.ndarray) -> list[float]:
    """For each actuator, how far the members differ on its effect over (n, T) steps, as a share of that effect."""
    data = plant.data
    dynamics = plant.dynamics.without_stiction()
    steps = steps[:: len(steps) // 30 + 1]
    members = np.arange(N_MEMBERS).repeat(len(steps))
    steps = np.tile(steps, (N_MEMBERS, 1))
    plain = plant.free_runs(dynamics, members, steps)
    sweep = data.inputs(data.actions.max(axis=0)) - data.inputs(data.actions.min(axis=0))
    spreads = []
    for actuator in range(len(plant.action_names)):
        nudge = np.pad(0.02 * sweep * (data.inputs.actuators == actuator), (plant.narx.logged.shape[1] - len(sweep), 0))
        effects = (plant.free_runs(dynamics, members, steps, nudge) - plain) / np.ptp(plant.state_range, axis=0)
        effects = effects.reshape(N_MEMBERS, len(steps) // N_MEMBERS, -1)
        sizes = np.linalg.norm(effects[0], axis=1).clip(min=1e-300)
        differences = np.linalg.norm(effects[1:] - effects[0], axis=(0, 2)) / np.sqrt(N_FOLDS)
        spreads.append(math.inf if sizes.max() < 1e-12 else float(np.median(differences / sizes)))
    return spreads


def _faults_of_gains(plant: FittedPlant, paths: tuple[Path, ...]) -> list[str]:
    """A short log of a slow plant shows how it starts to move. A fit can match that with gains that are far off."""
    data = plant.data
    times = [UNSETTLED_STEPS if math.isnan(path.gain) else path.dead_time + 3 * path.lag for path in paths]
    slow = [path for path, time in zip(paths, times, strict=True) if time > MAX_SETTLING_SHARE * len(data)]
    if not slow or plant.narx.is_exact or data.terminated.any():
        return []
    last = int(data.ages.argmax())
    steps = np.arange(last - data.ages[last], last + 1)
    run = plant.free_runs(plant.dynamics, np.zeros(1, int), steps[None])[0, 1:]
    errors = np.square(run - plant.columns.states(data.following[steps])).mean(axis=0) / plant.narx.state_units**2
    unknown = [data.names[column] for column in np.array(plant.columns.measured)[errors > 1 - MIN_WHOLE_RUN_FIT]]
    ranges = dict(zip((*data.names, *plant.action_names), np.ptp(np.hstack([data.rows, data.actions]), axis=0), strict=True))
    unknown += [
        path.output
        for path in slow
        if path.gain_error > MAX_GAIN_ERROR * max(abs(path.gain), ranges[path.output] / ranges[path.input])
    ]
    return [f"the log is too short to show where '{name}' settles. Hold the actions steady for longer" for name in unknown[:1]]


def _faults_of_outcomes(plant: FittedPlant) -> list[str]:
    data = plant.data
    faults = []
    if plant.rewards.explained < MIN_REWARD_FIT:
        faults.append("the columns do not explain the rewards. Observe what they depend on, or pass reward a function")
    if not np.ptp(data.rewards) and not data.terminated.any():
        faults.append("every step earned the same, so it cannot tell one policy from another")
    if plant.endings.n_unexplained > MAX_UNEXPLAINED_ENDINGS * data.terminated.sum():
        faults.append("no limit on a column explains why episodes end. If they only time out, pass terminated=False")
    return faults
