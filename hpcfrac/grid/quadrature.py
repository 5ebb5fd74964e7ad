"""Integrals over a rank's nodes of an integrand whose data may jump within a cell."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.grid.cut_mesh import CutMesh
from hpcfrac.grid.layout import Layout, along
from hpcfrac.problem.axes import Axis


def _panels(axis: Axis, nodes: Indices, cuts: Array) -> tuple[Indices, Array, Array]:
    """Split the cells of some consecutive nodes at the cuts.

    Return each panel's index among `nodes`, the point at which its data are taken, and its share
    of its cell's volume. A cell that holds no cut is one panel, with its node as that point.
    """
    x = axis.position(nodes)
    low = np.maximum(x - axis.gap(nodes - 1) / 2, axis.interval[0])
    high = np.minimum(x + axis.gap(nodes) / 2, axis.interval[1])
    edges = np.union1d(np.append(low, high[-1]), cuts[(cuts > low[0]) & (cuts < high[-1])])
    middles = (edges[:-1] + edges[1:]) / 2
    cell = np.searchsorted(low, edges[:-1], "right") - 1
    volumes = np.diff(edges) * axis.area(middles)
    is_split = np.bincount(cell)[cell] > 1
    return cell, np.where(is_split, middles, x[cell]), volumes / np.bincount(cell, volumes)[cell]


class CellQuadrature:
    """The space's own quadrature, with the integrand's data averaged over each cell that is cut.

    The solution is constant over a cell, as it is in the conserved mass. So the integrals over
    the parts of a domain add up to the whole, and the error stays of second order.
    """

    def __init__(
        self, layout: Layout, weights: Array, cuts: Sequence[Array], shape: CutMesh | None = None
    ) -> None:
        """`weights` are on the layout's nodes, and `cuts` lists the data's jumps for each axis.

        In a cell that a `shape` cuts, the data are taken at one point within the shape.
        """
        self._coordinates = layout.coordinates()
        self._cut = None
        if shape:
            is_cut, points = shape.cut_nodes()
            self._cut = is_cut, dict(zip(self._coordinates, points, strict=True)), weights[is_cut]
            weights = np.where(is_cut, 0.0, weights)
        self._cells: dict[int, Indices] = {}  # by axis: the node of each panel
        for k, axis in enumerate(layout.axes):
            if len(cuts[k]):
                self._cells[k], points, shares = _panels(axis, layout.node_numbers(k), cuts[k])
                self._coordinates[axis.name] = along(k, points)
                weights = weights.take(self._cells[k], -1 - k) * along(k, shares)
        self._weights = weights

    def __call__(
        self, integrand: Callable[..., Array], fields: Mapping[str, Array], t: Array
    ) -> Array:
        """Return this rank's part of the integral at each time.

        `fields` are the integrand's arguments by name, each (times, z, y, x) over the nodes.
        """
        in_cut_cells: Array | float = 0.0
        if self._cut:
            is_cut, points, weights = self._cut
            at_cut = {name: field[:, is_cut] for name, field in fields.items()}
            values = integrand(**at_cut, **points, t=t[:, None])
            in_cut_cells = np.broadcast_to(values, (len(t), len(weights))) @ weights
        for k, cells in self._cells.items():
            fields = {name: field.take(cells, -1 - k) for name, field in fields.items()}
        values = integrand(
            **fields, **self._coordinates, t=t.reshape(-1, *[1] * self._weights.ndim)
        )
        if self._cut:  # outside the shape nothing need be finite
            values = np.where(self._weights > 0, values, 0.0)
        by_panel = np.broadcast_to(values, (len(t), *self._weights.shape)).reshape(len(t), -1)
        return np.asarray(by_panel @ self._weights.ravel() + in_cut_cells)
