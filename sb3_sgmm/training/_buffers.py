"""
Choosing, filling and checking replay buffers, and marking the steps whose action was greedy.

A longer return carries rewards back sooner, but one that includes an exploring action no longer measures the greedy
policy. So the default return includes the next step only if that is marked, as in Watkins's Q(lambda).
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer
from stable_baselines3.her import HerReplayBuffer

from sb3_sgmm.common._wording import warn
from sb3_sgmm.model._observations import keyed, keyed_space, layout_of
from sb3_sgmm.training._masks import MASKED_BUFFERS, MaskedDictReplayBuffer, check_has_masks, with_masks


class TupleReplayBuffer(DictReplayBuffer):
    """SB3's buffer for Dict observations, which also takes tuples. Their positions are the keys."""

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: list[dict[str, Any]]) -> None:
        obs, next_obs = ({key: np.asarray(part) for key, part in keyed(each).items()} for each in (obs, next_obs))
        super().add(obs, next_obs, action, reward, done, infos)


class MaskedTupleReplayBuffer(TupleReplayBuffer, MaskedDictReplayBuffer):  # type: ignore[misc]
    """The same with action masks."""


_READ_DIRECTLY = frozenset({*MASKED_BUFFERS, *MASKED_BUFFERS.values(), TupleReplayBuffer, MaskedTupleReplayBuffer})
_WRITTEN_DIRECTLY = frozenset({ReplayBuffer, NStepReplayBuffer})
_SB3S_ADD = ReplayBuffer.add


def is_read_directly(buffer: ReplayBuffer) -> bool:
    return type(buffer) in _READ_DIRECTLY


def n_transitions(buffer: ReplayBuffer) -> int:
    return buffer.size() * buffer.n_envs


def stored_outcomes(buffer: ReplayBuffer) -> tuple[np.ndarray, np.ndarray]:
    """The reward of every stored transition, and whether it reached a terminal state."""
    rewards, dones, timeouts = (each[: buffer.size()].ravel() for each in (buffer.rewards, buffer.dones, buffer.timeouts))
    return rewards, dones > timeouts


def can_sample(buffer: ReplayBuffer) -> bool:
    if type(buffer) is not ReplayBuffer and isinstance(buffer, HerReplayBuffer):
        # Hindsight needs a finished episode.
        return bool(buffer.ep_length.any())
    return buffer.size() > 0


def _storable(space: spaces.Space) -> spaces.Space:
    """The space as SB3's buffers can hold it: they know neither a Tuple nor a table of categories."""
    space = keyed_space(space)
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, _storable(part)) for key, part in space.spaces.items()])
    if isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim != 1:
        return spaces.Box(space.start, space.start + space.nvec - 1, dtype=space.dtype)  # type: ignore[arg-type]
    return space


def _class_and_options(model: Any) -> tuple[type[ReplayBuffer], dict[str, Any]]:
    buffer_class, options = model.replay_buffer_class, dict(model.replay_buffer_kwargs)
    has_own_length, space = model.n_steps not in (None, 1), model.observation_space
    if buffer_class is not None:
        if has_own_length:
            warn("n_steps has no effect on a given replay_buffer_class. Pass it in replay_buffer_kwargs.")
    elif not isinstance(space, spaces.Dict | spaces.Tuple):
        buffer_class = NStepReplayBuffer if has_own_length else ReplayBuffer
        options |= {"n_steps": model.n_steps, "gamma": model.gamma} if has_own_length else {}
    elif has_own_length:
        raise ValueError(
            "SB3 has no n-step buffer for Dict or Tuple observations. Leave out n_steps, or use FlattenObservation."
        )
    elif isinstance(space, spaces.Tuple):
        return MaskedTupleReplayBuffer if model.use_masking else TupleReplayBuffer, options
    else:
        buffer_class = DictReplayBuffer
    if issubclass(buffer_class, HerReplayBuffer):
        options["env"] = model.env
    return with_masks(buffer_class) if model.use_masking else buffer_class, options


def make_buffer(model: Any) -> ReplayBuffer:
    """The replay buffer that an algorithm's arguments ask for."""
    buffer_class, options = _class_and_options(model)
    actions = model.action_space
    if isinstance(actions, spaces.Box) and actions.dtype not in (np.float32, np.float64):
        actions = spaces.Box(-1, 1, actions.shape)  # The buffer holds scaled actions, which need the digits.
    return buffer_class(
        model.buffer_size,
        _storable(model.observation_space),
        actions,
        device=model.device,
        n_envs=model.n_envs,
        optimize_memory_usage=model.optimize_memory_usage,
        **options,
    )


def as_configured(buffer: ReplayBuffer, model: Any) -> ReplayBuffer:
    """``buffer``, or its arrays in the class that the model's arguments ask for, so that ``n_steps`` holds for it too."""
    if model.replay_buffer_class is not None or not is_read_directly(buffer):
        return buffer
    buffer_class, options = _class_and_options(model)
    n_step_options: dict[str, Any] = {name: options[name] for name in ("n_steps", "gamma") if name in options}
    if type(buffer) is buffer_class and getattr(buffer, "n_steps", None) == n_step_options.get("n_steps"):
        return buffer
    if n_step_options and buffer.optimize_memory_usage:
        raise ValueError(
            "SB3 takes no n-step returns from a buffer with optimize_memory_usage. Load the model with n_steps=1."
        )
    converted = buffer_class.__new__(buffer_class)
    vars(converted).update({name: value for name, value in vars(buffer).items() if name not in ("n_steps", "gamma")})
    vars(converted).update(n_step_options)
    return converted


def check_fits(buffer: ReplayBuffer, model: Any) -> None:
    """Raise ``ValueError`` unless ``buffer`` holds transitions of the model's task."""
    theirs, ours = (
        [(part.key, part.n_entries) for part in layout_of(space)]
        for space in (buffer.observation_space, model.observation_space)
    )
    if is_read_directly(buffer) and (theirs != ours or buffer.action_dim != len(model.policy.actuators.counts)):
        raise ValueError(
            f"This replay buffer is another task's: it holds {buffer.observation_space} and {buffer.action_space}, and the "
            f"model takes {model.observation_space} and {model.action_space}. Use the buffer that was saved with this model."
        )
    if model.use_masking:
        check_has_masks(buffer)


def check_can_be_filled(buffer: ReplayBuffer, n_envs: int) -> None:
    if buffer.n_envs != n_envs:
        raise ValueError(
            f"The replay buffer was filled from {buffer.n_envs} environments (n_envs), and the model has {n_envs}. "
            f"Load the model with {buffer.n_envs} environments, or learn without that buffer."
        )


def try_to_add(buffer: ReplayBuffer, obs: Any, next_obs: Any, actions: np.ndarray, rewards: np.ndarray) -> bool:
    """``ReplayBuffer.add`` without its copies, for a step within an episode. Return False if only ``add`` will do."""
    if not (type(buffer) in _WRITTEN_DIRECTLY and buffer.n_envs == 1 and not buffer.optimize_memory_usage):
        return False
    if ReplayBuffer.add is not _SB3S_ADD or "add" in buffer.__dict__:
        return False
    row = buffer.pos
    buffer.observations[row] = obs
    buffer.next_observations[row] = next_obs
    buffer.actions[row] = actions if actions.ndim < 3 else actions.ravel()
    buffer.rewards[row] = rewards
    buffer.dones[row, 0] = buffer.timeouts[row, 0] = 0.0
    buffer.pos = row + 1
    if row + 1 == buffer.buffer_size:
        buffer.pos = 0
        buffer.full = True
    return True


def greedy_steps(buffer: Any) -> np.ndarray:
    """The marks, for each row and environment. They are an attribute of the buffer, and are saved with it."""
    marks = getattr(buffer, "greedy_steps", None)
    if marks is None or len(marks) != buffer.buffer_size:
        marks = buffer.greedy_steps = np.zeros((buffer.buffer_size, buffer.n_envs), bool)
    elif buffer.marked_until != buffer.pos:  # Someone else has added rows, of which nothing is known.
        marks[:] = False
    buffer.marked_until = buffer.pos
    return marks


def mark_step(buffer: Any, actions: np.ndarray, greedy_actions: list[Any] | None) -> None:
    """Mark the step that is about to be added, in each environment whose action is the one in ``greedy_actions``."""
    marks = greedy_steps(buffer)
    row = buffer.pos
    for index, action in enumerate(actions.tolist()):
        marks[row, index] = greedy_actions is not None and action == greedy_actions[index]
    buffer.marked_until = (row + 1) % buffer.buffer_size
