"""What every measurement of a header needs: states to decide at, one entry point, and a way to run tools."""

import shlex
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export._formats import export_regulator
from sb3_sgmm.export._policy_program import expected_statuses
from sb3_sgmm.export._regulator_program import NamedLaw
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._agreement import unflatten
from sb3_sgmm.model._control_law import ControlLaw

WARNINGS = ("-std=c99", "-Wall", "-Wextra", "-Werror")
#: Seconds that a compiled program may run
TIMEOUT = 600

#: What is measured. A regulator's "state" is its readings, followed by its base's output if it has a base.
Subject = PlainMixture | NamedLaw
#: From one state to the action, followed by the status
Step = Callable[[np.ndarray], np.ndarray]

# The policy is compiled alone, so that it can be weighed and no measuring loop can inline it away.
_DECLARATIONS = """\
#define N_OBS {n_axes}
#define N_ACTUATORS {n_actuators}
typedef {kind} Action;
void decide(const float *obs, Action *action);
"""
_DEFINITION = """\
#include "policy.h"
#include "decide.h"
void decide(const float *obs, Action *action) {{ {call}; }}
"""


_REGULATE = """\
    static policy_state state;
    static int has_started;
    if (!has_started) has_started = !policy_reset(&state, 0);
    action[{count}] = (Action)policy_step(&state, obs, {base}action)"""


def write_sources(mixture: Subject, folder: Path, *, guarded: bool = False) -> None:
    """
    Write policy.h, and decide.h and decide.c, whose function has one signature for every kind of policy.

    :param guarded: Decide by ``policy_try_act``. Its status then follows the action, as a regulator's always does.
    """
    n_inputs, n_outputs, dtype = _signature(mixture, guarded)
    if isinstance(mixture, NamedLaw):
        export_regulator(mixture, {}, folder / "policy.h")
        call = _REGULATE.format(count=n_outputs - 1, base="obs + POLICY_N_OBS, " * mixture.law.has_base)
    else:
        mixture.export(folder / "policy.h")
        call = "policy_act(obs, action)" if mixture.actuators.is_vector else "*action = policy_act(obs)"
        call = f"action[{n_outputs - 1}] = (Action)policy_try_act(obs, action)" if guarded else call
    kind = "float" if dtype is np.float32 else "int"
    (folder / "decide.h").write_text(_DECLARATIONS.format(n_axes=n_inputs, n_actuators=n_outputs, kind=kind))
    (folder / "decide.c").write_text(_DEFINITION.format(call=call))


def _signature(subject: Subject, guarded: bool) -> tuple[int, int, type]:
    """How many numbers ``decide`` takes, how many it gives, and their type."""
    if isinstance(subject, NamedLaw):
        law = subject.law
        return law.n_readings + len(law.low) * law.has_base, len(law.low) + 1, np.float32
    actuators = subject.actuators
    return subject.n_axes, len(actuators.counts) + guarded, np.float32 if actuators.is_continuous else np.int32


def stack_bound(subject: Subject) -> int:
    """More words of stack than a decision can take."""
    if isinstance(subject, NamedLaw):
        law = subject.law
        return 256 + 8 * (law.n_readings + len(law.low)) + (0 if law.trim is None else len(law.trim.votes))
    return 256 + subject.n_axes + 2 * subject.means.shape[1] + 2 * subject.n_actions


def drawn_states(mixture: PlainMixture, count: int) -> np.ndarray:
    """States among the Gaussians. Far ones would flatter the header, which skips the exponential there."""
    random = np.random.default_rng(0)
    first, second = mixture.means[random.integers(mixture.n_components, size=(2, count))]
    points = first + random.uniform(0, 0.25, (count, 1)) * (second - first)
    states = points if mixture.projection is None else points @ np.linalg.pinv(mixture.projection).T
    # The guard would refuse a category that is not one-hot.
    starts = np.cumsum([0, *(part.width for part in mixture.layout)])
    for part, values, start in zip(mixture.layout, unflatten(mixture.layout, states), starts, strict=False):
        if part.categories:
            states[:, start : start + part.width] = part.columns(values)
    return states


def read_actions(mixture: Subject, path: Path, *, guarded: bool = False) -> np.ndarray:
    """The (n, H) actions that a program wrote as they lay in its memory. If ``guarded``, a last column has the status."""
    _, n_outputs, dtype = _signature(mixture, guarded)
    return np.fromfile(path, dtype).reshape(-1, n_outputs)


def python_step(law: ControlLaw) -> Step:
    """A fresh regulator that computes in Python."""
    state = law.reset()

    def step(inputs: np.ndarray) -> np.ndarray:
        readings, base = np.split(inputs.astype(np.float64), [law.n_readings])
        return np.append(*law.step(state, readings, base if law.has_base else None))

    return step


@contextmanager
def compiled_step(law: ControlLaw, command: Sequence[str], folder: Path) -> Iterator[Step]:
    """A fresh regulator in a program built in ``folder``. It gets each state through a pipe, so it can close a loop."""
    for name, stream in (("states.bin", "/dev/stdin"), ("actions.bin", "/dev/stdout")):
        (folder / name).unlink(missing_ok=True)
        (folder / name).symlink_to(stream)
    size = 4 * (len(law.low) + 1)
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, bufsize=0) as program:

        def step(inputs: np.ndarray) -> np.ndarray:
            assert program.stdin and program.stdout
            with suppress(BrokenPipeError):
                program.stdin.write(inputs.astype(np.float32).tobytes())
            answer = program.stdout.read(size)
            if len(answer) != size:
                raise OSError(f"'{shlex.join(command)}' ended or hung before it gave an action. Check --cflags.")
            return np.frombuffer(answer, np.float32)

        watchdog = threading.Timer(TIMEOUT, program.kill)
        watchdog.start()
        try:
            yield step
        finally:
            watchdog.cancel()
            program.kill()


def count_agreeing(mixture: Subject, states: np.ndarray, actions: np.ndarray) -> int:
    """
    How many of the (n, H) actions are Python's. A continuous one may be off by a thousandth of its range.

    A further column holds statuses. Those must be Python's too, and a policy's action counts only where they are 0.
    """
    if isinstance(mixture, NamedLaw):
        allowed = np.append(1e-3 * (mixture.law.high - mixture.law.low), 0)
        return int((np.abs(actions - list(map(python_step(mixture.law), states))) <= allowed).all(axis=1).sum())
    actuators = mixture.actuators
    if actions.shape[1] > len(actuators.counts):
        statuses = actions[:, -1]
        agrees = statuses == expected_statuses(mixture, states)
        acted = agrees & (statuses == 0)
        return int((agrees & ~acted).sum()) + count_agreeing(mixture, states[acted], actions[acted, :-1])
    expected = actuators.greedy(mixture.state_sums(states.astype(np.float64))).reshape(actions.shape)
    if not isinstance(actuators, BoxActuators):
        return int((actions == expected).all(axis=1).sum())
    return int((np.abs(actions - expected.astype(np.float32)) <= 2e-3 * actuators.half_ranges).all(axis=1).sum())


def run(command: Sequence[str], folder: Path, advice: str, timeout: float | None = None) -> str:
    """A tool's output, or an ``OSError`` with its complaint and ``advice``."""
    try:
        result = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=timeout
        )
    except subprocess.TimeoutExpired as error:
        raise OSError(f"'{shlex.join(command)}' did not end within {timeout} s. {advice}") from error
    if result.returncode:
        raise OSError(f"'{shlex.join(command)}' failed ({result.returncode}). {advice} {result.stderr.strip()}")
    return result.stdout
