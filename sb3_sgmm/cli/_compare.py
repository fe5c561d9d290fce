"""``sb3-sgmm compare MODEL MODEL --env ID -o trends.png``."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from sb3_sgmm.cli._env_argument import add_env_arguments, load_controller, opened_env
from sb3_sgmm.cli._model_argument import SavedRun, add_name_arguments, find_run, load_any_model
from sb3_sgmm.cli._target_arguments import add_target_arguments, targets_of
from sb3_sgmm.common._extras import require
from sb3_sgmm.evaluation._compare import check_plot, compare_entries
from sb3_sgmm.evaluation._episodes import MAX_STEPS
from sb3_sgmm.evaluation._performance import SETTLING_BAND
from sb3_sgmm.regulation import Regulator

#: The zoo's settings that change what a model observes or earns.
_WRAPPERS = ("env_wrapper", "vec_env_wrapper", "frame_stack")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm compare", description="Play controllers from the same starts, and measure them against the first."
    )
    parser.add_argument(
        "models",
        nargs="+",
        metavar="MODEL",
        help="a model (.zip) of any of the zoo's algorithms, a student or a regulator (.json), or your own as FILE.py:NAME",
    )
    parser.add_argument("--env", metavar="ID", help="the environment, or FILE.py:FUNCTION (default: that of the zoo runs)")
    parser.add_argument("--names", nargs="+", metavar="NAME", help="what to call each MODEL")
    parser.add_argument("--episodes", type=int, default=30, help="episodes for each (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="that of the first episode (default: %(default)s)")
    parser.add_argument("--max-steps", type=int, default=MAX_STEPS, help="longest episode to play (default: %(default)s)")
    parser.add_argument("-o", "--output", type=Path, help="draw an episode into this .png, .svg or .pdf file")
    parser.add_argument("--episode", type=int, help="the episode to draw (default: 0)")
    parser.add_argument("--step-seconds", type=float, metavar="S", help="the length of a step, to give times in seconds")
    parser.add_argument(
        "--vec-normalize",
        nargs=2,
        action="append",
        default=[],
        metavar=("MODEL", "PKL"),
        help="the VecNormalize statistics of one MODEL; repeat for more (default: those of its zoo run)",
    )
    parser.add_argument("--base", metavar="FILE.py:NAME", help="your own controller, for a regulator that trims it")
    add_target_arguments(parser)
    parser.add_argument(
        "--settling-band", type=float, default=SETTLING_BAND, metavar="SHARE", help="of the step (default: %(default)s)"
    )
    add_name_arguments(parser)
    add_env_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    # Whatever can be refused is refused before the episodes are played.
    if args.output is not None:
        require("matplotlib", "plot")
        check_plot(args.output, args.episode or 0, max(args.episodes, 1), args.step_seconds)
    elif args.episode is not None:
        raise ValueError("--episode is for the plot. Name its file with -o.")
    elif args.step_seconds is not None and not (args.set_point or args.limit):
        raise ValueError("--step-seconds is for the times in the plot and the table. Add -o, --set-point or --limit.")
    set_points, limits = targets_of(args)
    runs = _runs(args)
    task = _shared_task(runs, args)
    names = _names(args, runs)
    with ExitStack() as stack, warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("default", UserWarning)
        entries = {}
        for name, controller, run in zip(names, _controllers(args, runs), runs, strict=True):
            own_task = replace(task, unfolded_vec_normalize=run.unfolded_vec_normalize)
            entries[name] = controller, stack.enter_context(opened_env(own_task, args, render=False))
        result = compare_entries(
            entries,
            args.episodes,
            args.seed,
            args.max_steps,
            args.axis_names,
            args.action_names,
            set_points,
            limits,
            args.step_seconds,
            args.settling_band,
        )
    print(result)
    for complaint in complaints:
        print(f"sb3-sgmm compare: warning: {complaint.message}", file=sys.stderr)
    if args.output is not None:
        result.plot(args.output, args.episode or 0)
        print(f"\nWrote {args.output}")


def _is_code(model: str) -> bool:
    return ":" in model.removeprefix(Path(model).drive) and not (Path(model).exists() or model.endswith((".zip", ".json")))


def _controllers(args: argparse.Namespace, runs: Sequence[SavedRun]) -> list[Any]:
    models = zip(args.models, runs, strict=True)
    controllers = [load_controller(model) if _is_code(model) else load_any_model(run, None) for model, run in models]
    trims = [each for each in controllers if isinstance(each, Regulator) and each._law.has_base and each.base is None]
    if trims and args.base is None:
        raise ValueError("A regulator trims your own controller, which its file does not hold. Name it: --base FILE.py:NAME.")
    if args.base is not None and not trims:
        raise ValueError("--base is for a regulator that was made with one, and no MODEL is. Leave it out.")
    for regulator in trims:
        regulator.base = load_controller(args.base)
    return controllers


def _runs(args: argparse.Namespace) -> list[SavedRun]:
    statistics = {model: Path(path) for model, path in args.vec_normalize}
    if strangers := statistics.keys() - {model for model in args.models if not _is_code(model)}:
        raise ValueError(f"--vec-normalize names {min(strangers)}, which is none of the saved models. Give MODEL, then PKL.")
    return [
        SavedRun(Path(model), args.env)
        if _is_code(model)
        else find_run(argparse.Namespace(model=Path(model), env=args.env, vec_normalize=statistics.get(model)))
        for model in args.models
    ]


def _shared_task(runs: Sequence[SavedRun], args: argparse.Namespace) -> SavedRun:
    """That of the zoo runs, which must agree on it."""
    zoo_runs = [run for run in runs if run.algo is not None] or runs[:1]

    def settings(run: SavedRun) -> dict[str, Any]:
        wrappers = {key: run.zoo_config.get(key) or None for key in _WRAPPERS}
        return {"env": run.env_id, "env_kwargs": run.env_kwargs | dict(args.env_kwargs), **wrappers}

    first = settings(zoo_runs[0])
    for run in zoo_runs[1:]:
        for key, value in settings(run).items():
            if value != first[key]:
                way_out = (
                    "Compare runs with the same wrappers" if key in _WRAPPERS else f"Choose with --{key.replace('_', '-')}"
                )
                raise ValueError(
                    f"These runs were trained on different tasks: {key} is {first[key]} for {zoo_runs[0].path}, "
                    f"and {value} for {run.path}. {way_out}."
                )
    return replace(zoo_runs[0], gym_packages=[package for run in zoo_runs for package in run.gym_packages])


def _names(args: argparse.Namespace, runs: Sequence[SavedRun]) -> list[str]:
    """Those that were given, or else the shortest that tell the models apart."""
    if args.names is not None:
        if len(args.names) != len(runs) or len(set(args.names)) != len(runs):
            raise ValueError(f"--names needs {len(runs)} different names, one for each MODEL, but got {args.names}.")
        return args.names
    stems = [model.rpartition(":")[2] if _is_code(model) else Path(model).stem for model in args.models]
    algorithms = [run.algo or stem for run, stem in zip(runs, stems, strict=True)]
    folders = [f"{run.path.parent.name}/{stem}" for run, stem in zip(runs, stems, strict=True)]
    for names in (algorithms, stems, folders, args.models):
        if len(set(names)) == len(runs):
            return names
    raise ValueError("A MODEL is given twice. Leave one out.")
