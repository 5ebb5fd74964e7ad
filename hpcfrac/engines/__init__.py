"""Newton-Krylov on a slab's system: our own small driver, or PETSc's SNES and KSP."""
