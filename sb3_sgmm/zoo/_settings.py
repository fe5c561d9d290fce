"""Check one environment's settings before the zoo acts on them, and give each number its proper type."""

import inspect
import math
import re
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_sgmm.common._spelling import nearest, suggestion

# The zoo takes these out before it calls the algorithm. Values are annotations, as in a signature.
_ZOO_KEYS = {
    "n_timesteps": "int",
    "n_envs": "int",
    "frame_stack": "int",
    "normalize": "",
    "env_wrapper": "",
    "vec_env_wrapper": "",
    "callback": "",
    "env_kwargs": "",
    "monitor_kwargs": "",
}
# The zoo makes ``action_noise`` out of these.
_NOISE_KEYS = {"noise_type": "", "noise_std": "float"}
_NOISE_TYPES = ("normal", "ornstein-uhlenbeck")
# The zoo passes these to the algorithm itself, from its command line.
_FLAGS = {"env": "--env", "seed": "--seed", "device": "--device", "verbose": "--verbose", "tensorboard_log": "-tb"}
_SCHEDULE_KEYS = ("learning_rate", "clip_range", "clip_range_vf")


def clean_settings(settings: dict[str, Any], algorithm: type[BaseAlgorithm]) -> dict[str, Any]:
    """
    :param settings: One environment's entry of a config file, after command-line overrides
    :param algorithm: The class that will receive them
    :return: The same settings, in the forms that the zoo and the algorithm take
    """
    known = _known_settings(algorithm)
    for key in settings:
        _check_key(key, known, algorithm)
    # The zoo cannot take None for a schedule, and leaving the key out says the same.
    cleaned: dict[str, Any] = {
        key: _clean_schedule(key, value) if key in _SCHEDULE_KEYS else _clean_value(key, value, known[key])
        for key, value in settings.items()
        if not (value is None and key in (*_SCHEDULE_KEYS, *_ZOO_KEYS, *_NOISE_KEYS))
    }
    _check_policy(cleaned.get("policy"), algorithm)
    if cleaned.keys() & _NOISE_KEYS.keys():
        _check_noise(cleaned)
    for key in ("n_timesteps", "n_envs", "frame_stack"):
        if key in cleaned and not (type(cleaned[key]) is int and cleaned[key] > 0):
            raise ValueError(f"'{key}' must be a whole number above 0, not {settings[key]!r}.")
    if isinstance(cleaned.get("policy_kwargs"), dict):
        policy = algorithm.policy_aliases.get(cleaned["policy"])
        annotations = _annotations(policy) if policy else {}
        cleaned["policy_kwargs"] = {
            key: _clean_value(key, value, annotations.get(key, "")) for key, value in cleaned["policy_kwargs"].items()
        }
    return cleaned


def is_setting(name: Any, algorithm: type[BaseAlgorithm]) -> bool:
    """Whether ``name`` is a key of the zoo or an argument of the algorithm."""
    return name in _known_settings(algorithm)


def _known_settings(algorithm: type[BaseAlgorithm]) -> dict[str, str]:
    arguments = _annotations(algorithm)
    return arguments | _ZOO_KEYS | (_NOISE_KEYS if "action_noise" in arguments else {})


def _annotations(cls: type) -> dict[str, str]:
    """The constructor's arguments with their annotations, following ``**kwargs`` up to the base classes."""
    found: dict[str, str] = {}
    for base in cls.__mro__[:-1]:
        if "__init__" not in vars(base):
            continue
        parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
        for parameter in parameters:
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL) and parameter.name[0] != "_":
                found.setdefault(parameter.name, str(parameter.annotation))
        # SGMMQ's catch-all has another name: it is there to refuse arguments, not to pass them on.
        if not any(parameter.name == "kwargs" for parameter in parameters):
            break
    return found


def _check_key(key: str, known: dict[str, str], algorithm: type[BaseAlgorithm]) -> None:
    if key in _FLAGS:
        raise ValueError(f"'{key}' cannot be set here: the zoo takes it from the command line, as {_FLAGS[key]}.")
    if key in known:
        return
    policy_keys = _annotations(algorithm.policy_aliases["MlpPolicy"])
    match = nearest(key, [*known, *policy_keys])
    if match is None or match in known:
        advice = suggestion(key, sorted(known.keys() - _FLAGS), "The settings are")
    else:
        advice = f"Put '{match}' inside policy_kwargs."
    raise ValueError(f"'{key}' is not a setting of {algorithm.__name__} or of the zoo. {advice}")


def _check_policy(name: Any, algorithm: type[BaseAlgorithm]) -> None:
    if not isinstance(name, str):
        raise ValueError("'policy' must name a policy. Add a line such as: policy: MlpPolicy")
    # A name with a dot inside is the path of a user's class.
    if name not in algorithm.policy_aliases and "." not in name.strip("."):
        if advice := suggestion(name, algorithm.policy_aliases, cutoff=0.8):
            raise ValueError(f"'{name}' is not a policy. {advice}")


def _check_noise(settings: dict[str, Any]) -> None:
    kind, spread = settings.get("noise_type"), settings.get("noise_std")
    if kind is None or spread is None or settings.get("action_noise") is not None:
        raise ValueError("'noise_type' and 'noise_std' go together, in place of 'action_noise'. Give both, or neither.")
    if str(kind).strip() not in _NOISE_TYPES:
        raise ValueError(f"'{kind}' is not a noise_type. {suggestion(kind, _NOISE_TYPES, 'Choose from')}")
    spreads = spread if isinstance(spread, list | tuple) else [spread]
    if not (spreads and all(type(each) in (int, float) and 0 <= each < math.inf for each in spreads)):
        raise ValueError(f"'noise_std' must be a number, 0 or more, or a list with one for each actuator, not {spread!r}.")


def _clean_value(key: str, value: Any, annotation: str) -> Any:
    """Convert ``value`` if the annotation asks for a number. Whether it makes sense is for the algorithm to say."""
    if isinstance(value, np.generic):
        value = value.item()
    wanted = set(re.findall(r"\b(?:int|float)\b", annotation))
    if not wanted:
        return value
    if isinstance(value, list | tuple):
        return type(value)(_clean_value(key, item, annotation) for item in value)
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return value
    if isinstance(value, float) and "float" not in wanted:
        if not value.is_integer():
            raise ValueError(f"'{key}' must be a whole number, not {value!r}.")
        return int(value)
    return value


def _clean_schedule(key: str, value: Any) -> float | str:
    """The zoo takes a float or ``lin_<float>``, and reads any other ``x_<float>`` as the latter."""
    is_linear = isinstance(value, str) and value.startswith("lin_")
    try:
        number = float(value.removeprefix("lin_") if is_linear else value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number):
        raise ValueError(f"'{key}' must be a number such as 1e-3, or lin_1e-3 for a linear decay to zero, not {value!r}.")
    return f"lin_{number}" if is_linear else number
