"""Names of axes and actions, with those of Gymnasium's own tasks. They are only labels: learning and acting ignore them."""

import re
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._observations import Part


class TaskNames(NamedTuple):
    #: One tuple of axis names for each size that the observation comes in
    axes: Sequence[tuple[str, ...]]
    actions: tuple[str, ...]


def _each(pattern: str, words: Iterable[object]) -> tuple[str, ...]:
    return tuple(pattern.format(word) for word in words)


def _cells(n_rows: int, n_columns: int) -> tuple[str, ...]:
    return tuple(f"row={row}, column={column}" for row, column in product(range(n_rows), range(n_columns)))


def _taxi_states() -> tuple[str, ...]:
    stands = ("Red", "Green", "Yellow", "Blue")
    states = product(range(5), range(5), (*_each("at {}", stands), "in the taxi"), stands)
    return tuple("taxi row={}, taxi column={}, passenger={}, destination={}".format(*state) for state in states)


def _runner(joints: Sequence[str]) -> TaskNames:
    """A MuJoCo body in a vertical plane. Its actions are fractions of each motor's torque, so they have no unit."""
    parts = ("torso", *joints)
    positions = ("height (m)", *_each("{} angle (rad)", parts))
    velocities = ("forward velocity (m/s)", "upward velocity (m/s)", *_each("{} angular velocity (rad/s)", parts))
    return TaskNames([positions + velocities], _each("{} torque", joints))


_LANDER = ("x", "y", "x velocity", "y velocity", "angle", "angular velocity", "left leg contact", "right leg contact")
_LAKE = TaskNames([_cells(4, 4), _cells(8, 8)], ("left", "down", "right", "up"))
_CLIFF = TaskNames([_cells(4, 12)], ("up", "right", "down", "left"))
_LEG = ("hip {} angle (rad)", "hip {} speed", "knee {} angle", "knee {} speed", "foot {} contact")
_BIPED = TaskNames(
    [
        (
            *("hull angle (rad)", "hull angular velocity", "forward velocity", "upward velocity"),
            *(name.format(leg) for leg in (1, 2) for name in _LEG),
            *_each("lidar {}", range(1, 11)),
        )
    ],
    ("hip 1 torque", "knee 1 torque", "hip 2 torque", "knee 2 torque"),
)
_ARM = (
    *("cos shoulder", "cos elbow", "sin shoulder", "sin elbow", "target x (m)", "target y (m)"),
    *("shoulder velocity (rad/s)", "elbow velocity (rad/s)", "tip x error (m)", "tip y error (m)"),
)
_SWIMMER = ("head", "front joint", "back joint")

#: By the task's id without its version. A unit is given only where the number really is in it.
TASK_NAMES = {
    "CartPole": TaskNames(
        [("cart position", "cart velocity", "pole angle", "pole angular velocity")], ("push left", "push right")
    ),
    "Acrobot": TaskNames(
        [("cos joint 1", "sin joint 1", "cos joint 2", "sin joint 2", "joint 1 velocity", "joint 2 velocity")],
        ("torque -1", "no torque", "torque +1"),
    ),
    "MountainCar": TaskNames([("position", "velocity")], ("accelerate left", "coast", "accelerate right")),
    "MountainCarContinuous": TaskNames([("position (m)", "velocity (m/step)")], ("throttle",)),
    "Pendulum": TaskNames([("cos angle", "sin angle", "angular velocity (rad/s)")], ("torque (N·m)",)),
    "LunarLander": TaskNames([_LANDER], ("do nothing", "left engine", "main engine", "right engine")),
    "LunarLanderContinuous": TaskNames([(*_LANDER[:4], "angle (rad)", *_LANDER[5:])], ("main engine", "side engines")),
    "BipedalWalker": _BIPED,
    "BipedalWalkerHardcore": _BIPED,
    "Taxi": TaskNames([_taxi_states()], ("south", "north", "east", "west", "pick up", "drop off")),
    "FrozenLake": _LAKE,
    "FrozenLake8x8": _LAKE,
    "CliffWalking": _CLIFF,
    "CliffWalkingSlippery": _CLIFF,
    "Blackjack": TaskNames(
        [(*_each("player's sum={}", range(32)), *_each("dealer's card={}", range(11)), "usable ace=no", "usable ace=yes")],
        ("stick", "hit"),
    ),
    "Reacher": TaskNames([_ARM, (*_ARM, "tip z error (m)")], ("shoulder torque", "elbow torque")),
    "InvertedPendulum": TaskNames(
        [("cart position (m)", "pole angle (rad)", "cart velocity (m/s)", "pole angular velocity (rad/s)")], ("force",)
    ),
    "InvertedDoublePendulum": TaskNames(
        [
            (
                *("cart position (m)", "sin lower joint", "sin upper joint", "cos lower joint", "cos upper joint"),
                *("cart velocity (m/s)", "lower joint velocity (rad/s)", "upper joint velocity (rad/s)", "end stop force (N)"),
            )
        ],
        ("force",),
    ),
    "Swimmer": TaskNames(
        [
            (
                *_each("{} angle (rad)", _SWIMMER),
                *("x velocity (m/s)", "y velocity (m/s)"),
                *_each("{} angular velocity (rad/s)", _SWIMMER),
            )
        ],
        _each("{} torque", _SWIMMER[1:]),
    ),
    "Hopper": _runner(("thigh", "leg", "foot")),
    "Walker2d": _runner([f"{side} {joint}" for side in ("right", "left") for joint in ("thigh", "leg", "foot")]),
    "HalfCheetah": _runner([f"{side} {joint}" for side in ("back", "front") for joint in ("thigh", "shin", "foot")]),
}


def built_in_names(env_id: str | None, n_axes: int, n_actions: int) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """
    The axis names and the action names of a known task. Each is None if unknown, or if a wrapper changed the count.

    :param n_actions: The action names needed: one for each discrete choice, or for each continuous actuator
    """
    axes, actions = TASK_NAMES.get((env_id or "").rsplit("-v", 1)[0], TaskNames([], ()))
    return next((names for names in axes if len(names) == n_axes), None), actions if len(actions) == n_actions else None


def task_names(env: Any, n_axes: int, n_actions: int) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """A VecEnv's own ``axis_names`` and ``action_names``, or else :func:`built_in_names`. ``env`` may be None."""

    def own(kind: str, count: int) -> tuple[str, ...] | None:
        names = env.get_attr(f"{kind}_names", 0)[0] if env is not None and env.has_attr(f"{kind}_names") else None
        return checked_names(names, count, kind) if isinstance(names, list | tuple) and len(names) == count else None

    axes, actions = built_in_names(env_id_of(env), n_axes, n_actions)
    return own("axis", n_axes) or axes, own("action", n_actions) or actions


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
