"""Newton's method on one time block. Both engines follow these rules.

`NewtonOptions` go in, and a `NewtonResult` comes out. A `NewtonIteration` lives for one solve,
and asks the run's `LinearStrategy` for all that concerns the preconditioner.

Convergence is judged by the size of the step relative to the solution, after Deuflhard (2011).
The residual cannot serve: its floor is eps/dx^q, so a fixed tolerance on it is never met on a
fine grid, and is met too early for a small solution. For the same reason there is no line search.
The linear solves are inexact (Dembo et al. (1982)), with the step's expected size as forcing term.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.gmres import KRYLOV_VECTORS
from hpcfrac.linear.vectors import EPS, take_step
from hpcfrac.runtime.simd import WIDTH
from hpcfrac.system.equations import Equations
from hpcfrac.system.linear_strategy import LinearStrategy
from hpcfrac.system.roots import transformed_step

TO_ROUNDING = 1e-15
"""The target of a solve that should give every digit."""

_LEAST_REMAINDER = 1e-5  # the share of a step that is taken to remain, unless `smooth`
# Times the square of a first step, what a `smooth` equation's second is taken to be. It is about 1
# where u changes everywhere; the rest allows for a change that lies at few of the points.
_CURVATURE = 300.0
_UNMOVED = 1e-6  # a step after which the exact Jacobian's factors still serve
_CHORD = 0.02  # a step after which the Jacobian has changed less than the preconditioner misses it
_CHORD_RATE = 0.2  # the ratio of successive steps up to which chord steps are worth going on with
_CHORD_MARGIN = 2.0  # by which that ratio may rise from one step to the next
_STAGNANT = 0.7  # the ratio of successive steps from which they count as no longer shrinking
_SPOILED = 0.05  # a ratio that shows the direct solve of a linear equation to be inaccurate
_AT_ROUNDING = 1e-12  # a step that is taken for rounding as soon as it no longer shrinks
_CYCLING = 0.8  # successive steps whose ratio is this close to 1 jump to and fro over a kink
_MOST_LINEAR_FAILURES = 4  # in a row

# The forcing term: the relative tolerance of a Krylov solve.
_LINEAR_FORCING = 1e-6
_FORCING_RANGE = 1e-5, 1e-2
_LEAST_LINEAR_FORCING = 1e-9  # where each digit has its cost


class Verdict(Enum):
    """How an iteration ended, in words for the user."""

    CONVERGED = "converged"
    PAUSED = "stopped on request"
    NOT_FINITE = "Newton's method met values that are not finite"
    TOO_MANY_STEPS = "Newton's method did not converge"
    LINEAR_FAILURE = "the Krylov method did not converge"
    ENGINE_FAILURE = "SNES gave up"


@dataclass(frozen=True)
class NewtonOptions:
    """What the caller asks of one solve."""

    most_steps: int = 30
    #: The relative error of the iterate at which it stops.
    target: float = TO_ROUNDING
    #: About how large the first step will be, relative to the iterate.
    error_of_guess: float = 1.0
    #: Whether the equation has no kink or narrow feature that a last small step could meet.
    smooth: bool = False
    #: A norm below which the iterate counts as zero. A fractional power can take it there.
    negligible: float = 0.0
    #: It is called between steps, on all ranks, and stops the iteration by returning True.
    pause: Callable[[], bool] | None = None
    #: Whether the steps go through `NewtonIteration.safeguarded`. Some types of SNES cannot.
    safeguards: bool = True


@dataclass(frozen=True)
class NewtonResult:
    """The outcome of one solve, whose iterate was improved in place."""

    verdict: Verdict
    #: The steps taken, chord steps included. There are none if the first iterate had no residual.
    steps: int
    #: The relative size of the last steps if rounding kept them from shrinking, and else zero.
    noise: float
    #: The engine's own words on a failure.
    detail: str = ""

    @property
    def converged(self) -> bool:
        return self.verdict is Verdict.CONVERGED

    @property
    def failed(self) -> bool:
        """Whether it neither converged nor was paused."""
        return self.verdict not in (Verdict.CONVERGED, Verdict.PAUSED)

    @property
    def explanation(self) -> str:
        """The verdict with any detail, for a message."""
        return f"{self.verdict.value} ({self.detail})" if self.detail else self.verdict.value


class Engine(Protocol):
    """A driver of Newton's method: our own small one, or PETSc's SNES and KSP."""

    linear: LinearStrategy
    #: Whether the user's options set their own rule for convergence.
    user_controlled: bool

    def solve(self, V: Array, options: NewtonOptions) -> NewtonResult:
        """Improve V in place, on the block that the equations are bound to."""

    def linear_solver(self) -> str:
        """Name the methods that have solved the Jacobian's systems so far."""

    def close(self) -> None:
        """Free the engine's vectors and PETSc's objects."""


class KrylovLimits(NamedTuple):
    """When a Krylov solve stops. The tolerances are on the preconditioned residual."""

    rtol: float
    atol: float
    most_steps: int


class StepSolver(Protocol):
    """An engine's part of a Newton step. It works on two arrays of the iterate's shape."""

    residual: Array
    #: The solution of ``Jacobian @ step = residual``, which is subtracted from the iterate.
    step: Array
    #: Whether `solve_by_krylov` must be called even where the preconditioner is the inverse.
    takes_every_solve: bool

    def evaluate(self, V: Array, to_linearise: bool) -> None:
        """Set `residual`. With `to_linearise`, the equations will next be linearised at V."""

    def solve_directly(self) -> None:
        """Set `step` by one application of the preconditioner."""

    def solve_by_krylov(self, V: Array, iteration: NewtonIteration) -> None:
        """Call `iteration.linearise`, set `step`, and call `iteration.record_solve`."""

    def report(self, number: int, V: Array) -> None:
        """Show the user's monitors the iterate after so many steps, and change nothing."""


class NewtonIteration:
    """The state of one solve: the sizes of its steps so far, and what follows from them.

    `run` takes the steps itself. A SNES that takes them instead calls `linearise`,
    `krylov_limits`, `record_solve`, `safeguarded` and `judge` in that order.
    """

    def __init__(
        self, equations: Equations, linear: LinearStrategy, options: NewtonOptions
    ) -> None:
        self._equations = equations
        self._linear = linear
        self._options = options
        self._sizes: list[float] = []  # of the steps, relative to the iterate
        self._norm = 0.0  # of the iterate
        self._forcing = 0.0  # the share of the last step that its linear solve may have missed
        self._noise = 0.0
        self._linear_failures = 0
        self._halves_step = False
        self._takes_chord_steps = linear.tries_chord_steps
        linear.begin_solve()

    def result(self, verdict: Verdict, detail: str = "") -> NewtonResult:
        return NewtonResult(verdict, len(self._sizes), self._noise, detail)

    def _last_step_below(self, size: float) -> bool:
        return bool(self._sizes) and self._sizes[-1] < size

    # Taking the steps

    def run(self, V: Array, solver: StepSolver) -> Verdict:
        """Take full steps until there is a verdict.

        The last iterate gets no residual of its own: the conservation laws are its check.
        """
        scratch = np.empty(2 * WIDTH)
        number = 0
        solver.report(0, V)
        while True:
            number += 1
            skips_krylov = not solver.takes_every_solve and self._skips_krylov()
            if skips_krylov and self._linear.can_fuse_steps:
                self._prepare_step_without_krylov(V)
                squares = self._linear.fused_step(V, solver.step)
            else:
                is_direct = self._linear.direct and not solver.takes_every_solve
                keeps_jacobian = (
                    self._is_chord() if skips_krylov else is_direct and self._is_unmoved()
                )
                solver.evaluate(V, to_linearise=not keeps_jacobian)
                # At rest the Jacobian may be singular, so it must not be factored.
                if number == 1 and self._vanishes(solver.residual):
                    self._equations.linearise(V)  # as `evaluate` was promised
                    return Verdict.CONVERGED
                if skips_krylov:
                    self._prepare_step_without_krylov(V)
                    solver.solve_directly()
                elif is_direct:
                    self._solve_directly(V, solver)
                else:
                    solver.solve_by_krylov(V, self)
                squares = take_step(V, self.safeguarded(V, solver.step), scratch)
            solver.report(number, V)
            norm, step_norm = map(math.sqrt, self._equations.comm.sum(squares).tolist())
            if verdict := self.judge(number, norm, step_norm):
                if self.result(verdict).failed:
                    self._linear.give_up_chord_steps()
                return verdict

    def _vanishes(self, residual: Array) -> bool:
        # Most residuals show themselves at an end, which saves a pass over all of it.
        return not self._equations.comm.any(residual[0, -1] or residual[-1, -1] or residual.any())

    def _is_unmoved(self) -> bool:
        """Say whether the last step was so small that the exact Jacobian's factors still serve."""
        return self._options.smooth and self._last_step_below(_UNMOVED)

    def _is_chord(self) -> bool:
        """Say whether a step that skips the Krylov method should keep the old factors."""
        return self._last_step_below(_CHORD) and not self._linear.direct

    def _solve_directly(self, V: Array, solver: StepSolver) -> None:
        if self._is_unmoved():
            self._linear.ensure_factored(V)  # it may just have turned to the exact preconditioner
        else:
            self.linearise(V)
        solver.solve_directly()
        self.record_solve(1, True)

    def _skips_krylov(self) -> bool:
        """Decide whether the next step is a fused one, or else a chord step.

        Either costs less than a Krylov step. So it is taken with a preconditioner that is only
        nearly the inverse too, as in the chord method (Kelley (1995)), while the steps shrink fast.
        """
        linear = self._linear
        if self._equations.roots:
            return False
        if linear.direct:
            return linear.can_fuse_steps
        if not (linear.can_fuse_steps or (linear.suits_chord_steps and self._options.smooth)):
            return False
        sizes = self._sizes
        slow = len(sizes) > 1 and sizes[-1] > _CHORD_RATE * sizes[-2]
        if self._takes_chord_steps and slow and self._linear.has_room(KRYLOV_VECTORS):
            self._takes_chord_steps = False
            if not self._last_step_below(self._equations.step_floor):  # so it is not rounding
                self._linear.give_up_chord_steps()
        return self._takes_chord_steps

    def _prepare_step_without_krylov(self, V: Array) -> None:
        if self._is_chord():
            self._linear.record_chord_step()
        else:
            self.linearise(V)
            self.record_solve(1, True)
        if not self._linear.direct:  # then the steps shrink linearly, at about their rate so far
            seen = _CHORD_MARGIN * self._contraction() if len(self._sizes) > 1 else 1.0
            self._forcing = min(seen, _CHORD_RATE)

    def linearise(self, V: Array) -> None:
        """Bring the Jacobian, and as far as needed the preconditioner, up to date with V."""
        if self._linear.inexact and not self._sizes:
            self._norm = math.sqrt(self._equations.comm.sum(np.vdot(V, V)))
        self._linear.linearise(V, self._sizes[-1] if self._sizes else 0.0)

    def _coming_step(self) -> float:
        """Estimate the relative size of the next step. The step after it would be about its square
        even after an exact solve, so this is the forcing term that wastes no Krylov steps."""
        if not self._sizes:
            return self._options.error_of_guess
        return self._sizes[-1] * max(self._sizes[-1], self._forcing)

    def _has_not_moved(self) -> bool:
        """Say whether the one step so far, from a plain guess, was too small to be solved for.

        An unknown that starts from zero would then stay there, and its equation would not be met.
        """
        return self._linear.inexact and self._sizes == [0.0] and self._options.error_of_guess >= 1

    def krylov_limits(self) -> KrylovLimits:
        """Choose the forcing term for the next linear solve, and return that solve's limits."""
        target = self._options.target
        inexact = self._linear.inexact
        if self._equations.linear:
            self._forcing = max(target, _LEAST_LINEAR_FORCING) if inexact else _LINEAR_FORCING
        else:
            least, most = _FORCING_RANGE
            self._forcing = min(max(self._coming_step(), least), most)
        atol = target * self._norm / 4 if inexact else EPS * self._norm / 8
        if self._has_not_moved():
            atol = 0.0
        return KrylovLimits(self._forcing, atol, self._linear.most_krylov_steps)

    def record_solve(self, steps: int, converged: bool) -> None:
        """Take note of a linear solve that took so many Krylov steps."""
        self._linear_failures = 0 if converged else self._linear_failures + 1
        self._linear.record_solve(steps, converged)

    def safeguarded(self, V: Array, step: Array) -> Array:
        """Return the step to subtract from V in place of the plain Newton step.

        It is halved where the iterates jump to and fro over a kink, and transformed near the zero
        of a fractional power.
        """
        if self._halves_step:
            step = step / 2
        return transformed_step(self._equations, V, step) if self._equations.roots else step

    # Judging them

    def judge(self, number: int, norm: float, step_norm: float) -> Verdict | None:
        """Give a verdict after the step of this number, counted from 1, or None to go on."""
        options = self._options
        if not math.isfinite(norm + step_norm):
            return Verdict.NOT_FINITE
        self._norm = norm
        if number > 1 and max(norm, step_norm) < options.negligible:
            return Verdict.CONVERGED
        full_step = 2 * step_norm if self._halves_step else step_norm
        self._sizes.append(full_step / norm if norm else float(step_norm > 0))
        self._halves_step = number > 2 and not self._halves_step and self._is_cycling()
        if self._linear_failures == 0:
            if self._meets_target():
                return Verdict.CONVERGED
            if self._has_reached_rounding():
                self._noise = max(self._sizes[-2:])
                return Verdict.CONVERGED
            if self._shows_inverse_spoiled():
                self._linear.distrust_inverse()
        if self._linear_failures >= _MOST_LINEAR_FAILURES:
            return Verdict.LINEAR_FAILURE
        if number >= options.most_steps:
            return Verdict.TOO_MANY_STEPS
        # The last steps are not interrupted: only their sequence shows that they have settled.
        if options.pause and self._sizes[-1] > self._equations.step_floor and options.pause():
            return Verdict.PAUSED
        return None

    def _contraction(self) -> float:
        """Return the ratio of the last step to the one before. There must be two."""
        return self._sizes[-1] / self._sizes[-2] if self._sizes[-2] else math.inf

    def _is_cycling(self) -> bool:
        if self._equations.linear or not self._options.safeguards:
            return False
        return _CYCLING < self._contraction() < 1 / _CYCLING

    def _meets_target(self) -> bool:
        """Say whether the error that the last step is expected to leave is within the target."""
        size = self._sizes[-1]
        target = self._options.target
        if size <= max(2 * EPS, target):
            return not self._has_not_moved()
        first = len(self._sizes) == 1
        if self._equations.linear:  # then a step leaves only what its linear solve missed
            if self._linear.direct:
                if first:
                    return target > TO_ROUNDING and target > size * self._direct_solve_error()
            elif self._linear.inexact and size * self._forcing <= target:
                return True
        elif first and self._linear.inexact and self._options.smooth:
            return size * max(_CURVATURE * size, self._forcing) <= target
        if first or not self._contraction() < _STAGNANT:
            return False
        remainder = self._contraction()
        if not self._equations.linear:  # convergence is superlinear, unless a kink is in the way
            remainder = max(remainder**1.5, 0.0 if self._options.smooth else _LEAST_REMAINDER)
        return size * max(remainder, self._forcing) <= target

    def _direct_solve_error(self) -> float:
        """Estimate the share of a direct solve that may be wrong.

        The time block's eigenvectors lose more digits the more nodes there are. So does the
        rounding of a stiffness that far outweighs the terms in time.
        """
        equations = self._equations
        by_eigenvectors = 1e-8 if equations.N <= 10 else 1e-5
        by_stiffness = 10 * EPS * equations.N**2 * equations.stiffness_over_time_term()
        return max(by_eigenvectors, by_stiffness)

    def _has_reached_rounding(self) -> bool:
        """Say whether the steps have stopped shrinking, at a size that rounding explains."""
        sizes = self._sizes
        if len(sizes) < 2:
            return False
        if self._contraction() >= _STAGNANT and sizes[-1] < _AT_ROUNDING:
            return True
        stuck = len(sizes) > 3 and min(sizes[-3:]) > _STAGNANT * min(sizes[:-3])
        return stuck and max(sizes[-2:]) < self._equations.step_floor

    def _shows_inverse_spoiled(self) -> bool:
        """Say whether direct solves of an autonomous block converge too slowly to be exact."""
        if len(self._sizes) < 2 or not (self._equations.autonomous and self._linear.direct):
            return False
        return self._contraction() > _SPOILED and self._sizes[-1] > self._equations.step_floor
