"""What every measurement of a header needs: states to decide at, one entry point, and a way to run tools."""

import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sb3_sgmm.model.actions import BoxActuators
from sb3_sgmm.portable.plain import PlainMixture

WARNINGS = ("-std=c99", "-Wall", "-Wextra", "-Werror")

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


def write_sources(mixture: PlainMixture, folder: Path) -> None:
    """Write policy.h, and decide.h and decide.c, whose function has one signature for every kind of action."""
    actuators = mixture.actuators
    mixture.export(folder / "policy.h")
    kind = "float" if actuators.is_continuous else "int"
    (folder / "decide.h").write_text(_DECLARATIONS.format(n_axes=mixture.n_axes, n_actuators=len(actuators.counts), kind=kind))
    call = "policy_act(obs, action)" if actuators.is_vector else "*action = policy_act(obs)"
    (folder / "decide.c").write_text(_DEFINITION.format(call=call))


def drawn_states(mixture: PlainMixture, count: int) -> np.ndarray:
    """States among the Gaussians. Far ones would flatter the header, which skips the exponential there."""
    random = np.random.default_rng(0)
    first, second = mixture.means[random.integers(mixture.n_components, size=(2, count))]
    points = first + random.uniform(0, 0.25, (count, 1)) * (second - first)
    return points if mixture.projection is None else points @ np.linalg.pinv(mixture.projection).T


def read_actions(mixture: PlainMixture, path: Path) -> np.ndarray:
    """The (n, H) actions that a program wrote as they lay in its memory."""
    return np.fromfile(path, np.float32 if mixture.actuators.is_continuous else np.int32).reshape(
        -1, len(mixture.actuators.counts)
    )


def count_agreeing(mixture: PlainMixture, states: np.ndarray, actions: np.ndarray) -> int:
    """How many of the (n, H) actions are Python's. A continuous one may be off by a thousandth of its range."""
    actuators = mixture.actuators
    expected = actuators.greedy(mixture.state_values(states.astype(np.float64))).reshape(actions.shape)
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
