"""
Whether a policy would have done better than the logged controller.

That controller cannot be run, but a stretch with its residuals replayed reproduces the log. So the policy is run from the
start of each stretch, through the same disturbances and set points, and its return is set beside the logged one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sb3_sgmm.offline._simulator.plant import Plant, Runs
from sb3_sgmm.offline._simulator.regression import N_MEMBERS
from sb3_sgmm.offline._simulator.tape import Tape

#: Stretches are cut to a twentieth of the log, within these bounds, and shorter ones than the third number are left out.
STRETCH_STEPS = (100, 500)
FEWEST_STEPS = 10
FEWEST_STRETCHES = 5
#: The steps that each member is run for, at most.
MOST_STEPS = 20_000
#: A gain margin, for the errors that all members share: how strongly each member's plant answers.
GAINS = (1.0, 1.2, 0.8, 1.2, 0.8, 1.0)
CONFIDENCE = 0.975
#: A policy is not vouched for if on more than this share of its steps a state is so far outside its logged range.
MOST_STRAYING = 0.02
STRAYING_EXCESS = 0.05
#: An action that stands still for so many steps, where it otherwise moves on this share of them, was set by hand.
MANUAL_STEPS = 15
MOVING_SHARE = 0.5


class Estimate(NamedTuple):
    """:param gain: The policy's return over the log's in the least favourable member, by which policies are ranked"""

    verdict: str
    reason: str
    gain: float


def estimate(plant: Plant, act: Callable[[Any], np.ndarray], doubts: tuple[str, ...] = ()) -> Estimate:
    """Judge ``act``, a function from a batch of observations to their actions."""
    firsts, lengths = _stretches(plant.tape)
    if not len(firsts):
        return Estimate("unknown", "The log's stretches without a gap are too short to compare on.", 0.0)
    totals = np.hstack([np.zeros((N_MEMBERS, 1)), plant.logged_rewards.cumsum(axis=1)])
    logged = totals[:, firsts + lengths] - totals[:, firsts]
    # Where the log ended in a terminal state, the policy may last as long as the longest stretch.
    limits = np.where(plant.tape.terminated[firsts + lengths - 1], max(lengths.max(), STRETCH_STEPS[0]), lengths)
    returns, straying = _play(plant, act, firsts, limits)

    gains = (returns - logged).mean(axis=1)
    figures = (
        f"On {len(firsts)} stretches of the log, its mean return in the simulator is {returns[0].mean():.4g} "
        f"({logged[0].mean() + gains.min():.4g} at worst), where the log has {logged[0].mean():.4g}."
    )
    if len(firsts) < FEWEST_STRETCHES:
        return Estimate("unknown", f"{figures} So few say little.", gains.min())
    margins = stats.t.ppf(CONFIDENCE, len(firsts) - 1) * stats.sem(returns - logged, axis=1)
    margins += 1e-6 * np.abs(logged).mean()
    if doubts:
        return Estimate("unknown", f"{figures} But {doubts[0]}.", gains.min())
    if gains.max() < 0 and gains[0] + margins[0] < 0:
        return Estimate("worse", figures, gains.min())
    if (gains < margins).any():
        return Estimate("unknown", f"{figures} That is too close to call.", gains.min())
    if straying > MOST_STRAYING:
        doubt = f"But on {straying:.0%} of its steps it takes the plant beyond anything in the log."
        return Estimate("unknown", f"{figures} {doubt}", gains.min())
    return Estimate("better", figures, gains.min())


def _play(plant: Plant, act: Callable[[Any], np.ndarray], firsts: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, float]:
    """The (members, stretches) returns, and the share of the steps that stray from the logged range."""
    members = np.arange(N_MEMBERS).repeat(len(firsts))
    steps = np.tile(firsts, N_MEMBERS)
    steps_left = np.tile(limits, N_MEMBERS)
    running = np.arange(len(members))
    runs = Runs(plant, len(running))
    runs.start(running, members, steps, steps, np.take(GAINS, members))
    returns = np.zeros(len(running))
    strays = []
    while len(running):
        actions = np.asarray(act(plant.observations(runs.rows)), np.float64)
        outcome = runs.step(actions.reshape(len(running), -1))
        returns[running] += outcome.rewards
        strays.append(outcome.state_excess > STRAYING_EXCESS)
        steps_left[running] -= 1
        goes_on = (steps_left[running] > 0) & ~outcome.terminated
        runs.keep(goes_on)
        running = running[goes_on]
    return returns.reshape(N_MEMBERS, -1), float(np.concatenate(strays).mean())


def _stretches(tape: Tape) -> tuple[np.ndarray, np.ndarray]:
    """The first step and the length of each stretch that the controller was in charge of."""
    is_manual = _manual_steps(tape)
    borders = np.flatnonzero((tape.ages == 0) | np.append(True, np.diff(is_manual)))
    longest = np.clip(len(tape) // 20, *STRETCH_STEPS)
    pieces = [
        piece
        for stretch in np.split(np.arange(len(tape)), borders[1:])
        if not is_manual[stretch[0]] and (len(stretch) >= FEWEST_STEPS or tape.terminated[stretch[-1]])
        for piece in np.array_split(stretch, -(-len(stretch) // longest))
    ]
    order = np.random.default_rng(0).permutation(len(pieces))
    firsts = np.array([piece[0] for piece in pieces], int)[order]
    lengths = np.array([len(piece) for piece in pieces], int)[order]
    costs = np.where(tape.terminated[firsts + lengths - 1], lengths.max(initial=0), lengths)
    is_kept = costs.cumsum() <= MOST_STEPS
    return firsts[is_kept], lengths[is_kept]


def _manual_steps(tape: Tape) -> np.ndarray:
    """Where an operator held an output. Those steps are cheap to beat, and say nothing of the controller."""
    is_manual = np.zeros(len(tape), bool)
    if tape.inputs.is_continuous:
        for actions in tape.actions.T:
            has_moved = np.append(True, np.diff(actions) != 0)
            holds = has_moved.cumsum()
            is_saturated = (actions == actions.min()) | (actions == actions.max())
            if has_moved[~is_saturated].sum() > MOVING_SHARE * (~is_saturated).sum():
                is_manual |= (np.bincount(holds)[holds] >= MANUAL_STEPS) & ~is_saturated
    return is_manual
