"""
The program that runs one FMU for ``FMUEnv``. It answers pickled requests on its standard input and output.

It is started by its path and imports nothing of this package, so that it starts quickly.
"""

import math
import os
import pickle
import signal
import sys
from collections.abc import Mapping, Sequence
from typing import Any

_DISCARD = 2
_TERMINATED = 3


class Simulation:
    """
    One episode, in a new instance of the FMU. The FMU's own reset is never called, since many crash or leak in it.

    :param variables: For each name, the FMPy variable and the position within it, which is 0 unless it is an array
    """

    def __init__(
        self, folder: str, description: Any, variables: Mapping[str, tuple[Any, int]], outputs: Sequence[str]
    ) -> None:
        self._folder = folder
        self._description = description
        self._variables = variables
        self._outputs = outputs
        self._is_version_2 = description.fmiVersion.startswith("2")
        self._fmu: Any = None

    def start(self, values: Mapping[str, float], time: float, tolerance: float | None) -> tuple[list[float], int]:
        """Return the first outputs, and the most memory that this process has used."""
        from fmpy import instantiate_fmu

        self.stop()
        self._fmu = instantiate_fmu(self._folder, self._description, "CoSimulation")
        inputs = {name: value for name, value in values.items() if self._variables[name][0].causality == "input"}
        self._write({name: value for name, value in values.items() if name not in inputs})
        if self._is_version_2:
            self._fmu.setupExperiment(tolerance, time)
            self._fmu.enterInitializationMode()
        else:
            self._fmu.enterInitializationMode(tolerance, time)
        self._write(inputs)
        self._fmu.exitInitializationMode()
        return self._read(), _peak_bytes()

    def step(self, values: Mapping[str, float], time: float, step_size: float) -> tuple[list[float], bool]:
        """Return the outputs after the step, and whether the FMU ended the simulation."""
        from fmpy.fmi1 import FMICallException

        self._write(values)
        try:
            flags = self._fmu.doStep(time, step_size)
        except FMICallException as error:
            if not (self._is_version_2 and error.status == _DISCARD and self._fmu.getBooleanStatus(_TERMINATED)):
                raise
            return self._read(), True
        return self._read(), not self._is_version_2 and flags[1]

    def stop(self) -> None:
        if self._fmu is not None:
            self._fmu.terminate()
            # FMPy also unloads the library, which clears the global variables of the FMU.
            self._fmu.freeInstance()
            self._fmu = None

    def _function(self, verb: str, variable: Any) -> Any:
        enumeration = "Integer" if self._is_version_2 else "Int64"
        return getattr(self._fmu, verb + (enumeration if variable.type == "Enumeration" else variable.type))

    def _elements(self, variable: Any) -> list[Any]:
        if not variable.shape:
            return self._function("get", variable)([variable.valueReference])
        return self._function("get", variable)([variable.valueReference], math.prod(variable.shape))

    def _read(self) -> list[float]:
        return [float(self._elements(variable)[index]) for variable, index in map(self._variables.__getitem__, self._outputs)]

    def _write(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            variable, index = self._variables[name]
            # An array can only be set whole.
            elements = self._elements(variable) if variable.shape else [0]
            elements[index] = value if variable.type in ("Real", "Float32", "Float64") else round(value)
            self._function("set", variable)([variable.valueReference], elements)


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return 0
    if sys.platform == "linux":
        # getrusage would include the peak of the process that started this one.
        with open("/proc/self/status") as status:
            return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    # Ctrl-C is for the parent. What the FMU prints goes to the standard error, and not into the answers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests = os.fdopen(0, "rb")
    simulation = Simulation(*pickle.load(requests))
    while requests.peek(1):
        method, arguments = pickle.load(requests)
        try:
            answer = getattr(simulation, method)(*arguments)
        except Exception as error:  # FMPy raises the base class.
            answer = str(error) or repr(error)
        answers.write(pickle.dumps(answer))
        answers.flush()


if __name__ == "__main__":
    main()
    # Some FMUs crash while the interpreter shuts down.
    os._exit(0)
