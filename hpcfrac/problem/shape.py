"""The shape: the part of the box in which the conditions under `inside` all hold, and its walls.

Nothing here depends on the grid. `grid/cut_cells.py` cuts a grid's cells with the shape.

Arrays of scattered points are (axes, points), with x first.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr, S

from hpcfrac.arrays import Array, Indices, tensor_grid
from hpcfrac.expressions.functions import define
from hpcfrac.expressions.symbols import AXES
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.problem.levels import level_of

_NUDGE = 1e-9  # of an axis: how far from a face the shape is read, to decide for that face
_CLOSE = 1e-8  # of a segment: a bracket this narrow has found the wall
_SECANT_STEPS = 10  # after these a bracket is halved, which needs no smooth level
_UNIT_SAMPLES = 12  # along each axis, on which the comparisons are brought to one size
_SAMPLES = {2: (65, 1025), 3: (25, 129)}  # along each axis: at first, and if those find nothing
_FACE_SAMPLES = {2: 4097, 3: 257}  # along each axis of a face

#: A typical unit vector, with no symmetry. See `NORMALS`.
TYPICAL_NORMAL = (0.48, 0.6, 0.64)

NORMALS = tuple(
    define(f"normal_{name}", lambda x, n=n: np.full(np.shape(x), n), slope=lambda x, dx: S.Zero)
    for name, n in zip(AXES, TYPICAL_NORMAL, strict=True)
)
"""The components of a wall's outward normal, as calls of x. Only cut cells know their values, and
put them in. To the scans of the data, which need no more, they are those of `TYPICAL_NORMAL`."""


@dataclass(frozen=True)
class Wall:
    """The part of a shape's boundary on which one of its conditions begins to fail."""

    #: Its place among the shape's walls, and its name in the problem file.
    index: int
    key: str

    #: Its conditions are taken along the outward normal, as those of an upper `Face` are.
    outward = 1

    def __int__(self) -> int:
        """Return its number among all the boundaries, of which the faces come first."""
        return len(Face) + self.index


Boundary = Face | Wall


def _listed(grid: Sequence[Array], chosen: Array) -> Array:
    """Return the `chosen` points of a tensor grid, as scattered points."""
    return np.array([np.broadcast_to(x, chosen.shape)[chosen] for x in grid])


class Shape:
    """The region in which a problem is solved. It is the same on every rank.

    Where a wall runs along a face of the box, the face is the boundary if it is among those that
    the problem names, and else the wall is.
    """

    def __init__(
        self,
        conditions: Mapping[str, Expr],
        axes: Sequence[Axis],
        parameters: Mapping[str, float],
        named_faces: Collection[Face],
    ) -> None:
        #: The condition of each wall, by its name.
        self.conditions = dict(conditions)
        self.walls = tuple(Wall(index, key) for index, key in enumerate(conditions))
        self._axes = tuple(axes)
        self._named_faces = named_faces
        sample = self._by_name(self._even_grid(_UNIT_SAMPLES))
        self._levels = [level_of(each, parameters, sample) for each in conditions.values()]

    def _by_name(self, points: Sequence[Array] | Array) -> dict[str, Array]:
        return {axis.name: x for axis, x in zip(self._axes, points, strict=True)}

    def _even_grid(self, count: int) -> list[Array]:
        return tensor_grid([np.linspace(*axis.interval, count) for axis in self._axes])

    def _off_the_faces(self, number: int, x: Array) -> Array:
        """Move the coordinates that lie on a face a little to that side of it which decides."""
        axis = self._axes[number]
        for face in Face.along(number):
            end = axis.interval[face.side]
            is_seam = axis.periodic or (axis.has_centre and not face.side)
            side = -1 if is_seam or face in self._named_faces else 1
            nudge = max(_NUDGE * axis.length, 4 * np.spacing(abs(end)))
            if (on_face := x == end).any():
                x = np.where(on_face, end + side * face.outward * nudge, x)
        return x

    def wrapped(self, points: Sequence[Array] | Array) -> list[Array]:
        """Return points with any coordinate past the upper end of a periodic axis brought back."""
        return [
            np.where(x > axis.interval[1], x - axis.length, x) if axis.periodic else x
            for axis, x in zip(self._axes, points, strict=True)
        ]

    def levels(self, points: Sequence[Array] | Array) -> Array:
        """Return each wall's level function at points that broadcast, (walls, ...)."""
        plain = self.wrapped(points)
        nudged = [self._off_the_faces(k, x) for k, x in enumerate(plain)]
        levels = np.empty((len(self.walls), *np.broadcast_shapes(*map(np.shape, plain))))
        if levels.size:
            for row, level in enumerate(self._levels):
                levels[row] = level(self._by_name(nudged), self._by_name(plain))
        return levels

    def level(self, points: Sequence[Array] | Array) -> Array:
        """Return a function that is positive within the shape and negative outside it."""
        return np.asarray(self.levels(points).min(axis=0))

    def crossings(self, starts: Array, steps: Array, ends: Array) -> tuple[Array, Indices]:
        """Return the share of each segment at which it meets a wall, and the index of that wall.

        A segment runs from its start to ``start + step``. `ends` is (2, segments), and holds the
        levels at both ends, which differ in sign. The search is the Illinois variant of regula
        falsi (Dowell and Jarratt (1971)), and then bisection.
        """
        count = starts.shape[1]
        shares, walls = np.empty(count), np.empty(count, int)
        searching = np.arange(count)
        # The end that was tried last, and the other end of the bracket.
        new, old = np.ones(count), np.zeros(count)
        at_old, at_new = ends
        taken = 0
        while len(searching):
            gap = old - new
            along = at_new / (at_new - at_old) if taken < _SECANT_STEPS else 0.5
            least = _CLOSE / 2 / np.abs(gap)  # so that the far end moves in, once the near is there
            tried = new + gap * np.clip(along, least, 1 - least)
            level = self.level(starts[:, searching] + tried * steps[:, searching])
            crossed = (level > 0) != (at_new > 0)
            old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
            new, at_new = tried, level
            taken += 1

            found = np.abs(old - new) <= _CLOSE
            done = searching[found]
            shares[done] = (new + (old - new) * at_new / (at_new - at_old))[found]
            outside = np.where(at_new < 0, new, old)[found]
            walls[done] = self.nearest_walls(starts[:, done] + outside * steps[:, done])
            searching, new, old, at_new, at_old = (
                each[~found] for each in (searching, new, old, at_new, at_old)
            )
        return shares, walls

    def nearest_walls(self, points: Array) -> Indices:
        """Return the index of the wall whose condition holds least at each of some points."""
        if len(self.walls) == 1:
            return np.zeros(points.shape[1], int)
        return np.asarray(self.levels(points).argmin(axis=0))

    # Samples, from which the data are judged before there is a grid

    @cached_property
    def _sampled(self) -> tuple[list[Array], Array]:
        """An even grid that meets the shape, if the finest that is tried does, and its levels."""
        for count in _SAMPLES[len(self._axes)]:
            grid = self._even_grid(count)
            level = self.level(grid)
            if (level > 0).any():
                break
        return grid, level

    @cached_property
    def sample_points(self) -> Array:
        """Points spread over the shape. There are none if it is empty, as far as can be seen."""
        grid, level = self._sampled
        return _listed(grid, level > 0)

    @cached_property
    def _on_walls(self) -> tuple[Array, Indices]:
        """The points at which the lines of the sampled grid meet a wall, and that wall's index."""
        grid, level = self._sampled
        points = np.array(np.broadcast_arrays(*grid))
        segments = []
        for dim in range(level.ndim):
            along = np.moveaxis(np.concatenate([points, level[None]]), 1 + dim, -1)
            crossed = (along[-1, ..., :-1] > 0) != (along[-1, ..., 1:] > 0)
            segments.append([along[..., :-1][:, crossed], along[..., 1:][:, crossed]])
        first, last = np.concatenate(segments, axis=-1)
        steps = (last - first)[:-1]
        shares, walls = self.crossings(first[:-1], steps, np.array([first[-1], last[-1]]))
        return first[:-1] + shares * steps, walls

    @cached_property
    def _on_faces(self) -> dict[Face, Array]:
        """Points spread over the part of each face that the shape reaches."""
        count = _FACE_SAMPLES[len(self._axes)]
        on_faces = {}
        for face in Face.of_domain(len(self._axes)):
            along = [np.linspace(*axis.interval, count) for axis in self._axes]
            along[face.axis] = along[face.axis][[face.index]]
            grid = tensor_grid(along)
            on_faces[face] = _listed(grid, self.level(grid) > 0)
        return on_faces

    def _points_on(self, boundary: Boundary) -> Array:
        """Return points spread over a wall, or over the shape's part of a face. A wall that is very
        small may have none."""
        if isinstance(boundary, Face):
            return self._on_faces[boundary]
        points, walls = self._on_walls
        return np.asarray(points[:, walls == boundary.index])

    def spread(self, most: int, boundary: Boundary | None = None) -> Array:
        """Return at most so many points spread over the shape, or over one of its boundaries.

        For a boundary on which none was found, those of the shape stand in.
        """
        points = self.sample_points if boundary is None else self._points_on(boundary)
        if not points.size:
            points = self.sample_points
        chosen = np.linspace(0, points.shape[1] - 1, most).round().astype(int)
        return np.asarray(points[:, np.unique(chosen)])

    def reaches(self, face: Face) -> bool:
        """Return whether the shape meets a face in more than a point or a line."""
        axes = len(self._axes)
        points = np.delete(self._on_faces[face], face.axis, axis=0)
        return points.shape[1] >= axes and bool(np.ptp(points, axis=1).all())

    def holds(self, points: Array, slack: float) -> Array:
        """Mark the points that lie in the shape, or within about `slack` of each axis from it."""
        found = self.level(points) > 0
        (doubtful,) = np.nonzero(~found)
        lengths = np.array([axis.length for axis in self._axes])
        ends = np.array([axis.interval for axis in self._axes])
        for direction in np.ndindex(*[3] * len(lengths)):
            moved = points[:, doubtful] + (slack * lengths * np.subtract(direction, 1))[:, None]
            found[doubtful] |= self.level(np.clip(moved, ends[:, :1], ends[:, 1:])) > 0
        return np.asarray(found)
