"""How far a model that was fitted to a log can be trusted, judged on steps that it was not fitted to."""

import textwrap
from dataclasses import dataclass

import numpy as np
import torch as th
from scipy.spatial.distance import cdist

from sb3_sgmm.offline.conforming import next_observations, stored_actions
from sb3_sgmm.offline.entries import from_entries
from sb3_sgmm.offline.log import Log
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.updates.base import Batch, td_errors

#: One in so many episodes, or stretches of a log that has too few episodes, is held back.
HELD_ONE_IN = 10
#: Many stretches give a steadier figure than few, but very short ones are too like their neighbours.
MOST_STRETCHES, SHORTEST_STRETCH = 400, 10
#: The most steps that a fit is measured on, that neighbours are sought for, and that they are sought among.
N_MEASURED, N_QUERIES, N_REFERENCES = 10_000, 1_000, 20_000
N_NEIGHBOURS = 30
#: A scaled action this far beyond its neighbours' range is still covered.
MARGIN = 0.1
#: From here on the report warns: of a larger share of uncovered actions than the log's own, and of a larger TD error.
UNCOVERED_EXCESS, OVERFIT_RATIO = 0.1, 2.0


@dataclass(frozen=True)
class LogReport:
    """
    What the held-back steps say. Print it. Nothing here is the policy's return, which only running it can measure.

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

    def __str__(self) -> str:
        held = f"{self.n_held_episodes:,} episodes" if self.n_held_episodes else "stretches spread over the log"
        match = "explains {:.0%} of the variance of" if self.is_continuous else "repeats {:.0%} of"
        lines = [
            f"Fitted to {self.n_fitted:,} steps, and checked on {self.n_held_back:,} others: {held}.",
            f"- Actions: the policy {match.format(max(self.action_match, 0))} the logged actions.",
            f"- Coverage: in {self.uncovered:.1%} of the states, the log has nothing like the policy's action nearby "
            f"(for the logged actions: {self.uncovered_in_log:.1%}).",
        ]
        if self.td_error is not None:
            lines.append(
                f"- Values: the mean TD error is {self.td_error:.3g} (on the fitted steps: {self.td_error_fitted:.3g}), "
                f"where the mean size of a reward is {self.mean_absolute_reward:.3g}."
            )
        if self.n_unused:
            lines.append(f"- {self.n_unused:,} steps end an episode with no next row, so only their observations were used.")
        lines += [f"Warning: {warning}" for warning in self.warnings]
        lines.append("The policy has not been run, so its return is unknown, and it may reach states that the log never saw.")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    @property
    def warnings(self) -> list[str]:
        """Reasons for doubt, each with what to try."""
        found = []
        if self.n_held_back < N_NEIGHBOURS:
            found.append("so few steps say little, of the plant or of this fit. Record more.")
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


def hold_back(log: Log, usable: np.ndarray) -> tuple[np.ndarray, int]:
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


def chosen_and_logged(policy: SGMMQPolicy, log: Log, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The policy's actions and the log's, both (N, H) and scaled if continuous."""
    chosen = policy.actuators.greedy(policy.q_net.q_values(from_entries(log.observation_space, log.observations[steps])))
    return stored_actions(policy.actuators, chosen), stored_actions(policy.actuators, log.actions[steps])


def assess(
    policy: SGMMQPolicy, log: Log, fitted: np.ndarray, held: np.ndarray, n_episodes: int, gamma: float, advantage_coef: float
) -> LogReport:
    """The report, from the indices of the ``fitted`` and of the ``held`` steps."""
    chosen, logged = chosen_and_logged(policy, log, thinned(held))
    if policy.actuators.is_continuous:
        error, variance = np.square(chosen - logged).mean(axis=0).sum(), logged.var(axis=0).sum()
        match = 1 - error / variance if variance > 1e-12 else float(error < MARGIN**2)
    else:
        match = (chosen == logged).all(axis=1).mean()
    values = []
    if log.rewards is not None:
        values = [_td_error(policy, log, log.rewards, thinned(steps), gamma, advantage_coef) for steps in (held, fitted)]
        values.append(float(np.abs(log.rewards).mean()))
    counts = len(fitted), len(held), n_episodes, len(log) - len(fitted) - len(held)
    uncovered = _uncovered(policy, log, thinned(fitted, N_REFERENCES), thinned(held, N_QUERIES))
    return LogReport(*counts, policy.actuators.is_continuous, float(match), *uncovered, *values)


def _td_error(
    policy: SGMMQPolicy, log: Log, rewards: np.ndarray, steps: np.ndarray, gamma: float, advantage_coef: float
) -> float:
    network, actuators = policy.q_net, policy.actuators
    actions = stored_actions(actuators, log.actions[steps]) + (0 if actuators.is_continuous else actuators.shifts)
    observations = from_entries(log.observation_space, log.observations[steps])
    batch = Batch(observations, next_observations(log, steps), actions, rewards[steps], gamma * ~log.terminated[steps])
    with th.no_grad():
        now, then = (network.mixture(network.states(each)) for each in batch[:2])
        return float(td_errors(now, then, batch, network, advantage_coef)[0].abs().mean() * network.scaling.value_scale)


def _uncovered(policy: SGMMQPolicy, log: Log, references: np.ndarray, queries: np.ndarray) -> tuple[float, float]:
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
