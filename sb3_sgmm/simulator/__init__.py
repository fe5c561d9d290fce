"""A plant that is fitted to a log, its checks, and the verdict on a controller in it."""

from sb3_sgmm.simulator._envs import Simulator
from sb3_sgmm.simulator._report import SimulatorReport

__all__ = ["Simulator", "SimulatorReport"]
