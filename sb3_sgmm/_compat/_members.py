"""Give today's classes the members that earlier releases had."""

import functools
from collections.abc import Mapping
from typing import Any

from sb3_sgmm._compat._tables import locate


class _Renamed:
    """An attribute that reads and writes another."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, cls: type) -> Any:
        # A field with no default is no attribute of the class.
        return getattr(cls, self.name, self) if instance is None else getattr(instance, self.name)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self.name, value)


class _Retired:
    """A method or property that is imported at its first use, so that programs which do without it pay nothing."""

    def __init__(self, entry: str) -> None:
        self.entry = entry

    def __get__(self, instance: Any, cls: type) -> Any:
        member = getattr(*locate(self.entry))
        return member.__get__(instance, cls) if hasattr(member, "__get__") else member


def restore_members(cls: Any, members: Mapping[str, str]) -> None:
    """Apply one entry of ``MEMBERS`` to its class."""
    renames = {old: new for old, new in members.items() if ":" not in new}
    for old, new in members.items():
        setattr(cls, old, _Renamed(new) if old in renames else _Retired(new))
    fields = {old: new for old, new in renames.items() if not callable(getattr(cls, new, None))}
    if fields:
        _rename_in_constructor(cls, fields, members.keys() - renames.keys())
        _rename_in_pickles(cls, fields)


def _renamed(values: Mapping[str, Any], renames: Mapping[str, str]) -> dict[str, Any]:
    # The old name wins, since ``dataclasses.replace`` passes every new one too.
    kept = {name: value for name, value in values.items() if name not in renames}
    return kept | {new: values[old] for old, new in renames.items() if old in values}


def _rename_in_constructor(cls: Any, renames: Mapping[str, str], retired: set[str]) -> None:
    """A retired field that is passed by name is assigned instead."""
    name = "__new__" if issubclass(cls, tuple) else "__init__"
    constructor = getattr(cls, name)

    @functools.wraps(constructor)
    def construct(*args: Any, **kwargs: Any) -> Any:
        for field in retired.intersection(kwargs):
            setattr(args[0], field, kwargs.pop(field))
        return constructor(*args, **(kwargs if kwargs.keys().isdisjoint(renames) else _renamed(kwargs, renames)))

    setattr(cls, name, staticmethod(construct) if name == "__new__" else construct)


def _rename_in_pickles(cls: Any, renames: Mapping[str, str]) -> None:
    own = vars(cls).get("__setstate__")

    def set_state(self: Any, state: Any) -> None:
        state = _renamed(state, renames) if isinstance(state, dict) else state
        restore = own.__get__(self, type(self)) if own else getattr(super(cls, self), "__setstate__", vars(self).update)
        restore(state)

    cls.__setstate__ = set_state
