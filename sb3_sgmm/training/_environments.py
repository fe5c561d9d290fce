"""Working with SB3's ``VecNormalize``, and finding steps that cannot be learned from."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize, unwrap_vec_normalize

from sb3_sgmm.model._observations import keyed, layout_of, observation_fault


def layers(env: VecEnv | None) -> Iterator[VecEnv]:
    """The environment and all that it wraps, from the outside in."""
    while env is not None:
        yield env
        env = env.venv if isinstance(env, VecEnvWrapper) else None


class NormalizerStatistics:
    """A copy of the statistics of every ``VecNormalize`` in an environment, whatever else wraps it."""

    def __init__(self, env: VecEnv | None) -> None:
        self.normalizers = [layer for layer in layers(env) if isinstance(layer, VecNormalize)]
        self.refresh()

    def _running_statistics(self) -> Iterator[Any]:
        for normalizer in self.normalizers:
            of_observations = vars(normalizer).get("obs_rms", {})
            yield from of_observations.values() if isinstance(of_observations, dict) else [of_observations]
            yield normalizer.ret_rms

    def refresh(self) -> None:
        self._copies = [(np.copy(each.mean), np.copy(each.var), each.count) for each in self._running_statistics()]

    def are_finite(self) -> bool:
        return all(np.isfinite(mean + variance).all() for mean, variance, _ in self._copies)

    def restore(self) -> None:
        """Write the copy back into the same objects, which an evaluation environment may share."""
        for statistics, (mean, variance, count) in zip(self._running_statistics(), self._copies, strict=True):
            statistics.mean = mean.copy()
            statistics.var = variance.copy()
            statistics.count = count


class VecKeyedTuple(VecEnvWrapper):
    """Hands on Tuple observations as dicts, whose keys are the positions."""

    def reset(self) -> Any:
        return keyed(self.venv.reset())

    def step_wait(self) -> Any:
        observations, *rest = self.venv.step_wait()
        return keyed(observations), *rest


def let_normalizer_take_tuples(env: VecEnv) -> None:
    """``VecNormalize`` asserts that it gets an array or a dict, even where it only scales rewards."""
    normalizer = unwrap_vec_normalize(env)
    if normalizer is not None and isinstance(normalizer.observation_space, spaces.Tuple):
        if not isinstance(normalizer.venv, VecKeyedTuple):
            normalizer.venv = VecKeyedTuple(normalizer.venv)


def replay_normalizer(env: VecEnv | None) -> VecNormalize | None:
    """
    The ``VecNormalize`` whose raw observations the buffer holds, to be normalised as they are sampled.

    None if a wrapper outside it reshapes them, as frame stacking does. The buffer then holds what the policy saw.
    """
    normalizer = None if env is None else unwrap_vec_normalize(env)
    if env is None or normalizer is None:
        return None
    try:
        inner, outer = ([(part.key, part.shape) for part in layout_of(each.observation_space)] for each in (normalizer, env))
    except ValueError:  # Only the outer space has to be one that can be flattened.
        return None
    return normalizer if inner == outer else None


def step_fault(space: spaces.Space, observations: Any, rewards: np.ndarray, infos: list[dict[str, Any]]) -> str:
    """What keeps a step from being learned from. Empty if nothing does."""
    if fault := observation_fault(space, observations):
        return f"observation {fault}"
    if not math.isfinite(sum(rewards.tolist())):
        return f"reward is NaN or infinite ({rewards})"
    for info in infos:
        if info.get("terminal_observation") is not None and (fault := observation_fault(space, info["terminal_observation"])):
            return f"last observation of an episode {fault}"
    return ""
