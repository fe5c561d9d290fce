"""The numba kernels of the fused stepper. They check no bounds: their callers check every shape."""
