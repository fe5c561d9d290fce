"""One update of the mixture, two ways: fused numba kernels, and torch with geoopt."""
