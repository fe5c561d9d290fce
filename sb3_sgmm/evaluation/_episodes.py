"""
The one loop in which a policy acts and an environment answers, and whole episodes from numbered starts.

Most callers need only :func:`play`. To see each step as it happens, or to stop early, use the loop under it::

    with opened(env) as (raw_env, normalizer):
        policy = Controller(controller, raw_env, normalizer)
        for step in steps(policy, raw_env, seed, max_steps, policy.use_masking):
            step.observations, step.masks, step.actions, step.rewards, step.dones

Everything is a batch, with a row for each environment. A step is yielded after it is taken.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, Policy, combine, random_policy, select
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.training._masks import MaskReader

#: By default, an episode that lasts this long is scored as it stands.
MAX_STEPS = 10_000


class DivergedError(ValueError):
    """An episode's return is NaN or infinite."""


class Step(NamedTuple):
    """
    One step, with a row for each environment.

    :param counts: Which rows belong to an episode that is being played. The others are to be ignored
    :param next_observations: Where an episode ended, a VecEnv has already reset. :meth:`reached` has the last state
    """

    observations: Any
    masks: np.ndarray | None
    actions: np.ndarray
    rewards: np.ndarray
    dones: np.ndarray
    infos: Sequence[dict[str, Any]]
    next_observations: Any
    counts: np.ndarray

    def reached(self, row: int) -> Any:
        """The observation that the step led to, as a batch of one."""
        if self.dones[row] and "terminal_observation" in self.infos[row]:
            return combine(np.array, [self.infos[row]["terminal_observation"]])
        return select(self.next_observations, [row])

    def is_terminal(self, row: int) -> bool:
        """Whether the episode terminated, as opposed to reaching a time limit."""
        return bool(self.dones[row]) and not self.infos[row].get("TimeLimit.truncated", False)


class _Vector:
    """A VecEnv that has been reset, with its present observations and masks."""

    def __init__(self, env: VecEnv, seed: int | None, use_masking: bool) -> None:
        if seed is not None:
            env.seed(seed)
        self._env = env
        self.size = env.num_envs
        self.observations: Any = env.reset()
        self._reader = MaskReader(env, Actuators.from_space(env.action_space)) if use_masking else None
        self._outcome: tuple[np.ndarray, list[dict[str, Any]]] | None = None

    def masks(self) -> np.ndarray | None:
        """Read only when there is to be another step, since a state that ends an episode need not have one."""
        if self._reader is None:
            return None
        if self._outcome is not None:
            self._reader.advance(*self._outcome)
            self._outcome = None
        return self._reader.current

    def step(self, actions: np.ndarray, playing: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[dict[str, Any]]]:
        self.observations, rewards, dones, infos = self._env.step(actions)
        self._outcome = dones, infos
        return rewards, dones, infos


class _Separate:
    """VecEnvs of one environment each, as one vector in which a finished episode costs no more steps."""

    def __init__(self, envs: Sequence[VecEnv], seeds: Sequence[int], use_masking: bool) -> None:
        self._members = [_Vector(env, seed, use_masking) for env, seed in zip(envs, seeds, strict=True)]
        self.size = len(envs)
        self.observations = self._joined_observations()

    def _joined_observations(self) -> Any:
        return combine(np.concatenate, [member.observations for member in self._members])

    def masks(self) -> np.ndarray | None:
        masks: list[Any] = [member.masks() for member in self._members]
        return None if masks[0] is None else np.vstack(masks)

    def step(self, actions: np.ndarray, playing: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[dict[str, Any]]]:
        rewards = np.zeros(self.size)
        dones = np.zeros(self.size, bool)
        infos: list[dict[str, Any]] = [{}] * self.size
        for index in np.flatnonzero(playing).tolist():
            row = slice(index, index + 1)
            rewards[row], dones[row], infos[row] = self._members[index].step(actions[row], playing[row])
        self.observations = self._joined_observations()
        return rewards, dones, infos


def steps(
    policy: Policy, env: VecEnv, seed: int | None, max_steps: int, use_masking: bool = False, n_episodes: int | None = None
) -> Iterator[Step]:
    """
    Reset, and play one episode in each of the VecEnv's environments.

    :param seed: That of the first environment; the others count up from it. None goes on with their generators
    :param n_episodes: Only the first ``n_episodes`` environments count, and the loop ends when their episodes do
    """
    return _steps(policy, _Vector(env, seed, use_masking), max_steps, n_episodes)


def separate_steps(
    policy: Policy,
    envs: Sequence[VecEnv],
    seeds: Sequence[int],
    max_steps: int,
    use_masking: bool,
    goes_on: Callable[[dict[str, Any]], bool],
) -> Iterator[Step]:
    """
    :func:`steps` for VecEnvs of one environment each, with a seed for each. One call of the policy serves them all.

    :param goes_on: Given the info of a step that reports an end, whether the episode in fact continues
    """
    return _steps(policy, _Separate(envs, seeds, use_masking), max_steps, goes_on=goes_on)


def _steps(
    policy: Policy,
    vector: _Vector | _Separate,
    max_steps: int,
    n_episodes: int | None = None,
    goes_on: Callable[[dict[str, Any]], bool] | None = None,
) -> Iterator[Step]:
    playing = np.arange(vector.size) < (n_episodes or vector.size)
    for index in range(max_steps):
        observations = vector.observations
        masks = vector.masks()
        actions = policy(observations, masks, index == 0)
        rewards, dones, infos = vector.step(actions, playing)
        has_ends = np.count_nonzero(dones)
        if has_ends and goes_on is not None:
            dones = dones & ~np.array([goes_on(info) for info in infos])
        yield Step(observations, masks, actions, rewards, dones, infos, vector.observations, playing)
        if has_ends:
            playing = playing & ~dones
            if not playing.any():
                return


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
