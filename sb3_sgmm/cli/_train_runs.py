"""``sb3-sgmm train --runs N``: several of the zoo's runs in workers, of which the best is saved."""

import argparse
import contextlib
import copy
import importlib
import io
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.utils import set_random_seed

from sb3_sgmm.cli._env_argument import literal_or_text
from sb3_sgmm.cli._log_arguments import plain_warnings
from sb3_sgmm.cli._model_argument import SavedRun, load_any_model
from sb3_sgmm.cli._verdict import N_EPISODES, Scores, Verdict, new_episodes, scorer, time_limit_of
from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.common._stopwatch import Stopwatch
from sb3_sgmm.evaluation._controllers import needs_masks
from sb3_sgmm.evaluation._scoring import CURVE_STREAM
from sb3_sgmm.evaluation._selection import BestOfReport, Run, choose, plan_runs, runs_table, with_fresh_scores
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.sgmmq import SGMMQ
from sb3_sgmm.zoo import register
from sb3_sgmm.zoo._hooks import remove_run


def run_parser() -> argparse.ArgumentParser:
    # Without abbreviations, so that it takes none of the zoo's flags.
    parser = argparse.ArgumentParser(prog="sb3-sgmm train", usage=argparse.SUPPRESS, add_help=False, allow_abbrev=False)
    group = parser.add_argument_group("several runs")
    group.add_argument("--runs", type=int, metavar="N", help="train N seeds, counting up from --seed, and save the best")
    group.add_argument(
        "--vary",
        nargs="+",
        action="extend",
        type=_values,
        metavar="KEY:A,B",
        help="settings whose values the runs take in turn",
    )
    group.add_argument("--jobs", type=int, metavar="N", help="runs at a time (default: one for each core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="train on the workers of this Dask scheduler")
    return parser


def parse_run_arguments(argv: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """The flags of :func:`run_parser`, and the words that are left for the zoo."""
    args, rest = run_parser().parse_known_args(argv)
    for flag in ("vary", "jobs", "scheduler"):
        if args.runs is None and getattr(args, flag) is not None:
            raise ValueError(f"--{flag} is for several runs. Give their number with --runs.")
    return args, rest


def _values(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.partition(":")
    if not (key and values):
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form KEY:A,B, such as gamma:0.9,0.99")
    parts: list[str] = []
    depth = 0
    for piece in values.split(","):
        # A comma within brackets belongs to its value.
        parts.append(f"{parts.pop()},{piece}" if depth else piece)
        depth += sum(map(piece.count, "([{")) - sum(map(piece.count, ")]}"))
    return key, [literal_or_text(part.strip()) for part in parts]


class _Files(NamedTuple):
    """The folder of a finished run, and its seconds of training and of compiling."""

    contents: dict[str, bytes]
    seconds: float
    compiling: float


@contextlib.contextmanager
def _silence(is_silent: bool = True) -> Iterator[None]:
    with contextlib.redirect_stdout(io.StringIO() if is_silent else sys.stdout):
        yield


@dataclass(frozen=True)
class _Training:
    """:param prepared: For each run, a manager and the settings that it has read, since a worker may lack the config file"""

    prepared: list[tuple[Any, Any]]
    seed: int
    n_episodes: int
    is_silent: bool

    def __call__(self, run: Run) -> tuple[_Files, list[float]]:
        manager, settings = self.prepared[run.number - 1]
        register()
        for package in manager.args.gym_packages:
            importlib.import_module(package)
        set_random_seed(run.seed)
        stopwatch = Stopwatch()
        with tempfile.TemporaryDirectory() as folder, _silence(self.is_silent):
            manager.save_path, manager.params_path = folder, f"{folder}/{manager.env_name}"
            manager.read_hyperparameters = lambda: settings
            model, _ = manager.setup_experiment()
            with stopwatch.timing("train"), stopwatch.timing_compilation(with_loading=False):
                manager.learn(model)
            manager.save_trained_model(model)
            with contextlib.closing(manager.create_envs(1, eval_env=True)) as env:
                returns = scorer(env, self.seed, time_limit_of(env))(model, CURVE_STREAM, self.n_episodes)
            paths = [path for path in Path(folder).rglob("*") if path.is_file()]
            contents = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        return _Files(contents, stopwatch.read("train")[0], stopwatch.read("compile")[0]), list(returns)


class SeveralRuns:
    """
    Stands in for the zoo's ``ExperimentManager``. The best run's folder ends up where a single run's would.

    :param options: The flags of :func:`run_parser`
    :param given: ``verbose``, ``log_interval`` and ``eval_episodes``, which are None unless the user gave them
    """

    def __init__(self, manager: Any, options: argparse.Namespace, given: argparse.Namespace) -> None:
        for is_given, flag in ((manager.optimize_hyperparameters, "-optimize"), (manager.args.track, "--track")):
            if is_given:
                raise ValueError(f"--runs cannot be combined with {flag}. Leave one of them out.")
        keys = [key for key, _ in options.vary or ()]
        for key in keys:
            if keys.count(key) > 1 or key in (manager.custom_hyperparams or {}):
                raise ValueError(f"'{key}' is given twice in --vary and --hyperparams. Keep one of them.")
        self._manager = manager
        self._options = options
        self._runs = plan_runs(options.runs, dict(options.vary or ()), manager.seed)
        self._n_episodes = N_EPISODES if given.eval_episodes is None else whole(1)("--eval-episodes", manager.n_eval_episodes)
        self._is_verbose = given.verbose is None or manager.verbose > 0
        if given.verbose is None and given.log_interval is None:
            manager.verbose = 0
        self._folder = Path(manager.save_path)
        self._best = _Files({}, 0.0, 0.0)

    @plain_warnings()
    def setup_experiment(self) -> tuple[None, dict[str, Any]]:
        """Do all the work, and leave the zoo no model to train."""
        manager, options = self._manager, self._options
        prepared = [self._prepared(run) for run in self._runs]
        training = _Training(prepared, manager.seed, self._n_episodes, not (manager.verbose or manager.show_progress))
        new_folders = [folder for folder in self._folder.parents if not folder.exists()]
        # Made now, so that another command does not take the same number.
        self._folder.mkdir(parents=True)
        try:
            env_ids = [manager.env_name.gym_id]
            report = choose(
                training, self._runs, self._save, env_ids, self._n_episodes, options.jobs, options.scheduler, self._is_verbose
            )
        finally:
            if not self._best.contents:
                remove_run(self._folder, new_folders)
        print(f"\n{runs_table(report)}\n", flush=True)
        print(self._verdict(report, *prepared[report.winner]))
        return None, {}

    def _prepared(self, run: Run) -> tuple[Any, Any]:
        manager = copy.deepcopy(self._manager)
        manager.seed = manager.args.seed = run.seed
        if run.settings:
            manager.custom_hyperparams = manager.args.hyperparams = (manager.custom_hyperparams or {}) | run.settings
        if manager.tensorboard_log:
            manager.tensorboard_log = str(Path(manager.tensorboard_log, f"seed_{run.seed}"))
        with _silence():
            return manager, copy.deepcopy(manager.read_hyperparameters())

    def _save(self, files: _Files) -> None:
        """Each new best is written at once, so that it outlives whatever ends this process."""
        command = {f"{self._manager.env_name}/command.txt": " ".join(sys.orig_argv).encode()}
        for name, content in (files.contents | command).items():
            with replace_on_success(self._folder / name) as file:
                file.write(content)
        for name in self._best.contents.keys() - files.contents.keys():
            (self._folder / name).unlink()
        self._best = files

    def _verdict(self, report: BestOfReport, manager: Any, settings: Any) -> Verdict:
        env_id = manager.env_name.gym_id
        path = self._folder / f"{manager.env_name}.zip"
        model: Any = load_any_model(SavedRun(path, env_id, manager.algo), None)
        # The zoo loads the statistics that lie beside this model.
        manager.trained_agent = str(path)
        with _silence():
            _, manager.env_wrapper, _, manager.vec_env_wrapper = manager._preprocess_hyperparams(settings[0])
            env = manager.create_envs(1, eval_env=True)
        with contextlib.closing(env):
            limit = time_limit_of(env)
            score = scorer(env, self._manager.seed, limit)
            report = with_fresh_scores(report, model, score, Actuators.from_space(env.action_space), needs_masks(model))
        with replace_on_success(self._folder / "runs.txt") as file:
            file.write(f"{report}\n".encode())
        returns = report.returns
        if "model" not in returns:
            raise ValueError(f"The best run is saved as {path}, but it was not scored on fresh episodes.")
        return Verdict(
            env_id=env_id,
            scores=Scores.of(returns["model"], returns.get("random", []), new_episodes(self._n_episodes, limit)),
            threshold=gym.spec(env_id).reward_threshold,
            n_steps=model.num_timesteps,
            seconds=self._best.seconds,
            compiling=self._best.compiling,
            size=(model.n_components, model.n_parameters) if isinstance(model, SGMMQ) else None,
            path=str(path),
            constant=float(np.mean(returns["constant"])) if "constant" in returns else None,
        )
