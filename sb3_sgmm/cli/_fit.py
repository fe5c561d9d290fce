"""``sb3-sgmm fit LOG``."""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any


def main(argv: list[str]) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    output = args.output or Path(args.log.name).with_suffix(".zip")
    if output.suffix != ".zip" or output.is_dir():
        parser.error(
            f"the model is saved as a .zip file, which '{output}' is not. 'sb3-sgmm export' makes C, ONNX or JSON of it"
        )
    if args.output is None and output.exists():
        parser.error(f"{output} exists. Name the model with -o, which may replace a file")
    _check_writable(output, args.log)

    warned: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        warned.append(str(message))
        print(f"sb3-sgmm fit: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        log = _read(args)
        print(*(line for line in str(log).splitlines() if line not in " ".join(warned)), sep="\n", flush=True)
        model = _fit(log, args)
    model.save(output)
    print(model.log_report)
    print(f"Wrote {output}: {model.n_components} Gaussians. 'sb3-sgmm explain' and 'sb3-sgmm export' take it.")


def _check_writable(output: Path, log: Path) -> None:
    """Find out before training, and without leaving a file or a folder behind."""
    destination = output.resolve()
    if destination == log.expanduser().resolve():
        raise ValueError(f"{output} is the log itself. Name the model with -o.")
    try:
        folder = next(parent for parent in destination.parents if parent.exists())
        with tempfile.TemporaryDirectory(dir=folder) as trial:
            draft = Path(trial, destination.relative_to(folder))
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.touch()
    except OSError as error:
        raise ValueError(f"{output} cannot be written: {error.strerror}. Name another place with -o.") from error


def _read(args: argparse.Namespace) -> Any:
    import numpy as np
    from gymnasium import spaces

    from sb3_sgmm.logs._log import Log

    action_space: Any = args.choices and [list(map(_number_or_text, choices)) for choices in args.choices]
    if args.bounds:
        if len(args.bounds) != len(args.action) or any(low > high for low, high in args.bounds):
            raise ValueError(f"Give --bounds LOW HIGH once for each of {args.action}, with LOW no larger than HIGH.")
        action_space = spaces.Box(*np.array(args.bounds, np.float32).T)
    return Log.read(
        args.log,
        args.observation,
        args.action,
        args.reward if args.reward_formula is None else _formula(args.reward_formula),
        args.episode,
        terminated=_flag_or_name(args.terminated),
        truncated=_flag_or_name(args.truncated),
        action_space=action_space,
        sheet=args.sheet,
        decimal=args.decimal,
        time=_flag_or_name(args.time[0]) if args.time and len(args.time) == 1 else args.time,
        missing=args.missing,
        external=args.external,
    )


def _fit(log: Any, args: argparse.Namespace) -> Any:
    from gymnasium import error

    from sb3_sgmm.sgmmq import SGMMQ

    names = ("caution", "gamma", "max_components", "n_updates", "seed")
    try:
        return SGMMQ.from_log(log, args.env, **{name: vars(args)[name] for name in names if vars(args)[name] is not None})
    except error.Error as cause:
        raise ValueError(f"--env {args.env}: {cause}") from cause


def _flag_or_name(word: str | None) -> str | bool | None:
    return {"true": True, "false": False}.get(str(word).lower(), word)


def _number_or_text(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


def _formula(text: str) -> Callable[[Any], Any]:
    def evaluate(table: Any) -> Any:
        try:
            return table.eval(text, local_dict={}, global_dict={})
        except NameError as error:
            # Log.read then offers the column under this spelling, or says which columns there are.
            raise KeyError(str(error).split("'")[1]) from error
        except (SyntaxError, TypeError, AttributeError, NotImplementedError) as error:
            raise ValueError(f"--reward-formula '{text}' cannot be computed: {error}") from error

    return evaluate


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm fit", description="Learn a policy from a table with one row for each step."
    )
    parser.add_argument("log", type=Path, metavar="LOG", help="a CSV, TSV, Excel or Parquet file")
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help="the model to write (default: LOG's name with .zip)")
    columns = parser.add_argument_group("columns")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True, "metavar": "COLUMN"}
    columns.add_argument("--observation", help="what the policy may look at", **several)
    columns.add_argument("--action", help="what it sets", **several)
    reward = columns.add_mutually_exclusive_group()
    reward.add_argument("--reward", metavar="COLUMN", help="what each step earned (default: none, so the log is imitated)")
    reward.add_argument("--reward-formula", metavar="TEXT", help="the same from other columns: --reward-formula='-abs(a - b)'")
    columns.add_argument("--episode", metavar="COLUMN", help="changes with each episode (default: one long run)")
    columns.add_argument(
        "--terminated", metavar="COLUMN", help="flags terminal states; or true or false, for all episodes' ends"
    )
    columns.add_argument("--truncated", metavar="COLUMN", help="flags other ends of episodes")
    optional: dict[str, Any] = several | {"required": False}
    columns.add_argument(
        "--time", help="timestamps: sort by them, drop repeats and end episodes at gaps; or false, to ignore any", **optional
    )
    columns.add_argument("--external", help="what actions cannot move, such as a set point (default: worked out)", **optional)
    reading = parser.add_argument_group("what the file may leave open")
    space = reading.add_mutually_exclusive_group()
    space.add_argument(
        "--bounds",
        nargs=2,
        type=float,
        action="append",
        metavar=("LOW", "HIGH"),
        help="a continuous action's range, once for each",
    )
    space.add_argument(
        "--choices", nargs="+", action="append", metavar="VALUE", help="a discrete action's values, once for each"
    )
    reading.add_argument(
        "--missing",
        choices=["error", "split"],
        default="error",
        help="refuse a cell that is empty or bad, or end the episode there (default: error)",
    )
    reading.add_argument("--sheet", help="the workbook's sheet")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    learning = parser.add_argument_group("learning")
    learning.add_argument("--caution", type=float, help="how closely to keep to the logged actions (default: 1)")
    learning.add_argument("--gamma", type=float, help="the discount factor (default: 0.99)")
    learning.add_argument("--max-components", type=int, metavar="N", help="end with at most so many Gaussians")
    learning.add_argument("--n-updates", type=int, metavar="N", help="the length of training (default: by the log's length)")
    learning.add_argument("--seed", type=int)
    learning.add_argument(
        "--env", metavar="ID", help="a Gymnasium task whose spaces the model takes, so that it can run there"
    )
    return parser
