"""Names of axes and actions. They are labels only: nothing that learns or acts reads them."""

from collections.abc import Iterable
from typing import Any

from sb3_sgmm.model.actions import Actuators

_CLASSIC_TASKS = {
    "CartPole": (
        ("cart position", "cart velocity", "pole angle", "pole angular velocity"),
        ("push left", "push right"),
    ),
    "Acrobot": (
        ("cos joint 1", "sin joint 1", "cos joint 2", "sin joint 2", "joint 1 velocity", "joint 2 velocity"),
        ("torque -1", "no torque", "torque +1"),
    ),
    "MountainCar": (
        ("position", "velocity"),
        ("accelerate left", "coast", "accelerate right"),
    ),
    "LunarLander": (
        ("x", "y", "x velocity", "y velocity", "angle", "angular velocity", "left leg contact", "right leg contact"),
        ("do nothing", "left engine", "main engine", "right engine"),
    ),
}


def built_in_names(env_id: str | None, n_axes: int, n_actions: int) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """The axis names and the action names of a classic task. Each is None if unknown, or if a wrapper changed the count."""
    axes, actions = _CLASSIC_TASKS.get((env_id or "").rsplit("-v", 1)[0], ((), ()))
    return axes if len(axes) == n_axes else None, actions if len(actions) == n_actions else None


def env_id_of(env: Any) -> str | None:
    """The id of a VecEnv's environment, if it has one that can be read without messaging a worker process."""
    envs = [] if env is None else getattr(env.unwrapped, "envs", [])
    spec = getattr(envs[0].unwrapped, "spec", None) if envs else None
    return None if spec is None else spec.id


def numbered_actions(actuators: Actuators) -> tuple[str, ...]:
    pattern = "action[{}]={}" if actuators.is_vector else "action {1}"
    choices = enumerate(zip(actuators.firsts, actuators.counts, strict=True))
    return tuple(pattern.format(index, choice) for index, (first, count) in choices for choice in range(first, first + count))


def checked_names(names: Iterable[str], count: int, kind: str) -> tuple[str, ...]:
    """Return ``count`` names, with line breaks and other control characters spelt out so that none acts on a terminal."""
    listed = [names] if isinstance(names, str) else list(names)
    if len(listed) != count:
        raise ValueError(f"The model needs {count} {kind} names, but got {len(listed)}: {listed}.")
    return tuple(printable(str(name)) for name in listed)


def printable(text: str) -> str:
    """Replace each character that cannot be shown by its Python escape."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
