"""
Whether a policy would have done better than the logged controller.

That controller cannot be run, but a stretch with its residuals replayed reproduces the log. So the policy is run from the
start of each stretch, through the same disturbances and set points, and its return is set beside the logged one.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from sb3_sgmm.evaluation._controllers import Policy
from sb3_sgmm.evaluation._episodes import steps
from sb3_sgmm.simulator._data import SimulatorData
from sb3_sgmm.simulator._envs import PlantVector, TrainingSimulator
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._regression import N_MEMBERS
from sb3_sgmm.simulator._runs import Episodes, Runs

#: Stretches are cut to a twentieth of the log, within these bounds, and shorter ones than the third number are left out.
STRETCH_STEPS = (100, 500)
MIN_STEPS = 10
MIN_STRETCHES = 8
#: The steps and the stretches that each member is run for, at most.
MAX_STEPS = 20_000
MAX_STRETCHES = 500
#: A gain margin, for the errors that all members share: how strongly each member's plant answers.
GAINS = (1.0, 1.2, 0.8, 1.2, 0.8, 1.0)
CONFIDENCE = 0.95
N_RESAMPLES = 1000
#: A policy is not vouched for if on more than this share of its steps a state is so far outside its logged range.
MAX_STRAYING = 0.02
STRAYING_EXCESS = 0.05
#: Nor if it is stuck on more than this share of the legs of so many demanding episodes: as badly off throughout as the log
#: is on that share of its steps, and hardly better at the end than at the start.
MAX_STUCK = 0.0005
N_DEMANDING_EPISODES = 1000
BAD_QUANTILE = 0.02
#: An action that stands still for so many steps, where it otherwise moves on this share of them, was set by hand.
MANUAL_STEPS = 15
MOVING_SHARE = 0.5


class Estimate(NamedTuple):
    """:param gain: The policy's return over the log's in the least favourable member of the ensemble"""

    verdict: str
    reason: str
    gain: float

    @property
    def rank(self) -> tuple[bool, float]:
        """A policy that can be vouched for comes before any that cannot."""
        return self.verdict == "better", self.gain


def estimate(plant: FittedPlant, policy: Policy, doubts: tuple[str, ...] = ()) -> Estimate:
    """:param doubts: Reasons for which the simulator cannot vouch for any policy"""
    firsts, lengths = _stretches(plant.data)
    if not len(firsts):
        return Estimate("unknown", "The log's stretches without a gap are too short to compare on.", 0.0)
    logged = _logged_returns(plant, firsts, lengths)
    replays = _Replays(plant, firsts, lengths)
    differences = replays.returns(policy) - logged

    gains = differences.mean(axis=1)
    baseline = logged[0].mean()
    figures = (
        f"It wins {(differences[0] > 0).sum()} of {len(firsts)} stretches of the log. Its mean return in the simulator is "
        f"{baseline + gains[0]:.4g} ({baseline + gains.min():.4g} at worst), where the log has {baseline:.4g}."
    )
    if len(firsts) < MIN_STRETCHES:
        doubts = (*doubts, "so few say little")
    if doubts:
        return Estimate("unknown", f"{figures} But {doubts[0]}.", gains.min())
    # A bootstrap, since a few changes of set point hold most of the gain. In a t-test one large win would count against it.
    resampled = differences[:, np.random.default_rng(0).integers(len(firsts), size=(N_RESAMPLES, len(firsts)))].mean(axis=2)
    least, most = np.quantile(resampled, [1 - CONFIDENCE, CONFIDENCE], axis=1)
    rounding = 1e-6 * np.abs(logged).mean()
    if gains.max() < 0 and most[0] < -rounding:
        return Estimate("worse", figures, gains.min())
    if not (least > rounding).all():
        return Estimate("unknown", f"{figures} That is too close to call.", gains.min())
    if doubt := _straying(replays) or _relying_on_no_delay(plant, policy, firsts, lengths) or _sticking(plant, policy):
        return Estimate("unknown", f"{figures} But {doubt}.", gains.min())
    return Estimate("better", figures, gains.min())


def _logged_returns(plant: FittedPlant, firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    totals = np.hstack([np.zeros((N_MEMBERS, 1)), plant.logged_rewards.cumsum(axis=1)])
    return totals[:, firsts + lengths] - totals[:, firsts]


class _Replays(PlantVector):
    """Each stretch once for each member of the ensemble. A run that has ended stands still, and earns nothing."""

    def __init__(self, plant: FittedPlant, firsts: np.ndarray, lengths: np.ndarray) -> None:
        super().__init__(plant, N_MEMBERS * len(firsts))
        self._plant = plant
        self._n_stretches = len(firsts)
        self._firsts = np.tile(firsts, N_MEMBERS)
        # Where the log ended in a terminal state, the policy may last as long as the longest stretch.
        limits = np.where(plant.data.terminated[firsts + lengths - 1], max(lengths.max(), STRETCH_STEPS[0]), lengths)
        self._limits = np.tile(limits, N_MEMBERS)

    def returns(self, policy: Policy) -> np.ndarray:
        """(members, stretches)"""
        returns = np.sum([step.rewards for step in steps(policy, self, None, self._limits.max())], axis=0)
        return returns.reshape(-1, self._n_stretches)

    def reset(self) -> VecEnvObs:
        self._running = np.arange(self.num_envs)
        members = self._running // self._n_stretches
        self._runs = Runs(self._plant, self.num_envs)
        self._runs.start(self._running, members, self._firsts, self._firsts, np.take(GAINS, members))
        self._rows = self._runs.rows.copy()
        #: For each step so far, how far each run that took it was outside the log's range.
        self.excesses: list[np.ndarray] = []
        return self._plant.observations(self._rows)

    def step_wait(self) -> VecEnvStepReturn:
        outcome = self._runs.step(self._actions.reshape(self.num_envs, -1)[self._running].astype(np.float64))
        self.excesses.append(outcome.state_excess.max(axis=1))
        self._rows[self._running] = self._runs.rows
        rewards = np.zeros(self.num_envs)
        rewards[self._running] = outcome.rewards
        goes_on = (len(self.excesses) < self._limits[self._running]) & ~outcome.terminated
        self._runs.keep(goes_on)
        self._running = self._running[goes_on]
        dones = np.ones(self.num_envs, bool)
        dones[self._running] = False
        return self._plant.observations(self._rows), rewards, dones, [{}] * self.num_envs


def _straying(replays: _Replays) -> str:
    share = np.mean(np.concatenate(replays.excesses) > STRAYING_EXCESS)
    return f"on {share:.0%} of its steps it takes the plant beyond anything in the log" if share > MAX_STRAYING else ""


def _relying_on_no_delay(plant: FittedPlant, policy: Policy, firsts: np.ndarray, lengths: np.ndarray) -> str:
    """A gentle controller's log hardly shows a long dead time, under which a brisk policy would oscillate."""
    if plant.dynamics.is_exact:
        return ""
    rival = plant.with_longest_memory()
    gains = _Replays(rival, firsts, lengths).returns(policy) - _logged_returns(rival, firsts, lengths)
    if gains.mean(axis=1).min() > 0:
        return ""
    return "it does no better in a simulator with a longer memory, so the dead time is in doubt. Log some larger steps"


def _sticking(plant: FittedPlant, policy: Policy) -> str:
    """A policy may do well on every logged change of set point, and have a hole just beside them."""
    env = TrainingSimulator(Episodes(plant, N_DEMANDING_EPISODES, is_demanding=True), caution=0)
    if not env.episodes.has_legs:
        return ""
    played = [np.where(step.counts, step.rewards, np.nan) for step in steps(policy, env, 0, env.episodes.n_steps)]
    leg_steps = env.episodes.leg_steps
    legs = np.reshape(played[: len(played) // leg_steps * leg_steps], (-1, leg_steps, env.num_envs))
    quarters = np.array([quarter.mean(axis=1) for quarter in np.array_split(legs, 4, axis=1)])
    logged = uniform_filter1d(plant.data.rewards, leg_steps // 4)
    has_not_recovered = logged.max() - quarters[-1] > 0.8 * (logged.max() - quarters[0])
    is_stuck = has_not_recovered & (quarters < np.quantile(logged, BAD_QUANTILE)).all(axis=0)
    if is_stuck.sum() <= MAX_STUCK * is_stuck.size:
        return ""
    return f"after {is_stuck.sum()} of {is_stuck.size} other changes of set point it stays far off. Try another seed"


def _stretches(data: SimulatorData) -> tuple[np.ndarray, np.ndarray]:
    """The first step and the length of each stretch that the controller was in charge of."""
    is_manual = _manual_steps(data)
    borders = np.flatnonzero((data.ages == 0) | np.append(True, np.diff(is_manual)))
    longest = np.clip(len(data) // 20, *STRETCH_STEPS)
    pieces = [
        piece
        for stretch in np.split(np.arange(len(data)), borders[1:])
        if not is_manual[stretch[0]] and (len(stretch) >= MIN_STEPS or data.terminated[stretch[-1]])
        for piece in np.array_split(stretch, -(-len(stretch) // longest))
    ]
    order = np.random.default_rng(0).permutation(len(pieces))[:MAX_STRETCHES]
    firsts = np.array([piece[0] for piece in pieces], int)[order]
    lengths = np.array([len(piece) for piece in pieces], int)[order]
    costs = np.where(data.terminated[firsts + lengths - 1], lengths.max(initial=0), lengths)
    is_kept = costs.cumsum() <= MAX_STEPS
    return firsts[is_kept], lengths[is_kept]


def _manual_steps(data: SimulatorData) -> np.ndarray:
    """Where an operator held an output. Those steps are cheap to beat, and say nothing of the controller."""
    is_manual = np.zeros(len(data), bool)
    if data.inputs.is_continuous:
        for actions in data.actions.T:
            has_moved = np.append(True, np.diff(actions) != 0)
            holds = has_moved.cumsum()
            is_saturated = (actions == actions.min()) | (actions == actions.max())
            if has_moved[~is_saturated].sum() > MOVING_SHARE * (~is_saturated).sum():
                is_manual |= (np.bincount(holds)[holds] >= MANUAL_STEPS) & ~is_saturated
    return is_manual
