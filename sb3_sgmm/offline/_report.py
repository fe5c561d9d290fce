"""How far a model that was fitted to a log can be trusted, judged on steps that it was not fitted to."""

import os
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch as th
from scipy.spatial.distance import cdist

from sb3_sgmm.logs._data import LogData
from sb3_sgmm.logs._entries import from_entries
from sb3_sgmm.offline._conforming import next_observations, stored_actions
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.simulator._data import WILD_REWARDS
from sb3_sgmm.simulator._plots import FreeRun, saved
from sb3_sgmm.simulator._verdict import Verdict
from sb3_sgmm.updates._base import Batch, td_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Every tenth episode is held back, or every tenth stretch of a log that has too few episodes.
HELD_ONE_IN = 10
#: Many stretches give a steadier figure than few, but very short ones are too like their neighbours.
MOST_STRETCHES, SHORTEST_STRETCH = 400, 10
#: Sample sizes: for the errors, for the queries of the nearest-neighbour search, and for its references.
N_MEASURED, N_QUERIES, N_REFERENCES = 10_000, 1_000, 20_000
N_NEIGHBOURS = 30
#: A scaled action this far beyond its neighbours' range is still covered.
MARGIN = 0.1
#: The report warns if the uncovered share exceeds the log's by this much, or the TD error the fitted one by this ratio.
UNCOVERED_EXCESS, OVERFIT_RATIO = 0.1, 2.0
_WORSE = (
    "in the simulator the policy does worse than the logged controller, so do not put it on the plant. "
    "Try another seed or more n_updates, or observe more of what the controller saw."
)


@dataclass(frozen=True)
class LogReport:
    """
    How a model was fitted to a log, and how far to trust it. Print it. Only running the policy can measure its return.

    :param n_fitted: Steps that the model was fitted to
    :param n_held_back: Steps that it was not, on which the rest is measured
    :param n_held_episodes: The episodes that those make up, or 0 if they are stretches of longer runs
    :param n_unused: Last steps of episodes that timed out, whose outcome the log does not have
    :param is_continuous: Whether the actions are
    :param action_match: The share of the logged actions that the policy repeats, or of their variance that it explains
    :param uncovered: The share of the states in which the log has nothing like the policy's action nearby
    :param uncovered_in_log: The same for the logged action, which is what a copy of the controller would get
    :param td_error: The mean absolute temporal-difference error, in the units of the rewards. None without rewards
    :param td_error_fitted: The same on the fitted steps
    :param mean_absolute_reward: The size of a reward, to compare those with
    :param repeat_match: The ``action_match`` of a policy that only repeats the last action
    :param n_wild_rewards: Lone outlying rewards that were left out
    :param route: "simulator" if the policy was trained in a simulator of the log, and "direct" if on the log itself
    :param verdict: "better" or "worse" than the logged controller, as estimated in the simulator, or "unknown"
    :param reason: What the verdict rests on
    :param simulator: The lines that describe the simulator, or say why there is none
    :param free_run: What :meth:`plot` draws. None if no simulator was fitted

    The last five fields are those of a :class:`~sb3_sgmm.simulator.Verdict`.
    """

    n_fitted: int
    n_held_back: int
    n_held_episodes: int
    n_unused: int
    is_continuous: bool
    action_match: float
    uncovered: float
    uncovered_in_log: float
    td_error: float | None = None
    td_error_fitted: float | None = None
    mean_absolute_reward: float | None = None
    repeat_match: float | None = None
    n_wild_rewards: int = 0
    route: str = "direct"
    verdict: str = "unknown"
    reason: str = ""
    simulator: str = ""
    free_run: FreeRun | None = field(default=None, compare=False, repr=False)
    logged_return: float | None = None
    mean_return: float | None = None
    worst_return: float | None = None
    travel: dict[str, float] = field(default_factory=dict, hash=False)
    excursions: dict[str, tuple[float, ...]] = field(default_factory=dict, hash=False)

    def to_dict(self) -> dict[str, Any]:
        """The report as numbers, texts and lists, which JSON can hold."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | self._as_verdict().to_dict() | {"free_run": self.free_run and self.free_run.to_dict()}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "LogReport":
        """The inverse of :meth:`to_dict`."""
        excursions = {name: tuple(each) for name, each in values["excursions"].items()}
        free_run = values["free_run"] and FreeRun.from_dict(values["free_run"])
        converted: dict[str, Any] = {"excursions": excursions, "free_run": free_run}
        return cls(**values | converted)

    def __str__(self) -> str:
        lines = [self._route_line(), *self.simulator.splitlines(), self._actions_line()]
        lines.append(
            f"- Coverage: in {self.uncovered:.1%} of the states, the log has nothing like the policy's action nearby "
            f"(for the logged actions: {self.uncovered_in_log:.1%})."
        )
        if self.td_error is not None:
            lines.append(
                f"- Values: the mean TD error is {self.td_error:.3g} (on the fitted steps: {self.td_error_fitted:.3g}), "
                f"where the mean size of a reward is {self.mean_absolute_reward:.3g}."
            )
        if self.n_unused:
            lines.append(f"- {self.n_unused:,} steps end an episode with no next row, so only their observations were used.")
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return str(replace(self._as_verdict(), simulator="\n".join(lines)))

    def _as_verdict(self) -> Verdict:
        return Verdict(**{each.name: getattr(self, each.name) for each in fields(Verdict)})

    def _route_line(self) -> str:
        if self.route == "simulator":
            return f"Trained in a simulator that was fitted to the log's {self.n_fitted + self.n_held_back:,} steps."
        held = f"{self.n_held_episodes:,} episodes" if self.n_held_episodes else "stretches spread over the log"
        return f"Fitted directly to {self.n_fitted:,} steps, and checked on {self.n_held_back:,} others: {held}."

    def _actions_line(self) -> str:
        match = "explains {:.0%} of the variance of" if self.is_continuous else "repeats {:.0%} of"
        line = f"- Actions: the policy {match.format(max(self.action_match, 0))} the logged actions"
        if self.repeat_match is None:
            return f"{line}."
        return f"{line} (repeating the last action: {max(self.repeat_match, 0):.0%})."

    @property
    def warnings(self) -> list[str]:
        """Reasons for doubt, each with what to try."""
        found = []
        if self.verdict == "worse":
            found.append(_WORSE)
        if self.n_wild_rewards:
            found.append(WILD_REWARDS.format(self.n_wild_rewards))
        if self.n_held_back < N_NEIGHBOURS:
            found.append("so few steps say little, of the plant or of this fit. Record more.")
        if self.route == "direct":
            found += self._warnings_of_a_direct_fit()
        return found

    def _warnings_of_a_direct_fit(self) -> list[str]:
        found = []
        if self.uncovered > self.uncovered_in_log + UNCOVERED_EXCESS:
            found.append(
                "the policy often acts where the log cannot tell what follows. Raise caution, or log more varied actions."
            )
        if self.td_error is None:
            if self.action_match < 0.5:
                found.append(
                    "this is a poor copy. The controller may be noisy, or use something that is not among the columns."
                )
        elif self.td_error > max(OVERFIT_RATIO * (self.td_error_fitted or 0), (self.mean_absolute_reward or 0) / 10):
            found.append("the values fit new steps much worse than the fitted ones. Record more, or lower max_components.")
        return found

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """
        Draw the simulator's free runs beside the log. It needs the ``plot`` extra.

        :param path: A picture file to write, if any
        :return: The Matplotlib figure
        """
        if self.free_run is None:
            raise ValueError("There is no free run to draw, since no simulator was fitted to this log. Print the report.")
        return saved(self.free_run.figure(), path)


def hold_back(log: LogData, usable: np.ndarray) -> tuple[np.ndarray, int]:
    """Which steps to hold back, and how many whole episodes those are. Single steps would be too like their neighbours."""
    episodes = np.cumsum(log.episode_ends) - log.episode_ends
    held = usable & (episodes % HELD_ONE_IN == HELD_ONE_IN // 2)
    if log.n_episodes >= HELD_ONE_IN and 0.5 < HELD_ONE_IN * held.sum() / usable.sum() < 2:
        return held, len(np.unique(episodes[held]))
    n_stretches = np.clip(usable.sum() // SHORTEST_STRETCH, HELD_ONE_IN, MOST_STRETCHES)
    stretches = (np.cumsum(usable) - 1) * n_stretches // usable.sum()
    return usable & (stretches % HELD_ONE_IN == HELD_ONE_IN // 2), 0


def thinned(steps: np.ndarray, most: int = N_MEASURED) -> np.ndarray:
    """A fixed random choice: an even spacing could fall in step with the episodes."""
    return steps if len(steps) <= most else np.random.default_rng(0).choice(steps, most, replace=False)


def chosen_and_logged(policy: SGMMQPolicy, log: LogData, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The policy's actions and the log's, both (N, H) and scaled if continuous."""
    chosen = policy.actuators.greedy(policy.q_net.q_values(from_entries(log.observation_space, log.observations[steps])))
    return stored_actions(policy.actuators, chosen), stored_actions(policy.actuators, log.actions[steps])


def assess(
    policy: SGMMQPolicy,
    log: LogData,
    fitted: np.ndarray,
    held: np.ndarray,
    n_episodes: int,
    gamma: float,
    advantage_coef: float,
) -> LogReport:
    """The report, from the indices of the ``fitted`` and of the ``held`` steps."""
    match = _match(policy, *chosen_and_logged(policy, log, thinned(held)))
    values = []
    if log.rewards is not None:
        values = [_td_error(policy, log, log.rewards, thinned(steps), gamma, advantage_coef) for steps in (held, fitted)]
        values.append(float(np.abs(log.rewards).mean()))
    counts = len(fitted), len(held), n_episodes, len(log) - len(fitted) - len(held)
    uncovered = _uncovered(policy, log, thinned(fitted, N_REFERENCES), thinned(held, N_QUERIES))
    report = LogReport(*counts, policy.actuators.is_continuous, match, *uncovered, *values)  # type: ignore[arg-type]
    return replace(report, repeat_match=_repeat_match(policy, log, held))


def _match(policy: SGMMQPolicy, chosen: np.ndarray, logged: np.ndarray) -> float:
    if not policy.actuators.is_continuous:
        return float((chosen == logged).all(axis=1).mean())
    error = np.square(chosen - logged).mean(axis=0).sum()
    variance = logged.var(axis=0).sum()
    return float(1 - error / variance if variance > 1e-12 else error < MARGIN**2)


def _repeat_match(policy: SGMMQPolicy, log: LogData, held: np.ndarray) -> float | None:
    """A smooth controller's last action nearly is its next, so a high match may mean that nothing was learnt."""
    steps = thinned(held[~log.episode_ends[held - 1]])
    if not len(steps):
        return None
    last = stored_actions(policy.actuators, log.actions[steps - 1])
    return _match(policy, last, stored_actions(policy.actuators, log.actions[steps]))


def _td_error(
    policy: SGMMQPolicy, log: LogData, rewards: np.ndarray, steps: np.ndarray, gamma: float, advantage_coef: float
) -> float:
    network, actuators = policy.q_net, policy.actuators
    actions = stored_actions(actuators, log.actions[steps]) + (0 if actuators.is_continuous else actuators.shifts)
    observations = from_entries(log.observation_space, log.observations[steps])
    batch = Batch(observations, next_observations(log, steps), actions, rewards[steps], gamma * ~log.terminated[steps])
    with th.no_grad():
        now, then = (network.mixture(network.states(each)) for each in batch[:2])
        return float(td_errors(now, then, batch, network, advantage_coef)[0].abs().mean() * network.scaling.value_scale)


def _uncovered(policy: SGMMQPolicy, log: LogData, references: np.ndarray, queries: np.ndarray) -> tuple[float, float]:
    """How often the nearest fitted steps have nothing like the policy's action, and nothing like the logged one."""
    with th.no_grad():
        known, asked = (
            policy.q_net.states(from_entries(log.observation_space, log.observations[steps])).cpu().numpy()
            for steps in (references, queries)
        )
    count = max(min(N_NEIGHBOURS, len(known) // 10), 1)
    blocks = np.array_split(asked, len(asked) // 100 + 1)
    nearest = np.vstack([cdist(block, known, "sqeuclidean").argpartition(count - 1)[:, :count].copy() for block in blocks])
    nearby = stored_actions(policy.actuators, log.actions[references])[nearest]

    def share(actions: np.ndarray) -> float:
        if policy.actuators.is_continuous:
            is_covered = (actions >= nearby.min(axis=1) - MARGIN) & (actions <= nearby.max(axis=1) + MARGIN)
        else:
            is_covered = (nearby == actions[:, None]).any(axis=1)
        return float(1 - is_covered.all(axis=1).mean())

    chosen, logged = chosen_and_logged(policy, log, queries)
    return share(chosen), share(logged)
