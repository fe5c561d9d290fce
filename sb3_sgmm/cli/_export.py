"""``sb3-sgmm export MODEL PATH``."""

import argparse
from pathlib import Path

from sb3_sgmm.cli._model_argument import add_model_arguments, add_name_arguments, load_regulator, load_saved_model
from sb3_sgmm.export._c_header import c_prefix
from sb3_sgmm.export._formats import export_mixture
from sb3_sgmm.model._names import checked_names
from sb3_sgmm.regulation._regulator import Regulator


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm export", description="Write a policy or a regulator as C, for a PLC, or as ONNX or JSON."
    )
    add_model_arguments(parser, env_help="a Gymnasium task, whose names for axes and actions go into the file")
    parser.add_argument("path", type=Path, nargs="?", metavar="PATH", help="the file to write: .h, .st, .xml, .onnx or .json")
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help="the same, as an option")
    add_name_arguments(parser)
    args = parser.parse_intermixed_args(argv)
    if (args.path is None) == (args.output is None):
        parser.error("name the file to write once, as PATH or with -o")
    args.path = args.path or args.output

    regulator = load_regulator(args)
    usage = _export_policy(args) if regulator is None else _export_regulator(regulator, args)
    prefix = c_prefix(args.path.stem)
    if args.path.suffix.lower() == ".h":
        print(usage.format(prefix))
        print("The header's first comment lists its functions, inputs and outputs.")
    elif args.path.suffix.lower() in (".st", ".xml"):
        print(f"Call an instance of FB_{prefix} once in each step. The program TEST_{prefix} checks it on your PLC.")


def _export_policy(args: argparse.Namespace) -> str:
    """Write the file, and return how to call it in C."""
    mixture = load_saved_model(args).mixture.with_names(args.axis_names, args.action_names)
    export_mixture(mixture, args.path)
    print(f"Wrote {args.path}: {mixture.n_components} Gaussians, {mixture.n_parameters} parameters")
    arguments = "obs, action" if mixture.actuators.is_vector else "obs"
    return f"Call {{0}}_act({arguments}), or {{0}}_try_act(obs, action) to refuse broken and unfamiliar inputs."


def _export_regulator(regulator: Regulator, args: argparse.Namespace) -> str:
    """Write the file, and return how to call it in C."""
    if args.env is not None:
        raise ValueError("A regulator has its names already, so leave --env out. --axis-names and --action-names change them.")
    regulator.axis_names = checked_names(args.axis_names or regulator.axis_names, len(regulator.axis_names), "axis")
    regulator.action_names = checked_names(args.action_names or regulator.action_names, len(regulator.action_names), "action")
    regulator.export(args.path)
    print(f"Wrote {args.path}: {regulator!r}")
    base = "base_output, " * regulator._law.has_base
    return f"Call {{0}}_reset(&state, present_output) first, and then {{0}}_step(&state, obs, {base}action) in each step."
