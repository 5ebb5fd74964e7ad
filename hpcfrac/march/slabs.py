"""The marching scheme: propose a slab, solve it, then keep it or cut it back as the policy says."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Piece, TimeBlock
from hpcfrac.engines.newton import EPS, Verdict
from hpcfrac.errors import InputError, SolverError
from hpcfrac.march.acceptance import Approval, Cause, Policy, Record, Rejection
from hpcfrac.march.block_solver import BlockSolver, Step
from hpcfrac.march.candidate import Candidate, Place
from hpcfrac.march.diagnosis import Diagnosis
from hpcfrac.march.initial import initial_part, undamped_means
from hpcfrac.march.plan import Plan
from hpcfrac.temporal.control import Controller
from hpcfrac.temporal.growth import Growth
from hpcfrac.temporal.memory import Memory
from hpcfrac.temporal.polynomials import lagrange
from hpcfrac.temporal.radau import RadauSlab

_RETRY_FAST = 16  # slabs, after which the fast preconditioner gets another chance
_MOST_REJECTIONS = 40  # of one slab, for reasons that give no measure of how much is amiss
_ORDINARY = 1e-2  # initial values from this size on are a good enough measure of u
_PILOTS = 4
_STANDSTILL = 400  # slabs in a row that do not move t
_BELOW_ROUNDING = 1e-20


@dataclass
class Position:
    segment: int = 0
    offset: float = 0.0  # within the segment, in units of the run's length
    slabs: int = 0
    failures: int = 0  # of Newton's method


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
        self._timeline = plan.timeline
        self._policy = Policy(plan, solver, self._slab)
        self._diagnosis = Diagnosis(
            plan,
            solver.system.team,
            self._policy,
            lambda: self._policy.branches.pole_near(self._end[0], self.elapsed),
        )
        self._control, self._at = Controller(plan.N), Position()
        scaled = {e: datum * model.span**e for e, datum in initial.items()}
        self._memory = Memory(self._slab, scaled, plan.grid.rows)
        sizes = solver.system.team.max([np.abs(datum).max() for datum in scaled.values()])
        self._initial_sizes = sizes[:0] if model.alpha.is_integer() else sizes
        self._start_size = float(sizes[[e <= 0 for e in scaled]].max(initial=0.0))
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
        return self._policy.record.error_estimate

    @property
    def atol(self) -> float:
        """What is allowed however small u is, rounding included."""
        return self._policy.atol + 100 * EPS * self._policy.record.peak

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
            "position": asdict(self._at) | asdict(self._policy.record),
            "controller": asdict(self._control),
            "last_width": self._memory.last_width,
        }
        return scalars, {"memory": self._memory.state, "end": self._end}

    def restore(self, scalars: dict[str, Any], arrays: dict[str, Array]) -> None:
        saved = dict(scalars["position"])
        self._at = Position(**{key: saved.pop(key) for key in vars(self._at) if key in saved})
        saved["growth"] = Growth(**saved.get("growth", {}))
        self._policy.record, self._control = Record(**saved), Controller(**scalars["controller"])
        self._memory.restore(arrays["memory"], scalars["last_width"], self._control.N)
        self._control.N, self._end = self._slab.N, arrays["end"]

    def _shortest(self) -> float:
        """Below this a slab is lost in rounding, or its C overflows."""
        if self._at.segment == 0:
            return max(2e-15 * self._at.offset, 1e-240 ** (1 / max(self._model.alpha, 1)))
        return max(2e-15 * self._at.offset, 1e-22)

    def _floor(self) -> float:
        """The least width that is tried."""
        return self._shortest() * (_BELOW_ROUNDING if self._at.offset else 1.0)

    def advance(self, pause: Callable[[], bool]) -> Step | None:
        """The next accepted slab, or None if `pause` asks to stop first."""
        if pause():
            return None
        control, at = self._control, self._at
        if self._solver.newton.adaptive and at.slabs % _RETRY_FAST == 0:
            self._solver.newton.preconditioner.choose(exact=False)
        if self._policy.record.data_size is None:
            self._policy.record.data_size = self._data_size()
        if reason := self._diagnosis.hopeless(self.elapsed):
            raise self._stop(reason)
        if crawl := self._diagnosis.crawl(self.elapsed):
            self._warn(crawl)
        while True:
            place = self._propose()
            if place.shortest and self._policy.record.forced > _STANDSTILL:
                raise self._stop("the slabs shrank to nothing")
            outcome = self._policy.screen(place) or self._solve(place) or self._conclude(place)
            if isinstance(outcome, Step):
                return outcome
            # An ignition may be over sooner than t can tell, so an error alone is followed further.
            at_an_end = place.shortest and outcome.cause not in (Cause.ERROR, Cause.GROWTH)
            if (
                at_an_end
                or place.width <= self._floor()
                or (outcome.ratio is None and control.rejections > _MOST_REJECTIONS)
            ):
                raise self._stop(outcome.reason)
            self._diagnosis.rejected(outcome.cause)
            control.reject(place.width, outcome.ratio, outcome.width)

    def _stop(self, reason: str) -> SolverError:
        return SolverError(self._diagnosis.stopped(self.elapsed, reason))

    def _bind(self, times: Array, length: float, known: Array) -> None:
        C = self._slab.C / np.float64(length) ** self._model.alpha
        self._system.bind(TimeBlock(times, self._slab.weights * length, C, known))

    def _data_size(self) -> float:
        """About how large the data make u: from single slabs out of rest, where they are strong."""
        size, solver, timeline = self._start_size, self._solver, self._timeline
        first = min(timeline.distance_to_output(0.0), timeline.segments[0].last_data)
        for start, length in [*timeline.peaks()[:_PILOTS], (0.0, first)]:
            if size >= _ORDINARY or not self._policy.tolerance.follows_data:
                break
            self._known[...] = solver.V[...] = 0.0
            with suppress(InputError):
                self._bind(start + length * self._slab.nodes, length, self._known)
                if solver.solve(12) is Verdict.CONVERGED:
                    reached = np.abs(self._system.to_state(solver.V)).max()
                    size = max(size, float(self._system.team.max(reached)))
        return size

    def _propose(self) -> Place:
        at, span, timeline = self._at, self._model.span, self._timeline
        segment = timeline.segments[at.segment]
        remaining = (segment.end - segment.start) / span - at.offset
        longest = max(self._policy.longest(), self._floor())
        if not self._model.caputo and at.slabs:  # the initial part must stay smooth over a slab
            longest = min(longest, 4 * self.elapsed / span)
        width = self._control.propose(remaining, longest)
        if at.offset == 0:
            width = min(max(width, self._shortest()), remaining)
        closes, elapsed = width == remaining, segment.start / span + at.offset
        times = segment.start + (at.offset + width * self._slab.nodes) * span
        end = segment.owns_until if closes else segment.start + (at.offset + width) * span
        begin = timeline.segments[at.segment - 1].owns_until if at.segment else 0.0
        owns = max(self.elapsed, begin), max(end, begin)
        return Place(
            offset=at.offset,
            elapsed=elapsed,
            width=width,
            times=np.minimum(times, segment.last_data),
            owns=owns,
            outputs=np.clip((timeline.outputs_in(*owns) / span - elapsed) / width, 0, 1),
            distance=timeline.distance_to_output(owns[1]) / span,
            reach=self._control.reach,
            closes=closes,
            shortest=width <= self._shortest(),
        )

    def _solve(self, place: Place) -> Rejection | None:
        solver, system, at = self._solver, self._system, self._at
        with system.clock.event("Memory"):
            known = self._memory.known(place.elapsed, place.width, self._known)
        try:
            self._bind(place.times, place.width * self._model.span, known)
        except InputError as error:  # where `check_data` did not look
            return Rejection(Cause.BAD_DATA, str(error))

        self._guess(place.width)
        if system.roots:
            solver.newton.negligible = EPS * float(
                system.to_unknown(np.array([self._policy.record.peak]))[0]
            )
        verdict = solver.solve(120 if system.state or at.offset == 0 else 30)
        if verdict is Verdict.CONVERGED:
            return None
        at.failures += 1
        # Under a user's limit on Newton's steps, ever shorter slabs would get by, and crawl.
        if solver.engine.user_controlled and at.failures > 4 + min(at.slabs // 4, 200):
            raise self._stop(solver.explain(verdict))
        return Rejection(Cause.NEWTON, f"{solver.explain(verdict)}, however short the slab")

    def _conclude(self, place: Place) -> Step | Rejection:
        """Put the solved slab to the policy and to the conservation audit, then take it in."""
        solver, candidate = self._solver, self._candidate(place)
        ruling = self._policy.judge(candidate)
        if isinstance(ruling, Rejection):
            return ruling
        needs_digits = self._model.alpha > 1 or self._timeline.hidden_roughness
        rate = solver.rate(candidate.U, needs_digits or solver.stiffness_over_time_term() < 1)
        residuals = solver.audit(rate)
        if residuals is None:
            return Rejection(Cause.NEWTON, "the solver stopped, but the equation is not met")
        piece = Piece(*place.owns, self._interpolant(candidate.U, place.width))
        self._accept(candidate, rate, ruling)
        return Step(piece, self._system.block, solver.V, rate, residuals)

    def _candidate(self, place: Place) -> Candidate:
        memory, unbounded = self._memory, self._model.unbounded
        weights = memory.initial_weights(place.elapsed, place.width)
        return Candidate(
            place=place,
            U=self._system.to_state(self._solver.V.copy()),  # the piece outlives the iterate
            previous=None if unbounded and self._at.slabs == 0 else self._end[0],
            previous_rate=self._end[2] if place.offset else None,
            initial_size=float(np.abs(weights[:, -1]) @ self._initial_sizes),
            initial_part=memory.initial_part(place.elapsed, place.width) if unbounded else None,
        )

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

    def _accept(self, candidate: Candidate, rate: Array, approval: Approval) -> None:
        at, place, V = self._at, candidate.place, self._solver.V
        with self._system.clock.event("Memory"):
            self._memory.advance(place.width, rate * self._model.span**self._model.alpha)
        self._end[:] = candidate.U[:, -1], V[:, -1] - V[:, 0], rate[:, -1]
        self._control.accept(place.width, approval.estimate.ratio)
        self._policy.accept(place, approval)
        self._diagnosis.accepted(place.width)
        at.slabs, at.offset = at.slabs + 1, at.offset + place.width
        if place.closes:
            at.segment, at.offset = at.segment + 1, 0.0
            self._control.restart(max(self._control.width, place.width) / 4)
        if self.done and (missed := self._diagnosis.missed_tolerance()):
            self._warn(missed)
