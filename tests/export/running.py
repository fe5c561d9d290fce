"""Run an export as its users would."""

import ctypes
import os
import shutil
import subprocess

import numpy as np
import pytest

from sb3_sgmm._loading import load_json
from tests.optional import onnxruntime

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion", "-O2"]
#: A compiler and its options. Fast math lets it assume that no number is NaN or infinite.
BUILDS = {
    "gcc": ((), "gcc"),
    "gcc fast": (("-O3", "-ffast-math"), "gcc"),
    "clang fast": (("-ffast-math",), "clang"),
}
BATCH_SOURCE = """
#include "policy.h"
int n_floats(void) {{ return sizeof policy_parameters / sizeof(float); }}
void run(const float *obs, int n, float *outputs, {kind} *action) {{
    for (int i = 0; i < n; ++i, obs += POLICY_N_OBS, outputs += POLICY_N_ACTIONS) {{
        policy_{outputs}(obs, outputs);
#ifdef POLICY_N_ACTUATORS
        policy_act(obs, action + i * POLICY_N_ACTUATORS);
#else
        action[i] = policy_act(obs);
#endif
    }}
}}
"""


def compiled(header, text=None, options=(), compiler="gcc"):
    require_tools(compiler)
    source, library, code = header.with_name("batch.c"), header.with_name("batch.so"), header.read_text()
    kind, outputs = "float" if "float *action" in code else "int", "q_values" if "_q_values(" in code else "preferences"
    source.write_text(text or BATCH_SOURCE.format(kind=kind, outputs=outputs))
    # Linked with fast math, a library would change how this whole process rounds.
    subprocess.run(
        [compiler, "-std=c99", *STRICT, *options, "-fPIC", "-c", source, "-o", source.with_suffix(".o")], check=True
    )
    subprocess.run(["gcc", "-shared", source.with_suffix(".o"), "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


def runner(path, action_shape=()):
    """A function from float32 states to the outputs and the actions. Only C needs to be told an action's shape."""
    if path.suffix == ".json":
        mixture = load_json(path)
        return lambda states: (mixture.q_values(states), mixture.predict(states)[0])
    if path.suffix == ".onnx":
        options = onnxruntime().SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime().InferenceSession(path, options)
        return lambda states: session.run(None, {"observation": states})
    library, code = compiled(path), path.read_text()
    n_outputs = int(code.partition("#define POLICY_N_ACTIONS ")[2].split()[0])

    def run(states):
        outputs = np.empty((len(states), n_outputs), np.float32)
        actions = np.empty((len(states), *action_shape), np.float32 if "float *action" in code else np.intc)
        library.run(states.ctypes, len(states), outputs.ctypes, actions.ctypes)
        return outputs, actions

    return run


def exported(mixture, path):
    mixture.export(path)
    return runner(path, mixture.actuators.action_shape)


def require_tools(*tools):
    """Skip the test without these programs or folders, except in CI."""
    missing = [tool for tool in map(str, tools) if not (shutil.which(tool) or os.path.isdir(tool))]
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}: see docs/install.md")
