"""The arguments of ``Log.read`` as flags, for every command that reads a log."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def add_log_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add every flag but the file. Without ``required``, the command may also run with no log."""
    columns = parser.add_argument_group("columns")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": required, "metavar": "COLUMN"}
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
    stated: dict[str, Any] = optional | {"metavar": "COLUMN[=VALUE,...]"}
    columns.add_argument("--mode", help="the controller's mode, and the values that mean automatic; or false", **stated)
    columns.add_argument("--quality", help="the readings' quality, and the values that mean good; or false", **stated)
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
    reading.add_argument("--period", metavar="SECONDS", help="resample, holding each value until the next: 10, or 5min")
    reading.add_argument("--sheet", help="the workbook's sheet")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")


def read_log(path: Path | str, args: argparse.Namespace) -> Any:
    """Read the log that the flags describe, and print what reading did."""
    if not args.observation or not args.action:
        raise ValueError(f"Name the columns of {path} with --observation and --action.")
    with plain_warnings() as warned:
        log = _read(path, args)
    print(*(line for line in str(log).splitlines() if line not in " ".join(warned)), sep="\n", flush=True)
    return log


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Print warnings without Python's file and line, and collect their texts."""
    warned: list[str] = []

    def show(message: Any, *_: Any, **__: Any) -> None:
        warned.append(str(message))
        print(f"sb3-sgmm: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield warned


def _read(path: Path | str, args: argparse.Namespace) -> Any:
    import numpy as np
    from gymnasium import spaces

    from sb3_sgmm._log import Log

    action_space: Any = args.choices and [list(map(_number_or_text, choices)) for choices in args.choices]
    if args.bounds:
        if len(args.bounds) != len(args.action) or any(low > high for low, high in args.bounds):
            raise ValueError(f"Give --bounds LOW HIGH once for each of {args.action}, with LOW no larger than HIGH.")
        action_space = spaces.Box(*np.array(args.bounds, np.float32).T)
    return Log.read(
        path,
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
        period=args.period,
        external=args.external,
        mode=_status_columns(args.mode),
        quality=_status_columns(args.quality),
    )


def _flag_or_name(word: str | None) -> str | bool | None:
    return {"true": True, "false": False}.get(str(word).lower(), word)


def _status_columns(words: list[str] | None) -> Any:
    if words is None or [word.lower() for word in words] == ["false"]:
        return words and False
    parts = (word.partition("=") for word in words)
    return {name: values.split(",") if values else None for name, _, values in parts}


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
