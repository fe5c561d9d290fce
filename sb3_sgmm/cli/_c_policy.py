"""``sb3-sgmm benchmark c-policy MODEL``: compile the exported header, and measure it here or on a microcontroller."""

import argparse
import os
import shlex
import tempfile
from pathlib import Path

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.benchmark.chip._cortex import CHIPS, ChipCost, emulator, measure_on_chip, require_tools
from sb3_sgmm.benchmark.chip._harness import Step, Subject, compiled_step, count_agreeing, drawn_states, python_step
from sb3_sgmm.benchmark.chip._host import HostCost, found_compiler, loop_command, measure_on_host
from sb3_sgmm.cli._env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli._model_argument import SavedModel, add_model_arguments, find_run, load_regulator, load_saved_model
from sb3_sgmm.explain import record_episode
from sb3_sgmm.export._regulator_program import NamedLaw
from sb3_sgmm.model._observations import flatten
from sb3_sgmm.regulation._regulator import Regulator

_N_STATES = 2000
_N_DECISIONS = 200_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm benchmark c-policy",
        description="Compile the C header of a model or a regulator, and measure its size and the cost of a decision.",
    )
    add_model_arguments(parser, env_help="decide at states visited here, and let a compiled regulator close the loop")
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
        args.compiler = found_compiler(shlex.split((os.environ.get("CC") or "cc") if args.cc is None else args.cc))
    regulator = load_regulator(args)
    with tempfile.TemporaryDirectory() as folder:
        lines = _policy_lines(args, Path(folder)) if regulator is None else _regulator_lines(regulator, args, Path(folder))
    print("\n".join(f"{label + ':':<26}{value}" for label, value in lines.items()))


def _policy_lines(args: argparse.Namespace, folder: Path) -> dict[str, str]:
    saved = load_saved_model(args)
    mixture = saved.mixture
    states = _visited_states(saved, args) if saved.env_id else drawn_states(mixture, _N_STATES)
    origin = f"visited in {saved.env_id}" if saved.env_id else "drawn around the Gaussians"
    return {
        "Gaussians": f"{mixture.n_components} ({mixture.n_parameters} parameters)",
        **_measured_lines(mixture, states, origin, args, folder),
    }


def _regulator_lines(regulator: Regulator, args: argparse.Namespace, folder: Path) -> dict[str, str]:
    subject = NamedLaw(regulator._law, regulator.axis_names, regulator.action_names, regulator._examples, regulator._layout)
    law, lines = subject.law, {"Regulator": repr(regulator)}
    if args.try_act:
        raise ValueError("A regulator's step always has its guard. Leave --try-act out.")
    if law.has_base and args.env is not None:
        raise ValueError("The file does not hold the base controller, so it cannot close the loop. Leave --env out.")
    if args.env is None:
        base = np.tile(law.start, (len(subject.examples), int(law.has_base)))
        return lines | _measured_lines(subject, np.hstack([subject.examples, base]), "stored in the file", args, folder)

    with opened_env(find_run(args), args, render=False) as env:
        states, expected, expected_return = _episode(regulator, python_step(law), env)
    lines |= _measured_lines(subject, states, f"visited in {args.env}", args, folder)
    command = emulator(CHIPS[args.chip]) if args.chip else loop_command(folder)
    with opened_env(find_run(args), args, render=False) as env, compiled_step(law, command, folder) as step:
        _, actions, total = _episode(regulator, step, env)
    n_steps = min(len(actions), len(expected))
    gap = np.max(np.abs(actions[:n_steps] - expected[:n_steps]) / np.maximum(law.high - law.low, 1e-30))
    lines["In closed loop"] = f"return {total:.6g}, and {expected_return:.6g} in Python"
    lines["Largest gap in an action"] = f"{gap:.1e} of its range, in {n_steps} steps"
    return lines


def _episode(regulator: Regulator, step: Step, env: VecEnv) -> tuple[np.ndarray, np.ndarray, float]:
    """The readings, the actions and the return of the same seeded episode, whatever computes ``step``."""
    env.seed(0)
    observations, states, actions, total = env.reset(), [], [], 0.0
    for _ in range(_N_STATES):
        states.append(flatten(regulator._layout, observations)[0][0])
        actions.append(step(states[-1])[:-1])
        action = actions[-1].astype(regulator._action.dtype).reshape(1, *regulator._action.shape)
        observations, rewards, dones, _ = env.step(action)
        total += float(rewards[0])
        if dones[0]:
            break
    return np.array(states), np.array(actions), total


def _measured_lines(
    subject: Subject, states: np.ndarray, origin: str, args: argparse.Namespace, folder: Path
) -> dict[str, str]:
    states, flags = states.astype(np.float32), shlex.split(args.cflags)
    cost: ChipCost | HostCost
    if args.chip:
        cost = measure_on_chip(subject, states, folder, CHIPS[args.chip], flags, guarded=args.try_act)
        lines, processor = _chip_lines(cost), f"{args.chip}, on QEMU's {CHIPS[args.chip].board}"
    else:
        n_decisions = args.decisions or _N_DECISIONS
        cost = measure_on_host(subject, states, folder, args.compiler, flags, n_decisions, guarded=args.try_act)
        lines, processor = _host_lines(cost), cost.processor
    lines |= {
        "States": origin,
        "Same action as in Python": f"{count_agreeing(subject, states, cost.actions)} of {len(states)}",
        "Compiler": cost.compiler,
        "Processor": processor,
    }
    if args.try_act:
        lines["Refused"] = f"{np.count_nonzero(cost.actions[:, -1])} of {len(states)}"
    return lines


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
