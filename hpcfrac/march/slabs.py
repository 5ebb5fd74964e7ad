"""The marching scheme: try a slab, estimate its error, then keep it or cut it back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.engines.newton import Verdict
from hpcfrac.errors import InputError, SolverError
from hpcfrac.march.block_solver import BlockSolver, Step
from hpcfrac.march.initial import initial_part, undamped_means
from hpcfrac.march.plan import Plan
from hpcfrac.march.roughness import unseen_error
from hpcfrac.march.timeline import Timeline
from hpcfrac.march.tolerance import Estimate, Tolerance, Trial
from hpcfrac.temporal.block import Piece, TimeBlock
from hpcfrac.temporal.control import Controller
from hpcfrac.temporal.memory import Memory
from hpcfrac.temporal.polynomials import lagrange
from hpcfrac.temporal.radau import RadauSlab

_RETRY_FAST = 16  # slabs, after which the fast preconditioner gets another chance
_FORGIVEN = 20  # slabs in a row that may miss the tolerance because they cannot be shorter


@dataclass
class Position:
    segment: int = 0
    offset: float = 0.0  # within the segment, in units of the run's length
    slabs: int = 0
    forced: int = 0  # slabs in a row that were kept only because they cannot be shorter
    failures: int = 0  # of Newton's method
    peak: float = 0.0  # the largest u so far
    size: float = 0.0  # the largest u on the last slab
    share: float = 0.0  # the largest part of the tolerance that an error has taken
    error_estimate: float = 0.0


class SlabMarch:
    def __init__(
        self,
        plan: Plan,
        solver: BlockSolver,
        initial: dict[float, Array],
        warn: Callable[[str], None],
    ) -> None:
        model = self._model = plan.model
        self._solver, self._system, self._warn = solver, solver.system, warn
        self._slab = RadauSlab(model.alpha, plan.N)
        self._timeline = Timeline(model, plan.output[1], bool(plan.form.nonnegative))
        self._tolerance = Tolerance(plan, solver.system, self._slab)
        self._control, self._at = Controller(plan.N), Position()
        scaled = {e: datum * model.span**e for e, datum in initial.items()}
        self._memory = Memory(self._slab, scaled, plan.grid.rows)
        sizes = [np.abs(datum).max() for datum in scaled.values()]
        self._initial_sizes = (
            solver.system.team.max(sizes) if not model.alpha.is_integer() else np.zeros(0)
        )
        self._means = undamped_means(plan, solver.system.team, scaled)
        self._known = np.empty(solver.system.shape)
        # At the end of the last slab: u, the unknown's slope over that slab, and D^alpha u.
        self._end = np.zeros((3, plan.grid.rows))
        self._end[0] = initial.get(0.0, 0.0)
        self._control.restart(self._timeline.distance_to_output(0.0) / model.span / 1024)

    @property
    def slabs(self) -> int:
        return self._at.slabs

    @property
    def error_estimate(self) -> float:
        return self._at.error_estimate

    @property
    def done(self) -> bool:
        return self._at.segment == len(self._timeline.segments)

    @property
    def elapsed(self) -> float:
        if self.done:
            return self._model.span
        return self._timeline.segments[self._at.segment].start + self._at.offset * self._model.span

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        scalars = {
            "position": asdict(self._at),
            "controller": asdict(self._control),
            "last_width": self._memory.last_width,
        }
        return scalars, {"memory": self._memory.state, "end": self._end}

    def restore(self, scalars: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._at, self._control = (
            Position(**scalars["position"]),
            Controller(**scalars["controller"]),
        )
        self._memory.last_width = scalars["last_width"]
        self._memory.state, self._end = arrays["memory"], arrays["end"]

    def _shortest(self) -> float:
        """Below this a slab is lost in rounding, or its C overflows."""
        if self._at.segment == 0:
            return max(2e-15 * self._at.offset, 1e-125 ** (1 / max(self._model.alpha, 1)))
        return max(2e-15 * self._at.offset, 1e-22)

    def advance(self, pause: Callable[[], bool]) -> Step | None:
        """The next accepted slab, or None if `pause` asks to stop first."""
        if pause():
            return None
        control, span, at = self._control, self._model.span, self._at
        if self._solver.newton.adaptive and at.slabs % _RETRY_FAST == 0:
            self._solver.newton.preconditioner.choose(exact=False)
        segment = self._timeline.segments[at.segment]
        remaining = (segment.end - segment.start) / span - at.offset
        if not self._model.caputo and at.slabs:  # the initial part must stay smooth over a slab
            control.width = min(control.width, 4 * self.elapsed / span)
        while True:
            width = control.propose(remaining)
            if at.offset == 0:
                width = min(max(width, self._shortest()), remaining)
            cornered = width <= self._shortest()
            if cornered and at.forced > 2 * _FORGIVEN:  # time itself no longer moves
                raise SolverError(self._obituary("the slabs shrank to nothing"))
            outcome = self._attempt(width, width == remaining, cornered)
            if isinstance(outcome, Step):
                return outcome
            ratio, cause = outcome
            if cornered or (ratio is None and control.rejections > 40):
                raise SolverError(self._obituary(cause))
            control.reject(width, ratio)

    def _obituary(self, cause: str) -> str:
        time = self._model.t[0] + self.elapsed
        where = f"the solve stopped at t = {time:.10g}"
        at, crawling = self._at, self._memory.last_width * self._model.span < 1e-6 * self.elapsed
        if crawling and at.size >= at.peak > 0:
            where += f", where the solution appears to blow up (max |u| = {at.size:.3g})"
        return f"{where}: {cause}"

    def _attempt(
        self, width: float, closes: bool, cornered: bool
    ) -> Step | tuple[float | None, str]:
        """The step if it is accepted; else its error ratio, if it has one, and why not."""
        model, solver, system, at = self._model, self._solver, self._system, self._at
        segment, span, start = self._timeline.segments[at.segment], model.span, self.elapsed
        times = np.minimum(
            segment.start + (at.offset + width * self._slab.nodes) * span, segment.last_data
        )
        if self._timeline.misses_data(start, width * span, self._slab.nodes, times):
            return None, "the data vary too fast"
        elapsed = segment.start / span + at.offset
        with system.clock.event("Memory"):
            known = self._memory.known(elapsed, width, self._known)
        C = self._slab.C / np.float64(width * span) ** model.alpha
        try:
            system.bind(TimeBlock(times, self._slab.weights * width * span, C, known))
        except InputError as error:  # where `check_data` did not look
            return None, str(error)

        self._guess(width)
        verdict = solver.solve(120 if system.state or at.offset == 0 else 30)
        if verdict is not Verdict.CONVERGED:
            at.failures += 1
            # Under a user's limit on Newton's steps, ever shorter slabs would get by, and crawl.
            if solver.engine.user_controlled and at.failures > 4 + min(at.slabs // 4, 200):
                raise SolverError(self._obituary(solver.explain(verdict)))
            return None, f"{solver.explain(verdict)}, however short the slab"

        U = system.to_state(solver.V.copy())  # the piece outlives the iterate
        end = segment.owns_until if closes else segment.start + (at.offset + width) * span
        begin = self._timeline.segments[at.segment - 1].owns_until if at.segment else 0.0
        piece = Piece(max(start, begin), max(end, begin), self._interpolant(U, width))
        estimate = self._estimate(U, width, elapsed, piece)
        # A slab that does not follow the solution is harmless at a singular start, or across a
        # jump in the data. Anywhere else it could step over a blow-up.
        starting = at.offset <= 4 * width
        forgiven = (
            cornered and at.forced < _FORGIVEN and (starting or self._timeline.hidden_roughness)
        )
        if not forgiven and not estimate.ratio <= 1:
            return (
                estimate.ratio if math.isfinite(estimate.ratio) else None
            ), "the slabs shrank to nothing"
        if estimate.crude and not (starting or forgiven):
            return None, "the slabs shrank to nothing"

        delicate = model.alpha > 1 or self._timeline.hidden_roughness
        rate = solver.rate(U, polish=delicate or solver.stiffness_over_time_term() < 1)
        residuals = solver.audit(rate)
        if residuals is None:
            return None, "the solver stopped, but the equation is not met"
        self._accept(U, rate, width, closes, estimate, piece)
        at.forced = at.forced + 1 if cornered else 0
        return Step(piece, system.block, solver.V, rate, residuals)

    def _guess(self, width: float) -> None:
        system, V = self._system, self._solver.V
        if self._at.slabs == 0:
            V[...] = system.to_unknown(self._known)
            return
        V[...] = system.to_unknown(self._end[0])[:, None]
        if self._at.offset and not system.linear:
            V += self._end[1][:, None] * (
                self._slab.nodes * min(width / self._memory.last_width, 1.0)
            )

    def _interpolant(self, U: Array, width: float) -> Callable[..., Array]:
        nodes, span = self._slab.nodes, self._model.span
        origin, offset = self._timeline.segments[self._at.segment].start, self._at.offset
        means = self._means
        if means:
            weights = self._memory.initial_weights(origin / span + offset, width)
            projected = np.ravel(list(means.values())) @ weights

        def at(times: Array) -> Array:
            matrix = lagrange(nodes, np.clip(((times - origin) / span - offset) / width, 0, 1))
            values = matrix @ U.T
            if means:  # the mean is a known power of t, which no polynomial is
                values += (initial_part(means, times / span, 1)[0] - matrix @ projected)[:, None]
            return np.asarray(values)

        return at

    def _estimate(self, U: Array, width: float, elapsed: float, piece: Piece) -> Estimate:
        model, timeline = self._model, self._timeline
        outputs = timeline.outputs_in(piece.start, piece.end)
        weights = self._memory.initial_weights(elapsed, width)
        rough = timeline.hidden_roughness if self._at.offset else timeline.data_vary
        before = self._end[2] if self._at.offset else None
        trial = Trial(
            U=U,
            previous=None if model.unbounded and self._at.slabs == 0 else self._end[0],
            width=width,
            reach=self._control.reach,
            outputs=np.clip((outputs / model.span - elapsed) / width, 0, 1),
            distance=timeline.distance_to_output(piece.end) / model.span,
            initial_size=float(np.abs(weights[:, -1]) @ self._initial_sizes),
            unseen=unseen_error(self._solver, self._slab, U, before) if rough else 0.0,
            noise=self._solver.newton.noise,
        )
        initial = self._memory.initial_part(elapsed, width) if model.unbounded else None
        return self._tolerance.estimate(trial, self._at.peak, initial)

    def _accept(
        self, U: Array, rate: Array, width: float, closes: bool, estimate: Estimate, piece: Piece
    ) -> None:
        at, span, V = self._at, self._model.span, self._solver.V
        with self._system.clock.event("Memory"):
            self._memory.advance(width, rate * span**self._model.alpha)
        self._end[:] = U[:, -1], V[:, -1] - V[:, 0], rate[:, -1]
        self._control.accept(width, estimate.ratio)
        at.slabs, at.offset, at.size = at.slabs + 1, at.offset + width, estimate.size
        at.peak, at.share = max(at.peak, estimate.size), max(at.share, estimate.share)
        if len(self._timeline.outputs_in(piece.start, piece.end)):
            at.error_estimate = max(at.error_estimate, at.share * estimate.allowed)
        if closes:
            at.segment, at.offset = at.segment + 1, 0.0
            self._control.restart(max(self._control.width, width) / 4)
        if self.done and at.share > 4:  # the estimate is usually more pessimistic than this
            self._warn(
                f"the tolerance may not be met: round-off limits the error in time to about "
                f"{at.error_estimate:.1e}; raise time.rtol or time.atol"
            )
