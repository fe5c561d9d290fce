"""``sb3-sgmm fit LOG``."""

import argparse
import sys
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

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"sb3-sgmm fit: warning: {message}", file=sys.stderr)
        model = _fit(args)
    model.save(output)
    print(model.log_report)
    print(f"Wrote {output}: {model.n_components} Gaussians. 'sb3-sgmm explain' and 'sb3-sgmm export' take it.")


def _fit(args: argparse.Namespace) -> Any:
    import numpy as np
    from gymnasium import error, spaces

    from sb3_sgmm.offline.log import Log

    action_space: Any = args.choices and [list(map(_number_or_text, choices)) for choices in args.choices]
    if args.bounds:
        if len(args.bounds) != len(args.action) or any(low > high for low, high in args.bounds):
            raise ValueError(f"Give --bounds LOW HIGH once for each of {args.action}, with LOW no larger than HIGH.")
        action_space = spaces.Box(*np.array(args.bounds, np.float32).T)
    log = Log.read(
        args.log,
        args.observation,
        args.action,
        args.reward if args.reward_formula is None else _formula(args.reward_formula),
        args.episode,
        terminated={"true": True, "false": False}.get(str(args.terminated).lower(), args.terminated),
        truncated=args.truncated,
        action_space=action_space,
        sheet=args.sheet,
        decimal=args.decimal,
    )
    print(log, flush=True)

    from sb3_sgmm.sgmmq import SGMMQ

    names = ("caution", "gamma", "max_components", "n_updates", "seed")
    try:
        return SGMMQ.from_log(log, args.env, **{name: vars(args)[name] for name in names if vars(args)[name] is not None})
    except error.Error as cause:
        raise ValueError(f"--env {args.env}: {cause}") from cause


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
