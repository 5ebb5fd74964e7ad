"""Growth, rounding and conservation on the tuned line."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Term
from hpcfrac.grid.law import Law
from hpcfrac.linear.vectors import EPS
from hpcfrac.problem.faces import Face
from hpcfrac.problem.shape import Boundary
from hpcfrac.runtime.jit import Kernel
from hpcfrac.spatial.line import laws
from hpcfrac.spatial.line.conservation import LineConservation
from hpcfrac.spatial.line.equations import LineEquations
from hpcfrac.system.diagnostics import Diagnostics, Residuals, SolvedBlock

_ILL_CONDITIONED = 1e14  # of the highest difference: below this, no solve loses all its digits


class LineDiagnostics(Diagnostics):
    """Measurements that read the line's coefficients, or run its kernels of the laws."""

    def __init__(self, equations: LineEquations) -> None:
        self._equations = equations
        self._grid = equations.grid
        self._condition = self._grid.condition(self._grid.scheme.derivatives)
        self._conservation = LineConservation(equations.space.model, equations.jacobian)
        self.may_grow = equations.discrete.may_grow

    def kernels(self) -> list[Kernel]:
        return self._conservation.kernels()

    def growth_rate(self, alpha: float) -> float:
        block = self._equations.block
        relative = np.float64(self._equations.jacobian.growth_bound() / block.symbol_sizes()[0][0])
        return float(relative ** (1 / alpha) / block.length)

    def change_over_block(self, U: Array, previous: Array | None) -> Array:
        known = self._equations.block.known
        return U if known is None else U - known

    def solve_rounding(self, V: Array | None, least_inverse: float, relief: float) -> float:
        equations, grid = self._equations, self._grid
        if relief == math.inf or self._condition < _ILL_CONDITIONED:
            return 0.0
        if V is not None:
            equations.linearise(V)
        inverse = max(np.abs(np.linalg.inv(equations.block.C)).sum(axis=1).max(), least_inverse)
        condition = float(equations.comm.max(equations.jacobian.stiffness()) * inverse)
        if any(end.kind.value for end in grid.closures):  # a Dirichlet end bounds the slowest mode
            condition = min(condition, self._condition)
        # A condition on a d-th derivative is itself known to eps/dx^d only.
        highest = max((d for end in grid.closures for d in end.kind.derivatives), default=0)
        return float(EPS * max(condition / relief, 1e4 * (grid.M + 1.0) ** highest))

    def too_fine(self, rounding: float) -> str:
        return (
            f"round-off: M = {self._grid.M} is too fine for an equation of order "
            f"{self._grid.scheme.derivatives} in x, whose condition number is then "
            f"{rounding / EPS:.0e}; use a coarser grid with a higher space.order"
        )

    def conservation(self, V: Array, rate: Array | None, negligible: float) -> Residuals:
        return self._conservation.measure(V, rate, negligible)

    def face_flux(self, V: Array, equation: int, face: Boundary, balanced: bool = True) -> Array:
        assert isinstance(face, Face)
        return laws.through_end(self._equations.discrete, V, face.side)

    def copy_for_laws(self, solved: SolvedBlock) -> SolvedBlock:
        block = replace(solved.block, terms=(Term(solved.block.C, None),))  # the rate stands for it
        return SolvedBlock(block, solved.V.copy(), solved.rate)

    def law(self, blocks: Sequence[SolvedBlock], j: int, k: int) -> Law:
        equations = self._equations
        terms = []
        for solved in blocks:
            equations.bind(solved.block)
            terms.append(laws.terms_on_slab(equations.discrete, solved.V, solved.rate, k))
        equations.threads.close()
        times = np.concatenate([solved.block.times for solved in blocks])
        widths = np.concatenate([solved.block.steps for solved in blocks])
        return laws.assemble(equations.space.model, self._grid, j, k, times, widths, terms)
