"""Normalise and stack observations in the order that a model's training did."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from sb3_sgmm.model._observations import layout_of


def normalized_and_stacked(env: VecEnv, normalizer: VecNormalize | None, n_stack: int | None, is_folded: bool) -> VecEnv:
    """
    :param normalizer: Saved statistics. Their shape tells whether frames were stacked before or after them.
    :param is_folded: Whether the policy has the statistics folded in, and so takes raw observations
    """
    if n_stack and (normalizer is None or _shapes(normalizer) != _shapes(env)):
        env, n_stack = VecFrameStack(env, n_stack), None
    if normalizer is None or (is_folded and not n_stack):
        return env
    if is_folded and n_stack:
        # In training, the frames that were missing at an episode's start were zero once normalised: the mean.
        return _Shifted(VecFrameStack(_Shifted(env, normalizer, -1.0), n_stack), normalizer, 1.0)
    normalizer.set_venv(env)
    normalizer.training = normalizer.norm_reward = False
    return VecFrameStack(normalizer, n_stack) if n_stack else normalizer


def _shapes(env: VecEnv) -> list[tuple[int, ...]]:
    return [part.shape for part in layout_of(env.observation_space)]


class _Shifted(VecEnvWrapper):
    """Adds a multiple of the normaliser's mean to each frame of the observations."""

    def __init__(self, venv: VecEnv, normalizer: VecNormalize, factor: float) -> None:
        super().__init__(venv)
        running = normalizer.obs_rms if normalizer.norm_obs else {}
        by_key: dict[Any, Any] = running if isinstance(running, dict) else {None: running}
        self._shifts = {key: factor * statistics.mean for key, statistics in by_key.items()}

    def _shifted(self, values: Any, key: str | None = None) -> Any:
        if isinstance(values, dict):
            return {name: self._shifted(part, name) for name, part in values.items()}
        shift = self._shifts.get(key)
        return values if shift is None else values + np.tile(shift, values.shape[-1] // shift.shape[-1])

    def reset(self) -> VecEnvObs:
        return self._shifted(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return self._shifted(observations), rewards, dones, infos
