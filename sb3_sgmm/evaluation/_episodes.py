"""Whole episodes, from numbered starts."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.evaluation._batches import combine, select
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, Policy, random_policy
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._loop import steps
from sb3_sgmm.model._actions import Actuators

#: By default, an episode that lasts this long is scored as it stands.
MAX_STEPS = 10_000


class DivergedError(ValueError):
    """An episode's return is NaN or infinite."""


@dataclass(frozen=True)
class Episodes:
    """
    What was earned in each episode and, if they were recorded, each of their steps, one episode after another.

    :param n_cut: How many were stopped before their end
    :param advice: What the adviser would have done at each step, if there was one
    :param last_observations: The one that each episode ended in
    :param rewards: Those of each step, which are always kept
    """

    returns: np.ndarray
    lengths: np.ndarray
    n_cut: int
    observations: Any = None
    masks: np.ndarray | None = None
    advice: np.ndarray | None = None
    actions: np.ndarray | None = None
    last_observations: Any = None
    rewards: np.ndarray | None = None

    @staticmethod
    def joined(parts: Sequence["Episodes"]) -> "Episodes":
        names = [field.name for field in fields(Episodes) if field.name != "n_cut"]
        arrays = {name: _joined([getattr(part, name) for part in parts]) for name in names}
        return Episodes(n_cut=sum(part.n_cut for part in parts), **arrays)


def _joined(batches: Sequence[Any]) -> Any:
    return None if not batches or batches[0] is None else combine(np.concatenate, batches)


@dataclass(frozen=True)
class Player:
    """
    Plays numbered episodes. The same number gives the same start, so two policies can be compared in pairs.

    :param first_seed: The seed of episode 0
    :param horizon: An episode that lasts this long is scored as it stands
    """

    env: VecEnv
    actuators: Actuators
    use_masking: bool
    first_seed: int
    horizon: int

    def play(
        self,
        policy: Policy,
        first: int,
        n_episodes: int,
        n_steps: int = 0,
        *,
        record: bool = False,
        adviser: Policy | None = None,
    ) -> Episodes:
        """Play ``n_episodes`` from episode ``first`` on, and more until there are ``n_steps``."""
        width = self.env.num_envs
        if width > 1 and any(getattr(each, "has_reset", False) for each in (policy, adviser)):
            width = 1
        parts: list[Episodes] = []
        n_played = n_taken = 0
        while n_played < n_episodes or n_taken < n_steps:
            n_wanted = width if n_taken < n_steps else min(width, n_episodes - n_played)
            parts.append(self._side_by_side(policy, first + n_played, n_wanted, record, adviser))
            n_played += n_wanted
            n_taken += parts[-1].lengths.sum()
        return Episodes.joined(parts)

    def _in_first_envs(self, policy: Policy, n_envs: int) -> Policy:
        """A VecEnv steps all its environments, so those that the policy does not see play at random."""
        if n_envs == self.env.num_envs:
            return policy
        filler = random_policy(self.actuators, np.random.default_rng(0))
        rows = slice(n_envs)

        def act(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            actions = filler(observations, masks, is_start)
            actions[rows] = policy(select(observations, rows), None if masks is None else masks[rows], is_start)
            return actions

        return act

    def _side_by_side(self, policy: Policy, first: int, n_episodes: int, record: bool, adviser: Policy | None) -> Episodes:
        """One episode in each of the first few of the VecEnv's environments."""
        act = self._in_first_envs(policy, n_episodes)
        advise = None if adviser is None or adviser is policy else self._in_first_envs(adviser, n_episodes)
        seen, allowed, done, advice, earned, counted = [], [], [], [], [], []
        last_observations: dict[int, Any] = {}

        def act_and_record(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            # Before the step, since an adviser may read the environment, and the environment may write to an action.
            actions = act(observations, masks, is_start)
            seen.append(observations)
            allowed.append(masks)
            done.append(np.array(actions))
            if adviser is not None:
                advice.append(done[-1] if advise is None else advise(observations, masks, is_start))
            return actions

        seed = self.first_seed + first
        for step in steps(act_and_record if record else act, self.env, seed, self.horizon, self.use_masking, n_episodes):
            earned.append(step.rewards)
            counted.append(step.counts)
            if record and np.count_nonzero(step.dones):
                last_observations |= {row: step.reached(row) for row in np.flatnonzero(step.dones & step.counts).tolist()}
        cut = np.flatnonzero(step.counts & ~step.dones).tolist()
        counts = np.array(counted)
        returns = np.where(counts, earned, 0).sum(axis=0, dtype=np.float64)[:n_episodes]
        if not np.isfinite(returns).all():
            raise DivergedError("The environment gave a reward that is NaN or infinite, so returns cannot be compared.")
        lengths = counts.sum(axis=0)[:n_episodes]
        rewards = np.array(earned).T[counts.T]
        if not record:
            return Episodes(returns, lengths, len(cut), rewards=rewards)

        last_observations |= {row: step.reached(row) for row in cut}
        by_episode = np.arange(counts.size).reshape(counts.shape).T[counts.T]

        def ordered(batches: list[Any]) -> Any:
            joined = _joined(batches)
            return None if joined is None else select(joined, by_episode)

        return Episodes(
            returns,
            lengths,
            len(cut),
            rewards=rewards,
            observations=ordered(seen),
            masks=ordered(allowed),
            advice=ordered(advice),
            actions=ordered(done),
            last_observations=_joined([last_observations[row] for row in range(n_episodes)]),
        )


def play(
    controller: ControllerLike,
    env: gym.Env | VecEnv | str,
    n_episodes: int,
    seed: int,
    max_steps: int = MAX_STEPS,
    record: bool = False,
) -> Episodes:
    """
    Play greedy episodes, the first from ``env.reset(seed=seed)``, the next from ``seed + 1``, and so on.

    The controller, the environment's statistics and the global random generators are left as they were.

    :param record: Keep the steps too, in the environment's raw units
    """
    with opened(env) as (raw_env, normalizer), own_randomness(seed % 2**32):
        policy = Controller(controller, raw_env, normalizer)
        with policy.borrowed():
            player = Player(raw_env, policy.actuators, policy.use_masking, seed, max_steps)
            return player.play(policy, 0, n_episodes, record=record)
