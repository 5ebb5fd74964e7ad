"""The stencils that read the solution on a wall. None reaches further than two nodes.

The error of a flux through a wall cancels against no other cell's. So the values and the slopes
from which it follows must be of second order.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.grid.cut_cells import CutCells
from hpcfrac.grid.graph import SparseRows
from hpcfrac.problem.shape import Wall
from hpcfrac.spatial.box.cut_stencils import OffsetWeights, normalised, rows_of

_MUTUAL = 0.35  # of their distance: how far towards each other two cells may read a wall
_LEAST_OWN_WEIGHT = 0.2  # of a cell's own node, in the value on its wall
_FLAT = 0.9  # the length of a mean normal, from which the wall in a cell has one direction
_LEAST_AREA = 1e-4  # of a cell's open faces: a smaller wall takes its slope from the node
_SHORTEST_NORMAL = 0.5  # by which a slope is divided. A shorter one is that of a thin part

_Difference = list[tuple[Indices, Array | float]]
"""Offsets that differ from slot to slot, (axes, slots), each with its weights."""


class WallStencils:
    """One wall in a rank's own cells, and the stencils that read the solution on it.

    Vectors are (axes, slots), for the `slots` of the cells that the wall passes.
    """

    def __init__(self, cells: CutCells, is_owned: Array, wall: Wall) -> None:
        self._cells = cells
        self._unit = np.eye(len(cells.axes), dtype=int)
        every = cells.pieces
        self._pieces = every.chosen((every.wall == wall.index) & is_owned.flat[every.box])
        self.slots = self._pieces.box
        self.normal = self._pieces.normal
        self._nodes = cells.of_slots(self.slots, cells.positions())
        self._widths = cells.of_slots(self.slots, cells.widths)

    def on_slots(self, values: Array | float) -> Array:
        """Return an array over all the slots, which is zero where the wall does not pass."""
        by_slot = np.zeros(self._cells.volumes.shape)
        by_slot.flat[self.slots] = values
        return by_slot

    def area_per_volume(self, radial: bool) -> Array:
        """Return the wall's area in each cell over the volume of the whole cell. With `radial`,
        both are those of the first axis's geometry."""
        ratios = self._pieces.area / self._widths.prod(axis=0)
        axis = self._cells.axes[0]
        if not radial or axis.dimension == 1:
            return np.asarray(ratios)
        volumes = axis.volume(self._cells.of_slots(self.slots, self._cells.nodes)[0])
        areas = axis.area(np.maximum(self._nodes[0] + self._pieces.centroid[0], 0.0))
        return np.asarray(ratios * areas * self._widths[0] / volumes)

    def _at(self, by_slot: Array, offset: Indices) -> Array:
        """Return the values of an array over all the slots, at an offset from each of the wall's.

        The offset is (axes,), or a vector with one for each slot.
        """
        strides = np.array([self._cells.stride(axis) for axis in range(len(self._unit))])
        return np.asarray(by_slot.take((self.slots + strides @ offset).astype(int)))

    def _gap(self, axis: int, side: Indices | int) -> Array:
        """Return the distance from each node to its neighbour on the side -1 or 1 along an axis."""
        index = np.unravel_index(self.slots, self._cells.volumes.shape)[-1 - axis]
        return np.asarray(self._cells.gaps[axis][index - (np.asarray(side) < 0)])

    # The value

    @cached_property
    def _towards_inside(self) -> tuple[Indices, Array]:
        """For each axis, the side of the neighbour from which the wall's value is read, and the
        share of the way there at which the wall's point lies. That is negative beyond the node.

        The point is the centroid, except where that would make two cells read nearly the same.
        """
        sides, shares = [], []
        for axis, inwards in enumerate(self._cells.inwards):
            side = inwards.flat[self.slots].astype(int)
            share = self._pieces.centroid[axis] * side / np.where(side, self._gap(axis, side), 1.0)
            step = np.outer(self._unit[axis], side)
            is_mutual = (self._at(inwards, step) == -side) & self._at(self._cells.is_cut, step)
            sides.append(side)
            shares.append(np.where(is_mutual, np.minimum(share, _MUTUAL), share))
        return np.array(sides), np.array(shares)

    @property
    def points(self) -> Array:
        """The point of each cell at which the wall's value is read, and its data are taken."""
        sides, shares = self._towards_inside
        points = self._nodes + shares * sides * [self._gap(k, side) for k, side in enumerate(sides)]
        for x, axis in zip(points, self._cells.axes, strict=True):
            x += axis.length * (axis.periodic & (x < axis.interval[0]))
        return np.asarray(points)

    @cached_property
    def _steps(self) -> Indices:
        """For each axis, the offset of the neighbour from which the value is read, as a vector."""
        return np.asarray(self._unit[:, :, None] * self._towards_inside[0][:, None])

    def _first_difference(self, axis: int) -> _Difference:
        return [(0 * self._steps[axis], -1.0), (self._steps[axis], 1.0)]

    def _second_difference(self, axis: int) -> _Difference:
        """Return half the second difference along an axis, in units of the first gap, if the next
        two faces are open."""
        step = self._steps[axis]
        side, beyond = step[axis], step + np.minimum(step, 0)
        index = np.unravel_index(self.slots, self._cells.volumes.shape)[-1 - axis]
        is_open = (side != 0) & (self._at(self._cells.links(axis), beyond) > 0)
        near = np.where(is_open, self._gap(axis, side), 1.0)
        far = np.where(is_open, self._cells.gaps[axis][index + beyond[axis]], 1.0)
        weights = np.array([1 / near, -1 / near - 1 / far, 1 / far]) * near**2 / (near + far)
        return [(k * step, is_open * weights[k]) for k in range(3)]

    def _mixed_difference(self, j: int, k: int) -> _Difference:
        """Return the mixed difference along two axes, if an open face leads to its far corner."""
        a, b = self._steps[j], self._steps[k]
        links = self._at(self._cells.links(k), a + np.minimum(b, 0))
        links = links + self._at(self._cells.links(j), b + np.minimum(a, 0))
        is_open = 1.0 * ((links > 0) & a.any(axis=0) & b.any(axis=0))
        return [(0 * a, is_open), (a, -is_open), (b, -is_open), (a + b, is_open)]

    def _combined(self, parts: list[tuple[Array | float, _Difference]]) -> SparseRows:
        """Return the stencil of a sum of differences, each with its factor."""
        terms = (
            (offset, factor * weights * np.all(offsets == offset[:, None], axis=0))
            for factor, difference in parts
            for offsets, weights in difference
            for offset in np.unique(offsets, axis=1).T
        )
        return rows_of(self.slots, terms)

    def values(self) -> SparseRows:
        """Return the stencil from the nodes to the `points`.

        It is Newton's interpolating quadratic, from the differences towards the inside, as far as
        open faces allow those. The cell's own node must stay in it, since a Dirichlet condition is
        solved for that. So where the wall only touches a corner, the curvature counts for less.
        """
        _, shares = self._towards_inside
        axes = range(len(shares))
        parts: list[tuple[Array | float, _Difference]] = [(1.0, [(0 * self._steps[0], 1.0)])]
        parts += [(shares[k], self._first_difference(k)) for k in axes]
        parts += [
            (shares[j] * shares[k], self._mixed_difference(j, k)) for j, k in combinations(axes, 2)
        ]
        curved = [(shares[k] * (shares[k] - 1), self._second_difference(k)) for k in axes]

        def own_weight(factor: Array | float, difference: _Difference) -> Array:
            return np.asarray(sum(factor * w * ~offsets.any(axis=0) for offsets, w in difference))

        spare = sum(own_weight(*part) for part in parts) - _LEAST_OWN_WEIGHT
        loss = -sum(np.minimum(own_weight(*part), 0.0) for part in curved)
        kept = np.clip(spare / np.where(loss > 0, loss, 1.0), 0.0, 1.0)
        parts += [(factor * np.where(factor < 0, kept, 1.0), each) for factor, each in curved]
        return self._combined(parts)

    def slopes(self, axis: int) -> SparseRows:
        """Return the stencil of that quadratic's slope along an axis, at the `points`."""
        sides, shares = self._towards_inside
        side = sides[axis]
        scale = side / np.where(side, self._gap(axis, side), 1.0)
        parts: list[tuple[Array | float, _Difference]] = [
            (scale, self._first_difference(axis)),
            (scale * (2 * shares[axis] - 1), self._second_difference(axis)),
        ]
        others = set(range(len(sides))) - {axis}
        parts += [(scale * shares[k], self._mixed_difference(axis, k)) for k in others]
        return self._combined(parts)

    # The slope along the wall

    def _slope(self, axis: int, at: Indices) -> tuple[list[tuple[Indices, Array]], Array]:
        """Return the slope along an axis at the nodes that lie at an offset `at` across it.

        It is centred if both faces are open. The second result marks the nodes that have a slope.
        """
        step, links = self._unit[axis], self._cells.links(axis)
        before, after = self._at(links, at - step) > 0, self._at(links, at) > 0
        gaps = [np.where(gap > 0, gap, 1.0) for gap in (self._gap(axis, -1), self._gap(axis, 1))]
        of_before, of_after = normalised(before * gaps[1], after * gaps[0])
        back, forth = of_before / gaps[0], of_after / gaps[1]
        return [(at - step, -back), (at, back - forth), (at + step, forth)], before | after

    def _through_faces(self, axis: int, of: int) -> OffsetWeights:
        """Yield the sum, over a cell's two faces along `axis`, of the open area times the outward
        sign times the slope along the axis `of`."""
        step = self._unit[axis]
        own, has_own = self._slope(of, 0 * step)
        for side in (-1, 1):
            apertures = self._at(self._cells.apertures[axis], step * min(side, 0))
            area = side * apertures * self._widths.prod(axis=0) / self._widths[axis]
            other, has_other = self._slope(of, side * step)
            for terms, share in zip(
                (own, other), normalised(1.0 * has_own, has_other), strict=True
            ):
                yield from ((offset, area * share * weights) for offset, weights in terms)

    @property
    def dual_normal(self) -> Array:
        """The gradient of a function that has the slope 1 along the normal, and none across it."""
        return np.asarray(self.normal / self._squared_normal)

    @property
    def _squared_normal(self) -> Array:
        return np.asarray(np.maximum((self.normal**2).sum(axis=0), _SHORTEST_NORMAL**2))

    def tangential(self, axis: int) -> SparseRows:
        """Return the stencil of one component of the gradient along the wall.

        By Stokes's theorem, the integral of ``n_j u_k - n_k u_j`` over the wall is minus that over
        the open faces. The errors of those cancel from cell to cell, which those of a slope at the
        node would not. That slope serves only where a wall is bent, tiny, or shares its cell.
        """
        cells, normal, area = self._cells, self.normal, self._pieces.area
        open_area = sum(
            self._at(cells.apertures[k], -side * step) * self._widths.prod(axis=0) / self._widths[k]
            for k, step in enumerate(self._unit)
            for side in (0, 1)
        )
        is_alone = np.bincount(cells.pieces.box, minlength=cells.volumes.size)[self.slots] == 1
        is_flat = np.linalg.norm(normal, axis=0) > _FLAT
        by_stokes = is_alone & is_flat & (area > _LEAST_AREA * open_area)
        terms = []
        for j in set(range(len(normal))) - {axis}:
            for sign, (a, b) in ((1, (j, axis)), (-1, (axis, j))):
                factor = sign * normal[j] / self._squared_normal
                of_faces, of_node = -factor * by_stokes / area, factor * normal[a] * ~by_stokes
                terms += [(o, of_faces * weights) for o, weights in self._through_faces(a, b)]
                terms += [
                    (o, of_node * weights) for o, weights in self._slope(b, 0 * self._unit[0])[0]
                ]
        return rows_of(self.slots, terms)
