"""The rules of Newton's method, which both engines follow: how closely to solve, when to stop.

Convergence is judged by the size of the step relative to the solution. The residual cannot
serve: its floor is eps/dx^q, so a fixed tolerance on it is never met on a fine grid, and is met
too early for a small solution. For the same reason the steps are full ones, with no line search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.vectors import largest, take_step
from hpcfrac.runtime.simd import WIDTH
from hpcfrac.spatial.line.jacobian import Jacobian
from hpcfrac.spatial.line.slab import SlabSystem
from hpcfrac.system.preconditioner import Preconditioner
from hpcfrac.system.roots import bend_step

EPS = float(np.finfo(float).eps)
RESTART = 30
_STALL = 12  # Krylov steps, after which the exact preconditioner is the cheaper one
_TARGET = 1e-15


class Verdict(Enum):
    CONVERGED = "converged"
    PAUSED = "stopped on request"
    NOT_FINITE = "Newton's method met values that are not finite"
    TOO_MANY_STEPS = "Newton's method did not converge"
    LINEAR_FAILURE = "the Krylov method did not converge"
    ENGINE_FAILURE = "SNES gave up"


class Engine(Protocol):
    #: Whether the user's options set their own rule for convergence.
    user_controlled: bool
    #: The engine's own words on its last failure.
    detail: str

    def iterate(self, V: Array) -> Verdict:
        """Improve V in place until `Newton.judge` gives a verdict."""

    def close(self) -> None: ...


@dataclass
class Counts:
    newton: int = 0
    krylov: int = 0


class Newton:
    def __init__(self, system: SlabSystem, preconditioner: str) -> None:
        self.system = system
        self.jacobian = Jacobian(system)
        self.preconditioner = Preconditioner(self.jacobian)
        self.preconditioner.choose(exact=preconditioner == "exact")
        self.adaptive = preconditioner == "auto"
        self.counts = Counts()
        #: Of GMRES. It starts short, because PETSc allocates its basis ten vectors at a time.
        self.restart = 4
        #: A norm below which the iterate counts as zero, where a root takes it there.
        self.negligible = 0.0
        self.between_steps: Callable[[], bool] = lambda: False

        # A ghost value's rounding is an error of eps/dx^d in a condition on a d-th derivative.
        grid = system.grid
        orders = [
            d
            for c in grid.closures
            for d in (*c.kind.derivatives, (grid.scheme.q - 1) * c.kind.flux)
        ]
        self._floor = min(max(1e3 * EPS * float(grid.M + 1) ** max(orders, default=0), 1e-8), 1e-6)
        self.begin(1)

    def begin(self, most_steps: int) -> None:
        self.most_steps = most_steps
        #: The relative size of the steps, where rounding kept them from shrinking further.
        self.noise = 0.0
        #: Whether our preconditioner has been set up for the present block.
        self.factored = False
        self._sizes: list[float] = []
        self._norm = self._forcing = 0.0
        self._linear_failures = 0

    def release(self) -> None:
        """Free the factors and the slopes, which a solution that outlives the solve would hold."""
        self.preconditioner.release()
        self.jacobian.release()
        self.between_steps = lambda: False

    def linearise(self, V: Array) -> None:
        self.jacobian.linearise(V)
        self.preconditioner.update()
        self.factored = True

    def krylov_limits(self) -> tuple[float, float, int]:
        """Relative and absolute tolerances on the preconditioned residual, and the most steps."""
        previous = self._sizes[-1] if self._sizes else 1.0
        self._forcing = 1e-6 if self.system.linear else min(max(previous, 1e-5), 1e-2)
        may_switch = self.adaptive and not self.preconditioner.exact
        return self._forcing, EPS * self._norm / 8, (1 if may_switch else 4) * RESTART

    def linear_solved(self, steps: int, converged: bool) -> None:
        self.counts.newton += 1
        self.counts.krylov += steps
        self._linear_failures = 0 if converged else self._linear_failures + 1
        if steps > self.restart:
            self.restart = RESTART
        if self.adaptive and steps > _STALL:
            self.factored = False
            self.adaptive = self.preconditioner.turn_exact()

    def iterate(
        self, V: Array, residual: Callable[[], Array], solve: Callable[[], Array]
    ) -> Verdict:
        """Full steps until there is a verdict. `solve` gives the step for the last `residual`.

        The last iterate gets no residual of its own: the conservation audit is its check.
        """
        team, scratch, step = self.system.team, np.empty(2 * WIDTH), 0
        while True:
            values, step = residual(), step + 1
            # At rest the Jacobian may be singular. Most residuals show themselves at an end.
            if step == 1 and not team.max(values[[0, -1]].any() or values.any()):
                return Verdict.CONVERGED
            norm, step_norm = np.sqrt(team.sum(take_step(V, self.bent(V, solve()), scratch)))
            if verdict := self.judge(step, norm, step_norm):
                return verdict

    def bent(self, V: Array, step: Array) -> Array:
        if not self.system.roots:
            return step
        return bend_step(V, step, self.system.roots, float(self.system.team.max(largest(step))))

    def judge(self, step: int, norm: float, step_norm: float) -> Verdict | None:
        """After the step of this number, from 1."""
        if not math.isfinite(norm + step_norm):
            return Verdict.NOT_FINITE
        self._norm = norm
        if step > 1 and max(norm, step_norm) < self.negligible:
            return Verdict.CONVERGED
        self._sizes.append(step_norm / norm if norm else float(step_norm > 0))
        if self._linear_failures == 0 and self._settled():
            return Verdict.CONVERGED
        if self._linear_failures >= 4:
            return Verdict.LINEAR_FAILURE
        if step >= self.most_steps:
            return Verdict.TOO_MANY_STEPS
        # The last steps are not interrupted: only their sequence shows that they have settled.
        return Verdict.PAUSED if self._sizes[-1] > self._floor and self.between_steps() else None

    def _settled(self) -> bool:
        *earlier, size = self._sizes
        if size <= 2 * EPS:
            return True
        if not earlier:
            return False
        rate = size / earlier[-1] if earlier[-1] else math.inf
        expected = rate if self.system.linear else rate**1.5
        if rate < 0.7 and size * max(expected, self._forcing) <= _TARGET:
            return True
        stuck = len(earlier) >= 3 and min(self._sizes[-3:]) > 0.7 * min(self._sizes[:-3])
        if (rate >= 0.7 and size < 1e-12) or (stuck and max(self._sizes[-2:]) < self._floor):
            self.noise = max(self._sizes[-2:])
            return True
        if self.system.autonomous and rate > 0.05 and size > self._floor:
            self.preconditioner.trusted = False
        return False
