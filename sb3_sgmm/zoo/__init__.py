"""This package's algorithms in RL Baselines3 Zoo."""

from sb3_sgmm.zoo._registration import register

__all__ = ["register"]
