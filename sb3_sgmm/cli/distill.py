"""``sb3-sgmm distill MODEL --env ID -o student.json``."""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from sb3_sgmm.cli.env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli.model_argument import SavedRun, add_model_arguments, add_name_arguments, find_run
from sb3_sgmm.common.spelling import suggestion
from sb3_sgmm.distillation.search import MAX_EPISODE_STEPS, distill
from sb3_sgmm.export import load_json
from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.model.observations import layout_of
from sb3_sgmm.portable.names import checked_names, numbered_actions
from sb3_sgmm.portable.plain import PlainMixture


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm distill", description="Compress a trained policy, of any SB3 algorithm, into a few Gaussians."
    )
    add_model_arguments(parser, env_help="the environment to play in")
    parser.add_argument("-o", "--output", type=Path, default="student.json", help="a .json file (default: %(default)s)")
    parser.add_argument("--algo", help="the zoo's name for the model's algorithm, such as ppo (default: read from the model)")
    parser.add_argument(
        "--max-components", type=int, metavar="K", help="the student's Gaussians (default: the fewest that keep the return)"
    )
    parser.add_argument("--axis-aligned", action="store_true", help="Gaussians that read as rules over single measurements")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument(
        "--max-steps", type=int, default=MAX_EPISODE_STEPS, help="longest episode to play (default: %(default)s)"
    )
    add_name_arguments(parser)
    add_env_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    run = find_run(args)
    # Whatever can be refused is refused before the episodes are played.
    if args.output.suffix.lower() != ".json" or args.output.is_dir():
        raise ValueError(
            f"A student is saved as a .json file, not as {args.output}. 'sb3-sgmm export' turns that into C or ONNX."
        )
    if args.output.resolve() == run.path.resolve():
        raise ValueError(f"The student would replace its teacher, {run.path}. Name another file with -o.")
    if args.no_vec_normalize:
        run = replace(run, unfolded_vec_normalize=None)
    teacher = _load_teacher(run, args.algo)
    with opened_env(run, args, render=False) as env, warnings.catch_warnings(record=True) as complaints:
        n_axes = sum(part.width for part in layout_of(env.observation_space))
        n_actions = len(numbered_actions(Actuators.from_space(env.action_space)))
        for names, count, kind in ((args.axis_names, n_axes, "axis"), (args.action_names, n_actions, "action")):
            if names is not None:
                checked_names(names, count, kind)
        warnings.simplefilter("default", UserWarning)
        student = distill(
            teacher, env, args.max_components, args.axis_aligned, args.seed, max_episode_steps=args.max_steps, verbose=2
        )
    student = student.with_names(args.axis_names, args.action_names)
    student.export(args.output)
    print(f"\n{student.describe()}\n\nWrote {args.output}")
    for complaint in complaints:
        print(f"sb3-sgmm distill: warning: {complaint.message}", file=sys.stderr)


def _load_teacher(run: SavedRun, algo: str | None) -> BaseAlgorithm | PlainMixture:
    if run.path.suffix.lower() == ".json":
        if algo is not None:
            raise ValueError(f"{run.path} is an exported policy, which needs no --algo. Leave it out.")
        return load_json(run.path)
    from rl_zoo3 import ALGOS

    from sb3_sgmm.zoo.registration import algorithms

    known = {**ALGOS, **algorithms()}
    if (name := algo or run.algo) is not None and name not in known:
        raise ValueError(f"'{name}' is not an algorithm. {suggestion(name, known, 'For --algo there are')}")
    try:
        algorithm = known[name] if name else _algorithm_of(run.path, known)
        # Acting needs no replay buffer, and an off-policy model would allocate its whole one.
        return algorithm.load(
            run.path, device="cpu", custom_objects={"buffer_size": 1} if algorithm is not known["sgmmq"] else None
        )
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
