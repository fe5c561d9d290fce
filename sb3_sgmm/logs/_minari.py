"""The steps of a Minari data set."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_sgmm.logs._entries import outside, to_entries
from sb3_sgmm.logs._notes import counted, warn
from sb3_sgmm.model._observations import layout_of


def read_minari(dataset: Any) -> tuple[np.ndarray, ...]:
    """Observations, actions, rewards, next observations, terminal flags and episode ends."""
    episodes = [_steps(episode, dataset) for episode in dataset.iterate_episodes() if len(episode.rewards)]
    observations, actions, *rest = (np.concatenate(parts) for parts in zip(*episodes, strict=True))
    return observations, _clipped(actions, dataset.action_space), *rest


def _steps(episode: Any, dataset: Any) -> tuple[np.ndarray, ...]:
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
