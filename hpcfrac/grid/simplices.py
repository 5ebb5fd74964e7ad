"""The part of a simplex that lies within a shape, from where its edges meet the wall.

A box is divided into the simplices of Kuhn (1960), and the wall is taken to be flat within each, as
in Min and Gibou (2007). Volumes and areas are then of second order in the size of the box.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from hpcfrac.arrays import Array, Indices

Facet = tuple[tuple[int, int], ...]
"""A flat piece of wall. Each vertex lies on the edge from an inner vertex to an outer one."""

#: The pieces of wall in a simplex whose inner vertices come first, by its dimension and by their
#: number.
FACETS: dict[tuple[int, int], tuple[Facet, ...]] = {
    (2, 1): (((0, 1), (0, 2)),),
    (2, 2): (((0, 2), (1, 2)),),
    (3, 1): (((0, 1), (0, 2), (0, 3)),),
    (3, 2): (((0, 2), (0, 3), (1, 3)), ((0, 2), (1, 3), (1, 2))),
    (3, 3): (((0, 3), (1, 3), (2, 3)),),
}


def lattice(axes: int, divisions: int) -> Indices:
    """Return the points that divide a box so many times along each axis, (points, axes).

    They are counted in divisions, and listed with x fastest.
    """
    return np.array(list(np.ndindex(*[divisions + 1] * axes)))[:, ::-1]


def kuhn_simplices(axes: int, divisions: int, face: tuple[int, int] | None = None) -> Indices:
    """Return the simplices of a box's `lattice`, as rising numbers of its points.

    They all have the same volume. With `face`, which is an axis and a side, they are those of that
    face of the box.
    """
    strides = (divisions + 1) ** np.arange(axes)
    free = [axis for axis in range(axes) if face is None or axis != face[0]]
    first = 0 if face is None else face[1] * divisions * strides[face[0]]
    corners = first + lattice(len(free), divisions - 1) @ strides[free]
    paths = np.array([np.cumsum([0, *strides[list(order)]]) for order in permutations(free)])
    return np.asarray((corners[:, None, None] + paths).reshape(-1, len(free) + 1))


def edges_of(simplices: Indices) -> Indices:
    """Return the distinct edges of some simplices, (edges, 2)."""
    pairs = list(combinations(range(simplices.shape[1]), 2))
    return np.unique(simplices[:, pairs].reshape(-1, 2), axis=0)


def cut_simplices(inside: Array, simplices: Indices) -> Iterator[tuple[int, Indices, Indices]]:
    """Group the simplices that a wall cuts by the number of their inner vertices.

    `inside` marks the lattice points of some boxes, (boxes, points). Each group is that number, the
    box of each simplex, and its vertices, (simplices, vertices), with the inner ones first.
    """
    at_vertices = inside[:, simplices]
    counts = at_vertices.sum(axis=-1, dtype=np.int8)
    for inner in range(1, simplices.shape[1]):
        boxes, chosen = np.nonzero(counts == inner)
        order = np.argsort(~at_vertices[boxes, chosen], axis=1, kind="stable")
        yield inner, boxes, np.take_along_axis(simplices[chosen], order, axis=1)


def inner_share(shares: Array) -> Array:
    """Return the share of each simplex's volume that lies within the shape.

    `shares` is (inner vertices, outer vertices, simplices). It says how much of the edge from the
    one to the other lies within.
    """
    if len(shares) == 1:
        return np.asarray(shares[0].prod(axis=0))
    if shares.shape[1] == 1:
        return np.asarray(1 - (1 - shares[:, 0]).prod(axis=0))
    (ac, ad), (bc, bd) = shares  # a wedge, which is three tetrahedra
    return np.asarray(ac * ad + (1 - ac) * ad * bc + (1 - ad) * bc * bd)


def vector_area(vertices: Array, outwards: Array) -> Array:
    """Return each facet's normal times its area, (axes, facets), on the side of `outwards`.

    `vertices` is (vertices, axes, facets).
    """
    sides = vertices[1:] - vertices[0]
    normal = (
        np.cross(sides[0], sides[1], axis=0) / 2
        if len(sides) == 2
        else sides[0, ::-1] * [[1], [-1]]
    )
    return np.asarray(normal * np.where((normal * outwards).sum(axis=0) < 0, -1, 1))
