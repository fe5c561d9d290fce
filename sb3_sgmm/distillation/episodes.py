"""Play seeded episodes of the user's environment, in its raw units."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecMonitor,
    VecNormalize,
    VecTransposeImage,
    unwrap_vec_normalize,
)
from stable_baselines3.common.vec_env.util import dict_to_obs

from sb3_sgmm.model.actions import Actuators, BoxActuators
from sb3_sgmm.model.observations import keyed
from sb3_sgmm.portable.plain import PlainMixture
from sb3_sgmm.training.masks import MaskReader

#: From a batch of observations, their masks or None, and whether their episodes have just begun, to a batch of actions.
Policy = Callable[[Any, np.ndarray | None, bool], np.ndarray]


class _SingleEnv(DummyVecEnv):
    """One environment, without the automatic reset and the deep copies, which cost as much as a classic task's step."""

    def step(self, actions: np.ndarray) -> Any:
        observation, reward, terminated, truncated, info = self.envs[0].step(actions[0])
        self._save_obs(0, observation)
        batch = dict_to_obs(self.observation_space, {key: part.copy() for key, part in self.buf_obs.items()})
        return batch, np.array(reward, np.float64).reshape(1), np.array([terminated or truncated], bool), [info]


@contextmanager
def opened(env: gym.Env | VecEnv | str) -> Iterator[tuple[VecEnv, VecNormalize | None]]:
    """Yield ``env`` as a VecEnv that gives raw observations, and the VecNormalize that was taken off it, if any."""
    with ExitStack() as stack:
        if isinstance(env, str):
            try:
                env = stack.enter_context(gym.make(env))
            except gym.error.UnregisteredEnv as error:
                raise ValueError(f"Cannot make '{env}': {error}") from error
        if isinstance(env, gym.Env):
            single = env
            yield _SingleEnv([lambda: single]), None
            return
        if not isinstance(env, VecEnv):
            raise ValueError(f"env must be a Gymnasium environment, its id or an SB3 VecEnv, not a {type(env).__name__}.")
        inner = env
        while isinstance(inner, VecMonitor | VecCheckNan | VecTransposeImage):
            inner = inner.venv
        if isinstance(inner, VecNormalize):
            yield inner.venv, inner
            return
        if (buried := unwrap_vec_normalize(env)) is not None:
            if buried.norm_obs:
                warnings.warn(
                    f"VecNormalize lies under {type(inner).__name__} and cannot be taken off, so the student takes normalised "
                    "observations, as the teacher does. For a student of raw ones, train with VecNormalize outermost.",
                    stacklevel=4,
                )
            stack.callback(vars(buried).update, training=buried.training, norm_reward=buried.norm_reward)
            buried.training = buried.norm_reward = False
        yield env, None


def combine(function: Callable[[Sequence[np.ndarray]], Any], batches: Sequence[Any]) -> Any:
    """Apply ``function`` to several batches of observations, part by part if they are dicts or tuples."""
    first = batches[0]
    if isinstance(first, dict):
        return {key: function([batch[key] for batch in batches]) for key in first}
    return tuple(map(function, zip(*batches, strict=True))) if isinstance(first, tuple) else function(batches)


def select(batch: Any, rows: Any) -> Any:
    """Some of a batch of observations."""
    return combine(lambda parts: parts[0][rows], [batch])


def count(batch: Any) -> int:
    """The number of observations in a batch."""
    return len(next(iter(keyed(batch).values())) if isinstance(batch, dict | tuple) else batch)


def policy_of(mixture: PlainMixture) -> Policy:
    return lambda observations, masks, is_start: mixture.predict(observations, action_masks=masks)[0]


def random_policy(actuators: Actuators, rng: np.random.Generator) -> Policy:
    def act(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        if isinstance(actuators, BoxActuators):
            return actuators.unscale(rng.uniform(-1, 1, (count(observations), len(actuators.counts))))
        return actuators.greedy(rng.random((count(observations), actuators.n_columns)), masks)

    return act


@dataclass(frozen=True)
class Episodes:
    """
    What was earned in each episode, and what was seen at each of their steps, one episode after another.

    :param n_cut: How many were stopped before their end
    :param advice: What the adviser would have done at each step, if there was one
    """

    returns: np.ndarray
    lengths: np.ndarray
    n_cut: int
    observations: Any = None
    masks: np.ndarray | None = None
    advice: np.ndarray | None = None

    @staticmethod
    def joined(parts: Sequence["Episodes"]) -> "Episodes":
        def join(name: str) -> Any:
            batches = [getattr(part, name) for part in parts]
            return None if batches[0] is None else combine(np.concatenate, batches)

        n_cut = sum(part.n_cut for part in parts)
        return Episodes(join("returns"), join("lengths"), n_cut, join("observations"), join("masks"), join("advice"))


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
        """Play from episode ``first`` on, until there are at least ``n_episodes`` and ``n_steps``."""
        parts: list[Episodes] = []
        played = steps = 0
        while played < n_episodes or steps < n_steps:
            parts.append(self._side_by_side(policy, first + played, record, adviser))
            played, steps = played + self.env.num_envs, steps + parts[-1].lengths.sum()
        return Episodes.joined(parts)

    def _side_by_side(self, policy: Policy, first: int, record: bool, adviser: Policy | None) -> Episodes:
        """One episode in each of the VecEnv's environments."""
        env = self.env
        env.seed(self.first_seed + first)
        observations = env.reset()
        reader = MaskReader(env, self.actuators) if self.use_masking else None
        playing = np.ones(env.num_envs, bool)
        seen, allowed, advice, earned, counted = [], [], [], [], []
        for step in range(self.horizon):
            masks = None if reader is None else reader.current
            actions = policy(observations, masks, step == 0)
            if record:
                seen.append(observations)
                allowed.append(masks)
                if adviser is not None:
                    advice.append(actions if adviser is policy else adviser(observations, masks, step == 0))
            observations, rewards, dones, infos = env.step(actions)
            earned.append(rewards)
            counted.append(playing)
            if np.count_nonzero(dones) and not (playing := playing & ~dones).any():
                break
            if reader:
                reader.advance(dones, infos)
        counts = np.array(counted)
        returns = np.where(counts, earned, 0).sum(axis=0, dtype=np.float64)
        if not np.isfinite(returns).all():
            raise ValueError("The environment gave a reward that is NaN or infinite, so returns cannot be compared.")

        order = np.arange(counts.size).reshape(counts.shape).T[counts.T]

        def kept(batches: Iterable[Any]) -> Any:
            batches = [batch for batch in batches if batch is not None]
            return select(combine(np.concatenate, batches), order) if batches else None

        return Episodes(returns, counts.sum(axis=0), int(playing.sum()), kept(seen), kept(allowed), kept(advice))
