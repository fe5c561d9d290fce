"""Several controllers from the same starts, as a table and a trend."""

from sb3_sgmm._comparison.playing import compare
from sb3_sgmm._comparison.result import ComparisonResult

__all__ = ["ComparisonResult", "compare"]
