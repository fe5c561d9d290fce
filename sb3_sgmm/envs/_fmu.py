"""A co-simulation FMU as a Gymnasium environment."""

import math
import os
import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common._arguments import positive, whole
from sb3_sgmm.common._extras import require
from sb3_sgmm.common._wording import suggestion
from sb3_sgmm.envs._fmu_process import FMUError, FMUProcess

#: A number, a (low, high) range to draw from, or a function of the episode's generator.
Setting = float | tuple[float, float] | Callable[[np.random.Generator], Any]

_REAL_TYPES = ("Real", "Float32", "Float64")
#: A whole input with more values than this, such as a duty cycle from 0 to 255, is better learned as a continuous one.
_MOST_CHOICES = 10
_MOST_LISTED = 30
_LARGEST = float(np.finfo(np.float32).max)


class FMUEnv(gym.Env):
    """
    A plant that an FMU simulates: FMI 2 or 3, for co-simulation. It needs the ``fmu`` extra.

    The observation holds the outputs, and then the set points. The FMU runs in a process of its own, and each episode
    has a new instance of it.

    Each value of ``set_points``, ``start_values`` and ``disturbances`` is a number, a range ``(low, high)`` that is drawn
    from for each episode, or a function that takes the episode's random generator and returns a number. For a set point
    or a disturbance, that function may instead return a function of the time since the episode began.

    :param path: The ``.fmu`` file
    :param inputs: The inputs that the agent sets, each with its ``(low, high)``. A list of names takes the FMU's own limits
    :param outputs: The variables that the agent sees. They may be any of the FMU's numbers
    :param step_size: The simulated time of a step, in the FMU's unit, which is usually seconds
    :param reward: A function of one dictionary, which holds the values after a step: each output, input and
        disturbance by its name, "NAME set point", "NAME move" for the last change of an input, and "time"
    :param max_episode_steps: The steps after which an episode is truncated
    :param set_points: For some of the outputs, the value that each should have
    :param start_values: Parameters, initial states, and the values of the inputs before the first action
    :param disturbances: Inputs of the FMU that the agent does not set
    :param failure_reward: If the FMU fails in a step, the episode ends with this reward. By default an error is raised
    :ivar axis_names: The name and unit of each number of the observation
    :ivar action_names: The name and unit of each input, or the name of each choice if the actions are discrete
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: Mapping[str, tuple[float, float]] | Sequence[str],
        outputs: Sequence[str],
        step_size: float,
        reward: Callable[[dict[str, float]], float],
        *,
        max_episode_steps: int = 200,
        set_points: Mapping[str, Setting] | None = None,
        start_values: Mapping[str, Setting] | None = None,
        disturbances: Mapping[str, Setting] | None = None,
        failure_reward: float | None = None,
    ) -> None:
        if not callable(reward):
            raise ValueError(f"reward must be a function of a dictionary of the plant's values, but is {reward!r}.")
        if failure_reward is not None and not _is_number(failure_reward):
            raise ValueError(f"failure_reward must be a number or None, but is {failure_reward!r}.")
        self.step_size = positive("step_size", step_size)
        self.max_episode_steps = whole(1)("max_episode_steps", max_episode_steps)
        self._reward = reward
        self._failure_reward = failure_reward
        self._path = Path(path).absolute()
        self._inputs = _checked_names("inputs", inputs)
        self._outputs = _checked_names("outputs", outputs)
        self._set_points = _checked_settings("set_points", set_points)
        self._start_values = _checked_settings("start_values", start_values)
        self._disturbances = _checked_settings("disturbances", disturbances)

        description = _read_description(self._path)
        self._variables = self._find_variables(description)
        self._start_time = float(getattr(description.defaultExperiment, "startTime", None) or 0)
        self._tolerance = float(getattr(description.defaultExperiment, "tolerance", None) or 0) or None
        self._process = FMUProcess(self._path, description, self._variables, self._outputs)
        self._n_steps: int | None = None

        self.axis_names = (
            *(self._label(name, name) for name in self._outputs),
            *(self._label(f"{name} set point", name) for name in self._set_points),
        )
        self.observation_space = spaces.Box(-np.inf, np.inf, (len(self.axis_names),))
        given = inputs if isinstance(inputs, Mapping) else {}
        self._limits = np.transpose([_limits(name, self._variables[name][0], given.get(name)) for name in self._inputs])
        self._is_whole = np.array([self._variables[name][0].type not in _REAL_TYPES for name in self._inputs])
        self.action_space, self.action_names = self._actions()

    def _find_variables(self, description: Any) -> dict[str, tuple[Any, int]]:
        """The variables that are named in the arguments. Raise ``ValueError`` if one cannot serve as what it is named for."""
        known = _numeric_variables(description)
        inputs = [name for name, (variable, _) in known.items() if variable.causality == "input"]
        settable = [name for name, (variable, _) in known.items() if _takes_start_value(variable)]
        _require("inputs", self._inputs, inputs, "an input of the FMU")
        _require("outputs", self._outputs, known, "a numeric variable of the FMU")
        _require("set_points", self._set_points, self._outputs, "one of the outputs")
        _require("start_values", self._start_values, settable, "a variable whose start value can be set")
        _require("disturbances", self._disturbances, inputs, "an input of the FMU")
        if twice := [name for name in self._disturbances if name in self._inputs or name in self._start_values]:
            raise ValueError(f"'{twice[0]}' is a disturbance, so it cannot be in inputs or start_values too.")
        return {name: known[name] for name in (*self._inputs, *self._outputs, *self._start_values, *self._disturbances)}

    def _label(self, text: str, name: str) -> str:
        unit = _attribute(self._variables[name][0], "unit")
        return f"{text} ({unit})" if unit and unit != "1" else text

    def _actions(self) -> tuple[spaces.Space, tuple[str, ...]]:
        if not self._is_whole.all() or np.ptp(self._limits, axis=0).max() >= _MOST_CHOICES:
            low, high = self._limits.astype(np.float32)
            return spaces.Box(low, high), tuple(self._label(name, name) for name in self._inputs)
        low, high = self._limits.astype(np.int64)
        choices = zip(self._inputs, low, high, strict=True)
        names = tuple(f"{name}={choice}" for name, first, last in choices for choice in range(first, last + 1))
        if len(self._inputs) == 1:
            return spaces.Discrete(high[0] - low[0] + 1, start=low[0]), names
        return spaces.MultiDiscrete(high - low + 1, start=low), names

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._n_steps = None
        starts = {name: _finite(name, value) for name, value in self._drawn(self._start_values).items()}
        self._episode_set_points = {f"{name} set point": value for name, value in self._drawn(self._set_points).items()}
        self._episode_disturbances = self._drawn(self._disturbances)
        self._last_inputs = {name: starts.get(name, _start_of(*self._variables[name])) for name in self._inputs}
        values = starts | _at_time(self._episode_disturbances, 0.0)
        try:
            outputs = self._checked_outputs(self._process.start(values, self._start_time, self._tolerance))
        except FMUError as error:
            raise FMUError(f"{self._path.name} failed to start{f' with {values}' if values else ''}. {error}") from None
        self._n_steps = 0
        self._observation = np.array([*outputs, *_at_time(self._episode_set_points, 0.0).values()], np.float32)
        return self._observation.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._n_steps is None:
            raise gym.error.ResetNeeded("No episode is running. Call reset() first.")
        time, next_time = self._n_steps * self.step_size, (self._n_steps + 1) * self.step_size
        inputs = self._checked_inputs(action)
        values = inputs | _at_time(self._episode_disturbances, time)
        try:
            outputs, has_ended = self._process.step(values, self._start_time + time, self.step_size)
            self._checked_outputs(outputs)
        except FMUError as error:
            self._n_steps = None
            failure = f"{self._path.name} failed at time {time:g}, with {values}. {error}"
            if self._failure_reward is None:
                raise FMUError(f"{failure}\nNarrow the inputs' limits, or pass failure_reward to end such episodes.") from None
            return self._observation.copy(), float(self._failure_reward), True, False, {"failure": failure}

        values |= dict(zip(self._outputs, outputs, strict=True))
        values |= {f"{name} move": value - self._last_inputs[name] for name, value in inputs.items()}
        # The step is judged by the set point that the agent saw, and not by one that has changed since.
        reward = self._checked_reward({"time": next_time} | values | _at_time(self._episode_set_points, time))
        self._observation = np.array([*outputs, *_at_time(self._episode_set_points, next_time).values()], np.float32)
        self._last_inputs = inputs
        is_truncated = self._n_steps + 1 >= self.max_episode_steps
        self._n_steps = None if has_ended else self._n_steps + 1
        return self._observation.copy(), reward, has_ended, is_truncated, {}

    def close(self) -> None:
        self._n_steps = None
        self._process.close()

    def _drawn(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """For this episode, a number or a function of time for each setting."""
        drawn = {}
        for name, setting in settings.items():
            if callable(setting):
                drawn[name] = setting(self.np_random)
            elif _is_number(setting):
                drawn[name] = setting
            elif self._variables[name][0].type in _REAL_TYPES:
                drawn[name] = self.np_random.uniform(*setting)
            else:
                drawn[name] = self.np_random.integers(math.ceil(setting[0]), math.floor(setting[1]), endpoint=True)
        return drawn

    def _checked_inputs(self, action: Any) -> dict[str, float]:
        numbers = np.asarray(action, np.float64).ravel()
        if len(numbers) != len(self._inputs) or np.isnan(numbers).any():
            raise ValueError(f"An action must hold one number for each of {self._inputs}, but is {action!r}.")
        numbers = numbers.clip(*self._limits)
        return dict(zip(self._inputs, np.where(self._is_whole, numbers.round(), numbers).tolist(), strict=True))

    def _checked_outputs(self, outputs: list[float]) -> list[float]:
        for name, value in zip(self._outputs, outputs, strict=True):
            if not abs(value) <= _LARGEST:
                raise FMUError(f"Its output '{name}' is {value}.")
        return outputs

    def _checked_reward(self, values: dict[str, float]) -> float:
        try:
            return _finite("reward", self._reward(values))
        except KeyError as error:
            raise ValueError(f"The reward asks for {error}, but gets only {list(values)}.") from error


def _read_description(path: Path) -> Any:
    """Raise ``ValueError`` unless the file is a co-simulation FMU that can run here."""
    fmpy = require("fmpy", "fmu")
    if not path.is_file():
        raise FileNotFoundError(f"There is no FMU at {path}.")
    try:
        # Several tools write descriptions that break the schema in ways that do no harm.
        description = fmpy.read_model_description(str(path), validate=False)
    except Exception as error:  # FMPy raises the base class.
        raise ValueError(f"{path} cannot be read as an FMU ({error}). Export it again.") from error
    if description.fmiVersion.startswith("1") or description.coSimulation is None:
        raise ValueError(f"{path.name} does not support co-simulation in FMI 2 or 3. Export it again for that, with a solver.")
    folder = fmpy.platform if description.fmiVersion.startswith("2") else fmpy.platform_tuple
    binary = f"binaries/{folder}/{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    with zipfile.ZipFile(path) as archive:
        if binary not in archive.namelist():
            platforms = fmpy.supported_platforms(str(path))
            advice = f", or compile its C sources: fmpy compile {path.name}" if "c-code" in platforms else "."
            raise ValueError(
                f"{path.name} has no binary for this computer: it lacks {binary}, and supports "
                f"{', '.join(platforms) or 'no platform'}. Export it again for {folder}{advice}"
            )
    return description


def _numeric_variables(description: Any) -> dict[str, tuple[Any, int]]:
    """Each number by its name, as its variable and its position in that. Arrays count from 1, as in Modelica: "x[1]"."""
    found = {}
    for variable in description.modelVariables:
        if variable.type not in ("String", "Binary", "Clock"):
            for position, indices in enumerate(np.ndindex(variable.shape or ())):
                suffix = f"[{','.join(str(index + 1) for index in indices)}]" if indices else ""
                found[variable.name + suffix] = variable, position
    return found


def _takes_start_value(variable: Any) -> bool:
    is_given = variable.causality in ("input", "parameter") or variable.initial in ("exact", "approx")
    return is_given and variable.variability != "constant" and variable.causality != "structuralParameter"


def _attribute(variable: Any, name: str) -> Any:
    """A variable's unit, min or max may be stated by its type instead."""
    return getattr(variable, name) or getattr(variable.declaredType, name, None)


def _start_of(variable: Any, position: int) -> float:
    words = (variable.start or "0").lower().replace("true", "1").replace("false", "0").split()
    return float(words[position % len(words)])


def _limits(name: str, variable: Any, given: Any) -> tuple[float, float]:
    default = (0, 1) if variable.type == "Boolean" else (-math.inf, math.inf)
    low, high = (float(_attribute(variable, end) or limit) for end, limit in zip(("min", "max"), default, strict=True))
    if given is None:
        # Tools write "no limit" as the largest number of the type.
        if max(abs(low), abs(high)) >= (_LARGEST if variable.type in _REAL_TYPES else 2**31 - 1):
            raise ValueError(f"The FMU states no limits for '{name}'. Give them, as in inputs={{'{name}': (0, 100)}}.")
        return low, high
    if not _is_range(given) or (variable.type not in _REAL_TYPES and any(end % 1 for end in given)):
        numbers = "numbers" if variable.type in _REAL_TYPES else "whole numbers"
        raise ValueError(f"The limits of '{name}' must be two {numbers}, (low, high), but are {given!r}.")
    if given[0] < low or given[1] > high:
        raise ValueError(f"The FMU allows '{name}' only from {low:g} to {high:g}, but its limits are given as {given!r}.")
    return given[0], given[1]


def _require(argument: str, names: Collection[str], allowed: Collection[str], kind: str) -> None:
    for name in names:
        if name not in allowed:
            hint = suggestion(name, allowed, "Choose from" if 0 < len(allowed) <= _MOST_LISTED else None)
            raise ValueError(
                f"{argument} has '{name}', which is not {kind}. {hint or 'Run fmpy info on the FMU to list them.'}"
            )


def _checked_names(argument: str, names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{argument} must name at least one variable, and none twice, but is {names!r}.")
    return listed


def _checked_settings(argument: str, settings: Any) -> dict[str, Any]:
    if not isinstance(settings, Mapping | None):
        raise ValueError(f"{argument} must be a dictionary from names to values, but is {settings!r}.")
    for name, setting in (settings or {}).items():
        if not (callable(setting) or _is_number(setting) or _is_range(setting)):
            raise ValueError(
                f"In {argument}, '{name}' must be a number, a range (low, high) or a function of a random generator, "
                f"but is {setting!r}."
            )
    return dict(settings or {})


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and math.isfinite(value)


def _is_range(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list | np.ndarray) and len(value) == 2
    return is_pair and all(map(_is_number, value)) and value[0] <= value[1]


def _finite(name: str, value: Any) -> float:
    if not _is_number(value):
        raise ValueError(f"The function for '{name}' must give a finite number, but gave {value!r}.")
    return float(value)


def _at_time(settings: Mapping[str, Any], time: float) -> dict[str, float]:
    return {name: _finite(name, setting(time) if callable(setting) else setting) for name, setting in settings.items()}
