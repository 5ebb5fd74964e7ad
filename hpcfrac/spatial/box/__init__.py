"""Finite volumes around the nodes of a tensor grid: any spacing, dimension and unknowns."""
