"""Learning from logs: `python -m sb3_sgmm.benchmark.offline`."""
