"""Serve the import paths of earlier releases, which programs, suites and pickles still hold."""

import importlib
import runpy
import sys
import warnings
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import CodeType, ModuleType
from typing import Any

from sb3_sgmm._compat._members import restore_members
from sb3_sgmm._compat._tables import MEMBERS, MODULES, NAMES, PREFIX, locate

_OLD_PATHS = {*MODULES, *(entry.partition(":")[0] for entry in NAMES)}
_OLD_PACKAGES = {path.rsplit(".", depth)[0] for path in _OLD_PATHS for depth in range(1, path.count(".") + 1)}
_OLD_MODULES = _OLD_PATHS | _OLD_PACKAGES
_SERVED = {*_OLD_MODULES, *(entry.partition(":")[0] for entry in MEMBERS)}
#: What each module's name stood for before a program assigned it.
_originals: dict[tuple[str, str], Any] = {}


def _homes(path: str) -> list[ModuleType]:
    return [importlib.import_module(PREFIX + home) for home in MODULES.get(path, "").split() if home != path]


def _place(module: ModuleType, name: str) -> tuple[Any, str] | None:
    """Where a name that the module once had is now."""
    path = module.__name__.removeprefix(PREFIX)
    if name.startswith("__"):
        return None
    if f"{path}:{name}" in NAMES:
        return locate(NAMES[f"{path}:{name}"])
    if f"{path}.{name}" in _SERVED:
        return None
    return next(((home, name) for home in _homes(path) if hasattr(home, name)), None)


class _ModuleWithOldNames(ModuleType):
    """Reads and writes the names that it lacks in the places where they went."""

    def __getattr__(self, name: str) -> Any:
        if place := _place(self, name):
            return getattr(*place)
        if f"{self.__name__.removeprefix(PREFIX)}.{name}" in _OLD_MODULES:
            return importlib.import_module(f"{self.__name__}.{name}")
        if name == "__all__" and "__file__" not in vars(self):
            return [each for each in dir(self) if not each.startswith("_")]
        raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")

    def __setattr__(self, name: str, value: Any) -> None:
        # The import system assigns each submodule to its package.
        place = None if name in vars(self) or isinstance(value, ModuleType) else _place(self, name)
        if place is None:
            super().__setattr__(name, value)
            return
        if getattr(place[0], "__name__", "").startswith(PREFIX + "_compat."):
            warnings.warn(f"{self.__name__}.{name} is no longer used, so assigning it has no effect.", stacklevel=2)
        _originals.setdefault((self.__name__, name), getattr(*place))
        setattr(*place, value)

    def __delattr__(self, name: str) -> None:
        # Mocks undo themselves by deleting a name that they did not find in the module's ``__dict__``.
        if (self.__name__, name) in _originals and (place := _place(self, name)):
            setattr(*place, _originals.pop((self.__name__, name)))
        else:
            super().__delattr__(name)

    def __dir__(self) -> list[str]:
        if "__file__" in vars(self):
            return sorted(vars(self))
        path = self.__name__.removeprefix(PREFIX)
        renamed = [entry.partition(":")[2] for entry in NAMES if entry.startswith(f"{path}:")]
        return sorted({*vars(self), *renamed, *(name for home in _homes(path) for name in dir(home))})


def serve_old_names(name: str) -> None:
    """Let an imported module offer the names that the tables list for it."""
    sys.modules[name].__class__ = _ModuleWithOldNames


class _AmendingLoader:
    """Loads a module from its file, then adds its old names and its classes' old members."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        path = module.__name__.removeprefix(PREFIX)
        for entry, members in MEMBERS.items():
            if entry.startswith(f"{path}:"):
                restore_members(getattr(module, entry.partition(":")[2]), members)
        if path in _OLD_MODULES:
            serve_old_names(module.__name__)


class _AliasLoader(Loader):
    """Makes a module that has no file any more."""

    def exec_module(self, module: ModuleType) -> None:
        # Some modules are imported only for the environments that they register.
        _homes(module.__name__.removeprefix(PREFIX))
        serve_old_names(module.__name__)

    def get_code(self, name: str) -> CodeType:
        """What ``python -m`` runs."""
        return compile(f"from {__name__} import run_as_main; run_as_main({name.removeprefix(PREFIX)!r})", name, "exec")


def run_as_main(path: str) -> None:
    if f"{path}:__main__" in NAMES:
        getattr(*locate(NAMES[f"{path}:__main__"]))()
    elif path in MODULES:
        runpy.run_module(PREFIX + MODULES[path].split()[0], run_name="__main__", alter_sys=True)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None = None, target: Any = None) -> ModuleSpec | None:
        short = name.removeprefix(PREFIX)
        if short == name or short not in _SERVED:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        # A folder with nothing left in it but a cache is found too, with no origin.
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _AliasLoader(), origin=name, is_package=short in _OLD_PACKAGES)
        spec.loader = _AmendingLoader(spec.loader)
        return spec


def install() -> None:
    """Put the finder ahead of Python's own. It answers for no name but those in the tables."""
    sys.meta_path.insert(0, _Finder())
