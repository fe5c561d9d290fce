"""
Plants from FMUs, example plants and tasks, and wrappers that turn a standard task into one of another kind.

Importing this registers the examples with Gymnasium, so ``gym.make("sb3_sgmm.envs:Heater-v0")`` works.
"""

from sb3_sgmm.envs._fmu import FMUEnv
from sb3_sgmm.envs._plants import FourTanks, Heater, HeaterPI, Mass, Tank
from sb3_sgmm.envs._processes import Exchanger
from sb3_sgmm.envs._registry import register_examples as _register_examples
from sb3_sgmm.envs._wrappers import AcrobotAngles, ActionLevels, BinMasks, KeepColumns, MasksFromInfo, NoiseColumns

__all__ = [
    "AcrobotAngles",
    "ActionLevels",
    "BinMasks",
    "Exchanger",
    "FMUEnv",
    "FourTanks",
    "Heater",
    "HeaterPI",
    "KeepColumns",
    "MasksFromInfo",
    "Mass",
    "NoiseColumns",
    "Tank",
]

_register_examples()
