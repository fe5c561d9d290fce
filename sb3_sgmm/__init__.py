"""Sparse Gaussian mixture Q-functions for Stable-Baselines3."""

from sb3_sgmm.policies import MlpPolicy, MultiInputPolicy
from sb3_sgmm.sgmmq import SGMMQ

__all__ = ["SGMMQ", "MlpPolicy", "MultiInputPolicy"]
