"""How well a fitted plant predicts, and whether it is good enough to learn in."""

import textwrap
from dataclasses import dataclass, field

import numpy as np

from sb3_sgmm.logs._data import LogData
from sb3_sgmm.model._names import printable
from sb3_sgmm.simulator._excitation import check_excitation
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._plots import FreeRun
from sb3_sgmm.simulator._regression import N_FOLDS, N_MEMBERS, shifted
from sb3_sgmm.simulator._rewards import FittedRewards

#: A free run lasts as long as the states take to change by half their variance, within these bounds.
HORIZONS = (10, 15, 20, 30, 45, 70, 100)
N_FREE_RUNS = 400
#: What the picture holds at most.
N_DRAWN_RUNS = 4
N_DRAWN_COLUMNS = 6
#: A simulator is good if it explains these shares of each state's movement and of the rewards' variance,
MIN_FREE_RUN_FIT = 0.5
MIN_REWARD_FIT = 0.9
#: if its members differ by less than this share on what each action does,
MAX_EFFECT_SPREAD = 0.35
#: and if no more than this share of the terminal steps is a mystery.
MAX_UNEXPLAINED_ENDINGS = 0.05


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
    :param free_run: A few of the runs
    """

    horizon: int
    fits: dict[str, float]
    errors: dict[str, float]
    external: tuple[str, ...]
    faults: tuple[str, ...]
    doubts: tuple[str, ...]
    lines: tuple[str, ...]
    free_run: FreeRun = field(compare=False, repr=False)

    @property
    def is_good(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in self.lines)


def make_report(plant: FittedPlant, log: LogData) -> SimulatorReport:
    data = plant.data
    columns = plant.columns
    starts, horizon = _held_back_starts(plant)
    steps = starts[:, None] + np.arange(horizon)
    rows = np.concatenate([data.rows[starts, None], data.following[steps]], axis=1)
    logged = columns.states(rows)
    simulated = _free_runs(plant, steps, plant.dynamics.fold_weights[data.folds[starts]])
    errors = np.square(simulated - logged)[:, 1:].mean(axis=(0, 1))
    # To beat: the first row held, or the mean.
    movements = np.minimum(np.square(logged - logged[:, :1])[:, 1:].mean(axis=(0, 1)), logged[:, 1:].var(axis=(0, 1)))
    names = [data.names[column] for column in columns.measured]
    fits = dict(zip(names, (1 - errors / movements.clip(min=1e-300)).clip(min=0).tolist(), strict=True))
    root_errors = dict(zip(names, np.sqrt(errors).tolist(), strict=True))

    faults, doubts = check_excitation(plant, log.action_columns)
    if missed := ", ".join(repr(name) for name in names if fits[name] < MIN_FREE_RUN_FIT):
        faults.append(f"its free runs miss most of the movement of {missed}")
    faults += _faults_of_actions(plant, log, steps) + _faults_of_outcomes(plant)
    doubts += [
        f"the rewards depend on '{data.names[column]}', which only seems to be external. Confirm that with external="
        for column in columns.external
        if plant.is_rewarded[column] and log._external is None and not columns.is_stepwise[column]
    ]
    external = tuple(data.names[column] for column in columns.external)
    each_fit = ", ".join(f"{fits[name]:.0%} of '{name}' (RMS error {root_errors[name]:.2g})" for name in names)
    lines = [
        *_description(plant, log, external),
        f"- Free runs of {horizon} steps on held-back stretches explain {each_fit}.",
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
    lines = [printable(line) for line in lines]
    return SimulatorReport(horizon, fits, root_errors, external, tuple(faults), tuple(doubts), tuple(lines), free_run)


def _description(plant: FittedPlant, log: LogData, external: tuple[str, ...]) -> list[str]:
    dynamics = plant.dynamics
    form = "linear" if dynamics.is_linear else "not linear"
    memory = f"the last {dynamics.depth} rows" if dynamics.depth > 1 else "the last row"
    rewards = "Rewards come from your function."
    if isinstance(plant.rewards, FittedRewards):
        rewards = f"Rewards are fitted, to {max(plant.rewards.explained, 0):.1%} of their variance."
        if log._reward_function is not None:
            rewards += " Your function reads more than the simulator has."
    lines = [f"- Simulator: {form}, from {memory}. {rewards}"]
    if external:
        source = "Taken to be external" if log._external is None else "External"
        lines.append(f"- {source}, and replayed from the log: {', '.join(repr(name) for name in external)}.")
    return lines


def _held_back_starts(plant: FittedPlant) -> tuple[np.ndarray, int]:
    """The first steps of free runs that each stay within one fold, and their length."""
    data = plant.data
    states = plant.columns.states(data.rows)
    following = plant.columns.states(data.following)
    has_past = data.ages >= plant.dynamics.depth - 1
    starts = np.flatnonzero(has_past & data.has_following)
    n_steps = 1
    for horizon in (2, 5, *HORIZONS):
        firsts = data.starts(horizon)
        firsts = firsts[has_past[firsts] & (data.folds[firsts] == data.folds[firsts + horizon - 1])]
        if len(firsts) < 0.2 * has_past.sum():
            break
        starts = firsts
        n_steps = horizon
        changes = np.square(following[firsts + horizon - 1] - states[firsts]).mean(axis=0)
        if horizon in HORIZONS and np.mean(changes / states.var(axis=0).clip(min=1e-300)) > 0.5:
            break
    return np.sort(np.random.default_rng(0).permutation(starts)[:N_FREE_RUNS]), n_steps


def _free_runs(plant: FittedPlant, steps: np.ndarray, weights: np.ndarray, nudge: np.ndarray | float = 0.0) -> np.ndarray:
    """(n, horizon + 1, states) over (n, horizon) steps, with each run's own (F, states) weights, and no residuals."""
    data = plant.data
    dynamics = plant.dynamics
    history = dynamics.logged[data.past(steps[:, 0], dynamics.depth + 1)[:, 1:]]
    states = [plant.columns.states(data.rows[steps[:, 0]])]
    for now in steps.T:
        inputs = data.inputs(data.actions[now]) + nudge
        history = shifted(history, dynamics.signals(states[-1], data.rows[now][:, plant.columns.external], inputs))
        changes = (dynamics.features(history)[:, None] @ weights)[:, 0] * dynamics.change_units
        states.append(plant.columns.clipped(states[-1] + changes, plant.widened_range()))
    return np.stack(states, axis=1)


def _faults_of_actions(plant: FittedPlant, log: LogData, steps: np.ndarray) -> list[str]:
    """A model can follow a log closely and still be wrong about what other actions would do."""
    data = plant.data
    steps = steps[:: len(steps) // 30 + 1]
    weights = plant.dynamics.weights.repeat(len(steps), axis=0)
    steps = np.tile(steps, (N_MEMBERS, 1))
    plain = _free_runs(plant, steps, weights)
    sweep = data.inputs(data.actions.max(axis=0)) - data.inputs(data.actions.min(axis=0))
    faults = []
    for actuator, name in enumerate(log.action_columns):
        nudged = _free_runs(plant, steps, weights, 0.02 * sweep * (data.inputs.actuators == actuator))
        effects = ((nudged - plain) / np.ptp(plant.state_range, axis=0)).reshape(N_MEMBERS, len(steps) // N_MEMBERS, -1)
        sizes = np.linalg.norm(effects[0], axis=1).clip(min=1e-300)
        spreads = np.linalg.norm(effects[1:] - effects[0], axis=(0, 2)) / np.sqrt(N_FOLDS)
        if sizes.max() < 1e-12 or np.median(spreads / sizes) > MAX_EFFECT_SPREAD:
            faults.append(f"the log leaves it uncertain what '{name}' does. Log more steps of it, or of a set point")
    return faults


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
