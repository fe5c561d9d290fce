"""The size of a compiled header, and the time of a decision, on this computer."""

import os
import platform
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sb3_sgmm.benchmark.chip._harness import WARNINGS, Subject, read_actions, run, write_sources

_N_REPEATS = 7
_ADVICE = "Check --cc and --cflags."

_TIMER_SOURCE = """\
#include <stdio.h>
#include <time.h>
#include "decide.h"
#include "policy.h"

static float states[N_STATES][N_OBS];
static Action actions[N_STATES][N_ACTUATORS], last[N_ACTUATORS];
static volatile int opaque_zero = 0;

int main(int n_arguments, char **arguments)
{
    FILE *in = fopen("states.bin", "rb"), *out = fopen("actions.bin", "wb");
    int i, pass, repeat;
    (void)arguments;
    if (!in || !out) return 1;
    /* Given any argument, it answers each state as it comes, and times nothing. */
    while (n_arguments > 1 && fread(states[0], sizeof states[0], 1, in) == 1) {
        decide(states[0], last);
        if (fwrite(last, sizeof last, 1, out) != 1 || fflush(out)) return 1;
    }
    if (fread(states, sizeof states, 1, in) != 1 || fclose(in)) return 1;
    for (i = 0; i < N_STATES; ++i) decide(states[i], actions[i]);
    if (fwrite(actions, sizeof actions, 1, out) != 1 || fclose(out)) return 1;
#ifdef POLICY_N_PARAMETERS
    printf("%lu\\n", (unsigned long)sizeof policy_parameters);
#else
    puts("0");
#endif
    for (repeat = 0; repeat < N_REPEATS; ++repeat) {
        /* Processor time, which other programs disturb less than they do the wall clock. */
        const clock_t start = clock();
        for (pass = 0; pass < N_PASSES; ++pass) {
            /* Each state waits for the last action, as in a control loop, so decisions cannot overlap. */
            for (i = 0; i < N_STATES; ++i) decide(states[i + (last[0] > 0) * opaque_zero], last);
        }
        printf("%.9g ", (double)(clock() - start) / CLOCKS_PER_SEC / N_PASSES / N_STATES);
    }
    return 0;
}
"""


@dataclass(frozen=True)
class HostCost:
    table_bytes: int
    #: Bytes by section of the policy's object, where binutils can read it
    sections: dict[str, int]
    #: The time of a decision in each run, and the decisions of a run
    seconds: np.ndarray
    n_decisions: int
    actions: np.ndarray
    compiler: str
    processor: str


def found_compiler(words: Sequence[str]) -> list[str]:
    """The command with its program's whole path, since it runs in another folder."""
    path = shutil.which(words[0]) if words else None
    if path is None:
        raise FileNotFoundError(
            f"The C compiler '{' '.join(words)}' was not found. Install GCC or Clang, or name one with --cc."
        )
    return [os.path.abspath(path), *words[1:]]


def measure_on_host(
    mixture: Subject,
    states: np.ndarray,
    folder: Path,
    compiler: Sequence[str],
    flags: Sequence[str],
    n_decisions: int,
    *,
    guarded: bool = False,
) -> HostCost:
    """Build in ``folder``, and time runs of at least ``n_decisions`` at the float32 states."""
    write_sources(mixture, folder, guarded=guarded)
    (folder / "timer.c").write_text(_TIMER_SOURCE)
    states.tofile(folder / "states.bin")
    n_passes, options = -(-n_decisions // len(states)), [*WARNINGS, *flags]
    counts = [f"-DN_STATES={len(states)}", f"-DN_PASSES={n_passes}", f"-DN_REPEATS={_N_REPEATS}"]
    run([*compiler, *options, "-c", "decide.c"], folder, _ADVICE)
    run([*compiler, *options, *counts, "timer.c", "decide.o", "-o", "timer", "-lm"], folder, _ADVICE)
    table_bytes, seconds = run([str(folder / "timer")], folder, _ADVICE).splitlines()
    version = run([*compiler, "--version"], folder, _ADVICE).partition("\n")[0]
    return HostCost(
        table_bytes=int(table_bytes),
        sections=_section_sizes(folder),
        seconds=np.array(seconds.split(), dtype=float),
        n_decisions=n_passes * len(states),
        actions=read_actions(mixture, folder / "actions.bin", guarded=guarded),
        compiler=f"{version}, {' '.join(options)}",
        processor=_processor(),
    )


def loop_command(folder: Path) -> list[str]:
    """What runs the program that :func:`measure_on_host` built, one state at a time."""
    return [str(folder / "timer"), "loop"]


def _section_sizes(folder: Path) -> dict[str, int]:
    try:
        rows = [line.split() for line in run(["size", "-A", "decide.o"], folder, _ADVICE).splitlines()]
    except OSError:
        return {}
    return {name: sum(int(row[1]) for row in rows if row and row[0].startswith(name)) for name in (".rodata", ".text")}


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.is_file() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
