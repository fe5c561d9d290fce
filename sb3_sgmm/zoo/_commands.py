"""The zoo's own ``train``, ``enjoy`` and ``record_video``, with this package's algorithms added."""

import argparse
import contextlib
import runpy
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import rl_zoo3.enjoy
import rl_zoo3.train
import rl_zoo3.utils
from gymnasium.error import DependencyNotInstalled
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from sb3_sgmm.common._extras import require
from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.training._environments import let_normalizer_take_tuples
from sb3_sgmm.zoo._hooks import _preprocess_hyperparams, no_folder_if_refused, remove_run, replaced
from sb3_sgmm.zoo._masking import obeying_masks
from sb3_sgmm.zoo._registration import algorithms, register

_EXTRA_OF_MODULE = {"Box2D": "box2d", "pygame": "video"}


def train(argv: list[str], make_manager: Callable[..., ExperimentManager] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="sb3-sgmm train", add_help=False)
    parser.add_argument("--algo")
    parser.add_argument("-h", "--help", action="store_true")
    if vars(parser.parse_known_args(argv)[0]) == {"algo": None, "help": False}:
        print("Training PPO, which is the zoo's default. For SGMMQ, add --algo sgmmq.", file=sys.stderr)
    with _zoo_command("train", argv), replaced(rl_zoo3.train, "ExperimentManager", make_manager or CheckingManager):
        with terminate_as_interrupt():
            rl_zoo3.train.train()


def enjoy(argv: list[str]) -> None:
    with _playback_command("enjoy", argv):
        rl_zoo3.enjoy.enjoy()


def record_video(argv: list[str]) -> None:
    if not {"-h", "--help"} & set(argv):
        require("moviepy", "video")
    with _playback_command("record_video", argv):
        runpy.run_module("rl_zoo3.record_video", run_name="__main__")


class CheckingManager(ExperimentManager):
    """Asks for a missing extra before training, and leaves no folder if the run is refused."""

    def setup_experiment(self) -> Any:
        # The zoo would notice that pandas is missing only when it writes its report, after the last trial.
        if self.optimize_hyperparameters:
            require("pandas", "tune")
        elif self.tensorboard_log:
            require("tensorboard", "logging")
        self._new_folders = [folder for folder in Path(self.save_path).parents if not folder.exists()]
        with no_folder_if_refused(self):
            return super().setup_experiment()

    def _preprocess_hyperparams(self, hyperparams: dict[str, Any]) -> Any:
        # The hook itself serves only this package's algorithms.
        return _preprocess_hyperparams(ExperimentManager._preprocess_hyperparams, self, hyperparams)

    def save_trained_model(self, model: BaseAlgorithm) -> None:
        with uninterrupted():
            super().save_trained_model(model)

    def learn(self, model: BaseAlgorithm) -> None:
        n_steps_before = model.num_timesteps
        try:
            super().learn(model)
        except ValueError:
            # Some faults, such as missing masks, show only once the environment is reset.
            if model.num_timesteps in (0, n_steps_before):
                remove_run(Path(self.save_path), self._new_folders)
            raise
        except ConnectionError as error:
            # A signal to the whole job also ends the environments' processes, which the zoo then fails to close.
            is_closing = any(frame.name == "close" for frame in traceback.extract_tb(error.__traceback__))
            if not is_closing or error.__context__ is not None:
                raise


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
    create_test_env = rl_zoo3.utils.create_test_env
    envs = []

    def create_env(*args: Any, **kwargs: Any) -> Any:
        # The zoo's record_video ignores the config's env_kwargs.
        kwargs["env_kwargs"] = {**kwargs["hyperparams"].get("env_kwargs", {}), **kwargs["env_kwargs"]}
        envs.append(create_test_env(*args, **kwargs))
        let_normalizer_take_tuples(envs[-1])
        return envs[-1]

    # The zoo's default folder is for its published agents, and makes it search online. A later --folder wins.
    with (
        _zoo_command(name, ["--folder", "logs", *argv] if algorithm else argv),
        replaced(rl_zoo3.utils, "create_test_env", create_env),
        replaced(rl_zoo3.enjoy, "create_test_env", create_env),
    ):
        if algorithm is None:
            yield
            return
        algos: dict[str, Any] = rl_zoo3.ALGOS
        registered = algos[algo]
        # For playback, the zoo shrinks the replay buffer only of the algorithms on a fixed list.
        small_buffer = {"buffer_size": 1} if issubclass(algorithm, OffPolicyAlgorithm) else {}

        def load(*args: Any, **kwargs: Any) -> Any:
            return obeying_masks(registered.load(*args, **small_buffer | kwargs), envs[-1])

        algos[algo] = SimpleNamespace(load=load)
        try:
            yield
        finally:
            algos[algo] = registered


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Let SIGTERM end training as Ctrl-C does. It goes to Ctrl-C's present handler, so code that defers one defers both."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with ExitStack() as stack:
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
            # A shell script starts its background jobs with Ctrl-C ignored.
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, _interrupt_on_sigterm))
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, _forward))
        yield


def _interrupt_on_sigterm(number: int, frame: Any) -> None:
    if number == signal.SIGTERM:
        raise KeyboardInterrupt


def _forward(number: int, frame: Any) -> None:
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler):
        raise KeyboardInterrupt
    handler(number, frame)
