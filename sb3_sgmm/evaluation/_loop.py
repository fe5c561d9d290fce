"""The one loop in which a policy acts and an environment answers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.evaluation._batches import combine, select
from sb3_sgmm.evaluation._controllers import Policy
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.training._masks import MaskReader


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
        """Whether the episode ended, and not for want of time."""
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
    :param n_episodes: Only so many of the environments count, and the loop ends with their episodes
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

    :param goes_on: Tells from its info that what a wrapper reports as an end is not the episode's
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
