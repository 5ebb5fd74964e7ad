"""Finite volumes in a shape: the balances of `volumes.py`, over the cells that the shape cuts.

A cell's terms in time and its source count by its share within the shape, and a flux by its face's
aperture, as in Papac et al. (2010). No row is divided by a cell's share, which may be
tiny. A cell outside the shape keeps its row, which says that its value is zero.

The conditions enter as follows. In each, an unknown is read on the wall itself, by `wall_terms.py`.

- ``outflow = g``: the wall's area times g joins the source of each cell that the wall passes.
- ``u_n = g``: that gives the gradient on the wall, together with the slope along it. The flux
  follows from K, and joins the source likewise.
- Dirichlet: the wall's value less g replaces the balance of each cell that the wall passes. What
  that balance then lacks is what the wall supplies, as on a face of the box.
- On a face of the box, each condition holds where the face is open.

Where Dirichlet conditions meet in one cell, a face's prevails, or else that of the larger wall.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from hpcfrac.arrays import Array, shifted
from hpcfrac.errors import located
from hpcfrac.expressions.calculus import orders
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import where
from hpcfrac.expressions.operators import TimeCall
from hpcfrac.expressions.symbols import holds_u, unknown
from hpcfrac.grid.cut_mesh import CutMesh
from hpcfrac.grid.cut_sampling import CutFaces, CutPoints, SlotArrays, with_capacities
from hpcfrac.grid.graph import (
    AxisStencil,
    Balance,
    Edge,
    ListedStencil,
    Node,
    SparseRows,
    Terms,
    only_where,
)
from hpcfrac.grid.point_masses import with_whole_masses
from hpcfrac.grid.sampling import SamplePoints
from hpcfrac.grid.space import LawName
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Condition, Model
from hpcfrac.problem.shape import NORMALS, Boundary, Wall
from hpcfrac.runtime.comm import Comm
from hpcfrac.spatial.box import stencils
from hpcfrac.spatial.box.beyond_walls import Bounded, bounded_flux, continued_source
from hpcfrac.spatial.box.cut_stencils import CutStencils
from hpcfrac.spatial.box.volumes import Volumes
from hpcfrac.spatial.box.wall_terms import WallTerms

# Beside the numbers of the boundaries, these say what stands in a cell's row.
_BALANCE, _OUTSIDE = -1, 127

#: For each of the `stencils`, the rows that differ. A mean has none, since an open face has an
#: active cell on each side.
_CUT_ROWS: dict[object, Callable[..., SparseRows]] = {
    stencils.gradient: CutStencils.gradient,
    stencils.at_nodes: CutStencils.at_nodes,
    stencils.divergence: CutStencils.divergence,
}


class _Sides(NamedTuple):
    """The nodes of one equation in every active cell, before any condition replaces it."""

    time: Node
    source: Node  # with what flows in through the walls that have no Dirichlet condition
    residual: Terms


class CutVolumes(Volumes):
    """The finite-volume space of a model that has a shape. Building its graph cuts no cells."""

    name = "finite volumes on cut cells"
    halo = 2  # a wall's value is read from three nodes in a row
    cut: CutMesh

    def __init__(self, model: Model, rank: int, ranks: int) -> None:
        super().__init__(model, rank, ranks)
        assert model.shape
        self.cut = CutMesh(model.shape, self.mesh)
        self.whole_face_dirichlet = []  # none of them replaces a whole plane
        self._dirichlet = [c for c in self.powers.all_conditions if c.is_dirichlet]
        self._bounded: Bounded = {  # by spare symbols
            unknown(c.unknown): unknown(self.count + 1 + c.unknown)
            for c in self._dirichlet
            if isinstance(c.face, Wall)
        }
        self._arrays = SlotArrays()
        self._walls = [WallTerms(self, self.cut, self._arrays, w) for w in model.shape.walls]
        self._volume = self._arrays.datum("volume", lambda: self.cut.cells.volumes)

    # Data and formulas

    def _aperture(self, axis: int) -> Expr:
        return self._arrays.datum(f"aperture {axis}", lambda: self.cut.cells.apertures[axis])

    def _is_open(self, face: Face) -> Expr:
        return self._arrays.datum(f"open to {face.key}", partial(self.cut.cells_on, face))

    def _new_place(self, between: int | None) -> SamplePoints:
        cells, plain = self.cut.cells, super()._new_place(between)
        needed, cut = cells.is_active, cells.is_cut
        if between is not None:
            needed = cells.apertures[between] > 0
            cut = needed & (cut | shifted(cut, between, 1))
        slots = np.flatnonzero(cut)
        inner = cells.inner_points(slots, between)
        kind = CutPoints if between is None else CutFaces
        return kind(plain.coordinates, plain.spare, self.model, self._arrays, needed, slots, inner)

    def _new_node(self, expression: Expr, key: str, between: int | None) -> Node:
        present = self._volume if between is None else self._aperture(between)
        return only_where(present, super()._new_node(expression, key, between))

    def _on_boundary(self, base: Node, face: Face, value: Expr, value_key: str, key: str) -> Node:
        node = super()._on_boundary(base, face, value, value_key, key)
        return only_where(self._is_open(face), node)

    def _operand(self, expression: Expr, key: str, between: int | None) -> Node:
        u = next((u for u, bounded in self._bounded.items() if bounded == expression), None)
        if u is None:
            return super()._operand(expression, key, between)
        # This is the unknown, but with a Dirichlet wall's value at the nodes beyond that wall.
        is_outside = self._arrays.datum("node outside", lambda: ~self.cut.cells.has_node_inside)
        on_walls: Terms = [
            (
                is_outside * self._rows_of_kind(c.equation, int(c.face)),
                self._walls[c.face.index].at(u, key),
            )
            for c in self._dirichlet
            if isinstance(c.face, Wall) and unknown(c.unknown) == u
        ]
        elsewhere = 1 - sum(factor for factor, _ in on_walls)
        return self.summed([(elsewhere, self.at(u, key)), *on_walls], key)

    def _time(self, equation: int) -> Expr:
        return self._volume * with_capacities(super()._time(equation))

    def _source(self, equation: int) -> Expr:
        with located(self.model.key(equation, "source")):
            source = with_whole_masses(super()._source(equation), self.model)
        return self._volume * continued_source(source, self._bounded)

    def _discrete_K(self, equation: int, axis: int) -> Expr:
        # The ranks on both sides of a face must agree, and neither reads the other's walls. So
        # the stated value stands in, if it has a meaning just off the wall.
        bounded = {u: u for u in self._bounded}
        for c in self._dirichlet:
            if isinstance(c.face, Wall) and not (holds_u(c.value) or c.value.has(*NORMALS)):
                name = f"faces {axis} beyond wall {c.face.index}"
                beyond = self._arrays.datum(name, partial(self.cut.faces_beyond, c.face, axis))
                u = unknown(c.unknown)
                bounded[u] = where(beyond, c.value, S.Zero) + (1 - beyond) * bounded[u]
        return bounded_flux(super()._discrete_K(equation, axis), bounded)

    def sample(self, datum: Numeric, key: str) -> Array:
        with located(key):
            whole = self.model.numeric(with_whole_masses(datum.expression, self.model))
        is_active = self.cut.on_solved(self.cut.cells.is_active)
        return np.where(is_active, super().sample(whole, key), 0.0)

    # Stencils

    def _with_rows(self, regular: Node, rows: Callable[..., SparseRows], *more: object) -> Node:
        """Give a stencil the rows that a method of `CutStencils` returns for some arguments."""
        assert isinstance(regular, AxisStencil)
        return ListedStencil(
            regular.inputs, regular, lambda: rows(CutStencils(self.cut.cells, self.mesh), *more)
        )

    def _stencil(
        self, weights: Callable[..., stencils.Weights], axis: int, node: Node, *more: bool
    ) -> Node:
        regular = super()._stencil(weights, axis, node, *more)
        rows = _CUT_ROWS.get(weights)
        return self._with_rows(regular, rows, axis, *more) if rows else regular

    def _along_faces(self, slope: Node, axis: int, between: int) -> Node:
        regular = super()._along_faces(slope, axis, between)
        return self._with_rows(regular, CutStencils.along_faces, axis, between)

    def _divergence_of(self, g: Expr, key: str, axis: int, radial: bool) -> Node:
        """Return the mean of the derivative over each cut cell, by Gauss's theorem.

        A slope that a wall's condition does not give is taken at the node. One that was
        extrapolated to the wall would turn diffusion backwards in the cut cell.
        """

        def inverse_volumes() -> Array:
            cells = self.cut.cells
            return np.asarray(cells.is_active / np.where(cells.is_active, cells.volumes, 1.0))

        per_volume = self._arrays.datum("inverse volume", inverse_volumes)
        terms: Terms = [(per_volume, super()._divergence_of(g, key, axis, radial))]
        sloped = [index for index, order in orders(g).items() if order]
        for each in self._walls:
            is_given = all(self.condition(each.wall, index, order=1) for index in sloped)
            on_wall = each.at(g, key) if is_given else self.at(g, key)
            terms.append((per_volume * each.area(radial) * each.normal(axis), on_wall))
        return self.summed(terms, key)

    # The balances, and the conditions that replace them

    def _has_dirichlet(self, equation: int, boundary: Boundary) -> bool:
        return any((c.equation, c.face) == (equation, boundary) for c in self._dirichlet)

    @cached_property
    def _kinds_of_rows(self) -> Array:
        """For each equation and slot, the number of the boundary whose Dirichlet condition stands
        in that row, or else `_BALANCE` or `_OUTSIDE`."""
        cells = self.cut.cells
        kinds = np.where(cells.is_active, _BALANCE, _OUTSIDE).astype(np.int8)
        kinds = np.repeat(kinds[None], self.count, axis=0)
        for equation, of_equation in enumerate(kinds):
            largest = np.zeros(cells.volumes.shape)
            for each in self._walls:
                if self._has_dirichlet(equation, each.wall):
                    area = each.stencils.on_slots(each.stencils.area_per_volume(radial=False))
                    of_equation[area > largest] = int(each.wall)
                    largest = np.maximum(largest, area)
            for face in Face.of_domain(len(cells.axes)):
                if self._has_dirichlet(equation, face):
                    of_equation[self.cut.cells_on(face)] = face
        return kinds

    def _rows_of_kind(self, equation: int, kind: int) -> Expr:
        """Return the datum that is 1 where an equation's rows are of this kind, and else 0."""
        name = f"rows {kind} of equation {equation}"
        return self._arrays.datum(name, lambda: self._kinds_of_rows[equation] == kind)

    def _sides_of(self, equation: int) -> _Sides:
        key = self.model.key(equation, "source")
        time, stated = self._time(equation), self._source(equation)
        inflows = [
            term
            for each in self._walls
            if not self._has_dirichlet(equation, each.wall)
            for term in each.inflow(equation)
        ]
        source = self.at(stated, key)
        if inflows:
            source = self.summed([(1, source), *inflows] if stated != 0 else inflows, key)
        residual: Terms = [(1, self.at(time, key))] if time != 0 else []
        residual += [(-1, source)] if stated != 0 or inflows else []
        residual += [(-1, node) for node in self._divergences(equation)]
        return _Sides(self.at(time, key), source, residual)

    @cached_property
    def _sides(self) -> list[_Sides]:
        return [self._sides_of(equation) for equation in range(self.count)]

    def _balance(self, index: int) -> Balance:
        key = self.model.key(index, "source")
        time, source, residual = self._sides[index]
        posed = _scaled(self._rows_of_kind(index, _BALANCE), residual)
        fixed: Terms = [(self._rows_of_kind(index, _OUTSIDE), self.unknowns[index])]
        conditions = [c for c in self._dirichlet if c.equation == index]
        for c in (c for c in conditions if isinstance(c.face, Wall)):
            mismatch = self._walls[c.face.index].at(unknown(c.unknown) - c.value, c.key)
            fixed.append((self._rows_of_kind(index, int(c.face)), mismatch))
        closed = self.summed(posed + fixed, key)
        for c in (c for c in conditions if isinstance(c.face, Face)):
            closed = self._with_dirichlet(closed, c, key)
        return Balance(time, source, self.summed(posed, key), closed)

    def _with_dirichlet(self, residual: Node, condition: Condition[Face], key: str) -> Node:
        slot = self.mesh.end_slot(condition.face)
        unchanged = unknown(self.count)  # a spare symbol

        def operand(part: Expr) -> tuple[Node, int]:
            return residual if part == unchanged else self.at(part, key), slot

        mismatch = unknown(condition.unknown) - condition.value
        patch = where(self._is_open(condition.face), mismatch, unchanged)
        return self.patched(residual, condition.face, slot, patch, operand, condition.key)

    def dirichlet_face(self, equation: int) -> Array:
        return self.cut.on_solved(self._kinds_of_rows[equation])

    @cached_property
    def free(self) -> Array | None:
        free = np.repeat(self.cut.on_solved(self.cut.cells.is_active)[:, None], self.count, axis=1)
        for c in self._dirichlet:
            free[self.dirichlet_face(c.equation) == int(c.face), c.unknown] &= holds_u(c.value)
        return free.ravel()

    # Conservation and output

    def _potential(self, equation: int, axis: int) -> Expr | None:
        return None  # a first moment has no law that cut cells keep exactly

    def _through(self, equation: int, face: Face, factor: float) -> list[Edge]:
        key, aperture = self.model.key(equation), self._aperture(face.axis)
        edges = super()._through(equation, face, factor)
        return [replace(edge, node=self.summed([(aperture, edge.node)], key)) for edge in edges]

    def _over_cells(self, equation: int, terms: Terms, factor: float) -> list[Edge]:
        """Return `factor` times the sum of some terms over all the cells."""
        if not terms:
            return []
        return [Edge(self.summed(terms, self.model.key(equation)), None, 0, factor)]

    def edges(self, law: LawName) -> list[Edge]:
        equation, edges = law.equation, super().edges(law)
        if not any(c.equation == equation for c in self._dirichlet):
            return edges
        others = (self._rows_of_kind(equation, kind) for kind in (_BALANCE, _OUTSIDE))
        supplied = _scaled(1 - sum(others), self._sides[equation].residual)
        return edges + self._over_cells(equation, supplied, 1.0)

    def _read_inflow(self, equation: int, wall: WallTerms) -> Terms:
        """Return a wall's inflow for a probe. If a flux has memory, that is kept only on the walls
        where the equations need it, and so a Dirichlet wall's inflow is all in what it supplies."""
        has_memory = sympy.Tuple(*self.model.equations[equation].K).has(TimeCall)
        return (
            [] if has_memory and self._has_dirichlet(equation, wall.wall) else wall.inflow(equation)
        )

    def flux_edges(self, equation: int, face: Boundary, balanced: bool) -> list[Edge]:
        if isinstance(face, Wall):
            edges, inflow = [], self._read_inflow(equation, self._walls[face.index])
        else:
            edges, inflow = super().flux_edges(equation, face, balanced), []
        if balanced and self._has_dirichlet(equation, face):
            # It also supplies what its own cells lack, once every wall's inflow is counted.
            lacking = list(self._sides[equation].residual)
            for each in self._walls:
                if self._has_dirichlet(equation, each.wall):
                    lacking += _scaled(-1, self._read_inflow(equation, each))
            inflow += _scaled(self._rows_of_kind(equation, int(face)), lacking)
        return edges + self._over_cells(equation, inflow, -face.outward)

    def weights(self) -> Array:
        return np.asarray(super().weights() * self.cut.on_layout(self.cut.cells.volumes))

    def on_nodes(self, rows: Array, comm: Comm) -> Array:
        is_active = self.cut.on_layout(self.cut.cells.is_active)
        return np.where(is_active, super().on_nodes(rows, comm), np.nan)


def _scaled(factor: Expr | int, terms: Terms) -> Terms:
    return [(factor * own, node) for own, node in terms]
