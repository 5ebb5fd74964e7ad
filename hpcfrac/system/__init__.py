"""One slab's residual, Jacobian and preconditioners, and their Numba kernels."""
