"""The mechanics of marching: place a slab, solve it, and take it into the history.

How wide a slab is, and whether it is accepted, is decided elsewhere: by `march.slabs` under a
tolerance, or by `march.replay` from an earlier run.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import DenseOutput, StageDerivatives
from hpcfrac.engines.newton import NewtonResult
from hpcfrac.linear.vectors import EPS
from hpcfrac.march.block_solver import BlockSolver, Step
from hpcfrac.march.candidate import Candidate, SlabInterval
from hpcfrac.march.history import make_history
from hpcfrac.march.initialisation import consistent_start
from hpcfrac.march.interpolants import SlabInterpolant
from hpcfrac.march.jumps import has_impulses, jumping_unknowns
from hpcfrac.march.plan import Plan
from hpcfrac.march.prediction import extrapolated
from hpcfrac.march.roughness import all_terms_in_time
from hpcfrac.march.scheme import State
from hpcfrac.march.state_events import StateEvents
from hpcfrac.system.diagnostics import Residuals

_NEWTON_STEPS = 30
_NEWTON_STEPS_FROM_NEAR = 20  # from an extrapolation, before a cautious guess is tried
_NEWTON_STEPS_FROM_AFAR = 120  # at a start, and where the iterate is a root of u
_ROUNDING_OF_TIME = 2e-15  # relative
_SHORTEST_AFTER_BREAKPOINT = 1e-22  # of the run
_LEAST_POWER_OF_WIDTH = 1e-240  # width^alpha, below which the matrix C would overflow


@dataclass
class Position:
    """Where the march stands. The fields' names are keys of a checkpoint."""

    #: The number of the segment between two breakpoints.
    segment: int = 0
    #: The time from that segment's start, in units of the run's length.
    offset: float = 0.0
    slabs: int = 0
    #: How often Newton's method has failed.
    failures: int = 0
    #: Whether the last slab's terms in time were kept with those in the fluxes. In the checkpoints
    #: of releases 1 and 2 they never were.
    rate_has_fluxes: bool = False


class SlabStepper:
    """The solution's present state, and the step from it over a slab of a given width.

    One slab goes through `interval`, `bind`, `solve` and `candidate`. The solution moves only
    if it is passed to `accept`. Widths are in units of the run's length.
    """

    def __init__(self, plan: Plan, solver: BlockSolver, initial: dict[float, Array]) -> None:
        self._model = plan.model
        self._timeline = plan.timeline
        self._has_impulses = has_impulses(plan.model)
        self._jumping = jumping_unknowns(plan.model)
        self._solver = solver
        self._equations = solver.equations
        #: The initial data, with consistent values for the algebraic unknowns.
        self.initial = consistent_start(plan, solver, initial)
        self.history = make_history(plan, solver.equations, self.initial)
        self.slab = self.history.slab
        self.events = StateEvents(plan, solver.equations.comm)
        smooth = not (plan.timeline.hidden_roughness or self.events.watched)
        #: What the solves of all slabs have in common.
        self.newton_options = replace(solver.defaults, smooth=smooth)
        self.position = Position()
        # Three rows: u at the end of the last slab, its gain over that slab, and D^alpha u there.
        self._end = np.zeros((3, plan.space.rows))
        self._end[0] = self.start()
        # u at the nodes of the last slab, if the next one's is worth extrapolating from it.
        self._last_slab: Array | None = None

    def start(self) -> Array | float:
        """Return the rows at t0."""
        return self.initial.get(0.0, 0.0)

    def latest(self) -> Array:
        """Return the rows at the end of the last slab."""
        return np.asarray(self._end[0])

    @property
    def done(self) -> bool:
        return self.position.segment == len(self._timeline.segments)

    @property
    def elapsed(self) -> float:
        """The time reached, as an offset from t0 in the problem's own units."""
        if self.done:
            return self._model.span
        segment = self._timeline.segments[self.position.segment]
        return segment.start + self.position.offset * self._model.span

    @property
    def segment_length(self) -> float:
        """The width of the whole segment that the next slab lies in."""
        segment = self._timeline.segments[self.position.segment]
        return (segment.end - segment.start) / self._model.span

    @property
    def remaining(self) -> float:
        """The width of a slab that would end at the next breakpoint."""
        return self.segment_length - self.position.offset

    @property
    def shortest(self) -> float:
        """The width below which a slab is lost in the rounding of t, or its matrix overflows."""
        least = _SHORTEST_AFTER_BREAKPOINT
        if self.position.segment == 0:
            least = _LEAST_POWER_OF_WIDTH ** (1 / max(self._model.alpha, 1))
        return max(_ROUNDING_OF_TIME * self.position.offset, least)

    def interval(self, width: float, reach: float = 0.0) -> SlabInterval:
        """Place the next slab. `reach` is how far back the solution is known to be smooth."""
        offset, span, timeline = self.position.offset, self._model.span, self._timeline
        number = self.position.segment
        segment = timeline.segments[number]
        closes = width == self.remaining
        elapsed = segment.start / span + offset
        times = segment.start + (offset + width * self.slab.nodes) * span
        # An output time that is a breakpoint but for rounding belongs to the slab before it.
        begin = timeline.segments[number - 1].owns_until if number else 0.0
        end = segment.owns_until if closes else segment.start + (offset + width) * span
        owns = max(self.elapsed, begin), max(end, begin)
        outputs = timeline.outputs_in(*owns)
        if len(outputs):
            outputs = ((outputs / span - elapsed) / width).clip(0, 1)
        return SlabInterval(
            offset=offset,
            elapsed=elapsed,
            width=width,
            times=np.minimum(times, segment.last_data),
            owns=owns,
            outputs=outputs,
            distance=timeline.distance_to_output(owns[1]) / span,
            reach=reach,
            closes=closes,
            shortest=width <= self.shortest,
        )

    def bind(self, interval: SlabInterval) -> None:
        """Move the equations to a slab. It raises `InputError` if the data are not finite there."""
        with self._equations.clock.event("Memory"):
            block = self.history.block(interval.elapsed, interval.width, interval.times)
        self._equations.bind(block)

    def solve(
        self,
        interval: SlabInterval,
        sizes: list[float],
        peaks: list[float],
        guess: Array | None = None,
    ) -> NewtonResult:
        """Run Newton's method on the bound slab.

        `sizes` and `peaks` are each unknown's size on the last slab and over the run. `guess` is u
        at the nodes. By default it is extrapolated from the last slab.
        """
        equations = self._equations
        equations.rescale(np.array(sizes))
        from_afar = equations.changes_unknown or interval.offset == 0
        negligible = 0.0
        if equations.roots:
            negligible = EPS * float(equations.to_iterate(np.array(peaks)).min())
        options = replace(
            self.newton_options,
            most_steps=_NEWTON_STEPS_FROM_AFAR if from_afar else _NEWTON_STEPS,
            negligible=negligible,
        )
        if guess is None and self._last_slab is not None:
            error = self._extrapolate(self._last_slab, interval)
            near = replace(options, most_steps=_NEWTON_STEPS_FROM_NEAR, error_of_guess=error)
            result = self._solver.solve(near)
            if result.converged:
                return result
            self._last_slab = None  # it may have left the range in which the equation is defined
        if guess is None:
            self._predict_cautiously(interval)
        else:
            self._solver.V[...] = equations.to_iterate(guess)
        result = self._solver.solve(options)
        if not result.converged:
            self.position.failures += 1
        return result

    @property
    def _guess_saves_steps(self) -> bool:
        return not (self._equations.linear and self._solver.linear.direct)

    def _extrapolate(self, last_slab: Array, interval: SlabInterval) -> float:
        """Set the first iterate to the last slab's series. Return its likely relative error."""
        equations, last_width = self._equations, self.history.last_width
        start = max(interval.offset / last_width - 1, EPS)
        U, error = extrapolated(
            equations.space, equations.comm, last_slab, start, interval.width / last_width
        )
        self._solver.V[...] = equations.to_iterate(U)
        return error

    def _predict_cautiously(self, interval: SlabInterval) -> None:
        """Set the first iterate: the last value, and where that saves steps, the last slope too."""
        equations, V = self._equations, self._solver.V
        if self.position.slabs == 0 and self._model.unbounded:
            _, initial_part = self.history.initial_share(0.0, interval.width)
            V[...] = equations.to_iterate(np.asarray(initial_part))
            return
        last_value, last_gain, _ = self._end
        V[...] = equations.to_iterate(last_value)[:, None]
        if interval.offset and self._guess_saves_steps:
            gain = last_gain if equations.changes_unknown else equations.to_iterate(last_gain)
            share = min(interval.width / self.history.last_width, 1.0)
            V += gain[:, None] * (self.slab.nodes * share)

    def solution(self) -> Array:
        """Return u at the nodes of the last solve, in an array that outlives the iterate."""
        return self._equations.to_state(self._solver.V.copy())

    def _rate_at_start(self, interval: SlabInterval) -> Array | None:
        """Return the terms in time at a slab's start, if `unseen_error` can compare them."""
        if interval.offset == 0 or self.position.rate_has_fluxes != self._has_impulses:
            return None
        return np.asarray(self._end[2])

    def _value_at_start(self, interval: SlabInterval, U: Array) -> Array | None:
        """Return u at the start of a solved slab: after its jump, if the data may force one."""
        if self._model.unbounded and self.position.slabs == 0:
            return None
        if interval.offset or not self._jumping:
            return self.latest()
        by_unknown = self._equations.space.by_unknown
        start = self.latest().copy()
        after_jump = U @ self.slab.smoothness_functionals[:, 2:]
        by_unknown(start[:, None])[self._jumping] = by_unknown(after_jump)[self._jumping]
        return start

    def candidate(self, interval: SlabInterval) -> Candidate:
        """Describe the slab that has just been solved."""
        initial_size, initial_part = self.history.initial_share(interval.elapsed, interval.width)
        U = self.solution()
        return Candidate(
            interval=interval,
            U=U,
            previous=self._value_at_start(interval, U),
            previous_rate=self._rate_at_start(interval),
            initial_size=initial_size,
            initial_part=initial_part,
        )

    def _dense_output(self, candidate: Candidate) -> DenseOutput:
        interval = candidate.interval
        origin = self._timeline.segments[self.position.segment].start
        correction = self.history.correction(interval.elapsed, interval.width)
        slab = SlabInterpolant(
            self.slab.nodes, candidate.U, interval, origin, self._model.span, correction
        )
        return DenseOutput(*interval.owns, slab.at, slab.matrix)

    def accept(self, candidate: Candidate, stages: StageDerivatives, residuals: Residuals) -> Step:
        """Take a solved slab into the history, and move to its end."""
        equations, interval, position = self._equations, candidate.interval, self.position
        dense_output = self._dense_output(candidate)
        rate = all_terms_in_time(self._solver) if self._has_impulses else stages.rate
        with equations.clock.event("Memory"):
            self.history.advance(interval.width, stages)
        # A root of u is extrapolated as it is. Any other iterate may get other units next time.
        secant_of = self._solver.V if equations.changes_unknown else candidate.U
        self._end[0] = candidate.U[:, -1]
        np.subtract(secant_of[:, -1], secant_of[:, 0], out=self._end[1])
        continues = interval.offset and not (interval.closes or equations.changes_unknown)
        self._last_slab = candidate.U if continues and self._guess_saves_steps else None
        self._end[2] = rate[:, -1]
        position.rate_has_fluxes = self._has_impulses
        position.slabs += 1
        position.offset += interval.width
        if interval.closes:
            position.segment += 1
            position.offset = 0.0
        return Step(dense_output, equations.block, self._solver.V, stages.rate, residuals)

    def state(self) -> State:
        scalars, arrays = self.history.state()
        arrays["end"] = self._end
        if self._last_slab is not None:
            arrays["last_slab"] = np.ascontiguousarray(self._last_slab.T)
        return {"position": asdict(self.position), **scalars}, arrays

    def restore(self, scalars: dict[str, Any], arrays: dict[str, Array], N: int) -> None:
        """Go on from a `state` whose slabs had N nodes."""
        saved = scalars["position"]
        self.position = Position(**{key: saved[key] for key in vars(self.position) if key in saved})
        self.history.restore(scalars, arrays, N)
        self._end = arrays["end"]
        if "last_slab" in arrays and self.slab.N == N:  # releases 1 and 2 left it out
            self._last_slab = np.ascontiguousarray(arrays["last_slab"].T)


class SteppedScheme:
    """The part of a `TimeScheme` that follows from its stepper alone."""

    def __init__(self, plan: Plan, solver: BlockSolver, initial: dict[float, Array]) -> None:
        self.stepper = SlabStepper(plan, solver, initial)

    @property
    def slabs(self) -> int:
        return self.stepper.position.slabs

    @property
    def elapsed(self) -> float:
        return self.stepper.elapsed

    @property
    def done(self) -> bool:
        return self.stepper.done

    def start(self) -> Array | float:
        return self.stepper.start()

    def latest(self) -> Array:
        return self.stepper.latest()

    def state(self) -> State:
        return self.stepper.state()

    def restore(self, scalars: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.stepper.restore(scalars, arrays, self.stepper.slab.N)
