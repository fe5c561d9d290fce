"""Batches from SB3's replay buffers, always with the newest transition."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.her import HerReplayBuffer

from sb3_sgmm.updates.base import Batch
from sb3_sgmm.updates.kernels.gather import gather_batch


def n_transitions(buffer: ReplayBuffer) -> int:
    return buffer.size() * buffer.n_envs


def can_sample(buffer: ReplayBuffer) -> bool:
    if type(buffer) is not ReplayBuffer and isinstance(buffer, HerReplayBuffer):
        # Hindsight needs a finished episode.
        return bool(buffer.ep_length.any())
    return buffer.size() > 0


def _join(parts: list[Any]) -> Any:
    if isinstance(parts[0], dict):
        return {key: _join([part[key] for part in parts]) for key in parts[0]}
    return th.cat(parts).cpu().numpy()


class Sampler:
    """
    Draws batches of one size from one buffer. A batch is valid until the next is drawn.

    SB3's own ``ReplayBuffer`` is read directly, since its ``sample`` costs more than a whole update.
    Any other class is asked through its methods.
    """

    def __init__(self, buffer: ReplayBuffer, batch_size: int, first_action: int) -> None:
        self.buffer, self.batch_size, self._first_action = buffer, batch_size, first_action
        self._arrays: tuple[np.ndarray, ...] = ()
        if type(buffer) is ReplayBuffer and buffer.observations.dtype.char in "?bBhHiIlLqQfd":
            rows = buffer.buffer_size * buffer.n_envs
            successors = buffer.observations if buffer.optimize_memory_usage else buffer.next_observations
            self._arrays = (
                *(array.reshape(rows, -1) for array in (buffer.observations, successors)),
                *(array.reshape(rows) for array in (buffer.actions, buffer.rewards, buffer.dones, buffer.timeouts)),
            )
            shape = (batch_size, self._arrays[0].shape[1])
            self._flat = (np.empty(shape), np.empty(shape), np.empty(batch_size, np.int64), *np.empty((2, batch_size)))
            self._batch = Batch(*(part.reshape(batch_size, *buffer.obs_shape) for part in self._flat[:2]), *self._flat[2:])

    def sample(self, gamma: float, env: VecNormalize | None) -> Batch:
        return self._gather(gamma, env) if self._arrays else self._ask_buffer(gamma, env)

    def _gather(self, gamma: float, env: VecNormalize | None) -> Batch:
        buffer, n_envs = self.buffer, self.buffer.n_envs
        # With one array for both, the oldest observation has been overwritten by the newest one's successor.
        next_offset = n_envs if buffer.optimize_memory_usage else 0
        n_valid = n_transitions(buffer) - (next_offset if buffer.full else 0)
        n_newest = min(n_envs, max(self.batch_size // 8, 1))
        rows = (buffer.pos * n_envs, n_valid, n_newest, next_offset)
        gather_batch(self._flat, self._arrays, np.random.random(self.batch_size), rows, gamma, self._first_action)
        if env is None:
            return self._batch
        return self._batch._replace(
            observations=env.normalize_obs(self._batch.observations),
            next_observations=env.normalize_obs(self._batch.next_observations),
            rewards=env.normalize_reward(self._batch.rewards).astype(np.float64),
        )

    def _ask_buffer(self, gamma: float, env: VecNormalize | None) -> Batch:
        buffer = self.buffer
        parts: list[Any] = [buffer._get_samples(np.array([(buffer.pos - 1) % buffer.buffer_size]), env=env)]
        if self.batch_size > 1:
            parts.append(buffer.sample(self.batch_size - 1, env=env))
        discounts = [
            (1 - part.dones.double()) * (gamma if getattr(part, "discounts", None) is None else part.discounts)
            for part in parts
        ]
        return Batch(
            _join([part.observations for part in parts]),
            _join([part.next_observations for part in parts]),
            _join([part.actions.long() for part in parts]).ravel() - self._first_action,
            _join([part.rewards.double() for part in parts]).ravel(),
            _join(discounts).ravel(),
        )
