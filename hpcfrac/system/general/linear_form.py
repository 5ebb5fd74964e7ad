"""The `LinearForm` of a box's graph, from the matrices and solvers of its preconditioners."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Term, TimeBlock
from hpcfrac.expressions.operators import TimeCall
from hpcfrac.expressions.symbols import T
from hpcfrac.grid.graph import Formula, Node, Unknown, ordered
from hpcfrac.linear import fast_diagonalisation
from hpcfrac.linear.amg import cycle, diagonal, galerkin, multigrid
from hpcfrac.linear.gmres import Action
from hpcfrac.runtime.jit import Kernel
from hpcfrac.system.general.equations import GraphEquations
from hpcfrac.system.linear_form import SHIFTS, LinearForm
from hpcfrac.system.preconditioners.table import Method
from hpcfrac.system.preconditioners.time_modes import ComplexSolve

_LANES = 2 * SHIFTS


def _is_pointwise(node: Node) -> bool:
    """Say whether a node reads no other point, and no data that vary in time."""
    return isinstance(node, Unknown) or (type(node) is Formula and not node.expression.has(T))


def linear_form(equations: GraphEquations) -> LinearForm | None:
    """Return the form of a box's equations, or None if their formulas show that they have none."""
    space = equations.space
    if space.count > 1 or not equations.autonomous:
        return None
    if any(condition.is_dirichlet for condition in space.model.wall_conditions):
        return None
    in_space = [*space.model.equations[0].K, *(c.value for c in space.model.all_conditions)]
    if any(formula.has(TimeCall) for formula in in_space):
        return None
    if not all(map(_is_pointwise, ordered(node.inputs[0] for node in space.timed))):
        return None
    return GraphLinearForm(equations)


def _multiplication_by(factors: Array) -> Array:
    """Return the real matrix that multiplies each pair of lanes by its own complex factor."""
    matrix = np.kron(np.diag(factors.real), np.eye(2))
    return np.asarray(matrix + np.kron(np.diag(factors.imag), [[0.0, -1.0], [1.0, 0.0]]))


class GraphLinearForm(LinearForm):
    """The parts of `MeanBands`, which are exact where no coefficient changes in time."""

    def __init__(self, equations: GraphEquations) -> None:
        self._equations = equations
        self._space = equations.space

    @property
    def method(self) -> Method:
        return Method.FAST_DIAGONALISATION if self._equations.separation else Method.MULTIGRID

    @cached_property
    def volumes(self) -> Array:
        return np.broadcast_to(self._space.across(None), self._space.solved.shape).ravel()

    @cached_property
    def capacities(self) -> Array:
        return np.asarray(self._equations.bands.table.values[:, 1:].sum(axis=0))

    @property
    def stiffness(self) -> Array:
        return np.asarray(sum(np.abs(parts[0]) for parts in self._equations.bands.table.values))

    def kernels(self) -> list[Kernel]:
        product = cycle.in_time.for_lanes(_LANES)
        if self._equations.structure.separable:
            return [product, fast_diagonalisation.divide]
        of_set_up = galerkin.triple_product, diagonal.mark, diagonal.invert_blocks
        return [product, *multigrid.kernels(_LANES), *of_set_up]

    def shifted(self, symbols: Array) -> Action:
        # The lanes stand in for nodes in time, on which each term acts by a small matrix.
        terms = tuple(Term(_multiplication_by(row), None) for row in symbols)
        block = TimeBlock(np.zeros(_LANES), np.ones(_LANES), terms)
        return partial(self._equations.hierarchy.apply, self._equations.bands, block)

    def _solver(self, coefficients: Array) -> ComplexSolve:
        equations = self._equations
        if separation := equations.separation:
            shifts = separation.shifts(coefficients)
            return lambda right: separation.solve(shifts, right.copy())
        hierarchy = equations.hierarchy
        coarser = partial(hierarchy.coarser, equations.part_sizes)
        matrix = hierarchy.matrix(equations.bands)
        return multigrid.Multigrid(matrix, coefficients, 1, coarser).solve

    def shifted_inverse(self, symbols: Array) -> Action:
        solve = self._solver(np.vstack([np.ones(SHIFTS, complex), symbols]))

        def precondition(right: Array, out: Array) -> None:
            out.view(complex)[...] = solve(right.view(complex))

        return precondition

    @cached_property
    def _slopes(self) -> list[Array]:
        """For each term in time, the factor of u in its argument, at the mesh's slots."""
        unit_slope = {1.0: np.ones(self._space.rows)}
        return [data[1.0] for data in self._equations.initial_arguments(unit_slope)]

    def block_with(self, times: Array, steps: Array, rates: Array) -> TimeBlock:
        mesh, comm = self._space.mesh, self._equations.comm
        nothing = np.zeros((len(times), len(times)))
        histories = (
            mesh.padded(comm, rate).reshape(mesh.size, -1) * slope[:, None]
            for rate, slope in zip(rates, self._slopes, strict=True)
        )
        return TimeBlock(times, steps, tuple(Term(nothing, None, each) for each in histories))
