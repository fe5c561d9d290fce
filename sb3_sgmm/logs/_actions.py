"""Work out a table's action space, or hold its actions to the one that the user states."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.logs._cells import NO_READING, SWITCHES, matches, tidy
from sb3_sgmm.logs._data import sentinels
from sb3_sgmm.logs._entries import Choices, entry_names, outside
from sb3_sgmm.logs._table import Table, bad_numbers, label_key
from sb3_sgmm.model._actions import Actuators

#: Whole numbers within a range of this many are a discrete actuator, and keep their values.
MAX_WHOLE_CHOICES = 20
#: Other numbers, such as 0, 50 and 100, are a discrete actuator's settings if there are at most this many...
MAX_SETTINGS = 8
#: ...and each is used this often on average.
MIN_USES = 5
MAX_LABELS = 100
_LIST_OR_SPLIT = "If it is a choice, list them all as action_space=[...]. If not, correct it, or pass missing='split'."
#: A word such as "error" that fills less than this share of the rows is more likely a fault than a choice.
_RARE_SHARE = 0.05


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
        columns = [_listed(table, name, needed, choices) for name, choices in choices_listed(names, stated).items()]
    spans = [column.span for column in columns if column.span is not None]
    if len(spans) < len(columns):
        return _continuous(table, names, needed, columns)
    for name, column in zip(names, columns, strict=True):
        if stated is None and column.choices and not isinstance(column.choices[0], str):
            warn(
                f"'{name}' only takes the values {list(column.choices)}, so the model will choose one and return its place "
                f"in that list. Pass action_space={list(column.choices)} to confirm, or a Box for the values in between."
            )
    actions = np.column_stack([column.values for column in columns])
    firsts, counts = [span.start for span in spans], [len(span) for span in spans]
    space = spaces.MultiDiscrete(counts, start=firsts) if len(names) > 1 else spaces.Discrete(counts[0], start=firsts[0])
    return actions, space, tuple(column.choices for column in columns)


def choices_listed(names: Sequence[str], stated: Any) -> dict[str, Sequence[Any]]:
    """Each actuator's choices, if ``action_space`` lists them."""
    if stated is None or isinstance(stated, spaces.Space):
        return {}
    is_nested = isinstance(stated, list | tuple) and all(isinstance(each, list | tuple | range) for each in stated)
    lists = stated if is_nested else [stated]
    if len(lists) != len(names) or not all(isinstance(each, list | tuple | range) and len(each) for each in lists):
        raise ValueError(f"action_space must be a space, or list the choices of each of {names}, not {stated!r}.")
    return dict(zip(names, lists, strict=True))


def bad_actions(table: Table, names: Sequence[str], stated: Any) -> dict[str, np.ndarray]:
    """Which cells of each column hold no action. What the user has stated is one, whatever it looks like."""
    listed = choices_listed(names, stated)
    bad = {}
    for name in names:
        choices = listed.get(name, ())
        if any(isinstance(choice, str) for choice in choices):
            bad[name] = _places(table, name, ~table.has_no_label(name), choices) < 0
        elif stated is None and _holds_labels(table, name):
            bad[name] = table.has_no_label(name) | _doubtful_labels(table, name)[0]
        else:
            bad[name] = bad_numbers(table, name) & ~np.isin(table.numbers(name, False), choices)
    if isinstance(stated, spaces.Space) and len(entry_names(stated)) == len(names):
        is_outside = outside(stated, np.column_stack([table.numbers(name, False) for name in names]))
        return {name: bad[name] & column for name, column in zip(names, is_outside.T, strict=True)}
    return bad


def _holds_labels(table: Table, name: str) -> bool:
    """Whether a column names its choices. Those may be a few quantities such as 25%, or words such as "offline"."""
    cells = table.parsed(name)
    is_filled = ~table.has_no_label(name)
    is_number = ~np.isnan(np.fmin(*cells.by_mark.values())) & ~cells.is_switch
    if 2 * is_number.sum() >= is_filled.sum():
        return False
    text = tidy(table.column(name))
    is_quantity = is_filled & ~(is_number | cells.is_switch | cells.is_word | cells.is_missing)
    if text[is_quantity].nunique() > max(MAX_SETTINGS, is_quantity.sum() / MIN_USES):
        return False
    is_label = is_filled & ~is_number & ~cells.is_switch & ~matches(text, NO_READING)
    return table.is_text(name) or (bool(is_label.any()) and text[is_number].nunique() <= MAX_SETTINGS)


def _doubtful_labels(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Which cells among labels may report a fault, and which surely do. A word that a choice of two needs does not."""
    text = tidy(table.column(name))
    is_filled = ~table.has_no_label(name)
    is_fault_word = table.parsed(name).is_missing & is_filled
    is_rare = (text.map(text.value_counts()) < _RARE_SHARE * is_filled.sum()).to_numpy(bool)
    is_no_reading = matches(text, NO_READING)
    is_spare = text[is_filled & ~is_fault_word].nunique() > 1
    is_fault = is_no_reading & is_rare
    return is_fault | (is_fault_word & is_spare & (is_rare | is_no_reading)), is_fault


def _inferred(table: Table, name: str, needed: np.ndarray) -> _Column:
    if _holds_labels(table, name):
        return _labelled(table, name, needed)
    values = table.numbers(name, False)
    if np.isfinite(values).any():
        table.refuse(table.parsed(name).is_word & np.isnan(values) & needed, name, f"which is no number. {_LIST_OR_SPLIT}")
    elif not table.is_ambiguous(name).any():
        fault = "which is no number. Leave out the unit, or list the choices in their order as action_space=[...]."
        table.refuse(~table.parsed(name).is_missing & needed, name, fault)
    values = table.numbers(name, needed)
    fault = "which would set the action's range. Pass missing='split' if it stands for no value, or else state action_space=."
    table.refuse(sentinels(values) & needed, name, fault)
    values = values[needed]
    settings, places = np.unique(values, return_inverse=True)
    if (settings == settings.round()).all() and np.ptp(settings) < MAX_WHOLE_CHOICES:
        return _Column(values, range(int(settings[0]), int(settings[-1]) + 1))
    if len(settings) <= min(MAX_SETTINGS, len(values) / MIN_USES):
        return _Column(places.astype(np.float64), range(len(settings)), tuple(settings.tolist()))
    _warn_of_far_bound(table, name, needed, settings)
    return _Column(values, None)


def _labelled(table: Table, name: str, needed: np.ndarray) -> _Column:
    places, labels = table.labels(name, needed)
    if len(labels) > MAX_LABELS:  # Numbers in an unknown form, not choices.
        table.refuse(needed, name, f"which is no number, and {len(labels):,} different texts are too many to choose from.")
    is_doubtful, is_fault = _doubtful_labels(table, name)
    table.refuse(is_fault & needed, name, f"which stands for no value. {_LIST_OR_SPLIT}")
    if (is_doubtful & needed).any():
        warn(table.describe(is_doubtful & needed, name, f"which is taken for an action. {_LIST_OR_SPLIT}"))
    if len(labels) > MAX_SETTINGS and not table.parsed(name).is_word.any():
        fault = f"so the column is read as {len(labels)} choices in alphabetical order. For a range, leave out the unit."
        warn(table.describe(needed, name, fault))
    uses = np.bincount(places[needed])
    is_rare = (uses <= max(1, needed.sum() / 200)) & (10 * uses < uses.max())
    if len(labels) > 2 and is_rare.any() and not is_doubtful.any():
        fault = f"one of {counted(is_rare.sum(), 'label')} that it hardly uses. If it is a choice, confirm with "
        fault += f"action_space={labels}. If not, list the others, and pass missing='split'."
        warn(table.describe(is_rare[places] & needed, name, fault))
    return _Column(places[needed].astype(np.float64), range(len(labels)), tuple(labels))


def _warn_of_far_bound(table: Table, name: str, needed: np.ndarray, settings: np.ndarray) -> None:
    """Of one value that would stretch the range to ten times that of all the others."""
    for bound, others in ((settings[0], settings[1:]), (settings[-1], settings[:-1])):
        is_bound = (table.numbers(name, False) == bound) & needed
        if len(others) > MAX_SETTINGS and np.ptp(settings) > 10 * np.ptp(others) and 10 * is_bound.sum() < needed.sum():
            fault = f"far from the other actions, {others[0]:g} to {others[-1]:g}. Correct it, or confirm with action_space=."
            warn(table.describe(is_bound, name, fault))


def _listed(table: Table, name: str, needed: np.ndarray, choices: Sequence[Any]) -> _Column:
    if len(set(map(label_key, choices))) < len(choices):
        raise ValueError(f"action_space lists a choice of '{name}' twice: {list(choices)}.")
    places = _places(table, name, needed, choices)
    table.refuse((places < 0) & needed, name, f"which is not among the choices {list(choices)}.")
    if isinstance(choices, range) and choices.step == 1:
        return _Column(places[needed].astype(np.float64) + choices.start, choices)
    is_whole = all(not isinstance(choice, str) and float(choice).is_integer() for choice in choices)
    if is_whole and np.ptp(np.array(choices, float)) < MAX_WHOLE_CHOICES and list(choices) != list(range(len(choices))):
        warn(
            f"The model will return a place in {list(choices)} for '{name}', counted from 0, and not the number. For the "
            f"number, leave out the list, or pass action_space=range({min(choices):g}, {max(choices) + 1:g})."
        )
    return _Column(places[needed].astype(np.float64), range(len(choices)), tuple(choices))


def _places(table: Table, name: str, needed: np.ndarray, choices: Sequence[Any]) -> np.ndarray:
    """Each cell's place among the choices, or -1. "on", "true" and 1 are one value, unless several of them are listed."""
    places = np.full(len(table), -1)
    has_text = any(isinstance(choice, str) for choice in choices)
    values = table.numbers(name, needed & (not has_text))
    for place, choice in enumerate(choices):
        number = SWITCHES.get(label_key(choice), np.nan) if isinstance(choice, str) else float(choice)
        places[np.isclose(values, number, rtol=1e-6, atol=0)] = place
    if has_text:
        codes, labels = table.labels(name, needed)
        known = {label_key(choice): place for place, choice in enumerate(choices)}
        by_label = np.array([*(known.get(label_key(label), -1) for label in labels), -1])[codes]
        places = np.where(by_label < 0, places, by_label)
    return places


def _continuous(
    table: Table, names: Sequence[str], needed: np.ndarray, columns: Sequence[_Column]
) -> tuple[np.ndarray, spaces.Space, tuple[Choices, ...]]:
    for name, column in zip(names, columns, strict=True):
        if column.choices and np.isnan(table.numbers(name, False)[needed]).any():
            raise ValueError(
                f"'{name}' is a choice among {list(column.choices)}, but another action column is continuous, and a model's "
                "actions are all of one kind. Write the choices as numbers, or round the other column to a few settings."
            )
        if column.span and np.ptp(column.values):
            warn(
                f"'{name}' takes few values, but another action column is continuous, so the model will return values in "
                "between for it too. Round them, and pass action_space=Box(low, high) to confirm."
            )
    actions = np.column_stack([table.numbers(name, needed)[needed] for name in names])
    low = actions.min(axis=0).astype(np.float32)
    high = actions.max(axis=0).astype(np.float32)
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
