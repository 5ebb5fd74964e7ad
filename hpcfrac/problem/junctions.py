"""The points of a plane shape at which a wall meets another wall, or a line along an axis.

They are found among the cells of an even grid, and so to about half of one such cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, tensor_grid
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.shape import Shape, Wall

_CELLS = 256  # along each axis


def _at_any_corner(marked: Array) -> Array:
    """Mark the cells that have a marked corner. The last two dimensions are y and x."""
    along_x = marked[..., :-1] | marked[..., 1:]
    return np.asarray(along_x[..., :-1, :] | along_x[..., 1:, :])


class Junctions:
    """A finder of such points. Each is given as the ends of a small box around it, (axes, 2)."""

    def __init__(self, shape: Shape, axes: Sequence[Axis]) -> None:
        self._shape = shape
        self._ends = [np.linspace(*axis.interval, _CELLS + 1) for axis in axes]

    @cached_property
    def _passed(self) -> Array:
        """For each wall, a mask of the cells that it passes while it bounds the shape."""
        holds = self._shape.levels(tensor_grid(self._ends)) > 0
        return np.asarray(_at_any_corner(~holds) & _at_any_corner(holds).all(axis=0))

    def _around(self, cells: Array) -> list[Array]:
        """Return the box around each group of touching cells."""
        from scipy import ndimage

        groups = ndimage.find_objects(ndimage.label(cells, np.ones((3, 3)))[0])
        return [
            np.array([x[[s.start, s.stop]] for x, s in zip(self._ends, group[::-1], strict=True)])
            for group in groups
        ]

    def of_walls(self, a: Wall, b: Wall) -> list[Array]:
        """Return the places where two walls meet."""
        return self._around(self._passed[a.index] & self._passed[b.index])

    def with_line(self, wall: Wall, axis: int, x: float) -> list[Array]:
        """Return the places where a wall meets the line on which one coordinate is x."""
        ends = self._ends[axis]
        on_line = ((ends[:-1] <= x) & (x <= ends[1:])).reshape(-1, *[1] * axis)
        boxes = self._around(self._passed[wall.index] & on_line)
        for box in boxes:
            box[axis] = x
        return boxes
