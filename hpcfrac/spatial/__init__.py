"""The grid, its partition, the stencils and the boundary closures. Nothing here knows of time."""
