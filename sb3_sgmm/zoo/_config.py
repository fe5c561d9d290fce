"""Find the shipped config files, read the ones that people write, and check their settings before the zoo acts on them."""

import inspect
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from sb3_sgmm.common._wording import nearest, suggestion

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_MERGE_TAG = "tag:yaml.org,2002:merge"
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


def hyperparams_path(name: str) -> Path:
    """
    Locate a file of ``hyperparams/``.

    :param name: Its path inside that folder, such as ``"sgmmq.yml"`` or ``"suites/quick.yml"``
    :return: Where it is, which need not exist
    """
    package = Path(__file__).resolve().parent.parent
    # A wheel has the folder inside the package; a clone, and so an editable install, has it alongside.
    installed = package / "hyperparams"
    return (installed if installed.is_dir() else package.parent / "hyperparams") / name


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` as a number, and refuses a repeated key where PyYAML would keep the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        # Checked before merge keys are expanded, because overriding a merged key is what merging is for.
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _MERGE_TAG:
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice; keep one of them", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return node


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def read_yaml(path: str | os.PathLike[str]) -> dict[Any, Any]:
    """
    Read a YAML mapping, in UTF-8 or (with a byte-order mark) UTF-16, with any line ends.

    ``1e-3`` and ``1e5`` come back as floats. Any fault in the text is a ``ValueError`` that names the file and line.

    :param path: The file
    :return: Its mapping
    """
    try:
        # Given bytes, PyYAML follows the byte-order mark instead of the machine's locale.
        content = yaml.load(Path(path).read_bytes(), Loader=_Loader)
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{path} is not UTF-8 text ({error.reason}, at position {error.position}). Save it as UTF-8."
        ) from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: {error.problem}.{_hint(error)}") from error
    if not isinstance(content, dict):
        found = "nothing" if content is None else f"a {type(content).__name__}"
        raise ValueError(f"{path} should hold 'name: value' lines, but holds {found}.")
    return content


def _hint(error: yaml.MarkedYAMLError) -> str:
    """Name the causes that an editor does not show."""
    if "'\\t'" in str(error.problem):
        return " Indent with spaces, not tabs."
    text = (error.problem_mark and error.problem_mark.buffer) or ""
    for number, line in enumerate(text.splitlines(), start=1):
        if "\N{NO-BREAK SPACE}" in line:
            return f" Line {number} has a non-breaking space: type a plain one instead."
    return ""


def clean_settings(settings: dict[str, Any], algorithm: type["BaseAlgorithm"]) -> dict[str, Any]:
    """
    Check one environment's settings, and give each number its proper type.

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


def is_setting(name: Any, algorithm: type["BaseAlgorithm"]) -> bool:
    """Whether ``name`` is a key of the zoo or an argument of the algorithm."""
    return name in _known_settings(algorithm)


def _known_settings(algorithm: type["BaseAlgorithm"]) -> dict[str, str]:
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


def _check_key(key: str, known: dict[str, str], algorithm: type["BaseAlgorithm"]) -> None:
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


def _check_policy(name: Any, algorithm: type["BaseAlgorithm"]) -> None:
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
