"""Steps from an environment under a controller, and from a Minari data set."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.model.observations import layout_of
from sb3_sgmm.offline.entries import to_entries

#: Observations, actions, rewards, next observations, terminal flags and episode ends.
Steps = tuple[np.ndarray, ...]


def record_steps(env: gym.Env, controller: Any, n_steps: int, seed: int | None) -> Steps:
    if not (hasattr(controller, "predict") or callable(controller)):
        raise ValueError(f"controller must be a function of the observation or have predict(), and is {controller!r:.80}.")
    layout, actuators = layout_of(env.observation_space), Actuators.from_space(env.action_space)
    observations, following = np.empty((2, n_steps, sum(part.n_entries for part in layout)))
    actions, rewards = np.empty((n_steps, len(actuators.counts))), np.empty(n_steps)
    terminals, ends = np.zeros((2, n_steps), bool)
    observation, _ = env.reset(seed=seed)
    if seed is not None:
        env.action_space.seed(seed)
    for step in range(n_steps):
        observations[step] = to_entries(layout, observation)
        if hasattr(controller, "predict"):
            chosen = controller.predict(observation, deterministic=True)[0]
        else:
            chosen = controller(observation)
        action = _applicable(chosen, env.action_space, actuators, step)
        actions[step] = np.ravel(action)
        observation, rewards[step], terminals[step], truncated, _ = env.step(action)
        following[step], ends[step] = to_entries(layout, observation), terminals[step] or truncated
        if ends[step]:
            observation, _ = env.reset()
    ends[-1] = True
    return observations, actions, rewards, following, terminals, ends


def _applicable(chosen: Any, space: spaces.Space, actuators: Actuators, step: int) -> Any:
    """The controller's action as the environment takes it. A Box's is clipped, as SB3 clips it."""
    action = np.asarray(chosen)
    if action.dtype.kind in "biuf" and action.size == len(actuators.counts) and not np.isnan(action).any():
        action = action.reshape(space.shape or ())
        if isinstance(space, spaces.Box):
            return np.clip(action, space.low, space.high).astype(space.dtype)
        choices = zip(action.ravel().tolist(), actuators.firsts, actuators.counts, strict=True)
        if all(choice in range(first, first + count) for choice, first, count in choices):
            return action.astype(space.dtype) if space.shape else int(action)
    raise ValueError(f"At step {step} the controller chose {chosen!r:.80}, which is not in the action space {space}.")


def minari_steps(dataset: Any) -> Steps:
    of_observations, of_actions = layout_of(dataset.observation_space), layout_of(dataset.action_space)

    def episodes() -> Iterator[Steps]:
        for episode in dataset.iterate_episodes():
            states = to_entries(of_observations, episode.observations)
            actions, ends = to_entries(of_actions, episode.actions), np.arange(len(episode)) == len(episode) - 1
            rewards, terminals = np.asarray(episode.rewards, np.float64), np.asarray(episode.terminations, bool)
            yield states[:-1], actions, rewards, states[1:], terminals & ends, ends

    return tuple(np.concatenate(parts) for parts in zip(*episodes(), strict=True))
