"""Work out a table's action space, or hold its actions to the one that the user states."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.offline.entries import Choices, outside
from sb3_sgmm.offline.table import Table, label_key

#: Whole numbers within a range of this many are a discrete actuator, and keep their values.
MAX_WHOLE_CHOICES = 20
#: So many other numbers, such as 0, 50 and 100, are an actuator's settings if each is used this often on average.
MAX_SETTINGS, MIN_USES = 8, 5
MAX_LABELS = 100


class _Column(NamedTuple):
    """One actuator: its actions, the range of those if it is discrete, and what each stands for if it is a place in a list."""

    values: np.ndarray
    span: range | None
    choices: Choices = ()


def read_actions(
    table: Table, names: Sequence[str], needed: np.ndarray, stated: Any
) -> tuple[np.ndarray, spaces.Space, tuple[Choices, ...]]:
    """The (N, H) actions of the ``needed`` rows, their space, and each actuator's choices."""
    if isinstance(stated, spaces.Space):
        return _within(table, names, needed, stated)
    if stated is None:
        columns = [_inferred(table, name, needed) for name in names]
    else:
        is_nested = isinstance(stated, list | tuple) and all(isinstance(each, list | tuple | range) for each in stated)
        lists = stated if is_nested else [stated]
        if len(lists) != len(names) or not all(isinstance(each, list | tuple | range) and len(each) for each in lists):
            raise ValueError(f"action_space must be a space, or list the choices of each of {names}, not {stated!r}.")
        columns = [_listed(table, name, needed, choices) for name, choices in zip(names, lists, strict=True)]
    spans = [column.span for column in columns if column.span is not None]
    if len(spans) < len(columns):
        return _continuous(table, names, needed, columns)
    for name, column in zip(names, columns, strict=True):
        if stated is None and column.choices and not isinstance(column.choices[0], str):
            warnings.warn(
                f"'{name}' only takes the values {list(column.choices)}, so the model will choose one and return its place "
                f"in that list. Pass action_space={list(column.choices)} to confirm, or a Box for the values in between.",
                stacklevel=4,
            )
    actions = np.column_stack([column.values for column in columns])
    firsts, counts = [span.start for span in spans], [len(span) for span in spans]
    space = spaces.MultiDiscrete(counts, start=firsts) if len(names) > 1 else spaces.Discrete(counts[0], start=firsts[0])
    return actions, space, tuple(column.choices for column in columns)


def _inferred(table: Table, name: str, needed: np.ndarray) -> _Column:
    if table.is_text(name):
        places, labels = table.labels(name, needed)
        if len(labels) > MAX_LABELS:  # Numbers in an unknown form, not choices.
            table.refuse(needed, name, f"which is no number, and {len(labels):,} different texts are too many to choose from.")
        return _Column(places[needed].astype(np.float64), range(len(labels)), tuple(labels))
    values = table.numbers(name, needed)[needed]
    settings, places = np.unique(values, return_inverse=True)
    if (settings == settings.round()).all() and np.ptp(settings) < MAX_WHOLE_CHOICES:
        return _Column(values, range(int(settings[0]), int(settings[-1]) + 1))
    if len(settings) <= min(MAX_SETTINGS, len(values) / MIN_USES):
        return _Column(places.astype(np.float64), range(len(settings)), tuple(settings.tolist()))
    return _Column(values, None)


def _listed(table: Table, name: str, needed: np.ndarray, choices: Sequence[Any]) -> _Column:
    if len(set(map(label_key, choices))) < len(choices):
        raise ValueError(f"action_space lists a choice of '{name}' twice: {list(choices)}.")
    if any(isinstance(choice, str) for choice in choices):
        codes, labels = table.labels(name, needed)
        known = {label_key(choice): place for place, choice in enumerate(choices)}
        places = np.array([known.get(label_key(label), -1) for label in labels])[codes]
    else:
        values, places = table.numbers(name, needed), np.full(len(table), -1)
        for place, choice in enumerate(choices):
            places[np.isclose(values, float(choice), rtol=1e-6, atol=0)] = place
    table.refuse((places < 0) & needed, name, f"which is not among the choices {list(choices)}.")
    if isinstance(choices, range) and choices.step == 1:
        return _Column(places[needed].astype(np.float64) + choices.start, choices)
    return _Column(places[needed].astype(np.float64), range(len(choices)), tuple(choices))


def _continuous(
    table: Table, names: Sequence[str], needed: np.ndarray, columns: Sequence[_Column]
) -> tuple[np.ndarray, spaces.Space, tuple[Choices, ...]]:
    for name, column in zip(names, columns, strict=True):
        if column.choices and isinstance(column.choices[0], str):
            raise ValueError(
                f"'{name}' is a choice among {list(column.choices)}, but another action column is continuous, and a model's "
                "actions are all of one kind. Write the choices as numbers, or round the other column to a few settings."
            )
        if column.span and np.ptp(column.values):
            warnings.warn(
                f"'{name}' takes few values, but another action column is continuous, so the model will return values in "
                "between for it too. Round them, and pass action_space=Box(low, high) to confirm.",
                stacklevel=5,
            )
    actions = np.column_stack([table.numbers(name, needed)[needed] for name in names])
    low, high = actions.min(axis=0).astype(np.float32), actions.max(axis=0).astype(np.float32)
    return actions, spaces.Box(low, high), ((),) * len(names)


def _within(
    table: Table, names: Sequence[str], needed: np.ndarray, space: spaces.Space
) -> tuple[np.ndarray, spaces.Space, tuple[Choices, ...]]:
    actuators = Actuators.from_space(space)
    if len(actuators.counts) != len(names):
        raise ValueError(f"action_space {space} has {len(actuators.counts)} actuators, but the action columns are {names}.")
    for name in names:
        if table.is_text(name) and np.isnan(table.numbers(name, False)[needed]).all():
            table.refuse(needed, name, "which is no number. For text, list the choices in order: action_space=['off', 'on'].")
    actions = np.column_stack([table.numbers(name, needed) for name in names])
    for name, faulty in zip(names, outside(space, actions).T, strict=True):
        table.refuse(faulty & needed, name, f"which lies outside the action space {space}.")
    return actions[needed], space, ((),) * len(names)
