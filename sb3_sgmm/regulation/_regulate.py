"""``regulate``: check what the user gave, and design a regulator for it."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._guards import own_randomness, single_threaded
from sb3_sgmm.common._wording import suggestion
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._signals import named_signals
from sb3_sgmm.evaluation._targets import Limits, SetPoints, Targets
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._names import split_unit
from sb3_sgmm.model._observations import Part, layout_of
from sb3_sgmm.offline._conforming import SpacesOnly
from sb3_sgmm.regulation._design import LEARNING, MIN_LEARNING_STEPS, Problem, design
from sb3_sgmm.regulation._from_log import design_from_log
from sb3_sgmm.regulation._plant import plant_of
from sb3_sgmm.regulation._regulator import Regulator

#: For each variant. With fewer, episodes would be cut before most loops have answered.
MIN_STEPS = 10_000

MaxMove = ArrayLike | Mapping[str, float] | None


def regulate(
    env: gym.Env | str | Sequence[gym.Env | str] | LogData,
    set_points: SetPoints,
    *,
    base: Any = None,
    max_move: MaxMove = None,
    limits: Limits | None = None,
    n_steps: int = 300_000,
    seed: int | None = 0,
    progress_bar: bool | None = None,
) -> Regulator:
    """
    Design a controller that holds measurements on their set points, for the highest return.

    It searches a linear law with integral action, learns a bounded trim on top with SGMMQ, and shrinks that to a few
    Gaussians. A stage is kept only if it wins on fresh episodes.

    :param env: An environment with continuous actions, its id, or a list of variants of one plant, on all of which the
        regulator has to do well. The same seed should give the same episode. A termination counts as a trip.
        Or a ``Log``: the design is then done in its simulator, and the regulator's ``log_report`` has a verdict
    :param set_points: Each measurement and its set point, by name or index: ``{"temperature": "set point"}``.
        None holds the measurement at zero. Names are those of the environment's ``axis_names``
    :param base: Your own controller, to be trimmed in place of a searched law: a function of the observation, with
        ``reset()`` if it has a memory, a model, or a class that makes one
    :param max_move: The largest change of an actuator in a step: one number, one for each actuator, or a dict by name
    :param limits: Bounds that measurements are to keep within: ``{"temperature": (None, 63)}``. They are no guarantee
    :param n_steps: The most steps of the environment to take, on all variants together
    :param seed: The same seed gives the same regulator
    :param progress_bar: Show a progress bar. None shows one on a terminal
    """
    n_steps = whole(1)("n_steps", n_steps)
    rng = np.random.default_rng(None if seed is None else whole(0)("seed", seed))
    if isinstance(env, LogData):
        check_steps(n_steps, 1, base)
        with own_randomness(int(rng.integers(2**32))), single_threaded():
            return design_from_log(env, _log_problem(env, set_points, base, max_move, limits), n_steps, rng, progress_bar)
    variants: list[Any] = list(env) if isinstance(env, list | tuple) else [env]
    if not variants or not all(isinstance(variant, gym.Env | str) for variant in variants):
        raise ValueError(f"env must be a Gymnasium environment, its id, a list of such variants, or a Log, not {env!r:.80}.")
    check_steps(n_steps, len(variants), base)
    with ExitStack() as stack, own_randomness(int(rng.integers(2**32))), single_threaded():
        opened_envs: list[Any] = [stack.enter_context(opened(variant))[0] for variant in variants]
        envs = [each.envs[0] for each in opened_envs]
        actuators = _checked_spaces(envs)
        signals = named_signals(opened_envs[0])
        targets = checked_targets(Targets.for_signals(signals, set_points, limits))
        names = [signal.name for signal in signals.actuators]
        layout, action = layout_of(envs[0].observation_space), Part(None, actuators.shape, actuators.dtype)
        problem = Problem(targets, names, base, checked_max_move(max_move, names), layout, action)
        return design(plant_of(envs, actuators), problem, n_steps, rng, progress_bar=progress_bar)


def _log_problem(log: LogData, set_points: SetPoints, base: Any, max_move: MaxMove, limits: Limits | None) -> Problem:
    actuators, names = _checked_spaces([SpacesOnly(log)]), log.action_columns
    targets = checked_targets(Targets.resolve(log.observation_columns, set_points, limits))
    layout, action = layout_of(log.observation_space), Part(None, actuators.shape, actuators.dtype)
    return Problem(targets, names, base, checked_max_move(max_move, names), layout, action)


def check_steps(n_steps: int, n_variants: int, base: Any) -> None:
    least = max(MIN_STEPS * n_variants, 0 if base is None else 5_000 * round(MIN_LEARNING_STEPS / LEARNING / 5_000))
    if n_steps < least:
        raise ValueError(f"n_steps is {n_steps:,}, which is too few to design and check a regulator. Give {least:,} or more.")


def checked_targets(targets: Targets) -> Targets:
    if not targets.loops:
        raise ValueError('set_points needs a measurement and its set point, such as {"temperature": "set point"} or {0: 1}.')
    return targets


def checked_max_move(max_move: MaxMove, names: Sequence[str]) -> np.ndarray | None:
    """A number for each actuator, which is infinite where there is no limit."""
    if max_move is None:
        return None
    moves: Any = max_move
    if isinstance(max_move, Mapping):
        columns = {key: index for index, name in enumerate(names) for key in (split_unit(name)[0], name, index)}
        moves = [np.inf] * len(names)
        for key, move in max_move.items():
            if key not in columns:
                raise ValueError(f"No actuator is called {key!r}. {suggestion(key, names, 'There are')}")
            moves[columns[key]] = move
    try:
        checked = np.broadcast_to(np.ravel(np.array(moves, float)), len(names))
    except (TypeError, ValueError):
        checked = np.zeros(1)
    if not (checked > 0).all():
        raise ValueError(f"max_move must be a positive number, or one for each of {list(names)}, but is {max_move!r:.80}.")
    return checked


def _checked_spaces(envs: Sequence[gym.Env]) -> BoxActuators:
    first = envs[0]
    if not (isinstance(first.action_space, spaces.Box) and first.action_space.dtype.kind == "f"):
        raise ValueError(
            f"regulate needs continuous actions, a Box of floats, and these are discrete: {first.action_space}. "
            "Train an SGMMQ on such a task, and distill it."
        )
    layout = layout_of(first.observation_space)
    if any(part.categories for part in layout):
        raise ValueError(
            f"regulate needs an observation of quantities, and this has categories: {first.observation_space}. "
            "Wrap the environment in gymnasium.wrappers.FlattenObservation."
        )
    for number, env in enumerate(envs):
        if env.action_space != first.action_space or layout_of(env.observation_space) != layout:
            raise ValueError(
                f"Variants of a plant must share their spaces. The first has {first.observation_space} and "
                f"{first.action_space}, but number {number + 1} has {env.observation_space} and {env.action_space}."
            )
    actuators = Actuators.from_space(first.action_space)
    assert isinstance(actuators, BoxActuators)
    return actuators
