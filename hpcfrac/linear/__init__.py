"""Modes of a time block, band solvers and multigrid. Nothing here knows of equations."""
