"""Rebuild the environment that a saved model was trained on, and find the user's own code by name."""

import argparse
import ast
import importlib
import inspect
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from sb3_sgmm.cli._model_argument import SavedModel, SavedRun, load_vec_normalize
from sb3_sgmm.model._observations import layout_of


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
    return key, literal_or_text(value)


def literal_or_text(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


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


def _named(reference: str, method: str = "__call__") -> Any:
    """What MODULE.NAME, MODULE:NAME or FILE.py:NAME stands for. It must be callable, or have ``method``."""
    module, _, name = reference.rpartition(":" if ":" in reference else ".")
    found = _module(module) if module and not reference.endswith(".py") else None
    for attribute in name.split("."):
        found = getattr(found, attribute, None)
    if not (callable(found) or hasattr(found, method)):
        raise ValueError(f"'{reference}' names no class or function. Write MODULE.NAME or FILE.py:NAME.")
    return found


def load_controller(reference: str) -> Any:
    """The user's own controller, as FILE.py:NAME of a function, an object, its method, or a class without arguments."""
    found = _named(reference, "predict")
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise ValueError(f"Cannot make {reference} without arguments: {error}. Name an instance of it instead.") from error


def _maker(env_id: str) -> partial:
    """The function that makes the environment, given an ID, Gymnasium's MODULE:ID, MODULE:FUNCTION or FILE.py:FUNCTION."""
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

    # A caller's own parser may lack these options.
    wrappers, n_stack = getattr(args, "env_wrapper", []), getattr(args, "frame_stack", None)
    if n_stack is not None and n_stack < 1:
        raise ValueError(f"--frame-stack must be at least 1, not {n_stack}.")
    vec_env = apply("vec_env_wrapper", _as_vec_env(reduce(_with_wrapper, wrappers, apply("env_wrapper", env))))
    folded = saved.folded_vec_normalize if isinstance(saved, SavedModel) else None
    statistics = folded or saved.unfolded_vec_normalize
    normalizer = None if statistics is None else load_vec_normalize(statistics)
    return normalized_and_stacked(vec_env, normalizer, n_stack or saved.zoo_config.get("frame_stack"), folded is not None)


def normalized_and_stacked(env: VecEnv, normalizer: VecNormalize | None, n_stack: int | None, is_folded: bool) -> VecEnv:
    """
    :param normalizer: Saved statistics. Their shape tells whether frames were stacked before or after them.
    :param is_folded: Whether the policy has the statistics folded in, and so takes raw observations
    """
    if n_stack and (normalizer is None or _shapes(normalizer) != _shapes(env)):
        env, n_stack = VecFrameStack(env, n_stack), None
    if normalizer is None or (is_folded and not n_stack):
        return env
    if is_folded and n_stack:
        # VecFrameStack pads an episode's start with zeros. In training those were normalised, and so stood for the mean.
        return _Shifted(VecFrameStack(_Shifted(env, normalizer, -1.0), n_stack), normalizer, 1.0)
    normalizer.set_venv(env)
    normalizer.training = normalizer.norm_reward = False
    return VecFrameStack(normalizer, n_stack) if n_stack else normalizer


def _shapes(env: VecEnv) -> list[tuple[int, ...]]:
    return [part.shape for part in layout_of(env.observation_space)]


class _Shifted(VecEnvWrapper):
    """Adds a multiple of the normaliser's mean to each frame of the observations."""

    def __init__(self, venv: VecEnv, normalizer: VecNormalize, factor: float) -> None:
        super().__init__(venv)
        running = normalizer.obs_rms if normalizer.norm_obs else {}
        by_key: dict[Any, Any] = running if isinstance(running, dict) else {None: running}
        self._shifts = {key: factor * statistics.mean for key, statistics in by_key.items()}

    def _shifted(self, values: Any, key: str | None = None) -> Any:
        if isinstance(values, dict):
            return {name: self._shifted(part, name) for name, part in values.items()}
        shift = self._shifts.get(key)
        return values if shift is None else values + np.tile(shift, values.shape[-1] // shift.shape[-1])

    def reset(self) -> VecEnvObs:
        return self._shifted(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return self._shifted(observations), rewards, dones, infos
