"""The MODEL argument of the commands: a saved model, with the files that belong to it."""

import argparse
import pickle
import re
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm._loading import load_json
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.common._wording import suggestion
from sb3_sgmm.regulation._regulator import Regulator
from sb3_sgmm.sgmmq import SGMMQ

#: Acting needs no replay buffer. An off-policy model would allocate its whole one, and HER's asks for an environment.
_NO_REPLAY: dict[str, Any] = {
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "optimize_memory_usage": False,
}


@dataclass(frozen=True)
class SavedModel:
    """
    :param mixture: The model's mixture, with its VecNormalize folded in if it has one
    :param env_id: The environment named on the command line, or else the one that the zoo trained on
    :param zoo_config: The zoo's hyperparameters for the run, empty outside the zoo
    :param env_kwargs: The arguments that the zoo made the environment with
    :param gym_packages: The modules that the zoo imported to register it
    :param unfolded_vec_normalize: Statistics that belong to the model but, as asked, were not folded in
    :param folded_vec_normalize: Statistics that were folded in
    """

    mixture: PlainMixture
    env_id: str | None
    zoo_config: dict[str, Any] = field(default_factory=dict)
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    gym_packages: list[str] = field(default_factory=list)
    unfolded_vec_normalize: Path | None = None
    folded_vec_normalize: Path | None = None


@dataclass(frozen=True)
class SavedRun:
    """
    Where a model of any algorithm lies, and how its environment was made. The fields are as in :class:`SavedModel`.

    :param algo: The zoo's name for the algorithm, or None outside the zoo
    :param unfolded_vec_normalize: The statistics that the model was trained under, if any
    """

    path: Path
    env_id: str | None
    algo: str | None = None
    zoo_config: dict[str, Any] = field(default_factory=dict)
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    gym_packages: list[str] = field(default_factory=list)
    unfolded_vec_normalize: Path | None = None


def add_model_arguments(parser: argparse.ArgumentParser, env_help: str) -> None:
    """Add the arguments that :func:`load_saved_model` reads."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="a saved model (.zip), or an export (.json)")
    parser.add_argument("--env", metavar="ID", help=f"{env_help} (default: that of the zoo run)")
    statistics = parser.add_mutually_exclusive_group()
    statistics.add_argument(
        "--vec-normalize", type=Path, metavar="PKL", help="VecNormalize statistics to fold in (default: those of the zoo run)"
    )
    statistics.add_argument("--no-vec-normalize", action="store_true", help="stay in the model's normalised units")


def add_name_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--axis-names`` and ``--action-names``."""
    parser.add_argument("--axis-names", nargs="+", metavar="NAME", help="a name for each number of the observation")
    parser.add_argument(
        "--action-names", nargs="+", metavar="NAME", help="a name for each action, or each continuous actuator"
    )


def find_run(args: argparse.Namespace) -> SavedRun:
    """Find the files that the arguments of :func:`add_model_arguments` name, without loading the model."""
    path = _model_file(args.model)
    if path.suffix.lower() == ".json":
        if args.vec_normalize:
            raise ValueError(f"{path} is already exported. Give --vec-normalize together with the .zip model instead.")
        return SavedRun(path, args.env)
    folder = _zoo_folder(path)
    config, zoo_args = _read_zoo_file(folder, "config.yml"), _read_zoo_file(folder, "args.yml")
    return SavedRun(
        path,
        args.env or zoo_args.get("env"),
        zoo_args.get("algo"),
        config,
        zoo_args.get("env_kwargs") or config.get("env_kwargs") or {},
        zoo_args.get("gym_packages") or [],
        args.vec_normalize or _statistics_beside(path, folder, config),
    )


def load_saved_model(args: argparse.Namespace) -> SavedModel:
    """Load what the arguments of :func:`add_model_arguments` name."""
    run = find_run(args)
    statistics = run.unfolded_vec_normalize
    unfolded, folded = (statistics, None) if args.no_vec_normalize else (None, statistics)
    if run.path.suffix.lower() == ".json":
        mixture = load_json(run.path)
        if isinstance(mixture, Regulator):
            raise ValueError(f"{run.path} holds a regulator, and this command takes a model. To read it, print it in Python.")
    else:
        vec_normalize = None if folded is None else load_vec_normalize(folded)
        with warnings.catch_warnings():
            if args.no_vec_normalize:
                warnings.filterwarnings("ignore", "The model was trained under VecNormalize")
            mixture = PlainMixture.from_model(_load_model(run.path), vec_normalize)
    if folded is not None:
        print(f"Folded in the VecNormalize statistics of {folded}", file=sys.stderr)
    mixture = mixture.with_names(env_id=run.env_id)
    return SavedModel(mixture, run.env_id, run.zoo_config, run.env_kwargs, run.gym_packages, unfolded, folded)


def load_regulator(args: argparse.Namespace) -> Regulator | None:
    """The regulator that MODEL names, or None if it is a model of another kind."""
    path = find_run(args).path
    loaded = load_json(path) if path.suffix.lower() == ".json" else None
    return loaded if isinstance(loaded, Regulator) else None


def load_vec_normalize(path: Path) -> VecNormalize:
    """Read saved statistics. Unlike ``VecNormalize.load``, this needs no environment."""
    if not path.is_file():
        raise FileNotFoundError(
            f"The VecNormalize statistics {path} are missing. Name them with --vec-normalize, or pass --no-vec-normalize."
        )
    try:
        loaded = pickle.loads(path.read_bytes())
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"{path} is not a file written by VecNormalize.save: {error}") from error
    if not isinstance(loaded, VecNormalize):
        raise ValueError(f"{path} holds a {type(loaded).__name__}, not a VecNormalize.")
    return loaded


def _model_file(path: Path) -> Path:
    for candidate in (path, Path(f"{path}.zip")):
        if candidate.is_file():
            return candidate
    inside = sorted(str(model) for model in path.glob("*.zip")) if path.is_dir() else []
    hint = f" Name one of: {', '.join(inside)}" if inside else " Name a .zip written by model.save or by training."
    raise FileNotFoundError(f"There is no model file {path}.{hint}")


def _load_model(path: Path) -> SGMMQ:
    try:
        return SGMMQ.load(path, device="cpu")
    except (ImportError, OSError, ValueError):
        raise
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"{path} could not be loaded as an SGMMQ model: {error}") from error


def _zoo_folder(model: Path) -> Path | None:
    """The zoo saves ``RUN/ENV.zip``, best models and checkpoints beside it, and the run's settings in ``RUN/ENV/``."""
    folders = [model.parent / model.stem]
    if re.fullmatch(r"best_model|rl_model_\d+_steps", model.stem):
        folders = [arguments.parent for arguments in model.parent.glob("*/args.yml")]
    folders = [folder for folder in folders if (folder / "config.yml").is_file() or (folder / "vecnormalize.pkl").is_file()]
    return folders[0] if len(folders) == 1 else None


def _read_zoo_file(folder: Path | None, name: str) -> dict[str, Any]:
    if folder is None or not (folder / name).is_file():
        return {}
    try:
        # The zoo writes Python objects here. They are trusted as far as the pickles in the model beside them.
        return dict(yaml.unsafe_load((folder / name).read_text(encoding="utf-8")))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise ValueError(f"{folder / name} is not a settings file written by the zoo: {error}") from error


def _statistics_beside(model: Path, folder: Path | None, config: dict[str, Any]) -> Path | None:
    """Where the model's statistics should be. The file may be missing, which must not pass for an unnormalised run."""
    # CheckpointCallback(save_vecnormalize=True) keeps each checkpoint's own statistics.
    checkpoint = re.fullmatch(r"(.+)_(\d+_steps)", model.stem)
    if checkpoint and (own := model.with_name(f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")).is_file():
        return own
    if folder is not None and (config.get("normalize") or (folder / "vecnormalize.pkl").is_file()):
        return folder / "vecnormalize.pkl"
    return None


def load_any_model(run: SavedRun, algo: str | None) -> BaseAlgorithm | PlainMixture | Regulator:
    if run.path.suffix.lower() == ".json":
        if algo is not None:
            raise ValueError(f"{run.path} is an exported policy, which needs no --algo. Leave it out.")
        return load_json(run.path)
    from rl_zoo3 import ALGOS

    from sb3_sgmm.zoo._registration import algorithms

    known = {**ALGOS, **algorithms()}
    if (name := algo or run.algo) is not None and name not in known:
        raise ValueError(f"'{name}' is not an algorithm. {suggestion(name, known, 'For --algo there are')}")
    try:
        algorithm = known[name] if name else _algorithm_of(run.path, known)
        if algorithm is known["sgmmq"]:
            return algorithm.load(run.path, device="cpu")
        return algorithm.load(run.path, device="cpu", custom_objects=_NO_REPLAY)
    except (ImportError, OSError, ValueError):
        raise
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"{run.path} could not be loaded: {error}. Name its algorithm with --algo.") from error


def _algorithm_of(path: Path, known: dict[str, type[BaseAlgorithm]]) -> type[BaseAlgorithm]:
    """SB3 saves the policy's class, but not the algorithm's. Algorithms that share a policy class act alike."""
    policy = (load_from_zip_file(path, device="cpu")[0] or {}).get("policy_class", object)
    for base in policy.__mro__:
        for algorithm in (known["ppo"], known["td3"], *known.values()):
            if base in algorithm.policy_aliases.values():
                return algorithm
    raise ValueError(f"Cannot tell which algorithm saved {path}. Name it with --algo, such as --algo ppo.")
