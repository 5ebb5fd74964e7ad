"""The policy for accepting a slab. Every reason to reject one is a rule in this file."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

from hpcfrac.march.block_solver import BlockSolver
from hpcfrac.march.candidate import Candidate, Place
from hpcfrac.march.plan import Plan
from hpcfrac.march.roughness import unseen_error
from hpcfrac.march.tolerance import Estimate, Tolerance
from hpcfrac.temporal.radau import RadauSlab

EXCUSED = 20  # slabs in a row that may miss the tolerance because they cannot be shorter


class Cause(Enum):
    ERROR = auto()
    MISSED_DATA = auto()
    BAD_DATA = auto()
    NEWTON = auto()


@dataclass(frozen=True)
class Rejection:
    cause: Cause
    reason: str  # for the user, should no shorter slab do either
    ratio: float | None = None  # of the error to what is allowed, where there is an estimate


@dataclass
class Record:
    """What the policy remembers of the accepted slabs. A checkpoint holds it."""

    forced: int = 0  # slabs in a row that could not have been shorter
    peak: float = 0.0  # the largest u so far
    size: float = 0.0  # the largest u on the last slab
    share: float = 0.0  # the largest part of the tolerance that an error has taken
    error_estimate: float = 0.0


class Policy:
    def __init__(self, plan: Plan, solver: BlockSolver, slab: RadauSlab) -> None:
        self._solver, self._slab, self._timeline = solver, slab, plan.timeline
        self._span = plan.model.span
        self._tolerance = Tolerance(plan, solver.system, slab)
        self.record = Record()

    def screen(self, place: Place) -> Rejection | None:
        """The rules that need no solve."""
        start, width = place.elapsed * self._span, place.width * self._span
        if not place.shortest and self._timeline.misses_data(
            self._slab, start, width, place.times, smooth_start=place.offset > 0
        ):
            return Rejection(Cause.MISSED_DATA, "the data vary too fast")
        return None

    def judge(self, candidate: Candidate) -> Estimate | Rejection:
        """The slab's estimate, if it is accepted."""
        place, timeline = candidate.place, self._timeline
        rough = timeline.hidden_roughness if place.offset else timeline.data_vary
        unseen = unseen_error(self._solver, self._slab, candidate) if rough else 0.0
        estimate = self._tolerance.estimate(
            candidate, self.record.peak, unseen, self._solver.newton.noise
        )
        if self._excused(place):
            return estimate
        if not estimate.ratio <= 1:
            ratio = estimate.ratio if math.isfinite(estimate.ratio) else None
            return Rejection(Cause.ERROR, "the slabs shrank to nothing", ratio)
        if estimate.crude and not place.starting:
            return Rejection(Cause.ERROR, "the slabs shrank to nothing")
        return estimate

    def _excused(self, place: Place) -> bool:
        """A slab that does not follow the solution is harmless at a singular start, or across a
        jump in the data. Anywhere else it could step over a blow-up."""
        at_a_jump = place.starting or self._timeline.hidden_roughness
        return place.shortest and at_a_jump and self.record.forced < EXCUSED

    def accept(self, place: Place, estimate: Estimate) -> None:
        record = self.record
        record.forced = record.forced + 1 if place.shortest else 0
        record.size, record.peak = estimate.size, max(record.peak, estimate.size)
        record.share = max(record.share, estimate.share)
        if len(place.outputs):
            record.error_estimate = max(record.error_estimate, record.share * estimate.allowed)
