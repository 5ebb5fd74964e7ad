"""One time block, solved and checked. Both time schemes go through here."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Piece, TimeBlock
from hpcfrac.conservation.ledger import Ledger, Residuals
from hpcfrac.engines.newton import EPS, Engine, Newton, Verdict
from hpcfrac.errors import SolverError
from hpcfrac.linear.vectors import largest
from hpcfrac.problem.model import Model
from hpcfrac.system.preconditioner import ILL_CONDITIONED

_ROUNDING_LIMIT = 10.0  # past this, a step that looks small may be a wrong one
_UNMET = 1e-6


@dataclass(frozen=True)
class Step:
    """An accepted block. Its arrays are reused by the next one."""

    piece: Piece
    block: TimeBlock
    V: Array
    rate: Array | None
    residuals: Residuals


class BlockSolver:
    def __init__(self, newton: Newton, engine: Engine, ledger: Ledger, model: Model) -> None:
        self._useful_width = (model.span / 1000) ** model.alpha
        self.newton, self.engine, self.ledger, self.system = newton, engine, ledger, newton.system
        #: The iterate: set it to a guess before `solve`.
        self.V = np.empty(self.system.shape)

    @cached_property
    def _work(self) -> tuple[Array, Array]:
        return np.empty(self.system.shape), np.empty(self.system.shape)

    def solve(self, most_steps: int) -> Verdict:
        """Of the block that the system is bound to."""
        if self.system.state:
            self._leave_rest()
        self.newton.begin(most_steps)
        rounding = self._rounding()
        if not rounding > _ROUNDING_LIMIT:
            verdict = self.engine.iterate(self.V)
            failed = verdict not in (Verdict.CONVERGED, Verdict.PAUSED)
            if not (failed and rounding > (0.1 if self.system.linear else 3.0)):
                return verdict
        grid = self.system.grid
        raise SolverError(
            f"round-off: M = {grid.M} is too fine for an equation of order "
            f"{grid.scheme.derivatives} in x, whose condition number is then "
            f"{rounding / EPS:.0e}; use a coarser grid with a higher space.order"
        )

    def _rounding(self) -> float:
        """Short slabs are better conditioned, but are no way out: the march would only crawl."""
        grid, preconditioner = self.system.grid, self.newton.preconditioner
        if grid.condition(grid.scheme.derivatives) >= ILL_CONDITIONED:
            self.newton.jacobian.linearise(self.V)
        return preconditioner.rounding(preconditioner.exact, self._useful_width)

    def explain(self, verdict: Verdict) -> str:
        return verdict.value + (f" ({self.engine.detail})" if self.engine.detail else "")

    def _leave_rest(self) -> None:
        """At zero, a root of u has no mass, and with no given value the Jacobian is singular.

        Start instead from the level that the mean source and inflow would give.
        """
        system, residual = self.system, self._work[0]
        if system.team.max(largest(self.V)) == 0 and not any(
            c.kind.value for c in system.grid.closures
        ):
            system.residual(self.V, residual)
            mean = system.team.sum(residual.sum(axis=0)) / system.grid.total_rows
            self.V[:] = system.to_unknown(np.linalg.solve(system.block.C, -mean))

    def respond(self, forcing: Array) -> Array:
        """About how the solution would change if `forcing`, (rows, N), were added to the source."""
        out = self._work[1]
        if not self.newton.factored:
            self.newton.linearise(self.V)
        self.newton.preconditioner.apply(forcing, out)
        if self.system.mass:
            out *= self.newton.jacobian.coefficients.mass
        return out

    def growth_bound(self, U: Array | None = None) -> float:
        """On the real parts of the linearised right side's eigenvalues, at the solution or at U."""
        jacobian, elsewhere = self.newton.jacobian, U is not None and not self.system.linear
        if U is not None and elsewhere:
            jacobian.linearise(self.system.to_unknown(np.ascontiguousarray(U)))
        elif not self.newton.factored:
            jacobian.linearise(self.V)
        bound = jacobian.growth_bound()
        if elsewhere:
            jacobian.linearise(self.V)
        return bound

    def stiffness_over_time_term(self) -> float:
        jacobian, C = self.newton.jacobian, self.system.block.C
        mass, stiffness = self.system.team.max(
            [largest(jacobian.coefficients.mass), jacobian.stiffness()]
        )
        return float(stiffness / (np.abs(C).sum(axis=1).max() * mass)) if mass else np.inf

    def rate(self, U: Array, polish: bool) -> Array:
        """D^alpha u at the nodes.

        On a short slab, U differs from the known part in its last digits only, and C magnifies
        their rounding. One more Newton step, added to the difference instead of to U, gives the
        digits beyond.
        """
        known, work = self.system.block.known, self._work[0]
        if polish:
            self.system.residual(self.V, work)
            # Where a root of u is zero the Jacobian may be singular, and nothing is to be gained.
            correction = np.nan_to_num(self.respond(work), copy=False, posinf=0.0, neginf=0.0)
        np.subtract(U, 0.0 if known is None else known, out=work)
        if polish:
            work -= correction
        return np.matmul(work, self.system.CT, out=self._work[1])

    def audit(self, rate: Array | None) -> Residuals | None:
        """The conservation residuals, or None if they show that the equation is not met."""
        residuals = self.ledger.measure(self.V, rate, self.newton.negligible)
        met = residuals.worst_relative < (np.inf if self.engine.user_controlled else _UNMET)
        return residuals if met else None
