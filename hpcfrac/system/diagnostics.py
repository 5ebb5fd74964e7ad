"""What is measured on a block's equations beside their solution: growth, rounding, conservation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import TimeBlock
from hpcfrac.errors import InputError
from hpcfrac.grid.law import Law
from hpcfrac.problem.shape import Boundary
from hpcfrac.runtime.jit import Kernel

_LEAST_SCALE = 1e-120  # far below this, Newton's norms underflow


@dataclass(frozen=True)
class Residuals:
    """The residuals of the conservation laws on one block, reduced over the ranks.

    `table` is (4, laws, N). Its layers are the largest local residual, the size of the terms that
    cancel in it, the rate at which the global balance drifts, and the size of the terms in that.
    """

    table: Array

    @classmethod
    def of(
        cls, local: tuple[Array, Array], drift: tuple[Array, Array], powers: int, t: Array
    ) -> Residuals:
        """Build the table for the weights t^j with j below `powers`, at the times t.

        `local` and `drift` are for j = 0. Each is a pair of the residuals, (laws, N), and of the
        sizes of their terms, which broadcast to that.
        """
        table = np.empty((4, *local[0].shape))
        table[0], table[1] = local
        table[2], table[3] = drift
        if powers > 1:
            tables = [table]
            for j in range(1, powers):
                largest = np.full(len(t), np.abs(t).max() ** j)
                tables.append(table * np.array([np.abs(t) ** j, largest, t**j, largest])[:, None])
            table = np.concatenate(tables, axis=1)
        table[1::2] += _LEAST_SCALE
        return cls(table)

    @classmethod
    def unmeasured(cls, laws: int, N: int) -> Residuals:
        """Return a table of zero residuals, for a run that does not check conservation."""
        table = np.zeros((4, laws, N))
        table[1::2] = 1.0
        return cls(table)

    @property
    def worst_relative(self) -> float:
        """The largest local residual, as a share of the terms that cancel in it."""
        return float((self.table[0] / self.table[1]).max())


@dataclass(frozen=True)
class SolvedBlock:
    """A block with its converged iterate, and its terms in time if those were evaluated."""

    block: TimeBlock
    V: Array
    rate: Array | None


class Diagnostics(ABC):
    """Measurements on the block that the equations are bound to, at their last linearisation.

    None of them changes the solution. They are collective over the ranks.
    """

    #: Whether a disturbance could grow. Under diffusion and transport alone it cannot.
    may_grow: bool

    def kernels(self) -> list[Kernel]:
        """List the Numba kernels that they call beside those of the equations."""
        return []

    @abstractmethod
    def growth_rate(self, alpha: float) -> float:
        """Estimate the rate of the fastest growing mode, with the coefficients frozen.

        The rate is per unit of time, and `alpha` is the highest order in time.
        """

    def rounding_sizes(self, sizes: Array) -> Array:
        """For each unknown, return the size of the other unknowns' terms in its equation.

        That size is in the unknown's own units, and eps times it is noise that no solve removes.
        `sizes` are the unknowns' largest values.
        """
        return np.zeros(len(sizes))

    @abstractmethod
    def change_over_block(self, U: Array, previous: Array | None) -> Array:
        """Return the difference from which the terms in time are computed, and rounded.

        It is U less the state that the block starts from, whose last value is `previous`.
        """

    def solve_rounding(self, V: Array | None, least_inverse: float, relief: float) -> float:
        """Estimate eps times the condition number of a linear solve. Past 1, no digit is left.

        The equations are first linearised at V, if that is given. The norm of the time block's
        inverse is taken to be at least `least_inverse`, and the solver lowers the condition
        number by the factor `relief`. Zero means that rounding is not expected to matter.
        """
        return 0.0

    def too_fine(self, rounding: float) -> str:
        """Return the message for a solve that `solve_rounding` shows to be hopeless."""
        return "round-off: the grid is too fine"

    @abstractmethod
    def conservation(self, V: Array, rate: Array | None, negligible: float) -> Residuals:
        """Measure the residuals of the conservation laws at V.

        `rate` holds the terms in time, if they are at hand. A solution below `negligible` is
        only what rounding has left of a larger one, and is judged against that.
        """

    @abstractmethod
    def face_flux(self, V: Array, equation: int, face: Boundary, balanced: bool = True) -> Array:
        """Return this rank's part of the flux through a whole face, at each of the N nodes.

        Unless it is `balanced`, it leaves out what the face's own cells store and produce.
        """

    def copy_for_laws(self, solved: SolvedBlock) -> SolvedBlock | None:
        """Copy what `law` needs of a slab before the next one overwrites it, if it needs any."""
        return None

    def law(self, blocks: Sequence[SolvedBlock], j: int, k: int) -> Law:
        """Compute the densities and fluxes of the law with the weight t^j x^k, over all blocks."""
        raise InputError(
            "densities and fluxes point by point are given for one unknown of the paper's class on "
            "a uniform line. For other problems see summary['conservation'], and use probes such "
            "as integral(u) and flux(u, right)"
        )
