"""The order of a rank's points that makes a graph's Jacobian a narrow band matrix.

The longest axis goes slowest. A periodic axis that one rank holds whole is folded: its points are
taken from both ends in turn, which doubles the distance of neighbours but leaves no corner.
"""

from __future__ import annotations

import math

import numpy as np

from hpcfrac.arrays import Indices
from hpcfrac.grid.graph import GraphSpace
from hpcfrac.linear.band_modes import BandPattern
from hpcfrac.system.general.stencils import BandTable


def _is_folded(space: GraphSpace, axis: int) -> bool:
    return space.model.axes[axis].periodic and space.solved.parts[axis] == 1


def _strides(space: GraphSpace) -> list[int]:
    """Return for each axis how many places lie between two points that follow along it."""
    sizes = space.solved.shape[::-1]
    axes = sorted(range(len(sizes)), key=lambda k: sizes[k] / (1 + _is_folded(space, k)))
    return [math.prod(sizes[k] for k in axes[: axes.index(axis)]) for axis in range(len(sizes))]


def bandwidth_of(space: GraphSpace) -> int | None:
    """Return about the half bandwidth in this order, or None for a box that ranks share."""
    strides = _strides(space)
    if len(strides) == 1:
        reach = space.halo if space.model.differentiates else 0
        return (reach + 1) * space.count - 1
    if math.prod(space.solved.parts) > 1:
        return None
    widest = max(step * (1 + _is_folded(space, k)) for k, step in enumerate(strides))
    return widest * space.halo * space.count


def band_pattern(space: GraphSpace, table: BandTable) -> BandPattern:
    """Place a table's entries in a band. Those that reach past this rank's points are left out."""
    strides = _strides(space)
    nodes = np.indices(space.solved.shape, np.int32)[::-1].reshape(len(strides), -1)

    def places(offset: Indices) -> Indices:
        """Return the place of the point at an offset from each point, or -1 if there is none."""
        place = np.zeros(space.solved.size, np.int32)
        exists = np.ones(space.solved.size, bool)
        for axis, size in enumerate(space.solved.shape[::-1]):
            along = nodes[axis] + int(offset[axis])
            if _is_folded(space, axis):
                along %= size
                along = np.minimum(2 * along, 2 * (size - along) - 1)
            exists &= (along >= 0) & (along < size)
            place += along * strides[axis]
        return np.where(exists, place, -1)

    points = np.argsort(places(np.zeros(len(strides), int)), kind="stable").astype(np.int32)
    columns = np.empty((len(points), len(table.pairs)), np.int32)
    for k, (offset, (_, unknown)) in enumerate(zip(table.offsets, table.pairs, strict=True)):
        beside = places(offset)[points]
        columns[:, k] = np.where(beside >= 0, beside * space.count + unknown, -1)
    return BandPattern(space.count, table.pairs, points, columns)
