"""
Whether a controller would have done better than the logged one.

The logged one cannot be run, but the simulator reproduces the log when its residuals are replayed. So the other one is run
through the same disturbances and set points, and the returns are compared stretch by stretch.
"""

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from scipy.ndimage import uniform_filter1d

from sb3_sgmm.common._callables import parameters_of, reset_of
from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.evaluation._controllers import Controller, Policy, count, is_model, select
from sb3_sgmm.evaluation._statistics import paired_gain
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.simulator._data import SimulatorData
from sb3_sgmm.simulator._envs import VecSimulator
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS
from sb3_sgmm.simulator._report import SimulatorReport, fit_and_check, warn_of_flaws
from sb3_sgmm.simulator._runs import Episodes, Runs, excess
from sb3_sgmm.simulator._verdict import Verdict

#: A replay starts from a logged row, and goes on to the next gap, within these bounds.
REPLAY_STEPS = (10, 1000)
#: Returns are compared over stretches of a twentieth of all replays, within these bounds.
STRETCH_STEPS = (100, 500)
MIN_STRETCHES = 8
#: How strongly each member's plant answers. It is a gain margin for the errors that all members share.
GAINS = (1.0, 1.2, 0.8, 1.2, 0.8, 1.0)
CONFIDENCE = 0.95
N_RESAMPLES = 1000
#: Each member must also save this share of the log's cost, which is counted from its best reward.
#: Other set points and loads, or shorter runs, easily shift a comparison by that much.
MIN_SAVING = 0.1
#: Excursions by less than this share of the logged range are not reported.
MIN_EXCURSION = 0.01
#: A controller is not called better if, on this share of its steps, a state is outside its logged range by the second share.
MAX_STRAYING = 0.02
STRAYING_EXCESS = 0.05
#: Nor if it stays far from more than this share of other set points. Far is worse than the second share of the log's steps.
MAX_STUCK = 0.0005
BAD_QUANTILE = 0.02
#: An action that usually moves, on this share of the steps, was set by hand where it stands still for this many.
MOVING_SHARE = 0.5
MANUAL_STEPS = 15
#: A controller keeps its memory across a gap if no column moves by more than this share of its range there.
SHORT_GAP_CHANGE = 0.1
#: Copies of a controller are tested for a shared memory on this many logged rows.
N_PROBES = 40


class _Budget(NamedTuple):
    """The steps and the replays of each member, and the number of demanding episodes."""

    n_steps: int
    n_replays: int
    n_episodes: int


BATCHED_BUDGET = _Budget(20_000, 500, 1000)
OWN_CODE_BUDGET = _Budget(6000, 500, N_MEMBERS)


class Player(NamedTuple):
    """
    A controller as the verdict runs it.

    :param width: How many runs it plays side by side, each with a memory of its own. None for any number
    :param take_over: Starts it afresh from the present action, if it can do that
    """

    policy: Policy
    width: int | None = None
    take_over: Callable[[np.ndarray], Any] | None = None

    @property
    def budget(self) -> _Budget:
        return BATCHED_BUDGET if self.width is None else OWN_CODE_BUDGET


def judge_log(log: LogData, controller: Any) -> Verdict:
    """See ``Log.judge``."""
    plant, report = fit_and_check(log)
    warn_of_flaws(report)
    with own_randomness(0):
        return judge_controller(plant, report, controller)


def judge_controller(plant: FittedPlant, report: SimulatorReport, source: Any) -> Verdict:
    """The verdict on anything that ``compare`` takes."""
    env = VecSimulator(Episodes(plant, 1))
    controller = Controller(source, env, None)
    if controller.use_masking:
        raise ValueError("This controller needs action masks, and a log has none.")
    if is_model(source):
        with controller.borrowed():
            return judge(plant, report, Player(controller))
    make_copy = copier(plant, source)
    copies = [Controller(make_copy(), env, None) for _ in range(N_MEMBERS)] if make_copy else [controller]
    takes_over = (reset := reset_of(source)) is not None and "action" in parameters_of(reset)
    resets: list[Any] = [reset_of(each.source) for each in copies]

    def act(observations: Any, masks: None, is_start: bool) -> np.ndarray:
        return np.concatenate([copies[row](select(observations, [row]), None, is_start) for row in range(count(observations))])

    def take_over(action: np.ndarray) -> None:
        for each in resets:
            each(action=action.astype(plant.action_space.dtype).reshape(plant.action_space.shape or ()))

    return judge(plant, report, Player(act, len(copies), take_over if takes_over else None))  # type: ignore[arg-type]


def copier(plant: FittedPlant, source: Any) -> Callable[[], Any] | None:
    """A function that copies a controller, so that runs can go side by side. None if that fails, or copies share a memory."""
    env = VecSimulator(Episodes(plant, 1))
    try:
        pickled = cloudpickle.dumps(source)
        alone, disturbed, other = (Controller(pickle.loads(pickled), env, None) for _ in range(3))
    except Exception:  # The user's object may hold anything.
        return None
    rows = plant.data.rows[np.linspace(0, len(plant.data) - 1, N_PROBES).astype(int)]
    probes = [plant.observations(row[None]) for row in rows]
    answers = [alone(probe, None, step == 0) for step, probe in enumerate(probes)]
    for step, probe in enumerate(probes):
        other(probes[-1 - step], None, step == 0)
        if not np.array_equal(disturbed(probe, None, step == 0), answers[step]):
            return None
    return lambda: pickle.loads(pickled)


def judge(plant: FittedPlant, report: SimulatorReport, player: Player) -> Verdict:
    simulator = "\n".join(report.lines)
    if not report.is_good:
        return Verdict(reason="The simulator is too poor to judge by.", simulator=simulator)
    firsts, lengths = _plan_replays(plant.data, player.budget)
    if not len(firsts):
        return Verdict(reason="The log has too few automatic steps in a row to compare on.", simulator=simulator)
    replays = _Replays(plant, player, firsts, lengths)
    logged, returns = replays.logged_returns, replays.returns
    baseline = float(logged[0].mean())
    means = baseline + (returns - logged).mean(axis=1)
    reason = (
        f"It wins {(returns[0] > logged[0]).sum()} of {logged.shape[1]} stretches of the log. Its mean return in the "
        f"simulator is {means[0]:.4g} ({means.min():.4g} at worst), where the log has {baseline:.4g}."
    )
    verdict, doubt = _decide(replays, report.doubts)
    reason += f" But {doubt}." if doubt else _scope(plant) * (verdict == "better")
    return Verdict(
        verdict, reason, simulator, baseline, float(means[0]), float(means.min()), replays.travel(), replays.excursions()
    )


def _scope(plant: FittedPlant) -> str:
    """A controller that wins on the logged set points may fail on any others."""
    columns = np.array(plant.columns.external, int)[plant.is_set_point]
    values = plant.data.rows.T
    ranges = [f"'{plant.data.names[each]}' from {values[each].min():.4g} to {values[each].max():.4g}" for each in columns]
    return f" That holds for {' and '.join(ranges)}, as in the log." if ranges else ""


class _Replays:
    """A controller's runs through parts of the log, once in each of the first ``n_members`` of the ensemble."""

    def __init__(
        self, plant: FittedPlant, player: Player, firsts: np.ndarray, lengths: np.ndarray, n_members: int = N_MEMBERS
    ) -> None:
        self.plant, self.player, self.firsts, self.lengths = plant, player, firsts, lengths
        members, replays = np.indices((n_members, len(firsts))).reshape(2, -1)
        # Each memory plays the replays of one member, in their order.
        width = len(members) if player.width is None else min(player.width, n_members)
        batches = np.arange(len(members)).reshape(width, -1).T
        runs = Runs(plant, width, saturates=True)
        limits = _limits(plant.data, firsts, lengths)
        is_continued = _are_continued(plant, firsts, lengths)
        #: For each member and then each replay, the rows and the actions of its steps.
        self.rows: list[np.ndarray] = []
        self.actions: list[np.ndarray] = []
        n_played = []
        for batch in batches:
            starts = firsts[replays[batch]]
            runs.start(np.arange(len(batch)), members[batch], starts, starts, np.take(GAINS, members[batch]))
            is_start = player.width is None or not is_continued[replays[batch[0]]]
            if is_start and player.take_over:
                player.take_over(plant.data.actions[starts[0]])
            n_played.append(self._play(runs, limits[replays[batch]], is_start and not player.take_over))
        rewards = [each for block in np.split(runs.collect_rewards(), np.cumsum(n_played)[:-1]) for each in block.T]
        order = batches.ravel().argsort()
        rewards, self.rows, self.actions = ([each[index] for index in order] for each in (rewards, self.rows, self.actions))

        longest = int(np.clip(lengths.sum() // 20, *STRETCH_STEPS))
        borders = [np.linspace(0, length, -(-length // longest) + 1).astype(int)[:-1] for length in lengths]
        returns, logged = [], []
        for member, replay, earned, rows in zip(members, replays, rewards, self.rows, strict=True):
            padded = np.append(earned[: len(rows)], np.zeros(lengths[replay]))
            returns.append(np.add.reduceat(padded, borders[replay]))
            logged.append(np.add.reduceat(plant.logged_rewards[member, firsts[replay] :][: lengths[replay]], borders[replay]))
        #: Both are (members, stretches).
        self.returns, self.logged_returns = (np.concatenate(each).reshape(n_members, -1) for each in (returns, logged))

    def _play(self, runs: Runs, limits: np.ndarray, is_start: bool) -> int:
        """Play until each run has reached its limit or a terminal state, and return the number of steps."""
        rows, actions = [], []
        for step in range(limits.max()):
            chosen = self.player.policy(self.plant.observations(runs.rows), None, is_start and step == 0)
            actions.append(np.asarray(chosen, np.float64).reshape(len(limits), -1))
            terminated = runs.step(actions[-1])
            rows.append(runs.rows)
            if terminated.any():
                limits = np.where(terminated, np.minimum(limits, step + 1), limits)
                if step + 1 >= limits.max():
                    break
        for kept, steps in ((self.rows, rows), (self.actions, actions)):
            kept += [run[:limit] for run, limit in zip(np.stack(steps, axis=1), limits, strict=True)]
        return len(rows)

    def gains(self) -> np.ndarray:
        """Each member's mean gain over the log."""
        return (self.returns - self.logged_returns).mean(axis=1)

    def travel(self) -> dict[str, float]:
        data = self.plant.data

        def per_step(runs: list[np.ndarray]) -> np.ndarray:
            moves = np.abs(np.concatenate([np.diff(each, axis=0) for each in runs]))
            return (moves if data.inputs.is_continuous else moves > 0).sum(axis=0) / max(len(moves), 1)

        logged = per_step([data.actions[first : first + n] for first, n in zip(self.firsts, self.lengths, strict=True)])
        ratios = per_step(self.actions[: len(self.firsts)]) / logged.clip(min=1e-12)
        return dict(zip(self.plant.action_names, ratios.tolist(), strict=True))

    def excursions(self) -> dict[str, tuple[float, ...]]:
        data, measured = self.plant.data, self.plant.columns.measured
        names = [*(data.names[each] for each in measured), *self.plant.action_names]
        rows, actions = (np.concatenate(each[: len(self.firsts)]) for each in (self.rows, self.actions))
        played = np.hstack([rows[:, measured], actions])
        logged = np.vstack([np.hstack([each[:, measured], data.actions]) for each in (data.rows, data.following)])
        ranges = np.array([played.min(axis=0), played.max(axis=0), logged.min(axis=0), logged.max(axis=0)])
        is_beyond = (excess(ranges[:2], ranges[2:]) > MIN_EXCURSION).any(axis=0)
        return {names[each]: tuple(ranges[:, each].tolist()) for each in np.flatnonzero(is_beyond)}


def _decide(replays: _Replays, doubts: tuple[str, ...]) -> tuple[str, str]:
    """The verdict, and for "unknown" the doubt."""
    logged = replays.logged_returns
    if doubts or logged.shape[1] < MIN_STRETCHES:
        return "unknown", (*doubts, "so few say little")[0]
    pairs = zip(replays.returns, logged, GAINS, strict=True)
    nominal = [paired_gain(new, old, CONFIDENCE, N_RESAMPLES) for new, old, factor in pairs if factor == 1]
    rounding = 1e-6 * np.abs(logged).mean()
    if all(gain.high < -rounding for gain in nominal):
        return "worse", ""
    cost = replays.plant.data.rewards.max() * replays.lengths.sum() / logged.shape[1] - logged[0].mean()
    least_gain = max(MIN_SAVING * cost, rounding)
    if not all(gain.low > rounding and gain.mean > least_gain for gain in nominal):
        return "unknown", "that is too close to call"
    if replays.gains().min() < least_gain:
        return "unknown", "its lead would not last if the plant's gain were a fifth higher or lower"
    for test in (_needs_short_dead_time, _leaves_logged_range, _needs_logged_loads, _gets_stuck):
        if doubt := test(replays):
            return "unknown", doubt
    return "better", ""


def _leaves_logged_range(replays: _Replays) -> str:
    plant = replays.plant
    share = np.mean(
        excess(plant.columns.states(np.concatenate(replays.rows[: len(replays.firsts)])), plant.state_range).max(axis=1)
        > STRAYING_EXCESS
    )
    return f"on {share:.0%} of its steps it takes the plant beyond anything in the log" if share > MAX_STRAYING else ""


def _needs_logged_loads(replays: _Replays) -> str:
    """A controller that was made from this log may suit its disturbances and no others."""
    if replays.plant.dynamics.is_exact:
        return ""
    plant = replays.plant.with_reversed_loads(replays.firsts, replays.lengths)
    if _Replays(plant, replays.player, replays.firsts, replays.lengths, n_members=1).gains()[0] > 0:
        return ""
    return "it no longer beats the log when the disturbances are mirrored"


def _needs_short_dead_time(replays: _Replays) -> str:
    """In a gentle controller's log, a regression may miss a long dead time, under which a brisk one would oscillate."""
    plant = replays.plant
    if plant.dynamics is not plant.narx or plant.narx.is_exact:
        return ""
    if _Replays(plant.with_longest_memory(), replays.player, replays.firsts, replays.lengths).gains().min() > 0:
        return ""
    return "it does no better in a simulator with a longer memory, so the dead time is in doubt. Log some larger steps"


def _gets_stuck(replays: _Replays) -> str:
    """A controller may do well on every logged change of set point, and fail on others."""
    plant, player = replays.plant, replays.player
    n_runs = player.width or player.budget.n_episodes
    episodes = Episodes(plant, n_runs, is_demanding=True)
    if not episodes.changes_set_points:
        return ""
    episodes.rng = np.random.default_rng(0)
    played = []
    for _ in range(player.budget.n_episodes // n_runs):
        episodes.start(np.arange(n_runs))
        ends = [episodes.step(player.policy(episodes.observations(), None, step == 0))[0] for step in range(episodes.n_steps)]
        played.append(np.where(np.cumsum(ends, axis=0) - ends > 0, np.nan, episodes.runs.collect_rewards()))
    holds = np.hstack(played).reshape(-1, episodes.hold_steps, player.budget.n_episodes)
    quarters = np.array([quarter.mean(axis=1) for quarter in np.array_split(holds, 4, axis=1)])
    logged = uniform_filter1d(plant.data.rewards, episodes.hold_steps // 4)
    has_not_recovered = logged.max() - quarters[-1] > 0.8 * (logged.max() - quarters[0])
    is_stuck = has_not_recovered & (quarters < np.quantile(logged, BAD_QUANTILE)).all(axis=0)
    if is_stuck.sum() <= MAX_STUCK * is_stuck.size:
        return ""
    return f"after {is_stuck.sum()} of {is_stuck.size} other changes of set point it stays far off"


def _plan_replays(data: SimulatorData, budget: _Budget) -> tuple[np.ndarray, np.ndarray]:
    """The first step and the length of each replay, in order. Steps in manual say nothing of the logged controller."""
    is_manual = _guess_manual(data) if data.is_manual is None else data.is_manual
    borders = np.flatnonzero((data.ages == 0) | np.append(True, np.diff(is_manual)))
    pieces = [
        (piece[0], len(piece))
        for steps in np.split(np.arange(len(data)), borders[1:])
        if not is_manual[steps[0]] and (len(steps) >= REPLAY_STEPS[0] or data.terminated[steps[-1]])
        for piece in np.array_split(steps, -(-len(steps) // REPLAY_STEPS[1]))
    ]
    firsts, lengths = np.random.default_rng(0).permutation(np.array(pieces, int).reshape(-1, 2))[: budget.n_replays].T
    kept = np.flatnonzero(_limits(data, firsts, lengths).cumsum() <= budget.n_steps)
    kept = kept[np.argsort(firsts[kept])]
    return firsts[kept], lengths[kept]


def _limits(data: SimulatorData, firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The most steps of each replay. Where the log reached a terminal state, another controller may last longer."""
    return np.where(data.terminated[firsts + lengths - 1], lengths.max(initial=STRETCH_STEPS[0]), lengths)


def _are_continued(plant: FittedPlant, firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which replays begin about where the one before them ended, as after a lost row, and unlike a new episode."""
    data, lasts = plant.data, (firsts + lengths - 1)[:-1]
    changes = np.abs(data.rows[firsts[1:]] - data.following[lasts])
    is_near = (changes <= SHORT_GAP_CHANGE * np.ptp(data.rows, axis=0))[
        :, plant.columns.measured + plant.columns.external
    ].all(axis=1)
    return np.append(False, is_near & ~data.terminated[lasts])


def _guess_manual(data: SimulatorData) -> np.ndarray:
    """Where an operator seems to have held an output."""
    is_manual = np.zeros(len(data), bool)
    if data.inputs.is_continuous:
        for actions in data.actions.T:
            has_moved = np.append(True, np.diff(actions) != 0)
            holds = has_moved.cumsum()
            is_saturated = (actions == actions.min()) | (actions == actions.max())
            if has_moved[~is_saturated].sum() > MOVING_SHARE * (~is_saturated).sum():
                is_manual |= (np.bincount(holds)[holds] >= MANUAL_STEPS) & ~is_saturated
    return is_manual
