"""Preconditioning by diagonalisation in time (Hairer and Wanner (1996), section IV.8).

With coefficients that are constant over a block, the Jacobian is a Kronecker sum of the dense
N by N time block and an operator in space. The block's eigenvectors decouple it into N/2 complex
systems in space, one for each conjugate pair of modes. Where the eigenvectors are too poorly
conditioned, the modes come in groups from a Schur form (see `linear.time_modes`), and the groups
are solved one after another, as in block back substitution.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.time_modes import Modes
from hpcfrac.system.preconditioners.base import Preconditioner

ComplexSolve = Callable[[Array], Array]
"""The solve of one system in space for each mode, from and to (rows, modes), complex.

It may overwrite its argument.
"""


class GroupSolver(Protocol):
    """The factors of one group of modes."""

    def solve(self, right: Array, out: Array) -> None:
        """Transform `right` to the group's modes, solve, and transform back. Both are (rows, N)."""


@dataclass(frozen=True)
class InModes:
    """A `GroupSolver` that transforms by plain matrix products, around any solve in space."""

    modes: Modes
    in_space: ComplexSolve
    #: It writes the product of its first two arguments to the third.
    multiply: Callable[[Array, Array, Array], object] = np.matmul

    def solve(self, right: Array, out: Array) -> None:
        in_modes = np.empty((len(right), self.modes.into_lanes.shape[1]))
        self.multiply(right, self.modes.into_lanes, in_modes)
        solved = self.in_space(in_modes.view(complex))
        self.multiply(solved.view(float), self.modes.out_of_lanes, out)


def by_band(solve: Callable[[Array], Array]) -> ComplexSolve:
    """Adapt the solve of a batch of band matrices, which takes its arrays as (modes, rows)."""
    return lambda right: solve(right.T.copy()).T.copy()


class TimeDiagonalisation(Preconditioner):
    """A preconditioner that solves by modes. A subclass's `factor` sets `_solvers`."""

    #: One for each group of modes, in the order in which they are solved.
    _solvers: Sequence[GroupSolver] = ()

    @abstractmethod
    def _defect(self, solution: Array, right: Array, out: Array) -> None:
        """Write ``Jacobian @ solution - right`` to `out`.

        `solution` holds the groups solved so far. Only the later groups' part of `out` is used.
        """

    def _solve_group(self, solver: GroupSolver, right: Array, out: Array) -> None:
        solver.solve(right, out)

    def solve(self, right: Array, out: Array) -> None:
        self._solve_group(self._solvers[0], right, out)
        if len(self._solvers) == 1:
            return
        defect, correction = np.empty((2, *out.shape))
        for solver in self._solvers[1:]:
            self._defect(out, right, defect)
            self._solve_group(solver, defect, correction)
            out -= correction
