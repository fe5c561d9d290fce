"""A log as a model takes it: in an environment's spaces, with names, and in a replay buffer."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_sgmm.logs._data import LogData
from sb3_sgmm.logs._entries import entry_names, from_entries, order_in, outside
from sb3_sgmm.model._actions import Actuators, BoxActuators


class SpacesOnly(gym.Env[Any, Any]):
    """SB3 builds a model from an environment, and reads only its spaces."""

    def __init__(self, log: LogData) -> None:
        self.observation_space, self.action_space = log.observation_space, log.action_space


def in_spaces(log: LogData, observation_space: spaces.Space, action_space: spaces.Space) -> LogData:
    """The same steps in the spaces of an environment, or ``ValueError`` if they are not that environment's."""
    actuators = Actuators.from_space(action_space)
    for kind, columns, size in (
        ("observation", log.observation_columns, len(entry_names(observation_space))),
        ("action", log.action_columns, len(actuators.counts)),
    ):
        if len(columns) != size:
            raise ValueError(
                f"The environment's {kind} has {size} entries, but the log's has {len(columns)}: {list(columns)}."
            )
    log = _matched_by_key(log, observation_space)
    actions, choices = log.actions.copy(), list(log.choices)
    for index, (name, listed) in enumerate(zip(log.action_columns, log.choices, strict=True)):
        is_text = any(isinstance(choice, str) for choice in listed)
        if listed and actuators.is_continuous and not is_text:
            actions[:, index], choices[index] = np.array(listed)[actions[:, index].astype(int)], ()
        elif listed and (actuators.is_continuous or len(listed) != actuators.counts[index]):
            raise ValueError(
                f"'{name}' has the choices {list(listed)}, which do not match the environment's {action_space}. "
                "Give Log.read all of them in the environment's order, as action_space=[...]."
            )
        elif listed:
            actions[:, index] += actuators.firsts[index]
            if is_text and list(listed) == sorted(listed, key=lambda choice: str(choice).casefold()):
                warnings.warn(
                    f"The environment's actions are taken to be {list(listed)}, in that order, which is the alphabet's. "
                    "If its order is another, give that to Log.read as action_space=[...].",
                    stacklevel=4,
                )
    for columns, space, values, checks_bounds in (
        (log.observation_columns, observation_space, log.observations, False),
        (log.action_columns, action_space, actions, True),
    ):
        for step, column in np.argwhere(outside(space, values, checks_bounds))[:1]:
            raise ValueError(
                f"At step {step} the log's '{columns[column]}' is {values[step, column]:g}, which lies outside the "
                f"environment's {space}. The log must be in the environment's units."
            )
    spaces_ = {"observation_space": observation_space, "action_space": action_space}
    return dataclasses.replace(log, actions=actions, choices=tuple(choices), **spaces_)  # type: ignore[arg-type]


def _matched_by_key(log: LogData, space: spaces.Space) -> LogData:
    """A Dict keeps its keys in the order in which it was given them, and Minari sorts them."""
    names: Sequence[str] = log.observation_columns
    if isinstance(space, spaces.Dict) and isinstance(log.observation_space, spaces.Dict):
        names = entry_names(log.observation_space)
        if set(names) != set(entry_names(space)):
            raise ValueError(f"The environment observes {entry_names(space)}, but the log {names}. Give both the same keys.")
    order = order_in(space, names)
    if order is None:
        return log
    return dataclasses.replace(
        log,
        observations=log.observations[:, order],
        next_observations=log.next_observations[:, order],
        observation_columns=tuple(log.observation_columns[index] for index in order),
    )


def stored_actions(actuators: Actuators, actions: np.ndarray) -> np.ndarray:
    """(N, H) actions as a replay buffer holds them: continuous ones scaled."""
    if isinstance(actuators, BoxActuators):
        return actuators.scale(actions.reshape(len(actions), *actuators.shape)).clip(-1, 1)
    return actions.reshape(len(actions), -1)


def next_observations(log: LogData, steps: np.ndarray) -> Any:
    """A batch. Where the log has none, and so none is needed, a step's own observation stands in."""
    following = log.next_observations[steps]
    return from_entries(log.observation_space, np.where(np.isnan(following), log.observations[steps], following))


def fill(buffer: ReplayBuffer, log: LogData, steps: np.ndarray) -> None:
    """Make these steps all that the buffer holds, in one stretch for each of its environments."""
    n_rows = -(-len(steps) // buffer.n_envs)
    steps = np.resize(steps, (buffer.n_envs, n_rows)).T
    # A return of several steps must stop where the stretch does.
    stops = log.episode_ends[steps] | (np.roll(steps, -1, axis=0) != steps + 1)
    steps, stops = steps.ravel(), stops.ravel()
    columns = {
        "observations": from_entries(log.observation_space, log.observations[steps]),
        "next_observations": next_observations(log, steps),
        "actions": stored_actions(Actuators.from_space(log.action_space), log.actions[steps]),
        "rewards": np.zeros(len(steps)) if log.rewards is None else log.rewards[steps],
        "dones": stops,
        "timeouts": stops & ~log.terminated[steps],
    }
    for name, values in columns.items():
        arrays = getattr(buffer, name)
        for array, part in [(arrays[key], values[key]) for key in arrays] if isinstance(arrays, dict) else [(arrays, values)]:
            array[:n_rows] = part.reshape(array[:n_rows].shape)
    buffer.pos, buffer.full = n_rows % buffer.buffer_size, n_rows == buffer.buffer_size
