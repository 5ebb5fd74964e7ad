"""One rank's part of a grid with a shape: its cut cells, and what they say of the whole shape."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices, shifted, with_neighbours
from hpcfrac.errors import InputError
from hpcfrac.grid.cut_cells import CutCells
from hpcfrac.grid.mesh import Mesh
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.faces import Face
from hpcfrac.problem.shape import Boundary, Shape, Wall
from hpcfrac.runtime.comm import Comm

# Two sides of a thin part face each other. So do those of a corner that is sharper than 35 degrees.
_LEAST_NORMAL = 0.3  # the length of the mean normal of the walls within one cell
_OPPOSED = -0.82  # the product of the normals in neighbouring cells
_THIN = 0.95  # of a cell: the distance between two such sides that is warned of


class CutMesh:
    """The cut cells of a `Mesh`'s padded box. They are found when they are first needed."""

    def __init__(self, shape: Shape, mesh: Mesh) -> None:
        self.shape = shape
        self._mesh = mesh

    @cached_property
    def cells(self) -> CutCells:
        mesh = self._mesh
        slots = [range(each.start - mesh.halo, each.stop + mesh.halo) for each in mesh.solved.nodes]
        return CutCells(self.shape, mesh.axes, slots)

    def on_solved(self, by_slot: Array) -> Array:
        """Return the values at the solved points, as a flat array, from those at all slots."""
        return by_slot[self._mesh.inner].ravel()

    def on_layout(self, by_slot: Array) -> Array:
        """Return the values at the nodes of the output, from those at all slots."""
        halo = self._mesh.halo
        return by_slot[tuple(slice(halo, halo + size) for size in self._mesh.layout.shape)]

    @cached_property
    def is_owned(self) -> Array:
        """A mask of the slots that are this rank's solved points."""
        is_owned = np.zeros(self._mesh.shape, bool)
        is_owned[self._mesh.inner] = True
        return is_owned

    def open_to(self, face: Face) -> Array:
        """Mark the nodes of the output, in this rank's plane nearest to a face, whose cells are
        open to that face."""
        return np.asarray(self.on_layout(self.cells_on(face)).take(face.index, -1 - face.axis))

    def cut_nodes(self) -> tuple[Array, Array]:
        """Return a mask of the output's nodes whose cells are cut, and for each of those in turn a
        point within the shape, (axes, points)."""
        is_cut = self.on_layout(self.cells.is_cut)
        slots = np.ravel_multi_index(
            tuple(np.array(np.nonzero(is_cut)) + self._mesh.halo), self._mesh.shape
        )
        return is_cut, self.cells.inner_points(slots)

    def cells_on(self, face: Boundary) -> Array:
        """Mark the cells that are open to a face of the domain, or that a wall passes."""
        marked = np.zeros(self._mesh.shape, bool)
        if isinstance(face, Wall):
            marked.flat[self.cells.pieces.box[self.cells.pieces.wall == face.index]] = True
        elif self._mesh.bounds(face):
            end = self._mesh.end_slot(face)
            apertures = self.cells.apertures[face.axis].take(end - 1 + face.side, -1 - face.axis)
            np.moveaxis(marked, -1 - face.axis, 0)[end] = apertures > 0
        return marked

    def faces_beyond(self, wall: Wall, axis: int) -> Array:
        """Mark the cell faces along an axis that are partly open, beside a cell that a wall passes,
        and that have a node outside the shape."""
        passed, inside = self.cells_on(wall), self.cells.has_node_inside
        apertures = self.cells.apertures[axis]
        is_beside = (passed | shifted(passed, axis, 1)) & ~(inside & shifted(inside, axis, 1))
        return np.asarray(is_beside & (apertures > 0) & (apertures < 1))

    def parts(self, comm: Comm) -> tuple[int, Indices]:
        """Number the connected parts of the shape. Return their count, and the part of each solved
        point, which is 0 where its cell is not active. It is collective."""
        cells = self.cells
        links = []
        for axis in range(len(cells.axes)):
            is_open = cells.links(axis) > 0
            np.moveaxis(is_open, -1 - axis, 0)[-1] = False  # it leads out of the padded box
            slots = np.flatnonzero(is_open)
            links.append([slots, slots + cells.stride(axis)])
        _, labels = _components(cells.volumes.size, np.hstack(links))
        found, active_labels = np.unique(labels[cells.is_active.ravel()], return_inverse=True)
        counts = comm.allgather(len(found))
        own = np.zeros(self._mesh.shape, int)
        own[cells.is_active] = sum(counts[: comm.rank]) + active_labels

        # A slot of the halo has one number here and another on the rank that owns it.
        of_owner = own.copy()
        self._mesh.fill_halo(comm, of_owner)
        shared = cells.is_active & ~self.is_owned
        pairs = np.unique([own[shared], of_owner[shared]], axis=1)
        count, part = _components(sum(counts), np.hstack(comm.allgather(pairs)))
        return count, self.on_solved(np.where(cells.is_active, part[own], 0))

    def _thin_places(self) -> Array:
        """Return points of this rank, (axes, points), at which a part or a gap is thinner than a
        cell: where walls face each other within a cell or across two, or hide between corners."""
        cells, pieces = self.cells, self.cells.pieces
        slots, first, cell = np.unique(pieces.box, return_index=True, return_inverse=True)
        areas = np.bincount(cell, pieces.area)
        normals = np.array([np.bincount(cell, pieces.area * n) for n in pieces.normal]) / areas
        centroids = pieces.centroid[:, first]
        is_thin = np.linalg.norm(normals, axis=0) < _LEAST_NORMAL
        for axis, gaps in enumerate(cells.of_slots(slots, cells.gaps)):
            neighbours = slots + cells.stride(axis)
            other = np.minimum(np.searchsorted(slots, neighbours), len(slots) - 1)
            apart = centroids[:, other] - centroids
            apart[axis] += gaps
            is_near = np.abs((apart * normals).sum(axis=0)) < _THIN * gaps
            is_opposed = (normals * normals[:, other]).sum(axis=0) < _OPPOSED
            is_thin |= (slots[other] == neighbours) & is_near & is_opposed
        places = cells.of_slots(slots, cells.positions()) + centroids
        hidden_in, hidden = cells.hidden
        unseen = (self.is_owned & ~with_neighbours(cells.is_cut)).flat[hidden_in]
        return np.hstack([places[:, is_thin & self.is_owned.flat[slots]], hidden[:, unseen]])

    def refuse_if_empty(self, comm: Comm) -> None:
        """Raise `InputError` on all ranks if no cell of the grid reaches into the shape."""
        if not comm.any(self.cells.is_active.any()):
            raise InputError(
                "domain.inside: the shape is so small that the grid misses it; raise space.M, or "
                "narrow the box around it"
            )

    def warnings(self, comm: Comm) -> list[str]:
        """Return what the user should know of how the grid resolves the shape. Collective."""
        axes, walls = self._mesh.axes, self.shape.walls
        places = self._thin_places()
        first = places[:, np.lexsort(places)[:1]]
        counts = comm.sum(np.bincount(self.cells.pieces.wall, minlength=len(walls)))
        warnings = []
        if thin_cells := int(comm.sum(places.shape[1])):
            firsts = np.hstack(comm.allgather(first))
            place = ", ".join(
                f"{axis.name} = {_to_a_cell(x, axis)}"
                for axis, x in zip(axes, firsts[:, np.lexsort(firsts)[0]], strict=True)
            )
            others = f", and in {thin_cells - 1:,} more cells" if thin_cells > 1 else ""
            warnings.append(
                f"domain.inside: a part of the shape, or a gap in it, is thinner than a cell near "
                f"{place}{others}. The grid may lose such a part, or bridge such a gap; raise "
                "space.M, or crowd space.points there. At the tip of a sharp corner that is so on "
                "any grid, and does little harm"
            )
        if unmet := [wall.key for wall, count in zip(walls, counts, strict=True) if not count]:
            warnings.append(
                f"domain.inside: the grid meets no wall {' or '.join(unmet)}, so its conditions "
                "have no effect. It lies outside the box or the other walls, or is far smaller "
                "than a cell"
            )
        return warnings


def _to_a_cell(x: float, axis: Axis) -> str:
    """Spell a coordinate to about a tenth of the cell that it lies in."""
    decimals = 1 - int(np.floor(np.log10(axis.spacing_at(np.array(x)))))
    return f"{round(float(x), decimals) + 0.0:.15g}"


def _components(count: int, links: Indices) -> tuple[int, Indices]:
    """Return the number of connected components of a graph, and that of each of its vertices.

    `links` is (2, edges).
    """
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count))
    number, labels = csgraph.connected_components(graph, directed=False)
    return int(number), labels
