"""Distilling any policy into a few Gaussians."""

from sb3_sgmm.distillation._distill import distill

__all__ = ["distill"]
