"""The choices that the paper leaves open. ``python -m sb3_sgmm.benchmark.paper`` searches among them."""

from sb3_sgmm.benchmark.paper._policy import PaperPolicy

__all__ = ["PaperPolicy"]
