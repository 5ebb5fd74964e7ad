"""Interpolation to points of a shape. Beside a wall, the usual stencil lacks some of its nodes.

There a cubic is fitted to the nodes that the point's own cell is connected with, by the moving
least squares of Lancaster and Salkauskas (1981). As in `interpolation.py`, nothing communicates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpcfrac.arrays import Array, Indices, shifted, tensor_grid
from hpcfrac.grid.cut_cells import CutCells
from hpcfrac.grid.interpolation import Interpolation
from hpcfrac.grid.layout import Layout
from hpcfrac.grid.simplices import lattice
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import nearest_node

_REACH = 3  # nodes from the nearest one, that the usual stencil may read
_FITTED = 2  # and that the fit reads
_CORE = 0.3  # of a cell: nodes that are nearer than this count about alike
_SLIVER = 1e-3  # added to a cell's share of volume, by which it counts: a sliver's value is rough
_RIDGES = np.array([0, 1e-12, 1e-7, 1e-3])  # by degree; they settle terms that few nodes leave open


def _connected(cells: CutCells, block: Indices, start: Indices) -> Array:
    """Mark in each block of slots, (points, z, y, x), those that open faces join to one of them."""
    axes = len(cells.axes)
    is_open = [cells.links(axis).flat[block] > 0 for axis in range(axes)]
    reached = np.zeros(block.shape, bool)
    reached.reshape(len(block), -1)[np.arange(len(block)), start] = True
    for _ in range(2 * _FITTED):
        for axis, link in enumerate(is_open):
            reached |= shifted(reached & link, axis, -1) | (shifted(reached, axis, 1) & link)
    return np.asarray(reached & cells.is_active.flat[block])


def _fitted_weights(distances: Array, weights: Array, derivatives: Sequence[int]) -> Array:
    """Return the factors of the nodes, (points, nodes), in a derivative of the fitted cubic.

    `distances` is (axes, points, nodes), from each point. `weights` are those of the squares.
    """
    powers = lattice(len(distances), len(_RIDGES) - 1)
    powers = powers[powers.sum(axis=1) < len(_RIDGES)]
    monomials = np.prod(np.moveaxis(distances, 0, -1)[:, :, None] ** powers, axis=-1)
    weighted = monomials * weights[..., None]
    normal = weighted.swapaxes(1, 2) @ monomials
    normal += np.diag(_RIDGES[powers.sum(axis=1)])
    wanted = np.all(powers == derivatives, axis=1) * math.prod(map(math.factorial, derivatives))
    return np.asarray((weighted @ np.linalg.solve(normal, wanted[None, :, None] * 1.0))[..., 0])


class _InShape(Interpolation):
    """An interpolation to scattered points, which fits those that are near a wall."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        points: Array,
        derivatives: Sequence[int] | None,
        cuts: Sequence[Array] | None,
    ) -> None:
        super().__init__(layout.axes, layout.nodes, points, model.order, derivatives, cuts)
        distinct, self._copies = np.unique(points, axis=1, return_inverse=True)
        nearest = np.array([nearest_node(a, x) for a, x in zip(layout.axes, distinct, strict=True)])
        count = (2 * _FITTED + 1) ** len(nearest)
        self._is_fitted = np.zeros(distinct.shape[1], bool)
        self._weights = np.zeros((distinct.shape[1], count))
        self._nodes = np.zeros(self._weights.shape, int)  # flat indices among this rank's

        is_read_here = np.ones(distinct.shape[1], bool)
        for axis, held, node in zip(layout.axes, layout.nodes, nearest, strict=True):
            near = node[:, None] + np.arange(-_REACH, _REACH + 1)
            near = near % (axis.M + 1) if axis.periodic else near
            is_read_here &= ((near >= held.start) & (near < held.stop)).any(axis=1)
        if is_read_here.any():
            chosen = np.flatnonzero(is_read_here)
            orders = derivatives or [0] * len(nearest)
            self._fit(model, layout, chosen, distinct[:, chosen], nearest[:, chosen], orders)

    def _fit(
        self,
        model: Model,
        layout: Layout,
        numbers: Indices,
        points: Array,
        nearest: Indices,
        derivatives: Sequence[int],
    ) -> None:
        """Find the weights of those of some points that are near a wall."""
        assert model.shape
        first = nearest.min(axis=1) - _REACH
        slots = list(map(range, first, nearest.max(axis=1) + _REACH + 1))
        cells = CutCells(model.shape, layout.axes, slots)
        strides = np.array([cells.stride(axis) for axis in range(len(slots))])
        centres = strides @ (nearest - first[:, None])

        def blocks(of: Indices, reach: int) -> Indices:
            return np.asarray(of[:, None] + (lattice(len(slots), 2 * reach) - reach) @ strides)

        exists = math.prod(tensor_grid(cells.widths)) > 0
        is_near = (
            (cells.is_cut | (exists & ~cells.is_active)).flat[blocks(centres, _REACH)].any(axis=1)
        )
        numbers, points, centres = numbers[is_near], points[:, is_near], centres[is_near]
        if not len(numbers):
            return
        block = blocks(centres, _FITTED)
        widths = cells.of_slots(centres, cells.widths)
        distances = cells.of_slots(block, cells.positions()) - points[..., None]
        for along, axis in zip(distances, layout.axes, strict=True):
            along -= axis.periodic * axis.length * np.round(along / axis.length)
        distances /= widths[..., None]
        squares = (distances**2).sum(axis=0)
        start = np.where(cells.is_active.flat[block], squares, np.inf).argmin(axis=1)
        counts = _connected(cells, block.reshape(-1, *[2 * _FITTED + 1] * len(slots)), start)
        counts = counts.reshape(block.shape)
        is_lost = ~counts.any(axis=1, keepdims=True)  # the grid misses the shape there
        trust = (counts | is_lost) * (cells.volumes.flat[block] + _SLIVER)
        weights = _fitted_weights(distances, trust / (squares + _CORE**2) ** 2, derivatives)
        weights /= np.prod(widths.T**derivatives, axis=1, keepdims=True)

        local = cells.of_slots(block, cells.nodes) - np.reshape(
            [r.start for r in layout.nodes], (-1, 1, 1)
        )
        is_held = np.all(
            (local >= 0) & (local < np.reshape(layout.shape[::-1], (-1, 1, 1))), axis=0
        )
        self._is_fitted[numbers] = True
        self._weights[numbers] = np.where(is_lost, np.nan, weights * is_held)
        self._nodes[numbers] = np.ravel_multi_index(tuple(local[::-1]), layout.shape, mode="clip")

    def at_points(self, values: Array, rows: Indices) -> Array:
        weights, nodes = self._weights[self._copies.ravel()], self._nodes[self._copies.ravel()]
        nodal = values[rows[:, None], *np.unravel_index(nodes, values.shape[1:])]
        fitted = (weights * np.where(weights != 0, nodal, 0.0)).sum(axis=1)
        return np.where(
            self._is_fitted[self._copies.ravel()], fitted, super().at_points(values, rows)
        )


def interpolation_to(
    points: Array,
    model: Model,
    layout: Layout,
    derivatives: Sequence[int] | None = None,
    cuts: Sequence[Array] | None = None,
) -> Interpolation:
    """Return the interpolation from a rank's nodes to scattered points, (axes, points), whether the
    model has a shape or not. The last two arguments are those of `Interpolation`."""
    if model.shape:
        return _InShape(model, layout, points, derivatives, cuts)
    return Interpolation(layout.axes, layout.nodes, points, model.order, derivatives, cuts)
