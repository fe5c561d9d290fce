"""``sb3-sgmm benchmark c-policy MODEL``: compile the exported header, and measure its size and speed."""

import argparse
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from sb3_sgmm.cli.env_argument import add_env_arguments, opened_env
from sb3_sgmm.cli.model_argument import SavedModel, add_model_arguments, load_saved_model
from sb3_sgmm.explain import record_episode
from sb3_sgmm.export import export_mixture
from sb3_sgmm.portable.plain import PlainMixture

_N_STATES = 2000
_N_REPEATS = 7

# The policy is compiled alone, so that its object can be weighed and the timing loop cannot inline it away.
_POLICY_SOURCE = """\
#include "policy.h"
#ifdef POLICY_N_ACTUATORS
int choices[POLICY_N_ACTUATORS];
int decide(const float *obs) { policy_act(obs, choices); return choices[0]; }
#else
int decide(const float *obs) { return policy_act(obs); }
#endif
"""

_TIMER_SOURCE = """\
#include <stdio.h>
#include <time.h>
#include "policy.h"

int decide(const float *obs);
static float states[N_STATES][POLICY_N_OBS];
static volatile int opaque_zero = 0;

int main(void)
{
    FILE *file = fopen("states.bin", "rb");
    int i, pass, repeat, action = 0;
    if (!file || fread(states, sizeof states, 1, file) != 1) return 1;
    fclose(file);
    printf("%lu\\n", (unsigned long)sizeof policy_parameters);
    for (i = 0; i < N_STATES; ++i) printf("%d ", decide(states[i]));
    printf("\\n");
    for (repeat = 0; repeat < N_REPEATS; ++repeat) {
        /* Processor time, which other programs disturb less than they do the wall clock. */
        const clock_t start = clock();
        for (pass = 0; pass < N_PASSES; ++pass) {
            /* Each state waits for the last action, as in a control loop, so decisions cannot overlap. */
            for (i = 0; i < N_STATES; ++i) action = decide(states[i + action * opaque_zero]);
        }
        printf("%.9g ", (double)(clock() - start) / CLOCKS_PER_SEC / N_PASSES / N_STATES);
    }
    return 0;
}
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-sgmm benchmark c-policy",
        description="Compile a model's C header, and measure its size and time per decision.",
    )
    add_model_arguments(parser, env_help="time on states visited here, instead of states drawn around the Gaussians")
    parser.add_argument(
        "--cc", default=os.environ.get("CC") or "cc", help="a C compiler with GCC's options (default: %(default)s)"
    )
    parser.add_argument("--cflags", default="-O2", help="its options, written as --cflags='-O3 -g' (default: %(default)s)")
    parser.add_argument("--decisions", type=int, default=200_000, help="decisions in each timed run (default: %(default)s)")
    add_env_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    if args.decisions < 1:
        raise ValueError(f"--decisions must be at least 1, not {args.decisions}.")
    compiler = shlex.split(args.cc)
    if not compiler or shutil.which(compiler[0]) is None:
        raise FileNotFoundError(f"The C compiler '{args.cc}' was not found. Install GCC or Clang, or name one with --cc.")
    compiler[0] = os.path.abspath(shutil.which(compiler[0]) or "")
    options = ["-std=c99", "-Wall", "-Wextra", "-Werror", *shlex.split(args.cflags)]
    saved = load_saved_model(args)
    mixture = saved.mixture
    states = (_visited_states(saved, args) if saved.env_id else _drawn_states(mixture)).astype(np.float32)
    n_passes = -(-args.decisions // len(states))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        export_mixture(mixture, folder / "policy.h")
        (folder / "policy.c").write_text(_POLICY_SOURCE)
        (folder / "timer.c").write_text(_TIMER_SOURCE)
        states.tofile(folder / "states.bin")
        counts = [f"-DN_STATES={len(states)}", f"-DN_PASSES={n_passes}", f"-DN_REPEATS={_N_REPEATS}"]
        _run([*compiler, *options, "-c", "policy.c"], folder)
        _run([*compiler, *options, *counts, "timer.c", "policy.o", "-o", "timer", "-lm"], folder)
        table_bytes, actions, seconds = _run([str(folder / "timer")], folder).splitlines()
        sections = _section_sizes(folder)
        version = _run([*compiler, "--version"], folder).partition("\n")[0]

    expected = mixture.actuators.greedy(mixture.state_values(states)).reshape(len(states), -1)[:, 0]
    agreeing = np.sum(np.array(actions.split(), dtype=int) == expected)
    nanoseconds = 1e9 * np.array(seconds.split(), dtype=float)
    lines = {
        "Gaussians": f"{mixture.n_components} ({mixture.n_parameters} parameters)",
        "Parameter table": f"{table_bytes} bytes",
        **sections,
        "Time per decision": f"{np.median(nanoseconds):.0f} ns (median of {_N_REPEATS} runs of {n_passes * len(states)}; "
        f"{nanoseconds.min():.0f} to {nanoseconds.max():.0f})",
        "States": f"visited in {saved.env_id}" if saved.env_id else "drawn around the Gaussians",
        "Same action as in Python": f"{agreeing} of {len(states)}",
        "Compiler": f"{version}, {' '.join(options)}",
        "Processor": _processor(),
    }
    print("\n".join(f"{label + ':':<26}{value}" for label, value in lines.items()))


def _visited_states(saved: SavedModel, args: argparse.Namespace) -> np.ndarray:
    episodes: list[np.ndarray] = []
    with opened_env(saved, args, render=False) as env:
        while sum(map(len, episodes)) < _N_STATES:
            episodes.append(record_episode(saved.mixture, env, seed=len(episodes)).states)
    return np.vstack(episodes)[:_N_STATES]


def _drawn_states(mixture: PlainMixture) -> np.ndarray:
    """States among the Gaussians. Far ones would flatter the header, which skips the exponential there."""
    random = np.random.default_rng(0)
    first, second = mixture.means[random.integers(mixture.n_components, size=(2, _N_STATES))]
    points = first + random.uniform(0, 0.25, (_N_STATES, 1)) * (second - first)
    return points if mixture.projection is None else points @ np.linalg.pinv(mixture.projection).T


def _run(command: list[str], folder: Path) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode:
        raise OSError(
            f"'{shlex.join(command)}' failed ({result.returncode}). Check --cc and --cflags. {result.stderr.strip()}"
        )
    return result.stdout


def _section_sizes(folder: Path) -> dict[str, str]:
    """All constants and code of the compiled policy, where binutils can read the object."""
    try:
        rows = [line.split() for line in _run(["size", "-A", "policy.o"], folder).splitlines()]
    except OSError:
        return {}
    sizes = {
        label: sum(int(row[1]) for row in rows if row and row[0].startswith(section))
        for label, section in (("All constants", ".rodata"), ("Code, without expf", ".text"))
    }
    return {label: f"{size} bytes" for label, size in sizes.items() if size}


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.is_file() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
