"""Names of axes and actions. They are labels only: nothing that learns or acts reads them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._observations import Part
from sb3_sgmm.portable._task_names import TASK_NAMES, TaskNames


def built_in_names(env_id: str | None, n_axes: int, n_actions: int) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """
    The axis names and the action names of a known task. Each is None if unknown, or if a wrapper changed the count.

    :param n_actions: The action names needed: one for each discrete choice, or for each continuous actuator
    """
    axes, actions = TASK_NAMES.get((env_id or "").rsplit("-v", 1)[0], TaskNames([], ()))
    return next((names for names in axes if len(names) == n_axes), None), actions if len(actions) == n_actions else None


def env_id_of(env: Any) -> str | None:
    """The id of a VecEnv's task, if it has one that can be read without messaging a worker process."""
    envs = [] if env is None else getattr(env.unwrapped, "envs", [])
    spec = getattr(envs[0].unwrapped, "spec", None) if envs else None
    # With a map or a body of the user's own, it is no longer the task that the id names.
    if spec is None or spec.kwargs.get("desc") is not None or spec.kwargs.get("xml_file"):
        return None
    return spec.id.replace("LunarLander-", "LunarLanderContinuous-") if spec.kwargs.get("continuous") else spec.id


def numbered_actions(actuators: Actuators) -> tuple[str, ...]:
    """A name for each discrete choice, or for each continuous actuator."""
    if actuators.is_continuous:
        return tuple(Part("action", actuators.action_shape).entry_names())
    pattern = "action[{}]={}" if actuators.is_vector else "action {1}"
    choices = enumerate(zip(actuators.firsts, actuators.counts, strict=True))
    return tuple(pattern.format(index, choice) for index, (first, count) in choices for choice in range(first, first + count))


def split_unit(name: str) -> tuple[str, str]:
    """``"torque (N·m)"`` as ``("torque", "N·m")``. Without a space and a last pair of round brackets, the unit is empty."""
    found = re.fullmatch(r"(.*\S) +\(((?:[^()]|\([^()]*\))+)\)", name)
    return (found[1], found[2].strip()) if found else (name, "")


def split_categories(names: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """``["gear=low", "gear=high"]`` as ``("gear", ("low", "high"))``. Names that share no such start give an empty one."""
    measurements, signs, categories = zip(*(name.partition("=") for name in names), strict=True)
    return (measurements[0], categories) if all(signs) and len(set(measurements)) == 1 else ("", tuple(names))


def checked_names(names: Iterable[str], count: int, kind: str) -> tuple[str, ...]:
    """Return ``count`` names, with line breaks and other control characters spelt out so that none acts on a terminal."""
    listed = [names] if isinstance(names, str) else list(names)
    if len(listed) != count:
        raise ValueError(f"The model needs {count} {kind} names, but got {len(listed)}: {listed}.")
    return tuple(printable(str(name)) for name in listed)


def printable(text: str) -> str:
    """Replace each character that cannot be shown by its Python escape."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
