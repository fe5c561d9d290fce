"""``sb3-sgmm regulate PLANT --set-point MEASUREMENT=SET_POINT -o loop.h``."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_sgmm.cli._env_argument import add_env_arguments, literal_or_text, load_controller, opened_env
from sb3_sgmm.cli._log_arguments import add_log_arguments, plain_warnings, read_log
from sb3_sgmm.cli._model_argument import SavedRun, add_name_arguments
from sb3_sgmm.cli._target_arguments import add_target_arguments, targets_of
from sb3_sgmm.evaluation._signals import named_signals
from sb3_sgmm.regulation._regulate import regulate

_SUFFIXES = (".json", ".h", ".st", ".xml")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm regulate", description="Design a controller that holds measurements on their set points."
    )
    parser.add_argument("plant", metavar="PLANT", help="an environment, as ID, MODULE:ID or FILE.py:CLASS; or a log file")
    add_target_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        nargs="+",
        action="extend",
        help="files to write: .json, .h, .st or .xml (default: regulator.json)",
    )
    parser.add_argument("--base", metavar="FILE.py:NAME", help="your own controller, to be trimmed in place of a searched law")
    parser.add_argument(
        "--max-move", type=float, nargs="+", metavar="MOVE", help="the most that each actuator moves in a step"
    )
    parser.add_argument("-n", "--n-steps", type=int, default=300_000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    _add_environment_arguments(parser)
    add_log_arguments(parser, required=False)
    return parser


def _add_environment_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--variant",
        nargs="+",
        action="append",
        default=[],
        metavar="KEY:VALUE",
        help="also do well on the environment with these arguments; repeat for more",
    )
    add_env_arguments(parser)
    add_name_arguments(parser)


def _refuse_flags(args: argparse.Namespace, is_log: bool) -> None:
    """Those for the other kind of plant would be ignored."""
    others = argparse.ArgumentParser()
    if is_log:
        _add_environment_arguments(others)
    else:
        add_log_arguments(others, required=False)
    for name, default in vars(others.parse_args([])).items():
        if getattr(args, name) != default:
            kind = "a log" if is_log else "no file, so it is taken for an environment"
            raise ValueError(f"--{name.replace('_', '-')} does not apply: '{args.plant}' is {kind}.")


@contextmanager
def _variants(args: argparse.Namespace) -> Iterator[list[Any]]:
    with ExitStack() as stack:
        envs = []
        variants: list[list[str]] = [[], *args.variant]
        for words in variants:
            if not all(":" in word for word in words):
                raise ValueError(f"--variant takes arguments of the environment as KEY:VALUE, not {' '.join(words)}.")
            changes = [(key, literal_or_text(value)) for key, _, value in (word.partition(":") for word in words)]
            own_args = argparse.Namespace(**vars(args) | {"env_kwargs": args.env_kwargs + changes})
            vec_env = stack.enter_context(opened_env(SavedRun(Path(), args.plant), own_args, render=False))
            if type(vec_env) is not DummyVecEnv:
                raise ValueError("regulate takes no VecEnv and no --frame-stack. A regulator has a memory of its own.")
            # Names of the wrong count are refused here.
            named_signals(vec_env, (), args.axis_names, args.action_names)
            envs.append(vec_env.envs[0])
            for attribute in ("axis_names", "action_names"):
                if getattr(args, attribute):
                    setattr(envs[-1], attribute, getattr(args, attribute))
        yield envs


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    # Whatever can be refused is refused before the design.
    is_log = Path(args.plant).is_file() and not args.plant.endswith(".py")
    _refuse_flags(args, is_log)
    outputs = args.output or [Path("regulator.json")]
    for path in outputs:
        if path.suffix.lower() not in _SUFFIXES or path.is_dir():
            raise ValueError(f"A regulator cannot be written as '{path}'. End the name with one of {', '.join(_SUFFIXES)}.")
        if path.resolve() == Path(args.plant).resolve():
            raise ValueError(f"The regulator would replace the log, {path}. Name another file with -o.")
    set_points, limits = targets_of(args)
    if not set_points:
        raise ValueError("Say which measurement follows which set point, as in --set-point 'temperature=set point'.")
    base = args.base and load_controller(args.base)
    with ExitStack() as stack:
        plant = read_log(args.plant, args) if is_log else stack.enter_context(_variants(args))
        with plain_warnings():
            regulator = regulate(
                plant, set_points, base=base, max_move=args.max_move, limits=limits, n_steps=args.n_steps, seed=args.seed
            )
    print(regulator, end="\n\n")
    for path in outputs:
        with plain_warnings():
            regulator.export(path)
        print(f"Wrote {path}")
