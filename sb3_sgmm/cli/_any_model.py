"""Load a model of any of the zoo's algorithms, or an exported policy, to act."""

from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from sb3_sgmm.cli._model_argument import SavedRun
from sb3_sgmm.common._spelling import suggestion
from sb3_sgmm.export import load_json
from sb3_sgmm.portable._plain import PlainMixture

#: Acting needs no replay buffer. An off-policy model would allocate its whole one, and HER's asks for an environment.
_NO_REPLAY: dict[str, Any] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}


def load_any_model(run: SavedRun, algo: str | None) -> BaseAlgorithm | PlainMixture:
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
