"""One update of the mixture, in two back ends: fused numba kernels, and torch with geoopt."""
