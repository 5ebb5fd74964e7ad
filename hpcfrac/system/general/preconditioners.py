"""What the general path's preconditioners by modes have in common."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.time_modes import ModeCache, Modes
from hpcfrac.system.general import kernels
from hpcfrac.system.general.equations import GraphEquations
from hpcfrac.system.preconditioners.time_modes import (
    ComplexSolve,
    GroupSolver,
    InModes,
    TimeDiagonalisation,
)


class GraphModes(TimeDiagonalisation):
    """Diagonalisation in time, with each coefficient replaced by its mean over the block.

    That is exact for an autonomous equation whose terms in time share one matrix. If they have
    several, the modes are those of d/dt, and each term acts on a mode through its symbol.
    A subclass supplies the solver in space. Its kernels take the modes two at a time, so their
    number is made even.
    """

    def __init__(self, equations: GraphEquations) -> None:
        super().__init__(equations)
        self._equations = equations
        self._modes = ModeCache(in_pairs=True, exact=equations.autonomous)

    @abstractmethod
    def _factor_in_space(self, coefficients: Array) -> ComplexSolve:
        """Factor one complex matrix for each mode, and return their solve.

        `coefficients` is (parts, modes). `GraphEquations.bands` holds a few real matrices, its
        parts: the operator in space, and one for each term in time. A mode's matrix is their sum,
        each times its complex coefficient. `MeanBands` gives their layout as stencils, and
        `Hierarchy.matrix` as a sparse matrix over the ranks, where the parts are called components.
        """

    def _groups(self) -> list[Modes]:
        block = self._equations.block
        return self._modes(block.C if block.derivative is None else block.derivative)

    def _coefficients(self, shifts: Array) -> Array:
        block = self._equations.block
        symbols = [
            term.symbol(shifts) if term.symbol and block.derivative is not None else shifts[None]
            for term in block.terms
        ]
        return np.vstack([np.ones_like(shifts), *symbols])

    def _multiply(self, values: Array, matrix: Array, out: Array) -> None:
        """Transform to or from the modes. On such thin arrays our kernel is twice as fast as the
        BLAS, but it takes only square matrices."""
        if values.shape == out.shape and values.flags.c_contiguous:
            timed = kernels.timed.for_lanes(self._equations.program.lanes)
            absent = kernels.ABSENT
            timed(out, values, absent, np.ascontiguousarray(matrix), absent, absent.ravel())
        else:
            np.matmul(values, matrix, out=out)

    def factor(self) -> None:
        self._solvers = []  # free the old factors first
        self._solvers = [
            InModes(modes, self._factor_in_space(self._coefficients(modes.shifts)), self._multiply)
            for modes in self._groups()
        ]

    def _solve_group(self, solver: GroupSolver, right: Array, out: Array) -> None:
        solver.solve(right, out)
        self._equations.unscale(out)

    def _defect(self, solution: Array, right: Array, out: Array) -> None:
        self._equations.apply(solution, out)
        out -= right
