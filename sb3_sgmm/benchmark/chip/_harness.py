"""What every measurement of a header needs: states to decide at, one entry point, and a way to run tools."""

import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export._policy_program import expected_statuses
from sb3_sgmm.model._actions import BoxActuators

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


def write_sources(mixture: PlainMixture, folder: Path, *, guarded: bool = False) -> None:
    """
    Write policy.h, and decide.h and decide.c, whose function has one signature for every kind of action.

    :param guarded: Decide by ``policy_try_act``. Its status then follows the action, as if it were one more actuator.
    """
    actuators = mixture.actuators
    count = len(actuators.counts)
    mixture.export(folder / "policy.h")
    kind = "float" if actuators.is_continuous else "int"
    (folder / "decide.h").write_text(_DECLARATIONS.format(n_axes=mixture.n_axes, n_actuators=count + guarded, kind=kind))
    if guarded:
        call = f"action[{count}] = (Action)policy_try_act(obs, action)"
    elif actuators.is_vector:
        call = "policy_act(obs, action)"
    else:
        call = "*action = policy_act(obs)"
    (folder / "decide.c").write_text(_DEFINITION.format(call=call))


def drawn_states(mixture: PlainMixture, count: int) -> np.ndarray:
    """States among the Gaussians. Far ones would flatter the header, which skips the exponential there."""
    random = np.random.default_rng(0)
    first, second = mixture.means[random.integers(mixture.n_components, size=(2, count))]
    points = first + random.uniform(0, 0.25, (count, 1)) * (second - first)
    return points if mixture.projection is None else points @ np.linalg.pinv(mixture.projection).T


def read_actions(mixture: PlainMixture, path: Path, *, guarded: bool = False) -> np.ndarray:
    """The (n, H) actions that a program wrote as they lay in its memory. If ``guarded``, a last column has the status."""
    numbers = np.fromfile(path, np.float32 if mixture.actuators.is_continuous else np.int32)
    return numbers.reshape(-1, len(mixture.actuators.counts) + guarded)


def count_agreeing(mixture: PlainMixture, states: np.ndarray, actions: np.ndarray) -> int:
    """
    How many of the (n, H) actions are Python's. A continuous one may be off by a thousandth of its range.

    A further column holds statuses. Those must be Python's too, and the action counts only where they are 0.
    """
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
