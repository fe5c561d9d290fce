"""Batches from SB3's replay buffers, always with the newest transition."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.her import HerReplayBuffer

from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.model.observations import keyed_space
from sb3_sgmm.training.masks import MASKED_BUFFERS, check_has_masks, with_masks
from sb3_sgmm.training.trail import LONGEST_RETURN, greedy_steps
from sb3_sgmm.updates.base import AnyBatch, Batch, MaskedBatch
from sb3_sgmm.updates.kernels.compiler import CAN_COMPILE, specialized
from sb3_sgmm.updates.kernels.gather import gather_batch, gather_pair


def make_buffer(model: Any) -> ReplayBuffer:
    """The replay buffer that an algorithm's arguments ask for."""
    space, buffer_class, options = (
        keyed_space(model.observation_space),
        model.replay_buffer_class,
        dict(model.replay_buffer_kwargs),
    )
    has_own_length = model.n_steps not in (None, 1)
    if buffer_class is None:
        buffer_class = DictReplayBuffer if isinstance(space, spaces.Dict) else ReplayBuffer
        if has_own_length and buffer_class is DictReplayBuffer:
            raise ValueError(
                "SB3 has no n-step buffer for Dict or Tuple observations. Leave out n_steps, or use FlattenObservation."
            )
        if has_own_length:
            buffer_class, options = NStepReplayBuffer, {**options, "n_steps": model.n_steps, "gamma": model.gamma}
    elif has_own_length:
        warnings.warn("n_steps has no effect on a given replay_buffer_class. Pass it in replay_buffer_kwargs.", stacklevel=2)
    if issubclass(buffer_class, HerReplayBuffer):
        options["env"] = model.env
    return (with_masks(buffer_class) if model.use_masking else buffer_class)(
        model.buffer_size,
        space,
        model.action_space,
        device=model.device,
        n_envs=model.n_envs,
        optimize_memory_usage=model.optimize_memory_usage,
        **options,
    )


def is_read_directly(buffer: ReplayBuffer) -> bool:
    return type(buffer) in (*MASKED_BUFFERS, *MASKED_BUFFERS.values())


def sampler_for(model: Any, batch_size: int) -> "Sampler":
    return Sampler(model.replay_buffer, batch_size, model.policy.first_action, model.use_masking, model.n_steps is None)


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


def _copy_pair(outs: tuple[np.ndarray, ...], sources: tuple[np.ndarray, ...], rows: np.ndarray, next_offset: int) -> None:
    """``gather_pair`` for what numba cannot read, such as float16."""
    outs[0][:], outs[1][:] = sources[0][rows[0]], sources[1][(rows[1] + next_offset) % len(sources[1])]


class Sampler:
    """
    Draws batches of one size from one buffer. A batch is valid until the next is drawn.

    SB3's own buffers are read directly, since their ``sample`` costs more than a whole update.
    Any other class is asked through its methods.

    :param buffer: The replay buffer
    :param batch_size: Transitions in a batch
    :param first_action: The start of a ``Discrete`` action space
    :param use_masking: Whether batches hold the buffer's action masks
    :param follows_trail: Whether returns from a one-step buffer of SB3's run on through greedy steps
    """

    def __init__(
        self, buffer: ReplayBuffer, batch_size: int, first_action: int, use_masking: bool = False, follows_trail: bool = False
    ) -> None:
        if use_masking:
            check_has_masks(buffer)
        self.buffer, self.batch_size, self.use_masking = buffer, batch_size, use_masking
        actuators = Actuators.from_space(buffer.action_space)
        self._shifts = actuators.shifts if actuators.is_vector else np.array([-first_action], np.int64)
        self._action_shape = (batch_size, -1) if actuators.is_vector else (batch_size,)
        self._is_direct, self._looks_ahead = is_read_directly(buffer), isinstance(buffer, NStepReplayBuffer)
        self._follows_trail = follows_trail and not self._looks_ahead
        if self._is_direct:
            self._bind()

    def _bind(self) -> None:
        buffer: Any = self.buffer
        size, self._n_envs = self.batch_size, buffer.n_envs
        # With one array for both, the oldest observation has been overwritten by the newest one's successor.
        self._next_offset = buffer.n_envs if buffer.optimize_memory_usage else 0
        self._n_newest = min(buffer.n_envs, max(size // 8, 1))
        self._rows, actions = np.zeros((2, size), np.int64), np.empty((size, len(self._shifts)), np.int64)
        self._copiers: list[Callable[[], None]] = []
        successors = buffer.observations if buffer.optimize_memory_usage else buffer.next_observations
        if isinstance(successors, dict):
            pairs = {key: self._copied(buffer.observations[key], successors[key], float, 0) for key in successors}
            observations: Any = [{key: pair[side] for key, pair in pairs.items()} for side in (0, 1)]
        else:
            observations = self._copied(buffer.observations, successors, float, self._next_offset)
        masks = self._copied(buffer.action_masks, buffer.next_action_masks, bool, 0) if self.use_masking else ()
        parts = (*observations, actions.reshape(self._action_shape), *np.empty((2, size)), *masks)
        self.batch: AnyBatch = (MaskedBatch if masks else Batch)._make(parts)
        fixed = (
            (self._rows, actions, self.batch.rewards, self.batch.discounts),
            (
                buffer.actions.reshape(-1, len(self._shifts)),
                *(each.ravel() for each in (buffer.rewards, buffer.dones, buffer.timeouts)),
                greedy_steps(buffer).ravel() if self._follows_trail else np.zeros(0, bool),
            ),
            self._shifts,
        )
        self._draw = functools.partial(specialized(gather_batch, *fixed, np.empty(size), (0,) * 5, 0.0), *fixed)

    def _copied(self, starts: np.ndarray, ends: np.ndarray, dtype: type, next_offset: int) -> list[np.ndarray]:
        """Two arrays that every draw fills, from the first and from the last row of each return."""
        sources = tuple(array.reshape(len(array) * self._n_envs, -1) for array in (starts, ends))
        outs: tuple[np.ndarray, ...] = tuple(np.empty((self.batch_size, sources[0].shape[1]), dtype) for _ in sources)
        given = (outs, sources, self._rows, next_offset)
        compiles = CAN_COMPILE and starts.dtype.char in "?bBhHiIlLqQfd"
        self._copiers.append(functools.partial(specialized(gather_pair, *given) if compiles else _copy_pair, *given))
        return [out.reshape(self.batch_size, *starts.shape[2:]) for out in outs]

    def sample(self, gamma: float, env: VecNormalize | None) -> AnyBatch:
        if not self._is_direct:
            return self._ask_buffer(gamma, env)
        buffer: Any = self.buffer
        n_envs, n_steps = self._n_envs, 1
        if self._looks_ahead:
            n_steps, gamma = buffer.n_steps, buffer.gamma
        elif self._follows_trail:
            n_steps = LONGEST_RETURN
            greedy_steps(buffer)  # Clears marks that are out of date.
        end = buffer.pos * n_envs
        n_valid = buffer.buffer_size * n_envs - self._next_offset if buffer.full else end
        self._draw(np.random.random(self.batch_size), (end, n_valid, self._n_newest, n_envs, n_steps), gamma)
        for copy in self._copiers:
            copy()
        return self.batch if env is None else self._normalized(env, gamma, n_steps)

    def _normalized(self, env: VecNormalize, gamma: float, n_steps: int) -> AnyBatch:
        # Each reward of a return is clipped by itself.
        (first, last), all_rewards, ahead = self._rows, self.buffer.rewards.ravel(), np.arange(n_steps)[:, None]
        counted = ahead * self._n_envs <= (last - first) % len(all_rewards)
        rewards = env.normalize_reward(all_rewards[(first + ahead * self._n_envs) % len(all_rewards)].astype(np.float64))
        return self.batch._replace(
            observations=env.normalize_obs(self.batch.observations),
            next_observations=env.normalize_obs(self.batch.next_observations),
            rewards=(rewards * counted * gamma**ahead).sum(axis=0, dtype=np.float64),
        )

    def _ask_buffer(self, gamma: float, env: VecNormalize | None) -> AnyBatch:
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
            _join([part.actions.long() for part in parts]).reshape(self._action_shape) + self._shifts,
            _join([part.rewards.double() for part in parts]).ravel(),
            _join(discounts).ravel(),
        )
