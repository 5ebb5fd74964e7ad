"""The finite-volume stencils along one axis of a mesh, between its nodes and its cell faces.

The cell face after a node has that node's slot. No weight reaches outside the padded box.
"""

from __future__ import annotations

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.grid.mesh import Mesh
from hpcfrac.problem.faces import Face

Weights = dict[int, Array]
"""For each offset, the weight that every slot gives to the slot at that offset from it."""


def _divide_or_zero(values: Array | float, divisors: Array) -> Array:
    return np.asarray(np.divide(values, divisors, out=np.zeros(len(divisors)), where=divisors != 0))


def _gaps(mesh: Mesh, axis: int) -> tuple[Array, Array]:
    """Return the distances from each slot's node to the one before, and to the one after.

    They are zero past a boundary, and at the ends of the padded box.
    """
    slots = mesh.slots(axis)
    before = mesh.axes[axis].gap(slots - 1)
    after = mesh.axes[axis].gap(slots)
    before[0] = after[-1] = 0.0
    return before, after


def gradient(mesh: Mesh, axis: int) -> Weights:
    """Return the stencil from values at the nodes to their derivative on the cell faces.

    On a boundary it gives the slope of the parabola through the three nearest nodes.
    """
    gaps = _gaps(mesh, axis)[1]
    weights = {0: -_divide_or_zero(1.0, gaps), 1: _divide_or_zero(1.0, gaps)}
    for face in filter(mesh.bounds, Face.along(axis)):
        end = mesh.end_slot(face)
        inwards = -face.outward
        a = gaps[end - face.side]  # the spacing next to the boundary
        b = gaps[end - face.side + inwards]  # and the one after it
        slopes = np.array([-(2 * a + b) / (a * (a + b)), (a + b) / (a * b), -a / (b * (a + b))])
        slot = end - 1 + face.side
        for k, slope in enumerate(slopes * inwards):
            offset = end + inwards * k - slot
            weights.setdefault(offset, np.zeros(len(gaps)))[slot] = slope
    return weights


def mean(mesh: Mesh, axis: int) -> Weights:
    """Return the stencil from values at the nodes to their means on the cell faces. On a boundary
    it gives the value of the end node."""
    share = np.where(_gaps(mesh, axis)[1] > 0, 0.5, 0.0)
    if mesh.bounds(Face.along(axis)[0]):
        share[mesh.halo - 1] = 1.0
    return {0: 1 - share, 1: share}


def at_nodes(mesh: Mesh, axis: int) -> Weights:
    """Return the stencil that interpolates linearly from the cell faces to the nodes."""
    before, after = _gaps(mesh, axis)
    share = _divide_or_zero(after, before + after)
    share[[0, -1]] = 0.0
    return {-1: share, 0: 1 - share}


def divergence(mesh: Mesh, axis: int, radial: bool) -> Weights:
    """Return the stencil from a flux on the cell faces to its divergence at the nodes.

    With `radial` it uses the areas and volumes of the axis's geometry. Without, it is the plain
    derivative.
    """
    grid_axis = mesh.axes[axis]
    before, after = _gaps(mesh, axis)
    areas = grid_axis.area(mesh.positions(axis, between=True)) if radial else np.ones(len(after))
    volumes = grid_axis.volume(mesh.nodes(axis)) if radial else (before + after) / 2
    volumes[[0, -1]] = 0.0
    return {-1: -_divide_or_zero(np.roll(areas, 1), volumes), 0: _divide_or_zero(areas, volumes)}
