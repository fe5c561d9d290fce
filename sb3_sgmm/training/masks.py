"""Action masks: reading them from environments, and keeping them in replay buffers."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_sgmm.model.actions import Actuators

#: sb3-contrib's method, and Gymnasium's key of ``info``.
METHOD, INFO_KEY = "action_masks", "action_mask"


class MaskedReplayBuffer(ReplayBuffer):
    """
    SB3's buffer, with the mask of each observation and of each next one.

    ``add`` takes the first from ``acting_masks``, and the second from ``info["action_mask"]``. Without them all is allowed.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        shape = (self.buffer_size, self.n_envs, Actuators.from_space(self.action_space).n_columns)
        self.action_masks, self.next_action_masks = np.ones(shape, bool), np.ones(shape, bool)
        self.acting_masks = np.ones(shape[1:], bool)

    def add(self, obs: Any, next_obs: Any, action: np.ndarray, reward: np.ndarray, done: np.ndarray, infos: list[Any]) -> None:
        next_masks = np.array([info.get(INFO_KEY, np.ones_like(self.acting_masks[0])) for info in infos], bool)
        self.action_masks[self.pos], self.next_action_masks[self.pos] = self.acting_masks, next_masks
        self.acting_masks = next_masks | np.reshape(done, (-1, 1)).astype(bool)
        super().add(obs, next_obs, action, reward, done, infos)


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


def _step_and_tell_last_mask(step: Callable[[Any], Any], read_mask: Callable[[], Any], action: Any) -> Any:
    observation, reward, terminated, truncated, info = step(action)
    if truncated and not terminated:
        info = {**info, INFO_KEY: np.array(read_mask())}
    return observation, reward, terminated, truncated, info


class MaskReader:
    """
    Follows the masks of environments that have just been reset. ``action_masks()`` comes before ``info``.

    :param env: The environments
    :param actuators: Their actions
    """

    def __init__(self, env: VecEnv, actuators: Actuators) -> None:
        self.env, self._actuators = env, actuators
        self._inner: Any = env.unwrapped
        self._has_method = env.has_attr(METHOD)
        local = self._inner.envs if isinstance(self._inner, DummyVecEnv) and self._inner.has_attr(METHOD) else []
        self._methods = [single.get_wrapper_attr(METHOD) for single in local]
        self._shape = (env.num_envs, actuators.n_columns)
        #: The masks of the observations to act on.
        self.current = self._read(self._inner.reset_infos)

    def _read(self, infos: list[dict[str, Any]]) -> np.ndarray:
        if self._has_method:
            masks = [method() for method in self._methods] or self.env.env_method(METHOD)
        elif all(INFO_KEY in info for info in infos):
            masks = [info[INFO_KEY] for info in infos]
        else:
            raise ValueError(
                f'use_masking=True, but the environment has no {METHOD}() and gave no info["{INFO_KEY}"]. '
                "Add one of the two, for example with sb3-contrib's ActionMasker"
            )
        return self._actuators.checked_masks(masks, self._shape)

    def advance(self, dones: np.ndarray, infos: list[dict[str, Any]]) -> np.ndarray:
        """Take in a step. Return the masks of the states that it reached: all false where a time limit hid one."""
        if not np.count_nonzero(dones):
            self.current = self._read(infos)
            return self.current
        resets = self._inner.reset_infos
        self.current = self._read([reset if done else info for reset, done, info in zip(resets, dones, infos, strict=True)])
        reached = self.current.copy()
        for index in np.flatnonzero(dones):
            info = infos[index]
            if not info.get("TimeLimit.truncated"):
                reached[index] = True
            else:
                reached[index] = INFO_KEY in info and self._actuators.as_masks(info[INFO_KEY], self._shape[1:])
        return reached

    @contextmanager
    def catching_last_masks(self) -> Iterator[None]:
        """A VecEnv resets at once, so for the length of the block each local environment puts its last mask in ``info``."""
        singles = self._inner.envs if self._methods else []
        own_steps = [vars(single).get("step") for single in singles]
        for single, method in zip(singles, self._methods, strict=True):
            single.step = functools.partial(_step_and_tell_last_mask, single.step, method)
        try:
            yield
        finally:
            for single, own_step in zip(singles, own_steps, strict=True):
                del single.step
                if own_step is not None:
                    single.step = own_step
