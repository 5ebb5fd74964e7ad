"""The measures of some boxes that a shape cuts: their volumes, open faces and pieces of wall.

What is found for an edge or a face depends on its own coordinates alone. So two cells, two ranks or
the two ends of a periodic axis find the same for what they share.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.grid import simplices
from hpcfrac.problem.faces import Face
from hpcfrac.problem.shape import Shape

_LEAST_SHARE = 1e-6  # of an edge, on each side of a wall. So no cut cell is without a volume


@dataclass(frozen=True)
class Boxes:
    """Some cells of a grid. Each array is (axes, boxes), with x first."""

    #: Each cell's place in the grid, counted from 0.
    index: Indices
    #: Its lower and upper ends. Across a periodic seam the upper one is the lesser.
    low: Array
    high: Array
    width: Array


class _Lattice(NamedTuple):
    """A box's division into simplices."""

    points: Indices
    simplices: Indices
    of_faces: list[Indices]  # by `Face`
    edges: Indices
    edge_between: Indices  # the number of the edge between two points


@cache
def _lattice(axes: int, divisions: int) -> _Lattice:
    points = simplices.lattice(axes, divisions)
    whole = simplices.kuhn_simplices(axes, divisions)
    faces = [
        simplices.kuhn_simplices(axes, divisions, (f.axis, f.side)) for f in Face.of_domain(axes)
    ]
    edges = simplices.edges_of(whole)
    between = np.zeros((len(points),) * 2, int)
    between[tuple(edges.T)] = between[tuple(edges.T[::-1])] = np.arange(len(edges))
    return _Lattice(points, whole, faces, edges, between)


@dataclass(frozen=True)
class WallPieces:
    """The part of each wall within each box that it passes. Vectors are (axes, pieces)."""

    box: Indices
    wall: Indices
    area: Array
    #: The mean of the outward normal, which is shorter than 1 where the wall bends.
    normal: Array
    #: The centroid, measured from the box's lower corner.
    centroid: Array

    def chosen(self, which: Array) -> WallPieces:
        """Return some of the pieces, by a mask or by their numbers."""
        return WallPieces(*(values[..., which] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: list[WallPieces]) -> WallPieces:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(values, axis=-1) for values in fields))


class CutBoxes:
    """Some boxes, each divided so many times along each axis, and cut by a shape."""

    def __init__(self, shape: Shape, boxes: Boxes, divisions: int) -> None:
        self._shape = shape
        self._boxes = boxes
        self._divisions = divisions
        self._lattice = _lattice(len(boxes.low), divisions)
        #: The lattice's points in a box of side 1, (axes, points).
        self._unit = self._lattice.points.T / divisions
        between = boxes.low[..., None] + boxes.width[..., None] * self._unit[:, None]
        self._points = np.where(self._unit[:, None] == 1, boxes.high[..., None], between)
        #: The shape's level function on the lattice, (boxes, points).
        self.levels = shape.level(self._points)
        self._inside = self.levels > 0
        self._shares, self._walls = self._crossings()

    def _crossings(self) -> tuple[Array, Indices]:
        """Return where each edge meets a wall, from its first point, and which wall that is.

        Both are (boxes, edges), and hold zero for an edge that meets none.
        """
        lattice, boxes = self._lattice, self._boxes
        first, last = lattice.edges.T
        box, edge = np.nonzero(self._inside[:, first] != self._inside[:, last])
        steps = (lattice.points[last] - lattice.points[first]).T[:, edge]
        # An edge that several boxes share is searched once.
        starts = self._divisions * boxes.index[:, box] + lattice.points[first].T[:, edge]
        names = np.vstack([starts, steps])
        keys = np.ravel_multi_index(tuple(names), names.max(axis=1, initial=0) + 1)
        _, once, copies = np.unique(keys, return_index=True, return_inverse=True)
        b, e = box[once], edge[once]
        found, failing = self._shape.crossings(
            self._points[:, b, first[e]],
            boxes.width[:, b] * steps[:, once] / self._divisions,
            np.array([self.levels[b, first[e]], self.levels[b, last[e]]]),
        )
        shares = np.zeros((len(self.levels), len(first)))
        walls = np.zeros(shares.shape, np.int16)
        shares[box, edge] = np.clip(found, _LEAST_SHARE, 1 - _LEAST_SHARE)[copies]
        walls[box, edge] = failing[copies]
        return shares, walls

    def _share_within(self, box: Indices, inner: Indices, outer: Indices) -> Array:
        """Return how much of each edge from an inner to an outer point lies within the shape."""
        shares = self._shares[box, self._lattice.edge_between[inner, outer]]
        return np.where(inner < outer, shares, 1 - shares)

    def _fraction(self, of: Indices) -> Array:
        """Return for each box the share of some of its simplices that lies within the shape."""
        total = self._inside[:, of].all(axis=-1).sum(axis=-1).astype(float)
        for inner, box, vertices in simplices.cut_simplices(self._inside, of):
            ends = vertices.T
            shares = self._share_within(box, ends[:inner, None], ends[None, inner:])
            total += np.bincount(box, simplices.inner_share(shares), len(total))
        return np.asarray(total / len(of))

    def volumes(self) -> Array:
        """Return the share of each box that lies within the shape."""
        return self._fraction(self._lattice.simplices)

    def apertures(self, face: Face) -> Array:
        """Return the share of one face of each box that lies within the shape."""
        return self._fraction(self._lattice.of_faces[face])

    def deepest(self, face: Face | None = None) -> Array:
        """Return the lattice point of each box, or of one of its faces, with the highest level.

        It lies within the shape if any does. The result is (axes, boxes).
        """
        points = np.unique(
            self._lattice.simplices if face is None else self._lattice.of_faces[face]
        )
        best = points[self.levels[:, points].argmax(axis=1)]
        return np.array(self._shape.wrapped(self._points[:, np.arange(len(best)), best]))

    def wall_pieces(self) -> WallPieces:
        """Return the walls within the boxes. A facet whose vertices lie on different walls is
        shared among those."""
        axes, walls = len(self._unit), len(self._shape.walls)
        owners, measures = [], []
        for inner, box, vertices in simplices.cut_simplices(self._inside, self._lattice.simplices):
            width = self._boxes.width[:, box]
            for facet in simplices.FACETS[axes, inner]:
                a, b = vertices.T[np.transpose(facet)]  # the inner and the outer end of each edge
                start, step = self._unit[:, a], self._unit[:, b] - self._unit[:, a]
                corners = (start + self._share_within(box, a, b) * step).swapaxes(0, 1) * width
                vector = simplices.vector_area(corners, step[:, 0] * width)
                area = np.linalg.norm(vector, axis=0)
                shared = np.vstack([area, vector, area * corners.mean(axis=0)]) / axes
                for wall in self._walls[box, self._lattice.edge_between[a, b]]:
                    owners.append(box * walls + wall)
                    measures.append(shared)
        pieces, piece = np.unique(np.concatenate(owners), return_inverse=True)
        sums = np.array([np.bincount(piece, row, len(pieces)) for row in np.hstack(measures)])
        pieces, sums = pieces[sums[0] > 0], sums[:, sums[0] > 0]
        normal, centroid = np.split(sums[1:] / sums[0], 2)
        return WallPieces(pieces // walls, pieces % walls, sums[0], normal, centroid)
