"""Interpolation from the nodes of a tensor grid to other points.

Along each axis a polynomial goes through the `order + 2` nodes around a point, so its error is
below that of a scheme of that order. Its weights come from the method of undetermined
coefficients, as in LeVeque (2007). Where the solution has a kink, as at a jump in a diffusivity,
the nodes are taken from one side of it.

Nothing here communicates. A rank adds up the terms of the nodes that it holds, and the caller sums
the results over the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.grid.layout import along
from hpcfrac.problem.axes import Axis

_SLACK = 1e-10  # of an axis: a point that is this near a node or a cut is on it


def _within_pieces(axis: Axis, cuts: Array, x: Array, first: Indices, width: int) -> Indices:
    """Shift each stencil's first node so that it reaches across no cut, where there is room.

    A node on a cut serves both sides. A point on a cut counts to the piece before it.
    """
    slack = _SLACK * axis.length
    piece = np.searchsorted(cuts, x - slack)
    beyond = width if axis.periodic else 0  # a stencil may wrap around the seam
    lowest = np.append(-beyond, axis.nodes_below(cuts - slack))[piece]
    highest = np.append(axis.nodes_below(cuts + slack), axis.M + 2 + beyond)[piece] - width
    return np.where(lowest <= highest, np.clip(first, lowest, highest), first)


def _stencil(axis: Axis, x: Array, order: int, cuts: Array, lean: int) -> tuple[Indices, Array]:
    """Return the nodes around each x and their signed distances from it, both (points, width).

    Near an end or a cut the stencil is shifted away from it. On a periodic axis it wraps around.
    A point on a node counts to the cell before it if `lean` is -1, and to that after it if 1.
    """
    distinct_nodes = axis.M + 1 if axis.periodic else axis.M + 2
    width = min(order + 2, distinct_nodes)
    leaning = x + lean * _SLACK * axis.length
    if axis.points is None:
        cell = np.floor((leaning - axis.interval[0]) / axis.length * (axis.M + 1)).astype(int)
    else:
        cell = np.searchsorted(axis.points, leaning, "right") - 1
    first = cell + 1 - width // 2
    if len(cuts):
        first = _within_pieces(axis, cuts, x, first, width)
    if axis.periodic:
        periods, nodes = np.divmod(first[:, None] + np.arange(width), distinct_nodes)
        return nodes, axis.position(nodes) + periods * axis.length - x[:, None]
    nodes = np.clip(first, 0, distinct_nodes - width)[:, None] + np.arange(width)
    return nodes, axis.position(nodes) - x[:, None]


def nodes_that_may_read(target: Axis, source: Axis, held: range, order: int) -> Indices:
    """Return the rising nodes of `target` whose stencils on `source` may reach a `held` node."""
    if not held:
        return np.zeros(0, int)
    width = order + 2
    period = source.M + 1
    spans = []
    for shift in (-period, 0, period) if source.periodic else (0,):
        low, high = held.start - width + shift, held.stop + width + shift
        if low <= period and high >= 0:
            first, last = target.nodes_below(source.position(np.clip([low, high], 0, period)))
            spans.append(np.arange(max(first - 1, 0), min(last + 1, target.M + 2)))
    return np.unique(np.concatenate(spans))


def _weights(distances: Array, derivative: int) -> Array:
    """Return the weights, (points, width), that give a polynomial's derivative at distance 0."""
    degrees = np.arange(distances.shape[1])
    extent = np.ptp(distances, axis=1, keepdims=True)
    vandermonde = (distances / extent)[:, None, :] ** degrees[:, None]
    wanted = (degrees == derivative).astype(float)
    weights = np.linalg.solve(vandermonde, wanted[None, :, None])[..., 0]
    return weights * math.factorial(derivative) / extent**derivative


@dataclass(frozen=True)
class _AxisWeights:
    """The stencils of some points along one axis. Each array is (points, width)."""

    weights: Array
    is_held: Array  # whether the node is this rank's
    columns: Indices  # the node's index among this rank's; any valid index if it is not held

    @classmethod
    def of(
        cls, axis: Axis, held: range, x: Array, order: int, derivative: int, cuts: Array
    ) -> _AxisWeights:
        # On a node, the cells on its two sides give different derivatives. Their mean favours
        # neither, so that the slope of a symmetric solution is zero at its centre.
        leans = (-1, 1) if derivative else (0,)
        stencils = [_stencil(axis, x, order, cuts, lean) for lean in leans]
        nodes = np.hstack([nodes for nodes, _ in stencils])
        weights = np.hstack([_weights(distances, derivative) for _, distances in stencils])
        return cls(
            weights=weights / len(leans),
            is_held=(nodes >= held.start) & (nodes < held.stop),
            columns=np.clip(nodes - held.start, 0, len(held) - 1),
        )


class Interpolation:
    """The weights that take a rank's nodal values to its part of the values at some points."""

    def __init__(
        self,
        axes: Sequence[Axis],
        held: Sequence[range],
        coordinates: Sequence[Array] | Array,
        order: int,
        derivatives: Sequence[int] | None = None,
        cuts: Sequence[Array] | None = None,
    ) -> None:
        """Find the weights. Each sequence has one entry for each axis, with x first.

        held: the nodes of which the caller has values, such as `Layout.nodes`.
        coordinates: those of the points.
        order: that of the scheme in space.
        derivatives: how often to differentiate along each axis. By default, never.
        cuts: rising coordinates at which the values may have a kink. By default, none.
        """
        derivatives = derivatives or [0] * len(axes)
        cuts = cuts or [np.zeros(0)] * len(axes)
        by_axis = zip(axes, held, coordinates, derivatives, cuts, strict=True)
        self._by_axis = [
            _AxisWeights.of(axis, nodes, x, order, derivative, kinks)
            for axis, nodes, x, derivative, kinks in by_axis
        ]

    def on_grid(self, values: Array, skips_gaps: bool = False) -> Array:
        """Interpolate to the tensor grid of the coordinates, one axis after another.

        `values` is (..., z, y, x) over the held nodes. The result is the same over the new grid.
        With `skips_gaps`, a point on a node is not spoilt by a NaN at the nodes beside it.
        """
        for number, stencils in enumerate(self._by_axis):
            dimension = -1 - number
            total: Array | float = 0.0
            for j in range(stencils.weights.shape[1]):
                nodal = values.take(stencils.columns[:, j], dimension)
                np.moveaxis(nodal, dimension, 0)[~stencils.is_held[:, j]] = 0.0
                if skips_gaps:
                    is_idle = along(number, np.abs(stencils.weights[:, j]) < _SLACK)
                    nodal[is_idle & np.isnan(nodal)] = 0.0
                total = total + nodal * along(number, stencils.weights[:, j])
            values = np.asarray(total)
        return values

    def at_points(self, values: Array, rows: Indices) -> Array:
        """Interpolate to scattered points, the i-th of which has the i-th coordinate of each axis.

        `values` is (rows, z, y, x) over the held nodes, and point i reads `values[rows[i]]`, such
        as the solution at its own time. The result is (points,).
        """
        count = len(self._by_axis)
        # These arrays have the points first, and then a dimension for the stencil of each axis.
        weights: Array = np.ones(1)
        is_held: Array = np.ones(1, bool)
        columns = []
        for number, stencils in enumerate(self._by_axis):
            others = [1 + k for k in range(count) if k != number]
            weights = weights * np.expand_dims(stencils.weights, others)
            is_held = is_held & np.expand_dims(stencils.is_held, others)
            columns.append(np.expand_dims(stencils.columns, others))
        nodal = values[rows.reshape(-1, *[1] * count), *reversed(columns)]
        terms = weights * np.where(is_held, nodal, 0.0)
        return np.asarray(terms.sum(axis=tuple(range(1, terms.ndim))))
