"""``sb3-sgmm benchmark c-policy MODEL``: compile the exported header, and measure it here or on a microcontroller."""

import argparse
import os
import shlex
import tempfile
from pathlib import Path

import numpy as np

from sb3_sgmm.benchmark.chip._cortex import CHIPS, ChipCost, measure_on_chip, require_tools
from sb3_sgmm.benchmark.chip._harness import count_agreeing, drawn_states
from sb3_sgmm.benchmark.chip._host import HostCost, found_compiler, measure_on_host
from sb3_sgmm.cli._env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli._model_argument import SavedModel, add_model_arguments, load_saved_model
from sb3_sgmm.explain import record_episode

_N_STATES = 2000
_N_DECISIONS = 200_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm benchmark c-policy",
        description="Compile a model's C header, and measure its size and the cost of a decision.",
    )
    add_model_arguments(parser, env_help="decide at states visited here, instead of states drawn around the Gaussians")
    parser.add_argument("--chip", choices=CHIPS, help="cross-compile for this chip, and run under QEMU")
    parser.add_argument("--try-act", action="store_true", help="measure policy_try_act, and count its refusals")
    parser.add_argument("--cc", help="without --chip: a C compiler with GCC's options (default: $CC, or cc)")
    parser.add_argument("--cflags", default="-O2", help="its options, written as --cflags='-O3 -g' (default: %(default)s)")
    parser.add_argument("--decisions", type=int, help=f"without --chip: decisions in each timed run (default: {_N_DECISIONS})")
    add_env_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    if args.decisions is not None and args.decisions < 1:
        raise ValueError(f"--decisions must be at least 1, not {args.decisions}.")
    if args.chip and (args.cc is not None or args.decisions is not None):
        raise ValueError("--cc and --decisions are for timing on this computer. Leave them out with --chip.")
    if args.chip:
        require_tools()
    else:
        compiler = found_compiler(shlex.split((os.environ.get("CC") or "cc") if args.cc is None else args.cc))
    saved, flags = load_saved_model(args), shlex.split(args.cflags)
    mixture = saved.mixture
    states = (_visited_states(saved, args) if saved.env_id else drawn_states(mixture, _N_STATES)).astype(np.float32)

    with tempfile.TemporaryDirectory() as folder:
        cost = (
            measure_on_chip(mixture, states, Path(folder), CHIPS[args.chip], flags, guarded=args.try_act)
            if args.chip
            else measure_on_host(
                mixture, states, Path(folder), compiler, flags, args.decisions or _N_DECISIONS, guarded=args.try_act
            )
        )
    lines = {
        "Gaussians": f"{mixture.n_components} ({mixture.n_parameters} parameters)",
        **(_host_lines(cost) if isinstance(cost, HostCost) else _chip_lines(cost)),
        "States": f"visited in {saved.env_id}" if saved.env_id else "drawn around the Gaussians",
        "Same action as in Python": f"{count_agreeing(mixture, states, cost.actions)} of {len(states)}",
        "Compiler": cost.compiler,
        "Processor": cost.processor if isinstance(cost, HostCost) else f"{args.chip}, on QEMU's {CHIPS[args.chip].board}",
    }
    if args.try_act:
        lines["Refused"] = f"{np.count_nonzero(cost.actions[:, -1])} of {len(states)}"
    print("\n".join(f"{label + ':':<26}{value}" for label, value in lines.items()))


def _host_lines(cost: HostCost) -> dict[str, str]:
    sizes = {
        "Parameter table": cost.table_bytes,
        "All constants": cost.sections.get(".rodata"),
        "Code": cost.sections.get(".text"),
    }
    nanoseconds = 1e9 * cost.seconds
    return {
        **{label: f"{size} bytes" for label, size in sizes.items() if size},
        "Time per decision": f"{np.median(nanoseconds):.0f} ns (median of {len(nanoseconds)} runs of {cost.n_decisions}; "
        f"{nanoseconds.min():.0f} to {nanoseconds.max():.0f})",
    }


def _chip_lines(cost: ChipCost) -> dict[str, str]:
    return {
        "Flash": f"{cost.flash} bytes, with every library function that it calls",
        "RAM": f"{cost.static_ram + cost.stack} bytes ({cost.stack} of stack, {cost.static_ram} static)",
        "Instructions": f"{cost.instructions.mean():.0f} for a decision on average, {cost.instructions.max()} at most",
    }


def _visited_states(saved: SavedModel, args: argparse.Namespace) -> np.ndarray:
    episodes: list[np.ndarray] = []
    with opened_env(saved, args, render=False) as env:
        while sum(map(len, episodes)) < _N_STATES:
            episodes.append(record_episode(saved.mixture, env, seed=len(episodes)).states)
    return np.vstack(episodes)[:_N_STATES]
