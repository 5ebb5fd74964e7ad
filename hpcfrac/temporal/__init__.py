"""Nodes, the global scheme, slabs and memory. Nothing here knows the shape of space."""
