"""Batches from SB3's replay buffers: small ones for updates, and large ones for maintenance."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.training._buffers import greedy_steps, is_read_directly, n_transitions
from sb3_sgmm.training._masks import check_has_masks
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState
from sb3_sgmm.updates._base import AnyBatch, Batch, MaskedBatch, UpdateError, check_transitions
from sb3_sgmm.updates.kernels._compiler import CAN_COMPILE, specialized
from sb3_sgmm.updates.kernels._gather import NUMBER_TYPES, Drawing, Source, as_numbers, gather_batch, gather_pair


def _join(parts: list[Any]) -> Any:
    if isinstance(parts[0], dict):
        return {key: _join([part[key] for part in parts]) for key in parts[0]}
    return th.cat(parts).cpu().numpy()


def _refuse_weights(buffer: ReplayBuffer, samples: Any) -> None:
    for name in getattr(samples, "_fields", None) or vars(samples):
        if ("weight" in name.lower() or "importance" in name.lower()) and getattr(samples, name) is not None:
            raise UpdateError(
                f"{type(buffer).__name__} gives importance weights ('{name}'), which SGMMQ does not apply, and it updates no "
                "priorities. Use a buffer that samples without weights"
            )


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
    :param follows_greedy_steps: Whether returns from a one-step buffer of SB3's run on through steps that are marked greedy
    :param most_at_once: The most rows that a buffer of another class is asked for at once, if fewer than a batch
    :param includes_newest: Whether every batch from one of SB3's own buffers has the newest transition
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        batch_size: int,
        first_action: int,
        use_masking: bool = False,
        follows_greedy_steps: bool = False,
        most_at_once: int | None = None,
        includes_newest: bool = True,
    ) -> None:
        if use_masking:
            check_has_masks(buffer)
        self.buffer, self.batch_size, self.use_masking = buffer, batch_size, use_masking
        self._most_at_once, self._includes_newest = most_at_once or batch_size, includes_newest
        actuators = Actuators.from_space(buffer.action_space)
        self._shifts = actuators.shifts if actuators.is_vector else np.array([-first_action], np.int64)
        if actuators.is_continuous:
            self._shifts = np.zeros_like(self._shifts)
        self._action_shape = (batch_size, -1) if actuators.is_vector else (batch_size,)
        self._is_direct, self._looks_ahead = is_read_directly(buffer), isinstance(buffer, NStepReplayBuffer)
        self._follows_marks = follows_greedy_steps and self._is_direct and not self._looks_ahead
        self._bound: tuple[np.ndarray, ...] = ()
        #: Draw only from this many of the newest transitions of one of SB3's own buffers. None for all.
        self.window: int | None = None
        #: If set, the transitions of a step of several environments are taken to arrive one by one, and this many have
        #: yet to. Each batch then has one newest transition, as with a single environment.
        self.n_pending: int | None = None
        #: Each reward from such a buffer is clipped to these, except for a prize that ends an episode.
        self.reward_limits = (-math.inf, math.inf)
        if self._is_direct:
            names = ["actions", "rewards", "dones", "timeouts"] + ["action_masks", "next_action_masks"] * use_masking
            names += ["greedy_steps"] * self._follows_marks + ["next_observations"] * (not buffer.optimize_memory_usage)
            self._get_arrays = operator.attrgetter(*names, "observations")

    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The buffer's arrays as they are now: users assign new ones."""
        arrays = self._get_arrays(self.buffer)
        return (*arrays[:-2], *arrays[-2].values(), *arrays[-1].values()) if isinstance(arrays[-1], dict) else arrays

    def _bind(self, arrays: tuple[np.ndarray, ...]) -> None:
        """Allocate a batch, and fix the arguments of the kernels that fill it from the buffer's ``arrays``."""
        buffer: Any = self.buffer
        size, self._n_envs = self.batch_size, buffer.n_envs
        # With one array for both, the oldest observation has been overwritten by the newest one's successor.
        self._next_offset = buffer.n_envs if buffer.optimize_memory_usage else 0
        self._n_newest = min(buffer.n_envs, max(size // 8, 1)) * self._includes_newest
        self._rows, actions = np.zeros((2, size), np.int64), np.empty((size, len(self._shifts)))
        self._copiers: list[Callable[[], None]] = []
        starts = buffer.observations
        ends = starts if buffer.optimize_memory_usage else buffer.next_observations
        parts = {key: (starts[key], ends[key]) for key in starts} if isinstance(starts, dict) else {None: (starts, ends)}
        widths = buffer.obs_shape if isinstance(starts, dict) else {None: buffer.obs_shape}
        sources = {key: tuple(self._by_row(each, math.prod(widths[key])) for each in pair) for key, pair in parts.items()}
        pairs: dict[Any, Any] = {key: self._copied(sources[key], widths[key], float, self._next_offset) for key in parts}
        observations: Any = pairs.get(None) or [{key: pair[side] for key, pair in pairs.items()} for side in (0, 1)]
        masks = []
        all_masks = tuple(np.zeros((2, 0, 0), bool))
        if self.use_masking:
            width = buffer.acting_masks.shape[1]
            all_masks = tuple(self._by_row(each, width) for each in arrays[4:6])
            masks = self._copied(all_masks, (width,), bool, 0)
        fields = (*observations, actions.reshape(self._action_shape), *np.empty((2, size)), *masks)
        self.batch: AnyBatch = (MaskedBatch if masks else Batch)._make(fields)
        marks = buffer.greedy_steps.ravel() if self._follows_marks else np.zeros(0, bool)
        # The bytes of each observation and next one. With one array for both, every step follows on from the last.
        n_compared = 0 if buffer.optimize_memory_usage else None
        seams = tuple(
            tuple(np.ascontiguousarray(each[:, :n_compared]).view(np.uint8) for each in pair) for pair in sources.values()
        )
        fixed = (
            (self._rows, actions, self.batch.rewards, self.batch.discounts),
            (self._by_row(arrays[0], len(self._shifts)), *(self._by_row(each, 1).ravel() for each in arrays[1:4]), marks),
            seams,
            self._shifts,
        )
        self._draw = functools.partial(specialized(gather_batch, *fixed, 0.0, (0,) * 5, 0.0, (0.0, 0.0)), *fixed)
        self._source: Source | None = None
        tables = [*sources.get(None, ()), fixed[1][0]]
        outcomes = fixed[1][1:]
        has_usual_types = all(each.dtype in NUMBER_TYPES for each in tables) and all(each.dtype == bool for each in all_masks)
        if None in sources and has_usual_types and all(each.dtype == np.float32 for each in outcomes[:3]):
            starts, ends, actions = map(as_numbers, tables)  # type: ignore[assignment]
            self._source = (self._rows, outcomes, seams, starts, ends, self._next_offset, actions, self._shifts, all_masks)
        # The kernels got a copy of any array that is not contiguous, which must be made again for each batch.
        self._bound = arrays if all(each.flags.c_contiguous for each in arrays) else ()

    def _by_row(self, array: np.ndarray, width: int) -> np.ndarray:
        """One row for each transition. The kernels check no index, so the size is checked here."""
        n_rows = self.buffer.buffer_size * self._n_envs
        if not isinstance(array, np.ndarray) or array.size != n_rows * width or array.dtype.kind not in "biuf":
            raise UpdateError(
                f"an array that was assigned to the replay buffer has shape {np.shape(array)}, where a NumPy array of "
                f"({self.buffer.buffer_size}, {self._n_envs}, {width}) numbers belongs. Assign one of the old one's shape"
            )
        return np.ascontiguousarray(array).reshape(n_rows, width)

    def _copied(
        self, sources: tuple[np.ndarray, ...], shape: tuple[int, ...], dtype: type, next_offset: int
    ) -> list[np.ndarray]:
        """Two arrays that every draw fills, from the first and from the last row of each return."""
        outs: tuple[np.ndarray, ...] = tuple(np.empty((self.batch_size, sources[0].shape[1]), dtype) for _ in sources)
        given = (outs, sources, self._rows, next_offset)
        compiles = CAN_COMPILE and all(each.dtype.char in "?bBhHiIlLqQfd" for each in sources)
        self._copiers.append(functools.partial(specialized(gather_pair, *given) if compiles else _copy_pair, *given))
        return [out.reshape(self.batch_size, *shape) for out in outs]

    def _follow_arrays(self) -> None:
        if not self.is_current():
            self._bind(self._arrays())

    def is_current(self) -> bool:
        """Whether the buffer still has the arrays that :meth:`source` gave."""
        if self._follows_marks:
            greedy_steps(self.buffer)  # Clears marks that are out of date.
        return bool(self._bound) and all(map(operator.is_, self._arrays(), self._bound))

    def source(self) -> Source | None:
        """What the compiled update fills ``batch`` from by itself, or None if only :meth:`sample` can."""
        if not self._is_direct:
            return None
        self._follow_arrays()
        return self._source

    def drawer(self, gamma: float) -> Callable[[], Drawing]:
        """A function that gives the seed and the other arguments of a draw, from the buffer as it then is."""
        buffer: Any = self.buffer
        n_steps = RECIPE.max_return_steps if self._follows_marks else 1
        if self._looks_ahead:
            n_steps = buffer.n_steps
            gamma = buffer.gamma
        n_envs = self._n_envs
        capacity = buffer.buffer_size * n_envs
        most = min(capacity - self._next_offset, self.window or capacity)
        n_newest = self._n_newest
        limits = self.reward_limits

        def drawing() -> Drawing:
            end = buffer.pos * n_envs % capacity
            n_valid = most if buffer.full or end > most else end
            if (n_pending := self.n_pending) is None:
                return np.random.random(), (end, n_valid, n_newest, n_envs, n_steps), gamma, limits
            sizes = ((end - n_pending) % capacity, max(n_valid - n_pending, 1), min(n_newest, 1), n_envs, n_steps)
            return np.random.random(), sizes, gamma, limits

        return drawing

    def sample(self, gamma: float, env: VecNormalize | None) -> AnyBatch:
        if not self._is_direct:
            return self._ask_buffer(gamma, env)
        self._follow_arrays()
        seed, sizes, gamma, limits = self.drawer(gamma)()
        self._draw(seed, sizes, gamma, limits)
        for copy in self._copiers:
            copy()
        return self.batch if env is None else self._normalized(env, gamma, n_steps=sizes[-1])

    def last_rewards(self, batch: AnyBatch) -> np.ndarray:
        """The last step's reward of each return just drawn. Returns of one and of two steps cannot be compared."""
        if not self._is_direct:
            return batch.rewards
        return self.buffer.rewards.ravel()[self._rows[1]].astype(np.float64).clip(*self.reward_limits)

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
        # A buffer that samples without replacement cannot give more rows than it has.
        at_once = max(min(self._most_at_once, buffer.size() * buffer.n_envs), 1)
        for first in range(1, self.batch_size, at_once):
            parts.append(buffer.sample(min(at_once, self.batch_size - first), env=env))
        _refuse_weights(buffer, parts[-1])
        discounts = [
            (1 - part.dones.double()) * (gamma if getattr(part, "discounts", None) is None else part.discounts)
            for part in parts
        ]
        return Batch(
            _join([part.observations for part in parts]),
            _join([part.next_observations for part in parts]),
            _join([part.actions.double() for part in parts]).reshape(self._action_shape) + self._shifts,
            _join([part.rewards.double() for part in parts]).ravel(),
            _join(discounts).ravel(),
        )


class Replay:
    """
    A replay buffer as the trainer sees it.

    :param normalizer: What turns the buffer's raw numbers into those that the policy sees
    :param first_action: The start of a ``Discrete`` action space
    :param includes_newest: Whether every batch of an update has the newest transition
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        normalizer: VecNormalize | None,
        settings: Settings,
        first_action: int,
        includes_newest: bool = True,
    ) -> None:
        self.buffer = buffer
        self.normalizer = normalizer
        self._new_sampler = functools.partial(
            Sampler,
            buffer,
            first_action=first_action,
            use_masking=settings.use_masking,
            follows_greedy_steps=settings.n_steps is None,
            most_at_once=settings.batch_size,
        )
        self.large_sampler = self._new_sampler(RECIPE.maintenance_batch_size)
        self._includes_newest = includes_newest
        self._sampler: Sampler | None = None

    def sampler(self, batch_size: int, state: TrainingState) -> Sampler:
        """The sampler for updates."""
        if self._sampler is None or self._sampler.batch_size != batch_size:
            self._sampler = self._new_sampler(batch_size, includes_newest=self._includes_newest)
        return _restricted(self._sampler, state)

    def large_batch(self, actuators: Actuators, gamma: float, state: TrainingState) -> AnyBatch:
        """A checked batch for maintenance."""
        batch = _restricted(self.large_sampler, state).sample(gamma, self.normalizer)
        check_transitions(batch, actuators)
        return batch

    def buffer_fill_ratio(self, state: TrainingState) -> float:
        """The transitions that there are to draw from, over those that there would be if no load had emptied the buffer."""
        capacity = _window(state) or self.buffer.buffer_size * self.buffer.n_envs
        return 1.0 if self.buffer.full else min(n_transitions(self.buffer) / max(min(state.n_collected, capacity), 1), 1.0)


def _restricted(sampler: Sampler, state: TrainingState) -> Sampler:
    sampler.window = _window(state)
    sampler.n_pending = None
    sampler.reward_limits = state.task.reward_limits or (-math.inf, math.inf)
    return sampler


def _window(state: TrainingState) -> int | None:
    """How many of the newest transitions to draw from. What users have added counts until the model's own fill the window."""
    window = state.replay_window
    return window if window is not None and state.n_collected >= window else None
