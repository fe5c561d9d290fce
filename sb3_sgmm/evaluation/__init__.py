"""Play controllers in an environment, and compare what they earn."""

from sb3_sgmm.evaluation._compare import ComparisonResult, compare
from sb3_sgmm.evaluation._selection import BestOfReport

__all__ = ["BestOfReport", "ComparisonResult", "compare"]
