"""Inspect the functions and objects that users pass as controllers."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import gymnasium as gym


def parameters_of(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # Some built-in functions have no signature.
        return {}


def accepts(function: Any, *args: Any, **kwargs: Any) -> bool:
    """Whether its signature allows this call."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*args, **kwargs)
    except TypeError:
        return False
    except ValueError:  # It has no signature, so only a call can tell.
        pass
    return True


def reset_of(controller: Any) -> Callable[[], Any] | None:
    """The controller's own ``reset``, or that of the object behind a method, a ``partial`` or a decorator."""
    owner = controller
    # A method of an environment, or of a VecEnv, must not reset that environment.
    while not (owner is None or isinstance(owner, gym.Env | type | ModuleType) or hasattr(owner, "step_wait")):
        if callable(reset := getattr(owner, "reset", None)):
            if owner is controller and not accepts(reset):
                raise ValueError("A controller's reset() is called with no arguments. Give each of them a default.")
            return reset if accepts(reset) else None
        owner = _behind(owner)
    return None


def _behind(function: Any) -> Any:
    if not isinstance(function, partial):
        return getattr(function, "__self__", getattr(function, "__wrapped__", None))
    # As in partial(PID.update, pid).
    if function.args and getattr(type(function.args[0]), getattr(function.func, "__name__", ""), None) is function.func:
        return function.args[0]
    return function.func
