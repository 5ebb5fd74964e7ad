"""The spacing that is wanted along an axis, and the grids that have it.

Nodes are placed by equidistribution, after de Boor (1973): each cell holds the same integral of
1 / spacing. The spacing comes from the data at first, and then from the largest curvature over a
whole solve. That maximum over time, and the grading, are our own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from hpcfrac.arrays import Array
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.discontinuities import Discontinuities, jumps_of
from hpcfrac.problem.model import Model
from hpcfrac.problem.probes import at_point, integral
from hpcfrac.problem.unresolvable import REACH, SingularPoint
from hpcfrac.refinement.measures import TINY

# These describe the base grid, which other grids refine by a factor.
_LEAST_INTERVALS = {1: 32, 2: 12, 3: 8}  # by the number of axes
_LEAST_AROUND_A_SHAPE = {2: 32, 3: 16}
_LINEAR_ERROR = 0.01  # how far the solution may leave a straight line within a cell, relatively
_GRADING = 0.25  # by how much of itself a cell may be longer than its neighbour
_SMALLEST_SPACING = 1e-9  # of the axis
_CELLS_IN_REACH = 2  # between a singular point and where the tolerance is met again
_SAME_CUT = 1e-8  # of the axis: cuts that are closer are merged


def _slope_limited(spacing: Array, distance: Array) -> Array:
    """Lower a spacing until it grows no faster than the grading as the distance rises."""
    return np.asarray(np.minimum.accumulate(spacing - _GRADING * distance) + _GRADING * distance)


@dataclass(frozen=True)
class MeshSizeFunction:
    """The spacing of a base grid along one axis, which is linear between the points `x`."""

    axis: Axis
    cuts: Array  # where every grid has a node: both ends, the data's jumps and the probes' points
    x: Array
    spacing: Array
    least_intervals: int  # no spacing is above the axis's length over this

    @classmethod
    def graded(
        cls, axis: Axis, cuts: Array, x: Array, spacing: Array, least_intervals: int
    ) -> MeshSizeFunction:
        """Return the largest function of limited slope that is at most `spacing` at each `x`."""
        # The function is linear between its points, so it needs some on its slopes too.
        even = np.linspace(*axis.interval, 8 * least_intervals + 1)
        points = np.union1d(np.union1d(x, cuts), even)
        smallest = _SMALLEST_SPACING * axis.length
        wanted = np.full(len(points), axis.length / least_intervals)
        np.minimum.at(wanted, np.searchsorted(points, x), np.maximum(spacing, smallest))
        from_left = points - points[0]
        from_right = points[-1] - points
        if axis.periodic:
            across_seam = (wanted + _GRADING * np.minimum(from_left, from_right)).min()
            wanted[[0, -1]] = min(wanted[0], wanted[-1], across_seam)
        rightwards = _slope_limited(wanted, from_left)
        leftwards = _slope_limited(wanted[::-1], from_right[::-1])[::-1]
        limited = np.maximum(np.minimum(rightwards, leftwards), smallest)
        return cls(axis, cuts, points, limited, least_intervals)

    def at(self, x: Array) -> Array:
        return np.interp(x, self.x, self.spacing)

    def is_cut(self, x: Array) -> Array:
        """Return which of the points are cuts, where the solution may have a kink on any grid."""
        return np.isin(x, self.cuts)

    def grid(self, factor: float) -> Axis:
        """Return an axis with about `factor` times the intervals of the base grid.

        Their number between two cuts is a multiple of 4, so that the two coarser grids of the
        estimate keep the cuts.
        """
        h = self.spacing
        gaps = np.diff(self.x)
        growth = np.log(h[1:] / h[:-1]) + 1e-12  # which keeps 0 / 0 from a constant spacing
        # The integral of 1 / spacing up to each x, which counts the cells of the base grid.
        cells = np.append(0.0, np.cumsum(gaps / h[:-1] * growth / np.expm1(growth)))
        at_cuts = cells[np.searchsorted(self.x, self.cuts)]
        base = np.maximum(np.diff(at_cuts), 2.0)  # so the thinnest part is refined with the rest
        counts = 4 * np.ceil(base * factor / 4 - 0.01).astype(int)
        stretches = zip(at_cuts, at_cuts[1:], counts, strict=False)
        at_nodes = np.concatenate([np.linspace(a, b, n, endpoint=False) for a, b, n in stretches])
        # Invert the integral within the piece that holds each node.
        piece = np.clip(np.searchsorted(cells, at_nodes, "right") - 1, 0, len(gaps) - 1)
        exponents = growth[piece] * (at_nodes - cells[piece]) / np.diff(cells)[piece]
        fractions = np.expm1(exponents) / np.expm1(growth[piece])
        nodes = self.x[piece] + gaps[piece] * fractions
        return self.axis.with_points(np.append(nodes, self.cuts[-1]))

    def refined_for(self, x: Array, curvature: Array) -> MeshSizeFunction:
        """Return this function, lowered wherever a solution on the nodes `x` is too curved for it.

        `curvature` is the relative second derivative at the inner nodes. A straight line over a
        cell of length h is wrong by h^2 / 8 times that.
        """
        inner = x[1:-1]
        gaps = np.diff(x)
        curvature = np.where(self.is_cut(inner), 0.0, curvature)
        spacing = np.sqrt(8 * _LINEAR_ERROR / (curvature + TINY))
        # What bends at a node lies somewhere in the cells beside it, and may be far thinner.
        sharp = spacing < np.minimum(gaps[:-1], gaps[1:])
        spacing = np.where(sharp, spacing / 2, spacing)
        at_neighbours = np.where(sharp, spacing, np.inf)
        at_neighbours[[0, -1]] = spacing[[0, -1]]
        limits = [
            (self.x, self.spacing),
            (inner, spacing),
            (x[:-2], at_neighbours),
            (x[2:], at_neighbours),
            (inner - gaps[:-1] / 2, spacing),
            (inner + gaps[1:] / 2, spacing),
        ]
        places, spacings = map(np.concatenate, zip(*limits, strict=True))
        return self.graded(self.axis, self.cuts, places, spacings, self.least_intervals)


def _cuts(model: Model, number: int, data: Discontinuities) -> Array:
    """Return the ends of an axis, the data's jumps along it and the probes' points, in order."""
    axis = model.axes[number]
    probed = [point[number] for point in _probed_points(model)]
    integrands = [r.args[0] for r in sympy.Tuple(*model.probes.values()).atoms(integral)]
    cuts = np.union1d(data.cuts, np.clip(probed, *axis.interval))
    cuts = np.union1d(cuts, jumps_of(model, integrands, number))
    cuts = cuts[np.diff(cuts, prepend=axis.interval[0]) > _SAME_CUT * axis.length]
    return np.union1d(cuts[cuts < axis.interval[1] - _SAME_CUT * axis.length], axis.interval)


def _probed_points(model: Model) -> list[list[float]]:
    readings = sympy.Tuple(*model.probes.values()).atoms(at_point)
    return [[model.value(x) for x in reading.args[1:]] for reading in readings]


def _first_order_places(
    model: Model, number: int, singular_points: Sequence[SingularPoint]
) -> Iterator[tuple[float, float]]:
    """Yield the places that need a fine spacing whatever the curvature, each with that spacing
    as a share of the axis.

    Where an order in time jumps, the cell on the jump has an error of first order, which no average
    removes. A singular point spoils the solution up to several cells away, which must stay within
    its reach, and short of any probe.
    """
    for cut in jumps_of(model, [call.args[1] for call in model.time_calls], number):
        yield cut, model.space_rtol
    for point in (point for point in singular_points if number in point.place):
        distances = [
            max(abs(probed[k] - x) / model.axes[k].length for k, x in point.place.items())
            for probed in _probed_points(model)
        ]
        yield point.place[number], min([REACH, *filter(None, distances)]) / _CELLS_IN_REACH


def mesh_size_for_data(
    model: Model, number: int, data: Discontinuities, singular_points: Sequence[SingularPoint]
) -> MeshSizeFunction:
    """Return the spacing along axis `number` that resolves the data, before anything is solved.

    If the user has listed points, it is also as dense as they are, relative to their mean.
    """
    axis = model.axes[number]
    least_intervals = (_LEAST_AROUND_A_SHAPE if model.shape else _LEAST_INTERVALS)[len(model.axes)]
    middles = data.samples[:-1] + data.gaps / 2
    to_nearer_end = np.minimum(middles - middles[0], middles[-1] - middles)
    spacing = np.maximum(2 * data.gaps, 1e-5 * to_nearer_end + 1e-7 * axis.length)
    # A gap with a cut at just one end may be a mere sliver between the cut and a sample.
    at_cuts = np.isin(data.samples, data.cuts)
    kept = at_cuts[:-1] == at_cuts[1:]
    x = middles[kept]
    spacing = spacing[kept]
    if axis.points is not None:
        x = np.append(x, axis.points[1:])
        spacing = np.append(spacing, np.diff(axis.points) * (axis.M + 1) / least_intervals)
    for place, limit in _first_order_places(model, number, singular_points):
        x = np.append(x, place)
        spacing = np.append(spacing, limit * axis.length)
    cuts = _cuts(model, number, data)
    return MeshSizeFunction.graded(axis, cuts, x, spacing, least_intervals)
