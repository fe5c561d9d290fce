"""``sb3-sgmm fit LOG``."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from sb3_sgmm.cli._log_arguments import add_log_arguments, plain_warnings, read_log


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

    log = read_log(args.log, args)
    with plain_warnings():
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


def _fit(log: Any, args: argparse.Namespace) -> Any:
    from gymnasium import error

    from sb3_sgmm.sgmmq import SGMMQ

    names = ("caution", "gamma", "max_components", "n_updates", "seed")
    try:
        return SGMMQ.from_log(log, args.env, **{name: vars(args)[name] for name in names if vars(args)[name] is not None})
    except error.Error as cause:
        raise ValueError(f"--env {args.env}: {cause}") from cause


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm fit", description="Learn a policy from a table with one row for each step."
    )
    parser.add_argument("log", type=Path, metavar="LOG", help="a CSV, TSV, Excel or Parquet file")
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help="the model to write (default: LOG's name with .zip)")
    add_log_arguments(parser)
    learning = parser.add_argument_group("learning")
    learning.add_argument("--caution", type=float, help="how closely to keep to the logged actions (default: 1)")
    learning.add_argument("--gamma", type=float, help="the discount factor (default: 0.99)")
    learning.add_argument("--max-components", type=int, metavar="N", help="end with at most N Gaussians")
    learning.add_argument("--n-updates", type=int, metavar="N", help="the length of training (default: by the log's length)")
    learning.add_argument("--seed", type=int)
    learning.add_argument(
        "--env", metavar="ID", help="a Gymnasium task whose spaces the model takes, so that it can run there"
    )
    return parser
