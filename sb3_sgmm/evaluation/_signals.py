"""The measurements and the actuators of a task, under the user's names, and their values through an episode."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._names import checked_names, numbered_actions, split_categories, task_names
from sb3_sgmm.model._observations import Part, layout_of


class Signal(NamedTuple):
    """
    A measurement or an actuator.

    :param choices: For one that is not continuous, the name of each of its values
    """

    name: str
    choices: Mapping[int, str] | None = None


class Signals(NamedTuple):
    measurements: Sequence[Signal]
    actuators: Sequence[Signal]


class Trend(NamedTuple):
    """
    One episode.

    :param measurements: A row for each step, and perhaps one for the state after the last. A category is one number
    :param actions: One for each step, as the environment took them
    """

    measurements: np.ndarray
    actions: np.ndarray


def signals_of(
    layout: Sequence[Part], actuators: Actuators, axis_names: Sequence[str], action_names: Sequence[str]
) -> Signals:
    """The names are as a mixture has them: one for each flattened axis, and for each choice or continuous actuator."""
    measurements = []
    start = 0
    for part in layout:
        names = axis_names[start : start + part.width]
        measurements += _with_choices(part.entry_names(), part.categories, names)
        start += part.width
    choices = () if actuators.is_continuous else tuple(zip(actuators.firsts, actuators.counts, strict=True))
    return Signals(measurements, _with_choices(Part("action", actuators.action_shape).entry_names(), choices, action_names))


def _with_choices(entry_names: Sequence[str], categories: Sequence[tuple[int, int]], names: Sequence[str]) -> list[Signal]:
    if not categories:
        return [Signal(name) for name in names]
    signals = []
    start = 0
    for entry_name, (first, count) in zip(entry_names, categories, strict=True):
        name, labels = split_categories(names[start : start + count])
        signals.append(Signal(name or entry_name, dict(enumerate(labels, first))))
        start += count
    return signals


def readings(layout: Sequence[Part], states: np.ndarray) -> np.ndarray:
    """Flattened states, with each one-hot category as one number."""
    columns = []
    start = 0
    for part in layout:
        if not part.categories:
            columns.append(states[:, start : start + part.width])
            start += part.width
        for first, count in part.categories:
            columns.append(first + states[:, start : start + count].argmax(axis=1, keepdims=True))
            start += count
    return np.hstack(columns)


def named_signals(
    env: VecEnv,
    controllers: Iterable[Any] = (),
    axis_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
) -> Signals:
    """The names that were given, or else those of a controller, of the environment, or of a known task."""
    layout = layout_of(env.observation_space)
    actuators = Actuators.from_space(env.action_space)
    numbered_axes = tuple(name for part in layout for name in part.column_names())
    numbered = numbered_actions(actuators)
    known_axes, known_actions = task_names(env, len(numbered_axes), len(numbered))
    controllers = list(controllers)

    def choose(kind: str, given: Sequence[str] | None, known: Sequence[str] | None, default: tuple[str, ...]) -> Sequence[str]:
        if given is not None:
            return checked_names(given, len(default), kind)
        offers = [getattr(controller, f"{kind}_names", None) for controller in controllers]
        for names in (*offers, known):
            # A wrapper may have changed the count.
            if names is not None and len(names) == len(default) and tuple(names) != default:
                return checked_names(names, len(default), kind)
        return default

    axes = choose("axis", axis_names, known_axes, numbered_axes)
    return signals_of(layout, actuators, axes, choose("action", action_names, known_actions, numbered))
