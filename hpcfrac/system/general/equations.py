"""The equations of a time block on any space that has a graph.

The residual is the graph's value, and the Jacobian's action is its tangent. Each unknown is solved
for in units of its own size, so that Newton's method and the Krylov method weigh them alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import sympy

from hpcfrac.arrays import Array, Indices
from hpcfrac.block import StageDerivatives, Term, TimeBlock
from hpcfrac.expressions.symbols import T, holds_u
from hpcfrac.grid.graph import GraphSpace, Node
from hpcfrac.linear.vectors import magnitude, magnitudes_in_turn, take_step
from hpcfrac.problem.powers import roots_in
from hpcfrac.runtime.broadcast import copy, multiply_views
from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.tape import Tape, play
from hpcfrac.system.equations import LEAST_UNIT, Equations, Refinement, Resources, Structure
from hpcfrac.system.general import kernels
from hpcfrac.system.general.ordering import bandwidth_of
from hpcfrac.system.general.program import Program
from hpcfrac.system.general.projection import ConservationProjection
from hpcfrac.system.general.separation import Separation, looks_separable, separated
from hpcfrac.system.general.starts import starts_of
from hpcfrac.system.general.stencils import BandTable, MeanBands, coordinates_of, exact_stencils
from hpcfrac.system.general.term_sizes import TermSizes, measure_terms

if TYPE_CHECKING:
    from hpcfrac.system.general.hierarchy import Hierarchy

_STIFF = 1e3  # a stiffness over the terms in time from which the differences need no refinement
# By dimension, about how many values for each row the chain rule's products and the bands take.
_TAPED_ENTRIES = {1: 28, 2: 40, 3: 64}
_MOST_UNIT = 1e300  # an unknown above this size keeps its last unit
_PIVOTING_BITS = 20  # units within so many bits of each other are alike, for the choice of pivots


class GraphEquations(Equations):
    """The general path's residual and Jacobian, run node by node by a `Program`."""

    space: GraphSpace

    def __init__(self, space: GraphSpace, N: int, resources: Resources) -> None:
        super().__init__(space, N, resources)
        self.program = Program(space, N, self.comm)
        self._slopes = [s for formula in self.program.formulas() for s in formula.slope_formulas]
        self.linear = not any(map(holds_u, self._slopes))
        self.autonomous = self.linear and not any(slope.has(T) for slope in self._slopes)
        parts = (part for equation in space.powers.equations for part in equation.parts)
        self._unscaled_roots = roots_in(space.model, sympy.Tuple(*parts))
        self.roots = self._unscaled_roots
        self._coarsening = resources.coarsening
        # While the constraints are bound: the differential unknowns, and the values they keep.
        self._fixed: list[int] = []
        self._fixed_values = np.zeros(0)
        self._bands: MeanBands | None = None
        self._has_new_slopes = False  # whether the last residual has done the work of `linearise`
        self._part_sizes: Array | None = None
        self._term_sizes: TermSizes | None = None
        self._bits = [0] * space.count  # the logarithms of the scales
        self._inverse_scales = np.ones(space.count * N)  # for the values at one point

    @cached_property
    def structure(self) -> Structure:
        space = self.space
        dimension = len(space.model.axes)
        on_a_line = dimension == 1
        return Structure(
            dimension=dimension,
            rows=space.total_rows,
            N=self.N,
            autonomous=self.autonomous,
            bandwidth=bandwidth_of(space),
            periodic=on_a_line and space.model.axes[0].periodic,
            order=space.model.derivatives,
            separable=self.autonomous and looks_separable(space, self._slopes),
        )

    def measured_structure(self) -> Structure:
        return replace(self.structure, separable=self.separation is not None)

    def work_vectors(self) -> float:
        space, program = self.space, self.program
        of_formulas = sum(formula.vectors() for formula in program.formulas())
        of_terms = 3 * len(space.timed)  # each has a known part, a history and a change
        if program.keeps_tapes:  # copies of the known parts and histories, and of the arguments
            of_terms *= 2
        vectors = (program.buffers + 1 + of_terms + of_formulas) * space.mesh.size / space.rows
        if program.keeps_tapes and not self.autonomous:
            vectors += _TAPED_ENTRIES[len(space.model.axes)] * space.count / self.N
        return vectors

    def kernels(self) -> list[Kernel]:
        pointwise = (formula.pointwise for formula in self.program.formulas())
        generated = [each.kernel for each in pointwise if each and each.kernel]
        linear = (kernels.axis_stencil, kernels.weigh, kernels.timed)
        needed = [magnitude, take_step, play, multiply_views, *generated]
        needed += [magnitudes_in_turn] if self.space.count > 1 else []
        needed += [kernels.exchange, kernels.finite_means, measure_terms]
        needed += [kernels.listed_stencil] if self.space.cut else []
        needed += [kernel.for_lanes(self.program.lanes) for kernel in linear]
        if self._may_act_by_matrix and not self.structure.separable:
            from hpcfrac.linear.amg.cycle import in_time

            needed.append(in_time.for_lanes(self.N))
        return needed

    def initial_arguments(self, initial: dict[float, Array]) -> list[dict[float, Array]]:
        return starts_of(self.space, self.program, self.N, initial)

    def bind(self, block: TimeBlock) -> None:
        if self._fixed or not self.autonomous or block.varies_in_space:
            self._bands = None
        self._fixed = []
        self._part_sizes = self._term_sizes = None
        self._has_new_slopes = False
        self.block = block
        self.program.bind(block)

    def bind_constraints(self, values: Array) -> None:
        model, N = self.space.model, self.N
        absent = Term(np.zeros((N, N)), None, None, lambda s: 0 * s[None])
        times = np.zeros(N)
        self.bind(TimeBlock(times, np.ones(N), (absent,) * len(self.space.timed), np.eye(N)))
        self._bands = None
        self._fixed = [k for k, order in enumerate(model.order_of) if order]
        self._fixed_values = self.space.by_unknown(values[:, None])

    # The units of the iterate

    def _scaled(self, rows: Array, factors: Array) -> Array:
        if self.space.count == 1:
            return rows
        at_a_point = factors.repeat(rows.size // len(rows))
        return np.asarray((rows.reshape(-1, len(at_a_point)) * at_a_point).reshape(rows.shape))

    def to_state(self, V: Array) -> Array:
        return self._scaled(V, self.scales)

    def to_iterate(self, u: Array) -> Array:
        return self._scaled(u, 1 / self.scales)

    def state_change(self, change: Array) -> Array:
        return self.to_state(change)

    def unscale(self, rows: Array) -> None:
        """Divide by the units that `rescale` chose, in place.

        Preconditioners are factored without those units, so that their factors outlive a change.
        """
        if self.space.count > 1:
            by_point = rows.reshape(-1, len(self._inverse_scales))
            by_point *= self._inverse_scales

    def rescale(self, sizes: Array) -> None:
        if self.space.count == 1:
            return
        bits = [
            round(math.log2(size)) if LEAST_UNIT < size < _MOST_UNIT else old
            for size, old in zip(sizes.tolist(), self._bits, strict=True)
        ]
        if bits == self._bits:
            return
        self._bits = bits
        coarse = [-((max(bits) - own) // _PIVOTING_BITS) * _PIVOTING_BITS for own in bits]
        self.scales, self.coarse_scales = np.exp2([bits, coarse])
        self.program.scales[:] = self.scales
        self._inverse_scales = (1 / self.scales).repeat(self.N)
        self.roots = tuple(
            replace(root, zero=root.zero / self.scales[root.unknown])
            for root in self._unscaled_roots
        )

    # The residual and the Jacobian

    def _to_rows(
        self, tape: Tape, results: Iterable[tuple[Node, Array]], nodes: Sequence[Node]
    ) -> None:
        """Copy the values of `nodes`, one for each equation, into the rows of the tape's target."""
        for node, values in results:
            for equation in _positions(node, nodes):
                self.program.to_rows(tape, values, tape.target, equation)

    def _evaluate(self, V: Array, out: Array, linearise: bool) -> None:
        program = self.program

        def evaluate(tape: Tape) -> None:
            self._to_rows(tape, program.values(tape, program.outputs, linearise), program.outputs)

        self._has_new_slopes = linearise
        with self.clock.event("Residual"):
            program.taped(("residual", linearise), evaluate, V, out)
        by_unknown = self.space.by_unknown
        for k in self._fixed:
            by_unknown(out)[k] = by_unknown(V)[k] * self.scales[k] - self._fixed_values[k]

    def residual(self, V: Array, out: Array) -> None:
        self._evaluate(V, out, linearise=False)

    def residual_to_linearise(self, V: Array, out: Array) -> None:
        self._evaluate(V, out, linearise=not self.linear)

    def forcing(self, V: Array, out: Array) -> None:
        absent = Term(np.zeros((self.N, self.N)), None)
        self.program.bind_terms([absent] * len(self.block.terms))
        self.residual(V, out)
        self.program.bind_terms(self.block.terms)

    def linearise(self, V: Array) -> None:
        if self.linear:
            return
        self._bands = self._term_sizes = None
        if self._has_new_slopes:
            self._has_new_slopes = False
            return
        program = self.program

        def store_slopes(tape: Tape) -> None:
            for _ in program.values(tape, program.nonlinear, linearise=True):
                pass  # each operation keeps its own

        with self.clock.event("Linearise"):
            program.taped("linearise", store_slopes, V)

    @property
    def _may_act_by_matrix(self) -> bool:
        return self.structure.dimension > 1 and self.autonomous and self.space.count == 1

    def _acts_by_matrix(self) -> bool:
        """Say whether the sparse matrix that multigrid needs anyway is the whole Jacobian.

        It acts in one pass over memory, where the graph takes one for each node.
        """
        if not self._may_act_by_matrix:
            return False
        return all(term.C.ndim == 2 for term in self.block.terms) and not self.separation

    def _tangent(self, tape: Tape) -> None:
        outputs = self.program.outputs
        self._to_rows(tape, self.program.tangents(tape, outputs), outputs)

    def apply(self, W: Array, out: Array) -> None:
        with self.clock.event("JacobianMult"):
            if self._acts_by_matrix():
                self.hierarchy.apply(self.bands, self.block, W, out)
                return
            self.program.taped("tangent", self._tangent, W, out)
        by_unknown = self.space.by_unknown
        for k in self._fixed:
            by_unknown(out)[k] = by_unknown(W)[k] * self.scales[k]

    @property
    def bands(self) -> MeanBands:
        """The Jacobian's stencils, with its coefficients averaged over the nodes in time."""
        if self._bands is None:
            space, program = self.space, self.program
            assemble = partial(BandTable.of, space=space, program=program, held=self._fixed)
            name = "bands", program.parts, *self._fixed
            # Those of an autonomous equation are assembled once, and need no tape.
            table = (
                assemble(Tape(record=False)) if self.autonomous else program.taped(name, assemble)
            )
            self._bands = MeanBands(space, table)
        return self._bands

    @property
    def part_sizes(self) -> Array:
        """The factor by which each part of `bands` acts on a change over this block.

        It is 1 for the part in space, and for a term in time its symbol at the block's own rate.
        """
        if self._part_sizes is None:
            self._part_sizes = np.concatenate([[1.0], *self.block.symbol_sizes()])
        return self._part_sizes

    @property
    def term_sizes(self) -> TermSizes:
        """How large the terms of `bands` are on this block."""
        if self._term_sizes is None:
            self._term_sizes = TermSizes.of(self.bands, self.part_sizes, self.N)
        return self._term_sizes

    @property
    def held(self) -> tuple[int, ...]:
        """The equations that are replaced by the identity, while the constraints are bound."""
        return tuple(self._fixed)

    def entries(self) -> tuple[Indices, Indices, Array]:
        space, N = self.space, self.N
        numbers = space.mesh.numbers(self.comm)
        stencils = exact_stencils(space, self.program, N, self._fixed)
        rows, columns, blocks = coordinates_of(space, stencils, numbers)
        k, m, n = np.nonzero(blocks)
        values = blocks[k, m, n] * self.scales[columns[k] % space.count]
        return rows[k] * N + m, columns[k] * N + n, values

    @cached_property
    def separation(self) -> Separation | None:
        """The Jacobian as a sum of one operator for each axis, if it is one. It is collective."""
        if not self.autonomous or self.block.varies_in_space:
            return None
        return separated(self.space, lambda: self.bands, self.comm)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The Jacobian of a box as sparse matrices. It outlives any one preconditioner."""
        from hpcfrac.system.general.hierarchy import Hierarchy  # a line does without SciPy's

        return Hierarchy(self.space, self.comm, self._coarsening)

    @cached_property
    def _projection(self) -> ConservationProjection:
        return ConservationProjection(self.space, self)

    def restore_balances(self, V: Array) -> None:
        if not self._fixed and not self.block.varies_in_space:
            self._projection.project(V, lambda: self.bands, self.scales)

    def release(self) -> None:
        self.program.release()
        self._term_sizes = None
        for cached in ("hierarchy", "separation", "_projection"):
            vars(self).pop(cached, None)
        self._bands = None

    # The terms in time of a solved block

    def stiffness_over_time_term(self) -> float:
        sizes = self.term_sizes
        stiffness, time_term = self.comm.max([sizes.in_space.max(), sizes.in_time.max()])
        return float(stiffness / (time_term * self.N**2)) if time_term else np.inf

    def refinement(self, delicate: bool) -> Refinement:
        # Up to order 1, the rounding of one slab's change is undone by the next one's.
        if self.space.model.alpha > 1 and self.stiffness_over_time_term() < _STIFF:
            return Refinement.SOLVE
        return Refinement.NONE

    def _terms_in_time(self, tape: Tape, of_tangents: bool) -> list[Array]:
        """Write each equation's side in time to the tape's target, and return the functions under
        the derivatives in time, in arrays of their own. Both are values, or else tangents."""
        space, program = self.space, self.program
        arguments = [node.inputs[0] for node in space.timed]
        time_sides = [balance.time for balance in space.balances]
        functions = [np.empty((space.mesh.size, self.N)) for _ in arguments]
        run = program.tangents if of_tangents else program.values
        for node, values in run(tape, (*time_sides, *arguments)):
            for k in _positions(node, arguments):
                copy(tape, functions[k].ravel(), values.ravel())
            for equation in _positions(node, time_sides):
                program.to_rows(tape, values, tape.target, equation)
        return functions

    @cached_property
    def _dirichlet_rows(self) -> Indices:
        """The rows in which a Dirichlet value stands, and the equation does not."""
        faces = [self.space.dirichlet_face(e) for e in range(self.space.count)]
        return np.flatnonzero(np.transpose(faces) >= 0)

    def stage_derivatives(self, V: Array, U: Array, correction: Array | None) -> StageDerivatives:
        program = self.program
        rate = np.empty(self.shape)
        functions = program.taped(
            "stages", partial(self._terms_in_time, of_tangents=False), V, rate
        )
        changes = []
        for function, term in zip(functions, self.block.terms, strict=True):
            out = None if program.keeps_tapes else function
            changes.append(
                np.subtract(function, 0.0 if term.known is None else term.known, out=out)
            )
        if correction is not None:
            of_rate = np.empty(self.shape)
            tangents = partial(self._terms_in_time, of_tangents=True)
            corrections = program.taped("stage tangents", tangents, correction, of_rate)
            for change, of_change in zip(changes, corrections, strict=True):
                change -= of_change
            rate -= of_rate
        rate[self._dirichlet_rows] = 0.0
        return StageDerivatives(rate, tuple(changes))


def _positions(node: Node, nodes: Sequence[Node]) -> list[int]:
    return [k for k, other in enumerate(nodes) if other is node]
