"""``sb3-sgmm distill MODEL --env ID -o student.json``."""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from sb3_sgmm.cli._env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli._model_argument import add_model_arguments, add_name_arguments, find_run, load_any_model
from sb3_sgmm.distillation._distill import MAX_EPISODE_STEPS, distill
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._names import checked_names, numbered_actions
from sb3_sgmm.model._observations import layout_of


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
    parser.add_argument(
        "--tolerance", type=float, metavar="LOSS", help="the mean return that the student may lose (default: a few per cent)"
    )
    parser.add_argument(
        "--refine-steps",
        type=int,
        default=0,
        metavar="N",
        help="then search about N steps for a higher return, such as 1000000",
    )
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
    teacher = load_any_model(run, args.algo)
    with opened_env(run, args, render=False) as env, warnings.catch_warnings(record=True) as complaints:
        n_axes = sum(part.width for part in layout_of(env.observation_space))
        n_actions = len(numbered_actions(Actuators.from_space(env.action_space)))
        for names, count, kind in ((args.axis_names, n_axes, "axis"), (args.action_names, n_actions, "action")):
            if names is not None:
                checked_names(names, count, kind)
        warnings.simplefilter("default", UserWarning)
        student = distill(
            teacher,
            env,
            args.max_components,
            args.axis_aligned,
            args.seed,
            tolerance=args.tolerance,
            refine_steps=args.refine_steps,
            max_episode_steps=args.max_steps,
            verbose=2,
        )
    student = student.with_names(args.axis_names, args.action_names)
    student.export(args.output)
    print(f"\n{student.describe()}\n\nWrote {args.output}")
    for complaint in complaints:
        print(f"sb3-sgmm distill: warning: {complaint.message}", file=sys.stderr)
