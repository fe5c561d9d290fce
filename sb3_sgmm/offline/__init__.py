"""Fitting a model to a log, and the report on that fit."""

from sb3_sgmm.offline._report import LogReport

__all__ = ["LogReport"]
