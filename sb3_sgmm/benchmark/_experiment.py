"""Collect all the settings that decide an entry's result on a task. Results are filed under a digest of them, the key."""

import copy
import hashlib
import importlib
import inspect
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any

import gymnasium as gym
import numpy as np
from rl_zoo3 import ALGOS, exp_manager
from rl_zoo3.utils import get_class_by_name

from sb3_sgmm._compat._formats_benchmark import baseline_constants, first_path
from sb3_sgmm._compat._recipe import built_in
from sb3_sgmm.benchmark._suite import Entry, Task, check_names, whole_number
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.sgmmq import DEFAULT_TAU, SGMMQ
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml

# Keys of a zoo config that the zoo consumes itself.
ZOO_KEYS = (
    *("policy", "n_timesteps", "n_envs", "normalize", "frame_stack", "env_wrapper", "vec_env_wrapper"),
    *("env_kwargs", "monitor_kwargs", "callback", "noise_type", "noise_std"),
)
# Constructor arguments that the runner supplies.
RUNNER_KEYS = ("env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model")


@dataclass(frozen=True)
class Experiment:
    """All that a worker needs besides a seed. It refers to no file, so it runs on any machine."""

    algo: str
    env: str
    gym_packages: list[str]
    env_kwargs: dict[str, Any]
    steps: int
    hyperparams: dict[str, Any]
    eval_every: list[list[int]]
    eval_episodes: int
    final_episodes: int
    eval_max_steps: int
    score: str = "return"
    recipe: dict[str, Any] = field(default_factory=dict)

    @contextmanager
    def own_recipe(self) -> Iterator[None]:
        """A worker goes on to other experiments, so the recipe is put back."""
        usual = {name: getattr(RECIPE, name) for name in self.recipe}
        try:
            for name, value in self.recipe.items():
                setattr(RECIPE, name, value)
            yield
        finally:
            for name, value in usual.items():
                setattr(RECIPE, name, value)

    def describe(self) -> dict[str, Any]:
        """The settings as JSON data, with the defaults of the algorithm and policy that are installed here."""
        hyperparams = {"n_envs": 1, **constructor_defaults(ALGOS[self.algo]), **self.hyperparams}
        if issubclass(ALGOS[self.algo], SGMMQ):
            # The key follows the value that None stands for.
            meanings = {"tau": DEFAULT_TAU, "gradient_steps": hyperparams["n_envs"]}
            hyperparams |= {name: value for name, value in meanings.items() if hyperparams.get(name) is None}
        policy = hyperparams["policy"]
        policy_class = get_class_by_name(policy) if "." in policy else ALGOS[self.algo].policy_aliases[policy]
        hyperparams["policy_kwargs"] = {**constructor_defaults(policy_class), **(hyperparams.get("policy_kwargs") or {})}
        spec = gym.spec(self.env)
        with self.own_recipe():
            constants = _built_in(ALGOS[self.algo], hyperparams)
        return as_json(
            {
                "algo": self.algo,
                "env": self.env,
                "env_kwargs": {"max_episode_steps": spec.max_episode_steps, **spec.kwargs, **self.env_kwargs},
                "steps": self.steps,
                "hyperparams": {name: value for name, value in hyperparams.items() if name not in RUNNER_KEYS},
                "built_in": constants,
                "eval_every": self.eval_every,
                "eval_episodes": self.eval_episodes if self.eval_every else None,
                "final_episodes": self.final_episodes,
                "eval_max_steps": self.eval_max_steps,
                **({} if self.score == "return" else {"score": self.score}),
            }
        )

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The result of ``describe`` on the machine that planned the experiment."""
        return self.describe()

    @cached_property
    def key(self) -> str:
        """Equal for experiments with equal settings, whatever their suite or label."""
        return key_of(self.settings)


def _built_in(algorithm: type, hyperparams: dict[str, Any]) -> dict[str, Any]:
    """The constants that affect a result but are not arguments of the algorithm."""
    if issubclass(algorithm, SGMMQ):
        return built_in()
    return baseline_constants(hyperparams)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def key_of(settings: dict[str, Any]) -> str:
    """The name under which the results of these settings are filed."""
    return _digest(json.dumps(settings, sort_keys=True).encode())


def as_json(value: Any) -> Any:
    """A setting as JSON data that is the same in every process. 1e5 equals 100000, and a class has one path."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if math.isfinite(value) else str(value)
    if isinstance(value, str | int | None):
        return first_path(value) if isinstance(value, str) else value
    if isinstance(value, dict):
        return {first_path(str(name)): as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, CodeType):
        return [_digest(value.co_code), as_json(value.co_consts), as_json(value.co_names)]
    if inspect.isfunction(value) and "<" in value.__qualname__:
        return as_json([value.__code__, value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]])
    if inspect.isclass(value) or inspect.isroutine(value):
        return first_path(f"{value.__module__}.{value.__qualname__}")
    if type(value).__repr__ is object.__repr__ and not isinstance(value, Enum):
        return {"class": as_json(type(value)), **as_json(getattr(value, "__dict__", {}))}
    return repr(value)


def constructor_defaults(cls: type) -> dict[str, Any]:
    """The default arguments of a class, with those of each parent that it hands ``**kwargs`` to."""
    defaults: dict[str, Any] = {}
    for owner in cls.__mro__:
        if "__init__" not in vars(owner):
            continue
        parameters = inspect.signature(vars(owner)["__init__"]).parameters.values()
        defaults = {**{each.name: each.default for each in parameters if each.default is not each.empty}, **defaults}
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            break
    return defaults


def find_environment(env_id: str, gym_packages: list[str]) -> gym.envs.registration.EnvSpec:
    """Import the packages that register an environment, and look it up."""
    for package in gym_packages:
        try:
            importlib.import_module(package)
        except ModuleNotFoundError as error:
            raise ValueError(f"{error}. Install it, or correct '{package}' in gym_packages (--gym-packages).") from error
    try:
        return gym.spec(env_id)
    except gym.error.Error as error:
        raise ValueError(f"{error} If a package registers '{env_id}', name it in gym_packages (--gym-packages).") from error


@cache
def _read_config(path: Path, _modified: int) -> dict[Any, Any]:
    return read_yaml(path)


def _config_section(entry: Entry, env_id: str) -> dict[str, Any]:
    path = entry.config or hyperparams_path(f"{entry.algo}.yml")
    if entry.config is None and not path.is_file():
        path = Path(exp_manager.__file__).parent / "hyperparams" / f"{entry.algo}.yml"
    if not path.is_file():
        raise ValueError(f"There is no config file {path}. Give 'config' as a path from the suite's folder.")
    config = _read_config(path, path.stat().st_mtime_ns)
    fallback = "atari" if exp_manager.ExperimentManager.is_atari(env_id) else "default"
    section = config.get(env_id, config.get(fallback))
    if not isinstance(section, dict):
        raise ValueError(f"{path} has no settings for '{env_id}' or '{fallback}'. Add one of the two.")
    return section


def _policy_kwargs(value: Any) -> dict[str, Any]:
    try:
        # The zoo's configs give this as Python source, which the zoo evaluates with its own imports.
        kwargs = eval(value, dict(vars(exp_manager))) if isinstance(value, str) else value or {}
    except Exception as error:
        raise ValueError(f"policy_kwargs {value!r} is not valid Python: {error}") from error
    if not isinstance(kwargs, dict):
        raise ValueError(f"policy_kwargs should hold 'name: value' pairs, not {value!r}.")
    return kwargs


def merge_settings(*layers: dict[str, Any]) -> dict[str, Any]:
    """Merge configs, each overriding those before it. ``policy_kwargs`` are merged key by key."""
    merged: dict[str, Any] = {}
    policy_kwargs: dict[str, Any] = {}
    for layer in copy.deepcopy(layers):
        policy_kwargs.update(_policy_kwargs(layer.pop("policy_kwargs", None)))
        merged.update(layer)
    return {**merged, "policy_kwargs": policy_kwargs} if policy_kwargs else merged


def _as_expected(value: Any, default: Any) -> Any:
    """Turn "1e-3" into a number, and 1e5 into an integer where the default is no float."""
    if isinstance(value, str) and not isinstance(default, str):
        with suppress(ValueError):
            value = float(value)
    return int(value) if isinstance(value, float) and value.is_integer() and not isinstance(default, float) else value


def resolve(entry: Entry, task: Task, options: dict[str, Any]) -> Experiment:
    """Apply an entry's overrides to its config file. Call ``sb3_sgmm.zoo.register`` first."""
    check_names([entry.algo], ALGOS, "algo")
    if entry.recipe and not issubclass(ALGOS[entry.algo], SGMMQ):
        raise ValueError(f"'recipe' holds SGMMQ's constants, and {entry.algo} has none. Use 'hyperparams'.")
    find_environment(task.env, task.gym_packages)
    overrides = [entry.hyperparams, entry.hyperparams_by_task.get(task.name, {})]
    if any("n_timesteps" in layer for layer in overrides):
        raise ValueError("Set the length of training with 'steps', beside 'hyperparams', instead of n_timesteps.")
    hyperparams = merge_settings({"policy": "MlpPolicy"}, _config_section(entry, task.env), *overrides)
    defaults = constructor_defaults(ALGOS[entry.algo])
    check_names(hyperparams, [*ZOO_KEYS, *(name for name in defaults if name not in RUNNER_KEYS)], "hyperparameter")
    hyperparams = {name: _as_expected(value, defaults.get(name)) for name, value in hyperparams.items()}
    if "." not in str(hyperparams["policy"]):
        check_names([hyperparams["policy"]], ALGOS[entry.algo].policy_aliases, "policy")
    if "learning_rate" in hyperparams and hyperparams["learning_rate"] is None:
        # The zoo refuses None, which stands for the algorithm's own default.
        del hyperparams["learning_rate"]
    if task.wrappers:
        own = hyperparams.get("env_wrapper") or []
        hyperparams["env_wrapper"] = [*task.wrappers, *(own if isinstance(own, list) else [own])]
    config_steps = hyperparams.pop("n_timesteps", None)
    return Experiment(
        algo=entry.algo,
        env=task.env,
        gym_packages=task.gym_packages,
        env_kwargs={**(hyperparams.pop("env_kwargs", None) or {}), **task.env_kwargs},
        steps=options["steps"] or whole_number(config_steps, "Without 'steps', the config's n_timesteps"),
        hyperparams=hyperparams,
        score=task.score,
        recipe=entry.recipe,
        **{name: options[name] for name in ("eval_every", "eval_episodes", "final_episodes", "eval_max_steps")},
    )
