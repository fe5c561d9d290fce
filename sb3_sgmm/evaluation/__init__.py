"""Play controllers in an environment, and compare what they earn."""

from sb3_sgmm.evaluation._compare import ComparisonResult, compare

__all__ = ["ComparisonResult", "compare"]
