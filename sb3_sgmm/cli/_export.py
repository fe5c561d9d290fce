"""``sb3-sgmm export MODEL PATH``."""

import argparse
from pathlib import Path

from sb3_sgmm.cli._model_argument import add_model_arguments, add_name_arguments, load_saved_model
from sb3_sgmm.export._c_header import c_prefix
from sb3_sgmm.export._formats import export_mixture


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm export", description="Write a trained policy as C, for a PLC, or as ONNX or JSON."
    )
    add_model_arguments(parser, env_help="a Gymnasium task, whose names for axes and actions go into the file")
    parser.add_argument("path", type=Path, nargs="?", metavar="PATH", help="the file to write: .h, .st, .xml, .onnx or .json")
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help="the same, as an option")
    add_name_arguments(parser)
    args = parser.parse_intermixed_args(argv)
    if (args.path is None) == (args.output is None):
        parser.error("name the file to write once, as PATH or with -o")
    args.path = args.path or args.output

    mixture = load_saved_model(args).mixture.with_names(args.axis_names, args.action_names)
    export_mixture(mixture, args.path)
    print(f"Wrote {args.path}: {mixture.n_components} Gaussians, {mixture.n_parameters} parameters")
    if args.path.suffix.lower() == ".h":
        prefix = c_prefix(args.path.stem)
        arguments = "obs, action" if mixture.actuators.is_vector else "obs"
        print(f"Call {prefix}_act({arguments}), or {prefix}_try_act(obs, action) to refuse broken and unfamiliar inputs.")
        print("The header's first comment lists its functions, inputs and outputs.")
