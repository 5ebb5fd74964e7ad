"""The rows in which the stencils of cut cells differ from those of `stencils.py`.

None reaches across a closed face. Near a wall a flux need only be of first order: its errors cancel
between the two cells that share it, and the solution stays of second.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from hpcfrac.arrays import Array, Indices, shifted
from hpcfrac.grid.cut_cells import CutCells
from hpcfrac.grid.graph import SparseRows
from hpcfrac.grid.mesh import Mesh
from hpcfrac.problem.faces import Face
from hpcfrac.spatial.box import stencils

OffsetWeights = Iterable[tuple[Indices, Array]]
"""Offsets, (axes,), each with a weight for every one of some slots."""


def rows_of(slots: Indices, terms: OffsetWeights) -> SparseRows:
    """Add up the terms of a stencil at some slots. Offsets that no slot uses are left out."""
    weights: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(len(slots)))
    for offset, values in terms:
        weights[tuple(offset.tolist())] += values
    return SparseRows(slots, {offset: each for offset, each in weights.items() if each.any()})


def normalised(first: Array, second: Array) -> tuple[Array, Array]:
    """Scale two weights so that their sum is 1, or leave them if both are zero."""
    total = np.where(first + second > 0, first + second, 1.0)
    return first / total, second / total


class CutStencils:
    """The rows of one mesh's stencils at the cut cells, and at the faces beside those."""

    def __init__(self, cells: CutCells, mesh: Mesh) -> None:
        self._cells = cells
        self._mesh = mesh
        self._unit = np.eye(len(mesh.axes), dtype=int)

    def _inside_the_box(self, marked: Array, axis: int, ends: list[int]) -> Indices:
        """Return the marked slots, but for the planes at some `ends` of the box along an axis."""
        marked = marked.copy()
        np.moveaxis(marked, -1 - axis, 0)[ends] = False
        return np.flatnonzero(marked)

    def _of_axis(self, slots: Indices, axis: int, values: Array) -> Array:
        """Return what a vector along one axis has for some slots."""
        return np.asarray(values[np.unravel_index(slots, self._mesh.shape)[-1 - axis]])

    def gradient(self, axis: int) -> SparseRows:
        """Return the rows on the domain's faces whose parabola would cross a closed cell face. They
        take the slope between the first two nodes, or none."""
        cells, stride = self._cells, self._cells.stride(axis)
        links, gaps = cells.links(axis), cells.gaps[axis]
        numbers = np.arange(self._mesh.size).reshape(self._mesh.shape)
        by_face = []
        for face in filter(self._mesh.bounds, Face.along(axis)):
            inwards = -face.outward
            plane = self._mesh.end_slot(face) - 1 + face.side
            slots = numbers.take(plane, -1 - axis).ravel()
            first, second = (links.flat[slots + k * inwards * stride] > 0 for k in (1, 2))
            short = ~(first & second)
            by_face.append((slots[short], inwards, first[short] / gaps[plane + inwards]))
        slots = np.concatenate([np.zeros(0, int), *(slots for slots, _, _ in by_face)])
        terms = []
        for of_face, inwards, slope in by_face:
            weights = np.zeros(len(slots))
            weights[np.isin(slots, of_face)] = slope
            terms += [
                (inwards * self._unit[axis], -weights),
                ((inwards + 1) * self._unit[axis], weights),
            ]
        return rows_of(slots, terms)

    def at_nodes(self, axis: int) -> SparseRows:
        """Return the rows that take values from the faces to the nodes, where a face is closed."""
        cells = self._cells
        after = cells.apertures[axis] > 0
        before = shifted(after, axis, -1)
        slots = self._inside_the_box(cells.is_cut & ~(before & after), axis, [0, -1])
        weights = before.flat[slots] * 1.0, after.flat[slots] * 1.0
        return rows_of(slots, zip((-self._unit[axis], 0 * self._unit[axis]), weights, strict=True))

    def along_faces(self, axis: int, between: int) -> SparseRows:
        """Return the rows that take a slope along `axis` from the nodes to the partly open faces
        along `between`. Each node counts by the apertures from which it has that slope.

        So a sliver takes its slope along a face from its larger neighbour. With equal weights, a
        strongly anisotropic flux could feed on the sliver's own value, and grow.
        """
        cells = self._cells
        links = cells.links(between)
        slots = self._inside_the_box((links > 0) & (links < 1), between, [-1])
        both = cells.apertures[axis] + shifted(cells.apertures[axis], axis, -1)
        weights = normalised(both.flat[slots], both.flat[slots + cells.stride(between)])
        offsets = 0 * self._unit[between], self._unit[between]
        return rows_of(slots, zip(offsets, weights, strict=True))

    def divergence(self, axis: int, radial: bool) -> SparseRows:
        """Return the rows of what passes the open faces, over the volume of the whole cell."""
        cells = self._cells
        slots = self._inside_the_box(cells.is_cut, axis, [0, -1])
        terms = []
        for offset, weights in stencils.divergence(self._mesh, axis, radial).items():
            apertures = cells.apertures[axis].flat[slots + offset * cells.stride(axis)]
            terms.append(
                (offset * self._unit[axis], apertures * self._of_axis(slots, axis, weights))
            )
        return rows_of(slots, terms)
