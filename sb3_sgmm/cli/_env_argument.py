"""Rebuild the environment that a saved model was trained on."""

import argparse
import ast
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from sb3_sgmm.cli._model_argument import SavedModel, SavedRun, load_vec_normalize
from sb3_sgmm.cli._stacking import normalized_and_stacked


def add_env_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that :func:`opened_env` reads, under the zoo's names."""
    parser.add_argument(
        "--env-kwargs", nargs="+", default=[], type=_keyword, metavar="KEY:VALUE", help="arguments of gym.make"
    )
    parser.add_argument("--gym-packages", nargs="+", default=[], metavar="MODULE", help="modules that register environments")
    parser.add_argument(
        "--env-wrapper",
        nargs="+",
        action="append",
        default=[],
        metavar=("WRAPPER", "KEY:VALUE"),
        help="a wrapper, as MODULE.NAME or FILE.py:NAME, and its arguments; repeat for more, the innermost first",
    )
    parser.add_argument("--frame-stack", type=int, metavar="N", help="stack N observations, as VecFrameStack does")


def _keyword(text: str) -> tuple[str, Any]:
    key, colon, value = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form KEY:VALUE")
    try:
        return key, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return key, value


@contextmanager
def opened_env(saved: SavedModel | SavedRun, args: argparse.Namespace, render: bool) -> Iterator[VecEnv]:
    """
    Yield one environment with a zoo run's arguments and wrappers, and those on the command line.

    Its observations are in the units of a saved model's mixture, or as a run's model takes them.
    """
    if saved.env_id is None:
        raise ValueError("Name the model's environment with --env, such as --env LunarLander-v3 or --env FILE.py:FUNCTION.")
    for package in [*saved.gym_packages, *args.gym_packages]:
        _module(package)
    try:
        env = _wrapped(_made(saved.env_id, {**saved.env_kwargs, **dict(args.env_kwargs)}, render), saved, args)
        try:
            yield env
        finally:
            env.close()
    except gym.error.DependencyNotInstalled as error:
        raise ImportError(f"{error} The 'plot' extra has pygame, and 'box2d' has Box2D.") from error


def _module(name: str) -> Any:
    """A module or a .py file. Unlike ``python -m``, an installed command does not look in the current folder by itself."""
    if not name.endswith(".py"):
        sys.path += {str(Path.cwd())} - set(sys.path)
        return importlib.import_module(name)
    path = Path(name).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {name}.")
    sys.path += {str(path.parent)} - set(sys.path)
    module = importlib.import_module(path.stem)
    if Path(getattr(module, "__file__", None) or "").resolve() != path:
        raise ValueError(f"{name} has the name of another module, {module!r}. Rename the file.")
    return module


def _named(reference: str) -> Callable[..., Any]:
    """The class or function that MODULE.NAME, MODULE:NAME or FILE.py:NAME stands for."""
    module, _, name = reference.rpartition(":" if ":" in reference else ".")
    found = getattr(_module(module), name, None) if module and not reference.endswith(".py") else None
    if not callable(found):
        raise ValueError(f"'{reference}' names no class or function. Write MODULE.NAME or FILE.py:NAME.")
    return found


def _maker(env_id: str) -> partial:
    """What makes an ID, Gymnasium's MODULE:ID, MODULE:FUNCTION or FILE.py:FUNCTION."""
    module, _, name = env_id.rpartition(":")
    if not module:
        return partial(gym.make, name)
    _module(module)  # It may register the id.
    is_id = not name.isidentifier() or any(spec.name == name for spec in gym.registry.values())
    return partial(gym.make, name) if is_id else partial(_named(env_id))


def _made(env_id: str, kwargs: dict[str, Any], render: bool) -> gym.Env | VecEnv:
    kwargs.pop("render_mode", None)
    make, can_render = _maker(env_id), render
    if make.func is not gym.make:
        can_render = render and "render_mode" in inspect.signature(make).parameters
    try:
        env = make(**kwargs)
        if not isinstance(env, gym.Env | VecEnv):
            raise TypeError(f"It gave a {type(env).__name__}, not a Gymnasium environment or a VecEnv.")
        # Only an instance tells reliably whether it can render.
        if can_render and "rgb_array" in env.metadata.get("render_modes", ()):
            env.close()
            env = make(render_mode="rgb_array", **kwargs)
    except gym.error.DependencyNotInstalled:
        raise
    except (gym.error.Error, TypeError, AssertionError) as error:
        raise ValueError(f"Cannot make '{env_id}': {error} Check --env, --env-kwargs and --gym-packages.") from error
    return env


def _as_vec_env(env: gym.Env | VecEnv) -> VecEnv:
    return env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])


def _with_wrapper(env: gym.Env | VecEnv, words: Sequence[str]) -> gym.Env | VecEnv:
    wrapper = _named(words[0])
    is_for_vec_env = isinstance(wrapper, type) and issubclass(wrapper, VecEnvWrapper)
    try:
        return wrapper(_as_vec_env(env) if is_for_vec_env else env, **dict(map(_keyword, words[1:])))
    except (argparse.ArgumentTypeError, TypeError, AssertionError) as error:
        raise ValueError(f"Cannot apply --env-wrapper {' '.join(words)}: {error}") from error


def _wrapped(env: gym.Env | VecEnv, saved: SavedModel | SavedRun, args: argparse.Namespace) -> VecEnv:
    """Wrap in the order that the zoo does. The command line's wrappers go around the zoo's ``env_wrapper``."""

    def apply(key: str, inner: Any) -> Any:
        if not saved.zoo_config.get(key):
            return inner
        return importlib.import_module("rl_zoo3.utils").get_wrapper_class(saved.zoo_config, key)(inner)

    # A parser of the user's own may lack the later options.
    wrappers, n_stack = getattr(args, "env_wrapper", []), getattr(args, "frame_stack", None)
    if n_stack is not None and n_stack < 1:
        raise ValueError(f"--frame-stack must be at least 1, not {n_stack}.")
    vec_env = apply("vec_env_wrapper", _as_vec_env(reduce(_with_wrapper, wrappers, apply("env_wrapper", env))))
    folded = saved.folded_vec_normalize if isinstance(saved, SavedModel) else None
    statistics = folded or saved.unfolded_vec_normalize
    normalizer = None if statistics is None else load_vec_normalize(statistics)
    return normalized_and_stacked(vec_env, normalizer, n_stack or saved.zoo_config.get("frame_stack"), folded is not None)
