"""A slab's residual, Jacobian and preconditioner, from a time block and a space."""
