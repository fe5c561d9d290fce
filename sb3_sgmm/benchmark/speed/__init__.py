"""``sb3-sgmm benchmark speed``: SGMMQ timed beside its peers."""
