"""Small FMUs for the tests, built by pythonfmu (FMI 2) and pythonfmu3 (FMI 3)."""

import zipfile

TANK_2 = '''
import os
from pythonfmu import Boolean, Fmi2Causality as Causality, Fmi2Slave, Fmi2Variability as Variability, Integer, Real

class Tank(Fmi2Slave):
    """The level lags behind valve / 50 + pump - leak. The parameter "fault" makes it misbehave as real FMUs do."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.valve, self.leak, self.pump = 20.0, 0.0, False
        self.lag, self.first_level, self.fault = 10.0, 1.0, 0
        self.level, self.process = 0.0, os.getpid()
        for name in ("valve", "leak"):
            self.register_variable(Real(name, causality=Causality.input))
        self.register_variable(Boolean("pump", causality=Causality.input, variability=Variability.discrete))
        for name, kind in (("lag", Real), ("first_level", Real), ("fault", Integer)):
            self.register_variable(kind(name, causality=Causality.parameter, variability=Variability.fixed))
        self.register_variable(Real("level", causality=Causality.output))
        self.register_variable(Integer("process", causality=Causality.output, variability=Variability.discrete))

    def exit_initialization_mode(self):
        self.level = self.first_level
        print("The tank is filling.")
        if self.fault == 1:
            vars(os).setdefault("leaked", []).append(b"x" * 2**23)
        if self.fault == 2 and hasattr(os, "has_run"):
            os._exit(7)
        if self.lag <= 0:
            raise ValueError("The lag must be positive.")
        os.has_run = True

    def do_step(self, time, step_size):
        self.level += step_size / self.lag * (self.valve / 50 + self.pump - self.leak - self.level)
        if self.valve > 90 and self.fault == 3:
            print("The solver gave up.")
            os._exit(7)
        if self.valve > 90 and self.fault == 4:
            self.level = float("nan")
        return not (self.valve > 90 and self.fault == 5)
'''

TANK_3 = """
import numpy as np
from pythonfmu3 import Dimension, Float64, Fmi3Causality as Causality, Fmi3Slave, Fmi3StepResult, Fmi3Variability, Unit

class Tanks(Fmi3Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.time, self.lag, self.valves, self.levels = 0.0, 10.0, np.array([20.0, 30.0]), np.zeros(2)
        self.register_units([Unit("m", m=1)])
        self.register_variable(Float64("time", causality=Causality.independent))
        self.register_variable(Float64("lag", causality=Causality.parameter, variability=Fmi3Variability.fixed))
        # The default setter of an array fails under NumPy 2.4.
        setter = lambda values: setattr(self, "valves", np.array(values))
        self.register_variable(Float64("valves", causality=Causality.input, dimensions=[Dimension(start="2")], setter=setter))
        self.register_variable(Float64("levels", causality=Causality.output, dimensions=[Dimension(start="2")], unit="m"))

    def do_step(self, time, step_size):
        self.levels = self.levels + step_size / self.lag * (self.valves / 50 - self.levels)
        return Fmi3StepResult(terminateSimulation=bool(self.levels[0] > 1))
"""


def build(builder, source, folder, name):
    script = folder / f"{name}.py"
    script.write_text(source)
    return builder.build_FMU(script, dest=folder)


def edited(path, target, replacements=(), without=None):
    """A copy of an FMU with some of its description replaced, and without the files whose names hold ``without``."""
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            for old, new in replacements if name == "modelDescription.xml" else ():
                assert old.encode() in content
                content = content.replace(old.encode(), new.encode())
            if without is None or without not in name:
                copy.writestr(name, content)
    return target
