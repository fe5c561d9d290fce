"""What Gymnasium's own tasks measure and do. A unit is given only where the number really is in it."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple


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

#: By the task's id without its version.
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
