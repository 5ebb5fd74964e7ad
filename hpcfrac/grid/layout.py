"""The record of which nodes of a tensor grid each rank holds.

Axes are numbered with x first, but arrays have them in reverse order, (z, y, x), so that x is the
fastest index.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.runtime.comm import Comm


@dataclass(frozen=True)
class Share:
    """A rank's box within an array that covers the whole grid."""

    shape: tuple[int, ...]  # of the whole array
    held: tuple[slice, ...]  # what this rank stores, which may overlap with a neighbour's
    owned: tuple[slice, ...]  # within `held`; the ranks' owned boxes cover the array once

    @classmethod
    def of(cls, shape: Sequence[int], box: Sequence[range]) -> Share:
        """Return the share of a rank that owns all it holds. `box` has a range for each index."""
        slices = tuple(slice(r.start, r.stop) for r in box)
        return cls(tuple(shape), slices, slices)


def everywhere(comm: Comm, local: Array, share: Share) -> Array:
    """Gather every rank's `local` box into the whole array, on all ranks. Collective.

    `local` may have leading indices beyond those of `share`, which the result keeps.
    """
    whole = np.empty((*local.shape[: local.ndim - len(share.shape)], *share.shape))
    for box, part in comm.allgather((share.held, local)):
        whole[(slice(None),) * (whole.ndim - len(box)) + box] = part
    return whole


def along(axis: int, values: Array) -> Array:
    """Reshape a vector so that it broadcasts along one axis (0 for x) of an array (z, y, x)."""
    return values.reshape(-1, *[1] * axis)


def _with_one_sided(slopes: Array, values: Array, x: Array, axis: int) -> Array:
    """Mend slopes that are NaN for want of a neighbour's value: by the other one, or else by 0."""
    between = np.diff(values, axis=-1 - axis) / along(axis, np.diff(x))
    nothing = np.full_like(between.take([0], -1 - axis), np.nan)
    for pieces in ([between, nothing], [nothing, between]):
        slopes = np.where(np.isnan(slopes), np.concatenate(pieces, -1 - axis), slopes)
    return np.where(np.isnan(values), np.nan, np.nan_to_num(slopes))


def _divide_up(number: int, divisor: int) -> int:
    return -(-number // divisor)


@dataclass(frozen=True, eq=False)
class Layout:
    """The division of a grid's nodes into one box for each rank, as one of the ranks sees it.

    The ranks form a grid of their own, and are numbered with x fastest.
    """

    axes: tuple[Axis, ...]
    cuts: tuple[tuple[int, ...], ...]  # along each axis: each part's first node, and the end
    rank: int

    @cached_property
    def parts(self) -> tuple[int, ...]:
        """The number of ranks along each axis, with x first."""
        return tuple(len(cuts) - 1 for cuts in self.cuts)

    @cached_property
    def place(self) -> tuple[int, ...]:
        """This rank's position in the grid of ranks, with x first."""
        return tuple(map(int, np.unravel_index(self.rank, self.parts, order="F")))

    @cached_property
    def nodes(self) -> tuple[range, ...]:
        """The numbers of this rank's nodes along each axis, with x first."""
        return tuple(range(c[k], c[k + 1]) for c, k in zip(self.cuts, self.place, strict=True))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array over this rank's nodes, in the order (z, y, x)."""
        return tuple(map(len, self.nodes[::-1]))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    def node_numbers(self, axis: int) -> Indices:
        """Return the numbers of this rank's nodes along one axis."""
        return np.arange(self.nodes[axis].start, self.nodes[axis].stop)

    def coordinates(self) -> dict[str, Array]:
        """Return the coordinates of this rank's nodes by name. Each broadcasts over `shape`."""
        return {a.name: along(k, a.position(self.node_numbers(k))) for k, a in enumerate(self.axes)}

    def touches(self, face: Face) -> bool:
        """Return whether this rank's box reaches a face of the domain, periodic or not."""
        last = self.parts[face.axis] - 1
        return self.place[face.axis] == (last if face.side else 0)

    def ranks_along(self, axis: int) -> list[int]:
        """Return, in order, the ranks that share this one's grid lines along an axis."""
        stride = math.prod(self.parts[:axis])
        return [self.rank + stride * (k - self.place[axis]) for k in range(self.parts[axis])]

    def neighbours(self, axis: int) -> tuple[int | None, int | None]:
        """Return the ranks before and after this one along an axis, or None at a boundary.

        A periodic axis wraps around, so a rank may be its own neighbour.
        """
        stride = math.prod(self.parts[:axis])

        def beyond(face: Face) -> int | None:
            if self.touches(face) and not self.axes[axis].periodic:
                return None
            step = (self.place[axis] + face.outward) % self.parts[axis] - self.place[axis]
            return self.rank + stride * step

        lower, upper = Face.along(axis)
        return beyond(lower), beyond(upper)

    def kept(self, axis: int, stride: int) -> Indices:
        """Return the local indices, along an axis, of the nodes that the output keeps: every
        stride-th node of the grid, and both its ends."""
        nodes = self.nodes[axis]
        last = self.axes[axis].M + 1
        kept = np.arange(_divide_up(nodes.start, stride) * stride, nodes.stop, stride)
        if nodes.stop > last and last % stride:
            kept = np.append(kept, last)
        return kept - nodes.start

    def thinned(self, values: Array, stride: int) -> Array:
        """Return the `kept` nodes of an array whose last indices run over this rank's nodes."""
        if stride <= 1:
            return values
        for axis in range(len(self.axes)):
            values = values.take(self.kept(axis, stride), axis=-1 - axis)
        return values

    def kept_share(self, stride: int) -> Share:
        """Return the place of this rank's `thinned` values in the whole thinned grid."""
        shape = [_divide_up(axis.M + 1, stride) + 1 for axis in self.axes]
        box = []
        for axis, nodes in enumerate(self.nodes):
            is_last = self.touches(Face.along(axis)[1])
            stop = shape[axis] if is_last else _divide_up(nodes.stop, stride)
            box.append(range(_divide_up(nodes.start, stride), stop))
        return Share.of(shape[::-1], box[::-1])

    def wrapped(self, comm: Comm, values: Array) -> Array:
        """Append the last node of each periodic axis, a copy of its first, to values at the nodes
        that are solved for. Collective."""
        for axis in range(len(self.axes)):
            if not self.axes[axis].periodic:
                continue
            first = values.take([0], axis=-1 - axis)
            beyond = comm.from_neighbours(self.neighbours(axis), (first, first))[1]
            if self.touches(Face.along(axis)[1]):
                values = np.concatenate([values, beyond], axis=-1 - axis)
        return values

    def derivative(self, comm: Comm, values: Array, axis: int) -> Array:
        """Differentiate values at this rank's nodes along an axis, to second order. Collective.

        The layout must be that of all the nodes, with both ends of a periodic axis. Beside a
        value that is NaN, as outside a shape, the difference is one-sided and of first order.
        """
        grid_axis = self.axes[axis]
        nodes = self.node_numbers(axis)
        dim = -1 - axis
        neighbours = self.neighbours(axis)

        # Across a periodic seam the two end nodes are one, so the nodes next to them are sent.
        skip = [int(grid_axis.periodic and self.touches(face)) for face in Face.along(axis)]
        first = values.take([min(skip[0], len(nodes) - 1)], dim)
        last = values.take([-1 - skip[1]], dim)
        before, after = comm.from_neighbours(neighbours, (first, last))

        x = grid_axis.position(nodes)
        gaps = grid_axis.gap(np.array([nodes[0] - 1, nodes[-1]]))
        pieces = [values]
        start = 0
        if neighbours[0] is not None:
            x = np.append(x[0] - gaps[0], x)
            pieces.insert(0, before)
            start = 1
        if neighbours[1] is not None:
            x = np.append(x, x[-1] + gaps[1])
            pieces.append(after)
        padded = np.concatenate(pieces, dim)
        slopes = np.gradient(padded, x, axis=dim, edge_order=2 if len(x) > 2 else 1)
        if np.isnan(padded).any():
            slopes = _with_one_sided(slopes, padded, x, axis)
        return np.asarray(slopes.take(np.arange(len(nodes)) + start, dim))
