"""All that serves earlier releases: their import paths, the objects that have been retired since, and their file formats."""

from sb3_sgmm._compat._importer import install

__all__ = ["install"]
