"""The residuals of the conservation laws on the general path, and the fluxes through the faces.

A law is an equation summed over the cells with the weight x^k. The divergence then leaves only
terms on the boundary, so the terms in time must equal the sources plus what flows in. What is left
over is the law's *imbalance*. Each residual comes with the size of the terms that cancel in it,
since their rounding is the least that it can be.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.grid.graph import Edge, Formula, Node
from hpcfrac.grid.space import LawName
from hpcfrac.linear.vectors import EPS, largest
from hpcfrac.problem.faces import Face
from hpcfrac.problem.shape import Boundary
from hpcfrac.runtime.broadcast import clear
from hpcfrac.runtime.tape import Tape
from hpcfrac.system.diagnostics import Residuals
from hpcfrac.system.general import kernels
from hpcfrac.system.general.equations import GraphEquations
from hpcfrac.system.general.operations import FormulaOperation
from hpcfrac.system.law_sizes import sizes_of_terms

Box = tuple[slice, ...]
"""An index into the mesh's padded box, in the order (z, y, x)."""


class _Rows(NamedTuple):
    """What the table of residuals needs of the laws with j = 0."""

    equations: Indices
    #: The largest value of each law's weight, and that times the domain's volume. Both are columns.
    weights: Array
    integrals: Array
    #: The most cells along any axis.
    cells: int
    #: The number of powers of t, and the rows of the space's laws in a table that has them all.
    powers: int
    kept: Indices


def _with(box: Sequence[slice], dim: int, slots: slice) -> Box:
    """Return a box with other slots along one index."""
    changed = list(box)
    changed[dim] = slots
    return tuple(changed)


def _is_zero(node: Node) -> bool:
    return isinstance(node, Formula) and not node.inputs and node.expression == 0


class Balances:
    """A monitor of conservation, which evaluates the graph's nodes and sums them over the cells.

    It measures on the block that the equations are bound to, and changes no solution.
    """

    def __init__(self, equations: GraphEquations) -> None:
        self._equations = equations
        self._space = equations.space
        self._program = equations.program
        # A law with the weight t^j is a multiple of the one with j = 0, so only those are summed.
        self._laws = [law for law in self._space.laws if law.j == 0]

    @cached_property
    def _edges(self) -> list[list[Edge]]:
        """The boundary terms of each law."""
        return [self._space.edges(law) for law in self._laws]

    @cached_property
    def _outputs(self) -> tuple[Node, ...]:
        """The nodes that `residuals` reads: each equation's terms, and then the boundary's."""
        of_equations = [
            node
            for balance in self._space.balances
            for node in (balance.unclosed, balance.time, balance.source)
            if not _is_zero(node)
        ]
        of_edges = dict.fromkeys(edge.node for edges in self._edges for edge in edges)
        return (*of_equations, *of_edges)

    def _split_by_dirichlet(self, equation: int) -> dict[tuple[Face, ...], Box]:
        """Cut this rank's points into boxes, by the faces whose Dirichlet conditions replace an
        equation there. The box of no face is that where the equation is posed."""
        space = self._space
        replaced = {c.face for c in space.whole_face_dirichlet if c.equation == equation}
        by_axis = []
        for axis in reversed(range(len(space.mesh.shape))):
            ends = [f for f in Face.along(axis) if f in replaced and space.solved.touches(f)]
            first, last = map(space.mesh.end_slot, Face.along(axis))
            first += any(face.side == 0 for face in ends)
            last -= any(face.side == 1 for face in ends)
            parts: dict[Face | None, slice] = {None: slice(first, last + 1)}
            for face in ends:
                parts[face] = slice(space.mesh.end_slot(face), space.mesh.end_slot(face) + 1)
            by_axis.append(parts.items())
        return {
            tuple(face for face, _ in parts if face is not None): tuple(slots for _, slots in parts)
            for parts in product(*by_axis)
        }

    @cached_property
    def _weights(self) -> list[Array]:
        """For each axis, its quadrature weights times each power of the coordinate that a law has,
        as an array (powers, slots)."""
        space = self._space
        powers = np.arange(1 + max(law.k for law in self._laws))[:, None]
        by_axis = []
        for axis, x in enumerate(space.solved.coordinates().values()):
            weights = np.zeros((len(powers), x.size + 2 * space.halo))
            weights[:, space.halo : -space.halo] = space.law_weights(axis) * x.ravel() ** powers
            by_axis.append(weights)
        return by_axis

    def _add_sum(
        self,
        tape: Tape,
        out: Array,
        values: Array,
        box: Box,
        law: LawName,
        factor: float,
        normal: int | None = None,
    ) -> None:
        """Add to `out`, (N,), the sum of `values` over a box with a law's weight, times `factor`.

        The box may be a plane across the axis `normal`, along which there is then no weight.
        """
        weights = [np.ones(1)] * 3  # in the order (x, y, z)
        for axis, by_power in enumerate(self._weights):
            if axis != normal:
                weights[axis] = by_power[law.k if axis == law.axis else 0][box[-1 - axis]]
        weights[0] = factor * weights[0]
        part = self._program.part_of(values, box)
        tape.call(kernels.add_weighted_sums, out, part, *weights[::-1])

    def _add_edge(
        self, tape: Tape, out: Array, values: Array, edge: Edge, law: LawName, sign: int
    ) -> None:
        """Add or subtract a law's boundary term, from the `values` of its node."""
        box: Box = self._space.mesh.inner
        if edge.axis is not None:
            box = _with(box, -1 - edge.axis, slice(edge.slot, edge.slot + 1))
        self._add_sum(tape, out, values, box, law, sign * edge.factor, edge.axis)

    def _measure(self, tape: Tape) -> tuple[Array, Array, Array]:
        """Evaluate the graph at the tape's source, and return three measures of this rank's points.

        They are the largest residual of any cell, (equations, N), the imbalance, (laws, N), and the
        largest term in time and the largest source, (equations, 2, N). This is collective.
        """
        space, program, N = self._space, self._program, self._equations.N
        all_points = space.mesh.inner
        local = np.empty((space.count, N))
        imbalance = np.empty((len(self._laws), N))
        largest_terms = np.empty((space.count, 2, N))
        for array in (local, imbalance, largest_terms):
            clear(tape, array)

        def add(equation: int, sign: int, values: Array, box: Box) -> None:
            for row, law in zip(imbalance, self._laws, strict=True):
                if sign and law.equation == equation:
                    self._add_sum(tape, row, values, box, law, sign)

        for node, values in program.values(tape, self._outputs):
            for e, balance in enumerate(space.balances):
                if node is balance.unclosed:
                    replaced = self._split_by_dirichlet(e)
                    posed = replaced.pop(())
                    tape.call(kernels.raise_to_maxima, local[e], program.part_of(values, posed))
                    # The residual of a Dirichlet cell is what the boundary supplies to it.
                    for box in replaced.values():
                        add(e, -1, values, box)
                elif node is balance.time or node is balance.source:
                    most = largest_terms[e, int(node is balance.source)]
                    tape.call(kernels.raise_to_maxima, most, program.part_of(values, all_points))
                    # One node is both if the two expressions are the same, and then they cancel.
                    sign = int(node is balance.time) - int(node is balance.source)
                    add(e, sign, values, all_points)
            for row, law, edges in zip(imbalance, self._laws, self._edges, strict=True):
                for edge in edges:
                    if edge.node is node:
                        self._add_edge(tape, row, values, edge, law, -1)
        return local, imbalance, largest_terms

    @cached_property
    def _terms_in_time(self) -> list[tuple[int, int, FormulaOperation | None, int]]:
        """Each equation and term in time that is a direct input of its side in time, with the
        formula of that side, if it has one, and the number of that input."""
        space, terms = self._space, []
        for e, balance in enumerate(space.balances):
            operation = self._program.operations.get(balance.time)
            formula = operation if isinstance(operation, FormulaOperation) else None
            for k, node in enumerate(balance.time.inputs if formula else [balance.time]):
                if node in space.timed:
                    terms.append((e, space.timed.index(node), formula, k))
        return terms

    def _cancelling_sizes(self, sizes: Array) -> tuple[Array, Array]:
        """Estimate from the Jacobian how large the terms are that cancel in each equation.

        `sizes` are the unknowns' largest values. The first result is for the entries of the
        stencils. The second is for the pointwise terms, which remain when a stencil is summed over
        its offsets. Both are (equations,), on this rank alone.
        """
        equations = self._equations
        pointwise = equations.term_sizes.cancelling_pointwise @ sizes
        # A term in time differentiates f - known, and f may be far larger than its changes.
        for e, number, formula, k in self._terms_in_time:
            term = equations.block.terms[number]
            if term.known is not None:
                slope = largest(formula.slopes[k]) if formula else 1.0
                pointwise[e] += np.abs(term.C).sum(axis=-1).max() * slope * largest(term.known)
        return equations.term_sizes.cancelling @ sizes, pointwise

    @cached_property
    def _rows(self) -> _Rows:
        space = self._space
        axes = space.model.axes
        volume = np.prod(
            [np.diff(np.power(axis.interval, axis.dimension))[0] / axis.dimension for axis in axes]
        )
        weights = np.array(
            [[max(map(abs, axes[law.axis].interval)) ** law.k] for law in self._laws]
        )
        # An equation of a lower order in time has fewer powers of t than the others.
        kept = [law.j * len(self._laws) + self._laws.index(replace(law, j=0)) for law in space.laws]
        return _Rows(
            equations=np.array([law.equation for law in self._laws]),
            weights=weights,
            integrals=weights * volume,
            cells=max(axis.M + 1 for axis in axes),
            powers=1 + max(law.j for law in space.laws),
            kept=np.array(kept),
        )

    def _table(
        self, local: Array, imbalance: Array, in_stencils: Array, pointwise: Array
    ) -> Residuals:
        """Arrange the reduced residuals and the sizes of their terms as one row for each law."""
        rows = self._rows
        by_law = in_stencils[rows.equations, None], pointwise[rows.equations, None]
        local_sizes, global_sizes = sizes_of_terms(
            rows.weights, rows.integrals, rows.cells, *by_law
        )
        with_every_power = Residuals.of(
            (rows.weights * local[rows.equations], local_sizes),
            (imbalance, global_sizes),
            rows.powers,
            self._space.model.t[0] + self._equations.block.times,
        )
        return Residuals(with_every_power.table.take(rows.kept, axis=1))

    def residuals(self, V: Array, negligible: float) -> Residuals:
        """Measure all the space's laws at the iterate V, (rows, N). This is collective.

        An unknown below `negligible` is only what rounding has left of a larger one, and is judged
        against that.
        """
        comm = self._equations.comm
        local, imbalance, largest_terms = self._program.taped("balances", self._measure, V)
        sizes = comm.max(self._space.sizes(V)) * self._equations.scales
        if negligible:
            sizes = np.where(sizes < negligible, negligible / EPS, sizes)
        in_stencils, pointwise = self._cancelling_sizes(sizes)
        pointwise += largest_terms.max(axis=2).sum(axis=1)

        maxima = comm.max(np.concatenate([local.ravel(), in_stencils, pointwise]))
        local = maxima[: local.size].reshape(local.shape)
        in_stencils, pointwise = maxima[local.size :].reshape(2, -1)
        return self._table(local, comm.sum(imbalance), in_stencils, pointwise)

    def _measure_flux(self, equation: int, face: Boundary, balanced: bool, tape: Tape) -> Array:
        space = self._space
        unclosed = space.balances[equation].unclosed
        edges = space.flux_edges(equation, face, balanced)
        # Every rank evaluates the same nodes, whether or not it has a part of the face.
        outputs = (unclosed, *dict.fromkeys(edge.node for edge in edges))
        if isinstance(face, Face) and not space.layout.touches(face):
            edges = [edge for edge in edges if edge.axis is None]
        boxes = self._split_by_dirichlet(equation) if balanced else {}
        mass = LawName(equation, j=0, k=0)
        flux = np.empty(self._equations.N)
        clear(tape, flux)
        for node, values in self._program.values(tape, outputs):
            for edge in edges:
                if edge.node is node:
                    self._add_edge(tape, flux, values, edge, mass, 1)
            for faces, box in boxes.items():
                if node is unclosed and face in faces:
                    self._add_sum(tape, flux, values, box, mass, -face.outward / len(faces))
        return flux

    def face_flux(self, V: Array, equation: int, face: Boundary, balanced: bool = True) -> Array:
        """Return this rank's part of an equation's flux through a face, (N,). This is collective.

        The flux is positive along the face's axis, or out of a wall. If it is `balanced`, it
        includes what a Dirichlet face must supply to its own cells. Faces that meet share their
        cells equally.
        """
        measure = partial(self._measure_flux, equation, face, balanced)
        return self._program.taped(("flux", equation, face, balanced), measure, V).copy()
