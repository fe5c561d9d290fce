"""The zoo's own ``train``, ``enjoy`` and ``record_video``, with this package's algorithms added."""

import argparse
import contextlib
import functools
import runpy
import sys
import traceback
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import rl_zoo3.enjoy
import rl_zoo3.train
from gymnasium.error import DependencyNotInstalled
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from sb3_sgmm.common.extras import require
from sb3_sgmm.zoo.hooks import replaced
from sb3_sgmm.zoo.registration import algorithms, register

_EXTRA_OF_MODULE = {"Box2D": "box2d", "pygame": "video"}


def train(argv: list[str]) -> None:
    with _zoo_command("train", argv), replaced(rl_zoo3.train, "ExperimentManager", _ExtrasFirstManager):
        rl_zoo3.train.train()


def enjoy(argv: list[str]) -> None:
    with _playback_command("enjoy", argv):
        rl_zoo3.enjoy.enjoy()


def record_video(argv: list[str]) -> None:
    if not {"-h", "--help"} & set(argv):
        require("moviepy", "video")
    with _playback_command("record_video", argv):
        runpy.run_module("rl_zoo3.record_video", run_name="__main__")


class _ExtrasFirstManager(ExperimentManager):
    def setup_experiment(self) -> Any:
        # The zoo would miss pandas only when it writes its report, after the last trial.
        if self.optimize_hyperparameters:
            require("pandas", "tune")
        elif self.tensorboard_log:
            require("tensorboard", "logging")
        return super().setup_experiment()


@contextlib.contextmanager
def _zoo_command(name: str, argv: list[str]) -> Iterator[None]:
    """Hand ``argv`` to the zoo, and turn its ways of refusing bad input into the errors that the command line reports."""
    register()
    try:
        with replaced(sys, "argv", [f"sb3-sgmm {name}", *argv]):
            yield
    except DependencyNotInstalled as error:
        module = getattr(error.__cause__, "name", "")
        if module in _EXTRA_OF_MODULE:
            require(module, _EXTRA_OF_MODULE[module])
        raise ImportError(str(error)) from error
    except AssertionError as error:
        if not str(error):
            raise
        raise ValueError(str(error)) from error
    except (NameError, SyntaxError) as error:
        origin = error.filename if isinstance(error, SyntaxError) else traceback.extract_tb(error.__traceback__)[-1].filename
        if origin != "<string>":
            raise
        raise ValueError(
            f"The zoo reads values of --hyperparams and --env-kwargs, and text such as policy_kwargs, as Python: {error}. "
            "Check the brackets, and quote text twice, as in learning_rate:\"'lin_1e-3'\"."
        ) from error


@contextlib.contextmanager
def _playback_command(name: str, argv: list[str]) -> Iterator[None]:
    parser = argparse.ArgumentParser(prog=f"sb3-sgmm {name}", add_help=False)
    parser.add_argument("--algo")
    algo = parser.parse_known_args(argv)[0].algo
    algorithm = algorithms().get(algo)
    # The zoo's default folder is for its published agents, and makes it search online. A later --folder wins.
    with _zoo_command(name, ["--folder", "logs", *argv] if algorithm else argv):
        if algorithm is None or not issubclass(algorithm, OffPolicyAlgorithm):
            yield
            return
        # The zoo spares playback a full replay buffer only for the algorithms on a fixed list.
        algos: dict[str, Any] = rl_zoo3.ALGOS
        registered = algos[algo]
        algos[algo] = SimpleNamespace(load=functools.partial(registered.load, buffer_size=1))
        try:
            yield
        finally:
            algos[algo] = registered
