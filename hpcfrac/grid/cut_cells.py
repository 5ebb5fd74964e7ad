"""The cells of a grid, as a shape cuts them: the geometry of Papac et al. (2010).

Each cell has the share of its volume that lies within the shape, each cell face has its open share
or *aperture*, and each wall has an area, a normal and a centroid in every cell that it passes. A
cell is *active* if it has any volume, even where its node lies outside. It is *cut* if it is active
and not whole.

The cells' corners show which ones a wall passes. Those in which it is far from flat, as at a corner
of the shape, are cut again on a finer lattice, and so are their neighbours. Any rank can do this
for any part of the grid, and all find the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices, shifted, tensor_grid, with_neighbours
from hpcfrac.expressions.fields import FieldCall
from hpcfrac.grid.cutting import Boxes, CutBoxes, WallPieces
from hpcfrac.grid.hidden_parts import hidden_parts
from hpcfrac.grid.layout import along
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.problem.shape import Shape

_MARGIN = 4  # cells beyond those that are asked for, on which the choice of a lattice depends
_DIVISIONS = {2: 16, 3: 4}  # of a cell along each axis on the finer lattice, by the number of axes
_BENT = 0.03  # of the level's range over a cell: at a wall's centroid, this shows that it is bent
_POINTS_AT_ONCE = 1 << 18  # of the lattices of the cells that are cut together


def _node_of(axis: Axis, slots: Indices) -> Indices:
    """Return the node that each slot stands for: its periodic image, or else the nearest."""
    return slots % (axis.M + 1) if axis.periodic else np.clip(slots, 0, axis.M + 1)


def _face_after(axis: Axis, slots: Indices) -> Array:
    """Return the coordinate of the cell face after each slot's node."""
    return np.asarray(axis.position(_node_of(axis, slots)) + axis.gap(slots) / 2)


class _Survey:
    """The cutting of a box of cells, which is right except within `_MARGIN` of its ends.

    Its arrays are those of `CutCells`, and a cell is named by its flat index in them.
    """

    def __init__(self, shape: Shape, axes: Sequence[Axis], slots: Sequence[range]) -> None:
        self._shape = shape
        # By wall. A scan is as rough everywhere as its pixels are, and has no true corners.
        self._is_scanned = np.array([each.has(FieldCall) for each in shape.conditions.values()])
        numbers = [np.arange(each.start - 1, each.stop) for each in slots]
        self._ends = [_face_after(axis, n) for axis, n in zip(axes, numbers, strict=True)]
        gaps = [axis.gap(n) for axis, n in zip(axes, numbers, strict=True)]
        self._widths = [(each[:-1] + each[1:]) / 2 for each in gaps]
        self._exists = np.prod(np.broadcast_arrays(*tensor_grid(self._widths)), axis=0) > 0
        self._corners = shape.level(tensor_grid(self._ends))

        inside = self._corners > 0
        whole = self._at_all_corners(inside, range(len(axes)))
        self.volumes = (whole & self._exists).astype(float)
        self.apertures = [self._whole_faces(inside, axis) for axis in range(len(axes))]
        #: The lists of `CutCells.inner_points`, for the cells and then by axis for the faces.
        self.deepest: list[list[tuple[Indices, Array]]] = [[] for _ in range(1 + len(axes))]
        is_passed = self._exists & ~whole & ~self._at_all_corners(~inside, range(len(axes)))
        self.pieces, bent = self._cut(is_passed, divisions=1)

        cells, self.hidden = hidden_parts(shape, self._ends, self._widths, self._corners)
        self.hidden_in = np.ravel_multi_index(tuple(cells[::-1]), whole.shape)
        bent.flat[self.hidden_in[~self._is_scanned[shape.nearest_walls(self.hidden)]]] = True
        if bent.any():
            again = with_neighbours(bent) & self._exists
            finer, _ = self._cut(again, _DIVISIONS[len(axes)])
            self.pieces = WallPieces.joined(
                [self.pieces.chosen(~again.flat[self.pieces.box]), finer]
            )

    @staticmethod
    def _at_all_corners(marked: Array, axes: Sequence[int]) -> Array:
        """Mark the stretches between corners, along each of `axes`, whose ends are all marked."""
        for axis in axes:
            view = np.moveaxis(marked, -1 - axis, 0)
            marked = np.moveaxis(view[:-1] & view[1:], 0, -1 - axis)
        return marked

    def _whole_faces(self, inside: Array, axis: int) -> Array:
        """Return 1 for the cell faces along an axis whose corners are all inside, and else 0."""
        others = [k for k in range(inside.ndim) if k != axis]
        whole = np.delete(self._at_all_corners(inside, others), 0, axis=-1 - axis)
        return (whole & (self._exists | shifted(self._exists, axis, 1))).astype(float)

    def wider_sides(self, axis: int) -> Array:
        """Return `CutCells.inwards` along one axis."""
        after = self.apertures[axis] * (self._exists & shifted(self._exists, axis, 1))
        before = shifted(after, axis, -1)
        return np.asarray(np.where(after > before, 1, -1 * (before > 0)).astype(np.int8))

    def _boxes(self, cells: Indices) -> Boxes:
        index = np.array(np.unravel_index(cells, self.volumes.shape)[::-1])
        low, high, width = (
            np.array([values[i + ahead] for values, i in zip(by_axis, index, strict=True)])
            for by_axis, ahead in ((self._ends, 0), (self._ends, 1), (self._widths, 0))
        )
        return Boxes(index, low, high, width)

    def _cut(self, marked: Array, divisions: int) -> tuple[WallPieces, Array]:
        """Cut the marked cells on a lattice. Return their walls, and mark where those are bent.

        A face takes the new aperture only if the cells on both its sides are cut on this lattice.
        """
        axes = marked.ndim
        on_this_lattice = marked | ~self._exists
        is_shared = [shifted(on_this_lattice, axis, 1).ravel() for axis in range(axes)]
        bent = np.zeros(marked.shape, bool)
        pieces = []
        all_cells = np.flatnonzero(marked)
        batches = 1 + len(all_cells) * (divisions + 1) ** axes // _POINTS_AT_ONCE
        for cells in np.array_split(all_cells, batches):
            boxes = self._boxes(cells)
            cut = CutBoxes(self._shape, boxes, divisions)
            self.volumes.flat[cells] = cut.volumes()
            self.deepest[0].append((cells, cut.deepest()))
            for face in Face.of_domain(axes):
                if face.side:
                    slots, taken = cells, is_shared[face.axis][cells]
                else:  # the face of a boundary has the slot of a cell that does not exist
                    slots = cells - self.volumes.strides[-1 - face.axis] // self.volumes.itemsize
                    taken = (boxes.index[face.axis] > 0) & ~self._exists.flat[slots]
                if taken.any():
                    self.apertures[face.axis].flat[slots[taken]] = cut.apertures(face)[taken]
                    self.deepest[1 + face.axis].append((slots[taken], cut.deepest(face)[:, taken]))
            found = cut.wall_pieces()
            at_centroids = self._shape.level(boxes.low[:, found.box] + found.centroid)
            is_bent = np.abs(at_centroids) > _BENT * np.ptp(cut.levels, axis=1)[found.box]
            bent.flat[cells[found.box[is_bent & ~self._is_scanned[found.wall]]]] = True
            pieces.append(replace(found, box=cells[found.box]))
        return WallPieces.joined(pieces), bent


class CutCells:
    """The cut cells of a box of slots, which may reach past the ends of the grid.

    Arrays over the slots are (z, y, x). A cell face has the slot of the node before it, and a list
    of slots holds their flat indices. Vectors are (axes, any), with x first.
    """

    def __init__(self, shape: Shape, axes: Sequence[Axis], slots: Sequence[range]) -> None:
        """`slots` has the node numbers along each axis, counted on past its ends."""
        self._shape = shape
        self.axes = tuple(axes)
        self._numbers = [np.arange(each.start, each.stop) for each in slots]
        wider = [range(each.start - _MARGIN, each.stop + _MARGIN) for each in slots]
        survey = _Survey(shape, axes, wider)
        self._wider_shape = survey.volumes.shape
        kept = (slice(_MARGIN, -_MARGIN),) * len(axes)
        #: The share of each cell's volume that lies within the shape.
        self.volumes = survey.volumes[kept].copy()
        #: For each axis, the share of the cell face after each node that is open.
        self.apertures = [each[kept].copy() for each in self._closed_where_needed(survey)]
        self.is_active = self.volumes > 0

        slot, is_kept = self._slots_of(survey.pieces.box)
        pieces = replace(survey.pieces, box=slot).chosen(is_kept)
        half_gaps = self.of_slots(pieces.box, [a.gap(n - 1) / 2 for a, n in self._by_axis])
        #: The walls in the cells, with each centroid measured from its cell's node.
        self.pieces = replace(pieces, centroid=pieces.centroid - half_gaps)
        #: Points in parts or gaps that lie wholly between the cells' corners, with their slots.
        self.hidden = self._listed([(survey.hidden_in, survey.hidden)])
        self._deepest = [self._listed(each) for each in survey.deepest]

        #: For each axis, the side (-1 or 1) of each cell's wider link, or 0 if it has none.
        self.inwards = [survey.wider_sides(axis)[kept].copy() for axis in range(len(axes))]

        is_whole = survey.volumes == 1
        for axis, apertures in enumerate(survey.apertures):
            is_whole &= (apertures == 1) & (shifted(apertures, axis, -1) == 1)
        self.is_cut = self.is_active & ~is_whole[kept]
        self.is_cut.flat[self.pieces.box] = True

    @property
    def _by_axis(self) -> list[tuple[Axis, Indices]]:
        return list(zip(self.axes, self._numbers, strict=True))

    def _closed_where_needed(self, survey: _Survey) -> list[Array]:
        """Close the cell faces on a face of the domain that has no conditions, since the shape was
        not seen to reach it. Return the apertures."""
        for face in Face.of_domain(len(self.axes)):
            axis = self.axes[face.axis]
            slot = (axis.M + 1 if face.side else -1) - self._numbers[face.axis][0] + _MARGIN
            planes = np.moveaxis(survey.apertures[face.axis], -1 - face.axis, 0)
            if not axis.periodic and 0 <= slot < len(planes) and not self._shape.reaches(face):
                planes[slot] = 0.0
        return survey.apertures

    def _slots_of(self, cells: Indices) -> tuple[Indices, Array]:
        """Return the slots of some of the survey's cells, and mark those that have one."""
        index = np.array(np.unravel_index(cells, self._wider_shape)) - _MARGIN
        is_kept = np.all((index >= 0) & (index < np.array(self.volumes.shape)[:, None]), axis=0)
        return np.ravel_multi_index(tuple(index), self.volumes.shape, mode="clip"), is_kept

    def _listed(self, batches: list[tuple[Indices, Array]]) -> tuple[Indices, Array]:
        """Join batches of the survey's cells with a point for each, as rising slots and their
        points. The last point that is given for a cell counts."""
        cells = np.concatenate([np.zeros(0, int), *(cells for cells, _ in batches)])[::-1]
        points = np.hstack([np.zeros((len(self.axes), 0)), *(p for _, p in batches)])[:, ::-1]
        cells, last = np.unique(cells, return_index=True)
        slots, is_kept = self._slots_of(cells)
        return slots[is_kept], points[:, last[is_kept]]

    def of_slots(self, slots: Indices, by_axis: Sequence[Array]) -> Array:
        """Return what each axis has for some slots, (axes, slots), from one array for each axis."""
        index = np.unravel_index(slots, self.volumes.shape)[::-1]
        return np.array([values[i] for values, i in zip(by_axis, index, strict=True)])

    def stride(self, axis: int) -> int:
        """Return how far apart the flat indices of neighbours along an axis are."""
        return self.volumes.strides[-1 - axis] // self.volumes.itemsize

    @property
    def nodes(self) -> list[Indices]:
        """For each axis, the node that each slot stands for."""
        return [_node_of(axis, slots) for axis, slots in self._by_axis]

    def positions(self, between: int | None = None) -> list[Array]:
        """Return for each axis the coordinates of the nodes, or along `between` of the faces."""
        return [
            _face_after(axis, slots) if k == between else axis.position(_node_of(axis, slots))
            for k, (axis, slots) in enumerate(self._by_axis)
        ]

    @cached_property
    def gaps(self) -> list[Array]:
        """For each axis, the distance from each slot's node to the next. Past an end it is zero."""
        return [axis.gap(slots) for axis, slots in self._by_axis]

    @cached_property
    def widths(self) -> list[Array]:
        """For each axis, the width of each slot's whole cell."""
        return [(axis.gap(slots - 1) + axis.gap(slots)) / 2 for axis, slots in self._by_axis]

    def links(self, axis: int) -> Array:
        """Return the apertures along an axis of the faces between two cells, and zero for those on
        the domain's own faces."""
        return np.asarray(self.apertures[axis] * along(axis, self.gaps[axis] > 0))

    def inner_points(self, slots: Indices, between: int | None = None) -> Array:
        """Return a point within the shape for some active cells, or for some open faces along the
        axis `between`. It is the node, or the face's own point, if that lies within."""
        points = self.of_slots(slots, self.positions(between))
        listed, deepest = self._deepest[0 if between is None else 1 + between]
        moved = np.isin(slots, listed) & (self._shape.level(points) < 0)
        points[:, moved] = deepest[:, np.searchsorted(listed, slots[moved])]
        return points

    @cached_property
    def has_node_inside(self) -> Array:
        """A mask of the active cells whose nodes lie within the shape."""
        inside = self.is_active.copy()
        slots = np.flatnonzero(self.is_cut)
        inside.flat[slots] = self._shape.level(self.of_slots(slots, self.positions())) > 0
        return inside
