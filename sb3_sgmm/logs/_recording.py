"""Steps from an environment under a controller, and from a Minari data set."""

from contextlib import nullcontext
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common import _arguments as arguments
from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.evaluation._controllers import ActionError, Controller
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import steps
from sb3_sgmm.logs._data import check_size
from sb3_sgmm.logs._entries import entry_names, outside, to_entries
from sb3_sgmm.model._capacity import check_spaces
from sb3_sgmm.model._names import built_in_names
from sb3_sgmm.model._observations import layout_of

_STEP_FIELDS = ("observations", "actions", "rewards", "next_observations", "terminated", "episode_ends")
#: One array for each of those fields.
Steps = tuple[np.ndarray, ...]


def recorded_fields(env: gym.Env | str, controller: Any, n_steps: int, seed: int | None) -> dict[str, Any]:
    """The fields of a log, from the arguments of ``Log.record``."""
    if isinstance(env, str):
        with gym.make(env) as made:
            return recorded_fields(made, controller, n_steps, seed)
    if not isinstance(env, gym.Env):
        raise ValueError(f"Log.record needs one Gymnasium environment or its id, not a {type(env).__name__}.")
    n_steps = arguments.whole(1)("n_steps", n_steps)
    seed = arguments.optional(arguments.whole(0))("seed", seed)
    _check_recordable(env, n_steps)
    fields = _fields(record_steps(env, controller, n_steps, seed), env, env.unwrapped.spec)
    # Here NaN does not stand for an observation that was not logged.
    following = fields["next_observations"]
    for step, _ in np.argwhere(np.isnan(following))[:1]:
        raise ValueError(f"The next observation of step {step} is NaN or infinite: {following[step]}.")
    return fields


def minari_fields(dataset: Any) -> dict[str, Any]:
    """The fields of a log, from a Minari data set or its id."""
    if isinstance(dataset, str):
        import minari

        dataset = minari.load_dataset(dataset)
    if not hasattr(dataset, "iterate_episodes") or not dataset.total_steps:
        raise ValueError(f"from_minari needs a MinariDataset with at least one step, or its id, not {dataset!r:.80}.")
    _check_recordable(dataset, dataset.total_steps)
    return _fields(minari_steps(dataset), dataset, dataset.env_spec)


def _check_recordable(source: Any, n_steps: int) -> None:
    check_spaces(source.observation_space, source.action_space, n_components=1, flattens=True)
    check_size("this one", n_rows=n_steps)


def _fields(arrays: Steps, source: Any, spec: Any) -> dict[str, Any]:
    """The arrays under their names, with the spaces of ``source`` and a name for each column."""
    fields = dict(zip(_STEP_FIELDS, arrays, strict=True))
    env_id = spec and spec.id
    names, _ = built_in_names(env_id, spaces.flatdim(source.observation_space), 0)
    if names is None or len(names) != fields["observations"].shape[1]:
        names = tuple(entry_names(source.observation_space))
    n_actuators = fields["actions"].shape[1]
    return {
        **fields,
        "observation_space": source.observation_space,
        "action_space": source.action_space,
        "observation_columns": tuple(names),
        "action_columns": tuple(f"action[{index}]" for index in range(n_actuators)) if n_actuators > 1 else ("action",),
        "choices": ((),) * n_actuators,
        "_env_id": env_id,
    }


def record_steps(env: gym.Env, controller: Any, n_steps: int, seed: int | None) -> Steps:
    layout = layout_of(env.observation_space)
    observations, following = np.empty((2, n_steps, sum(part.n_entries for part in layout)))
    rewards = np.empty(n_steps)
    terminals, ends = np.zeros((2, n_steps), bool)
    if seed is not None:
        env.action_space.seed(seed)
    # Some plants and controllers draw from the global generators.
    with nullcontext() if seed is None else own_randomness(seed % 2**32), opened(env) as (raw_env, normalizer):
        policy = Controller(controller, raw_env, normalizer)
        actions = np.empty((n_steps, len(policy.actuators.counts)))
        row = 0

        def act(seen: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            try:
                chosen = policy(seen, masks, is_start)
            except ActionError as error:
                raise ValueError(
                    f"At step {row} the controller chose {error.answer!r:.80}, "
                    f"which is not in the action space {env.action_space}."
                ) from error
            # Kept before the step, since an environment may write to its action.
            actions[row] = np.ravel(chosen)
            return chosen

        with policy.borrowed():
            while row < n_steps:
                for step in steps(act, raw_env, seed if row == 0 else None, n_steps - row, policy.use_masking):
                    observations[row] = to_entries(layout, step.observations)
                    following[row] = to_entries(layout, step.next_observations)
                    rewards[row] = step.rewards[0]
                    terminals[row] = step.is_terminal(0)
                    row += 1
                ends[row - 1] = True
    return observations, actions, rewards, following, terminals, ends


def minari_steps(dataset: Any) -> Steps:
    episodes = [_episode_steps(episode, dataset) for episode in dataset.iterate_episodes() if len(episode.rewards)]
    observations, actions, *rest = (np.concatenate(parts) for parts in zip(*episodes, strict=True))
    return observations, _clipped(actions, dataset.action_space), *rest


def _episode_steps(episode: Any, dataset: Any) -> tuple[np.ndarray, ...]:
    try:
        states = to_entries(layout_of(dataset.observation_space), episode.observations)
        actions = to_entries(layout_of(dataset.action_space), episode.actions)
    except (ValueError, KeyError) as error:
        raise ValueError(f"Episode {episode.id} does not fit the data set's spaces ({error}). Filter it out.") from error
    rewards = np.ravel(episode.rewards).astype(np.float64)
    terminated = np.ravel(episode.terminations).astype(bool)
    truncated = np.ravel(episode.truncations).astype(bool)
    n_steps = len(rewards)
    if {len(actions), len(terminated), len(truncated)} != {n_steps} or len(states) not in (n_steps, n_steps + 1):
        raise ValueError(
            f"Episode {episode.id} has {len(states)} observations, {len(actions)} actions, {n_steps} rewards, "
            f"{len(terminated)} terminations and {len(truncated)} truncations, which do not make steps. Filter it out."
        )
    following = np.full((n_steps, states.shape[1]), np.nan)
    following[: len(states) - 1] = states[1:]
    ends = terminated | truncated
    # After a flag in the middle, the next observation is that of a reset.
    following[np.flatnonzero(ends[:-1])] = np.nan
    ends[-1] = True
    return states[:n_steps], actions, rewards, following, terminated, ends


def _clipped(actions: np.ndarray, space: spaces.Space) -> np.ndarray:
    """Many data sets hold what a policy asked for, before it was clipped."""
    overshoots = outside(space, actions) & np.isfinite(actions)
    if not isinstance(space, spaces.Box) or not overshoots.any():
        return actions
    warn(
        f"The actions of {counted(overshoots.any(axis=1).sum(), 'step')} lie outside {space}, and were clipped as SB3 "
        "clips them. If the environment took them as they were, correct the data set's action space."
    )
    return np.where(overshoots, actions.clip(space.low.ravel(), space.high.ravel()), actions)
