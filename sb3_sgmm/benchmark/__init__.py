"""Experiments and their reports: ``sb3-sgmm benchmark`` and ``sb3-sgmm report``."""
