"""Rebuild the environment that a saved model was trained on."""

import argparse
import ast
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack

from sb3_sgmm.cli.model_argument import SavedModel, load_vec_normalize


def add_env_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that :func:`opened_env` reads, under the zoo's names."""
    parser.add_argument(
        "--env-kwargs", nargs="+", default=[], type=_keyword, metavar="KEY:VALUE", help="arguments of gym.make"
    )
    parser.add_argument("--gym-packages", nargs="+", default=[], metavar="MODULE", help="modules that register environments")


def _keyword(text: str) -> tuple[str, Any]:
    key, colon, value = text.partition(":")
    if not colon:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form KEY:VALUE")
    try:
        return key, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return key, value


@contextmanager
def opened_env(saved: SavedModel, args: argparse.Namespace, render: bool) -> Iterator[VecEnv]:
    """Yield one environment with a zoo run's arguments and wrappers, whose observations are in the mixture's units."""
    if saved.env_id is None:
        raise ValueError("Name the model's environment with --env, such as --env LunarLander-v3.")
    for package in [*saved.gym_packages, *args.gym_packages]:
        importlib.import_module(package)
    try:
        env = _wrapped(_made(saved.env_id, {**saved.env_kwargs, **dict(args.env_kwargs)}, render), saved)
        try:
            yield env
        finally:
            env.close()
    except gym.error.DependencyNotInstalled as error:
        raise ImportError(f"{error} The 'plot' extra has pygame, and 'box2d' has Box2D.") from error


def _made(env_id: str, kwargs: dict[str, Any], render: bool) -> gym.Env:
    kwargs.pop("render_mode", None)
    try:
        env = gym.make(env_id, **kwargs)
        # Only an instance tells reliably whether it can render.
        if render and "rgb_array" in env.metadata.get("render_modes", ()):
            env.close()
            env = gym.make(env_id, render_mode="rgb_array", **kwargs)
    except gym.error.DependencyNotInstalled:
        raise
    except (gym.error.Error, TypeError, AssertionError) as error:
        raise ValueError(f"Cannot make '{env_id}': {error} Check --env, --env-kwargs and --gym-packages.") from error
    return env


def _wrapped(env: gym.Env, saved: SavedModel) -> VecEnv:
    """Wrap in the order that the zoo does."""

    def apply(key: str, inner: Any) -> Any:
        if not saved.zoo_config.get(key):
            return inner
        return importlib.import_module("rl_zoo3.utils").get_wrapper_class(saved.zoo_config, key)(inner)

    vec_env = apply("vec_env_wrapper", DummyVecEnv([lambda: apply("env_wrapper", env)]))
    if saved.unfolded_vec_normalize is not None:
        normalizer = load_vec_normalize(saved.unfolded_vec_normalize)
        normalizer.set_venv(vec_env)
        normalizer.training = normalizer.norm_reward = False
        vec_env = normalizer
    n_stack = saved.zoo_config.get("frame_stack")
    return VecFrameStack(vec_env, n_stack) if n_stack else vec_env
