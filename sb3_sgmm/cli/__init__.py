"""The ``sb3-sgmm`` command: pick a subcommand, import only that one, and report bad input in one line."""

import argparse
import importlib
import sys
from typing import NamedTuple

import sb3_sgmm
from sb3_sgmm.common._wording import suggestion

__all__ = ["main"]


class _Command(NamedTuple):
    module: str
    function: str
    summary: str


_COMMANDS = {
    "train": _Command("sb3_sgmm.cli._train", "main", "train or tune an agent, with RL Zoo's flags"),
    "enjoy": _Command("sb3_sgmm.zoo._commands", "enjoy", "run a trained agent, with RL Zoo's flags"),
    "record_video": _Command("sb3_sgmm.zoo._commands", "record_video", "film a trained agent, with RL Zoo's flags"),
    "fit": _Command("sb3_sgmm.cli._fit", "main", "learn a policy from a log, such as a CSV file"),
    "regulate": _Command("sb3_sgmm.cli._regulate", "main", "design a set-point controller, for an environment or a log"),
    "compare": _Command("sb3_sgmm.cli._compare", "main", "play controllers from the same starts, and tabulate them"),
    "distill": _Command("sb3_sgmm.cli._distill", "main", "compress a trained policy into a few Gaussians"),
    "explain": _Command("sb3_sgmm.cli._explain", "main", "show what a trained model has learnt"),
    "export": _Command("sb3_sgmm.cli._export", "main", "write a model or a regulator as C, Structured Text, ONNX or JSON"),
    "benchmark": _Command("sb3_sgmm.cli._benchmark", "main", "run a suite of algorithms, tasks and seeds"),
    "benchmark speed": _Command("sb3_sgmm.cli._speed", "main", "time SGMMQ beside its peers"),
    "report": _Command("sb3_sgmm.cli._report", "main", "turn benchmark results into a report"),
}


def main(argv: list[str] | None = None) -> None:
    """
    Run one subcommand.

    :param argv: The words after ``sb3-sgmm``; by default, those of this process
    """
    parser = _parser()
    args = parser.parse_args(argv)
    if not args.command:
        parser.print_help(sys.stderr)
        raise SystemExit(2)
    name, *arguments = args.command
    if arguments and f"{name} {arguments[0]}" in _COMMANDS:
        name = f"{name} {arguments.pop(0)}"
    if name not in _COMMANDS:
        parser.error(f"'{name}' is not a command. {suggestion(name, _COMMANDS, 'The commands are')}")

    command = _COMMANDS[name]
    try:
        getattr(importlib.import_module(command.module), command.function)(arguments)
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    except (ValueError, OSError, ImportError) as error:
        if args.traceback:
            raise
        message = " ".join(line.strip() for line in str(error).splitlines()) or type(error).__name__
        print(f"sb3-sgmm {name}: error: {message}", file=sys.stderr)
        raise SystemExit(1) from error


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<17}{command.summary}" for name, command in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm",
        usage="%(prog)s [-h] [--version] [--traceback] COMMAND ...",
        description=f"Sparse Gaussian mixture Q-functions for Stable-Baselines3.\n\ncommands:\n{listing}",
        epilog="'sb3-sgmm COMMAND --help' lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {sb3_sgmm.__version__}")
    parser.add_argument("--traceback", action="store_true", help="show where an error was raised")
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    return parser
