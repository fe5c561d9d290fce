"""Action masks: reading them from environments, and keeping them in replay buffers."""

import operator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.training._environments import layers

#: sb3-contrib's method, and Gymnasium's key of ``info``.
METHOD, INFO_KEY = "action_masks", "action_mask"
#: A state whose mask is unknown borrows that of the nearest among this many recent states.
N_LENDERS = 1000


class MaskError(ValueError):
    """An environment's action masks are missing or cannot be used."""


class MaskedReplayBuffer(ReplayBuffer):
    """
    SB3's buffer, with the mask of each observation and of each next one.

    ``add`` takes the first from ``acting_masks``, and the second from ``info["action_mask"]``. Without them all is allowed.
    A VecEnv resets at once, so after a time limit the second may be unknown, which is given as a mask that allows nothing.
    That state then takes the mask of the most similar recent one.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        shape = (self.buffer_size, self.n_envs, self._actuators.n_columns)
        self.action_masks, self.next_action_masks = np.ones(shape, bool), np.ones(shape, bool)
        self.acting_masks = np.ones(shape[1:], bool)

    @cached_property
    def _actuators(self) -> Actuators:
        return Actuators.from_space(self.action_space)

    def add(self, obs: Any, next_obs: Any, action: np.ndarray, reward: np.ndarray, done: np.ndarray, infos: list[Any]) -> None:
        row, everything = self.pos, np.ones_like(self.acting_masks[0])
        self.action_masks[row] = self.acting_masks
        next_masks = self.next_action_masks[row]
        next_masks[:] = self._actuators.as_masks([info.get(INFO_KEY, everything) for info in infos], next_masks.shape)
        self.acting_masks = next_masks | np.reshape(done, (-1, 1)).astype(bool)
        super().add(obs, next_obs, action, reward, done, infos)
        for index in self.timeouts[row].nonzero()[0]:
            if not next_masks[index].any():
                next_masks[index] = self._mask_of_nearest(row, index)

    def _mask_of_nearest(self, row: int, index: int) -> np.ndarray:
        rows = (row - np.arange(min(self.size(), max(N_LENDERS // self.n_envs, 1)))) % self.buffer_size
        seen, reached = (
            each if isinstance(each, dict) else {None: each} for each in (self.observations, self.next_observations)
        )
        distances = 0.0
        for key in seen:
            offsets = (seen[key][rows].astype(np.float64) - reached[key][row, index]).reshape(len(rows) * self.n_envs, -1)
            spreads = offsets.std(axis=0)
            distances = distances + np.abs(offsets) @ np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)
        return self.action_masks[rows].reshape(len(rows) * self.n_envs, -1)[np.argmin(distances)]


class MaskedNStepReplayBuffer(MaskedReplayBuffer, NStepReplayBuffer):
    """The same for n-step returns."""


class MaskedDictReplayBuffer(MaskedReplayBuffer, DictReplayBuffer):  # type: ignore[misc]
    """The same for Dict and Tuple observations."""


MASKED_BUFFERS: dict[type, type[MaskedReplayBuffer]] = {
    ReplayBuffer: MaskedReplayBuffer,
    NStepReplayBuffer: MaskedNStepReplayBuffer,
    DictReplayBuffer: MaskedDictReplayBuffer,
}


def with_masks(buffer_class: type) -> type[MaskedReplayBuffer]:
    if buffer_class not in (*MASKED_BUFFERS, *MASKED_BUFFERS.values()):
        raise ValueError(f"{buffer_class.__name__} cannot keep action masks. With use_masking, leave out replay_buffer_class.")
    return MASKED_BUFFERS.get(buffer_class, buffer_class)


def check_has_masks(buffer: ReplayBuffer | None) -> None:
    if not isinstance(buffer, MaskedReplayBuffer):
        raise ValueError(
            "This replay buffer was filled without action masks. Keep the model's own, or train without use_masking."
        )


def _reset_infos(env: VecEnv) -> list[dict[str, Any]]:
    """Each wrapper has a list of its own, which most leave empty."""
    return next((each.reset_infos for each in layers(env) if INFO_KEY in each.reset_infos[0]), env.unwrapped.reset_infos)


def offers_masks(env: VecEnv) -> bool:
    """Whether an environment that has been reset has action masks."""
    return env.has_attr(METHOD) or any(hasattr(type(each), METHOD) for each in layers(env)) or INFO_KEY in _reset_infos(env)[0]


class MaskReader:
    """
    Follows the masks of environments that have just been reset. ``action_masks()`` comes before ``info``.

    :param env: The environments, in their outermost wrapper
    :param actuators: Their actions
    """

    def __init__(self, env: VecEnv, actuators: Actuators) -> None:
        self.env, self._actuators, self._shape = env, actuators, (env.num_envs, actuators.n_columns)
        self._inner, self._envs_have_method = env.unwrapped, env.has_attr(METHOD)
        # A wrapper of the whole VecEnv may have the method too, to narrow the masks.
        self._wrapper = next((each for each in layers(env) if hasattr(type(each), METHOD)), None)
        self._has_method = self._envs_have_method or self._wrapper is not None
        self.restart()

    def restart(self) -> None:
        """Read the masks after a reset."""
        #: The masks of the observations to act on, of those that the last step left, and of those that it reached.
        self.current = self.acted_on = self.reached = self._read(_reset_infos(self.env))
        self._last_infos = self._newest_infos()
        #: Whether masks were asked for to act on, and ``advance`` has not been called since.
        self.awaits_step = False

    def _read(self, infos: list[dict[str, Any]]) -> np.ndarray:
        if not (self._has_method or all(INFO_KEY in info for info in infos)):
            raise MaskError(
                f'use_masking=True, but the environment has no {METHOD}() and gave no info["{INFO_KEY}"]. '
                "Add one of the two, for example with sb3-contrib's ActionMasker"
            )
        given = [] if self._has_method else [[info[INFO_KEY] for info in infos]]
        given += [self.env.env_method(METHOD)] if self._envs_have_method else []
        given += [] if self._wrapper is None else [getattr(self._wrapper, METHOD)()]
        try:
            masks = (
                given[0]
                if len(given) == 1
                else operator.and_(*(self._actuators.as_masks(each, self._shape) for each in given))
            )
            return self._actuators.checked_masks(masks, self._shape)
        except ValueError as error:
            raise MaskError(str(error)) from error

    def _newest_infos(self) -> list[dict[str, Any]]:
        """Any step or reset replaces one of these objects."""
        return [*self._inner.reset_infos, *getattr(self._inner, "buf_infos", ())]

    def was_bypassed(self) -> bool:
        """Whether someone else, such as an evaluation, has reset or stepped the environments since the last look."""
        return any(map(operator.is_not, self._last_infos, self._newest_infos()))

    def before_acting(self) -> np.ndarray:
        """``current``, asked for again if the environments can be asked."""
        if self._has_method:
            self.current = self._read([])
        self.awaits_step = True
        return self.current

    def advance(self, dones: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        """After a step, return the masks of the states that it reached: all false where a time limit hid one."""
        self.acted_on, self._last_infos, self.awaits_step = self.current, self._newest_infos(), False
        if not np.count_nonzero(dones):
            self.current = self.reached = self._read(infos)
            return self.reached
        resets = _reset_infos(self.env)
        self.current = self._read([reset if done else info for reset, done, info in zip(resets, dones, infos, strict=True)])
        self.reached = self.current.copy()
        for index in np.flatnonzero(dones):
            self.reached[index] = is_terminal = not infos[index].get("TimeLimit.truncated")
            if not (is_terminal or self._has_method):
                with suppress(KeyError, ValueError):  # An episode that has ended need not have a mask.
                    self.reached[index] = self._actuators.as_masks(infos[index][INFO_KEY], self._shape[1:])
        return self.reached


class VecMaskFollower(VecEnvWrapper):
    """Tells a reader of each step at once, before a callback can use the environment for something else."""

    def __init__(self, env: VecEnv, actuators: Actuators) -> None:
        super().__init__(env)
        self.reader = MaskReader(env, actuators)

    def reset(self) -> Any:
        observations = self.venv.reset()
        self.reader.restart()
        return observations

    def step_wait(self) -> Any:
        return self.venv.step_wait()

    def step(self, actions: np.ndarray) -> Any:
        outcome = self.venv.step(actions)
        self.reader.advance(*outcome[2:])
        return outcome
