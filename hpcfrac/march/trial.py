"""The evidence on a slab that the rules in `march.rules` read.

Each measurement is taken when a rule first asks for it, so an early rejection saves the rest. They
are reduced over the ranks, so that all ranks reach the same decision.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcfrac.block import StageDerivatives
from hpcfrac.engines.newton import NewtonResult
from hpcfrac.march.block_solver import BlockSolver
from hpcfrac.march.candidate import Candidate, SlabInterval
from hpcfrac.march.data_noise import data_noise
from hpcfrac.march.error_estimate import Context, ErrorEstimator, Estimate
from hpcfrac.march.plan import Plan
from hpcfrac.march.record import Record
from hpcfrac.march.roughness import unseen_error
from hpcfrac.march.state_events import StateEvents, Switching
from hpcfrac.problem.singularities import Track
from hpcfrac.system.diagnostics import Residuals
from hpcfrac.temporal.radau import RadauSlab

_EXCUSED = 20  # slabs in a row that may miss the tolerance because they cannot be shorter
_FEW_KINKS = 3  # on a rejected slab, up to which the next try ends at the first of them
_AT_A_KINK = 3.0  # the error at the end of a slab with such kinks, over its estimate


@dataclass(frozen=True)
class Instruments:
    """What slabs are measured with. These stay the same over a run."""

    plan: Plan
    solver: BlockSolver
    #: The nodes and matrices of a slab, on [0, 1].
    slab: RadauSlab
    estimator: ErrorEstimator
    events: StateEvents


@dataclass(frozen=True)
class Proposal:
    """A slab that has not been solved yet."""

    instruments: Instruments
    interval: SlabInterval

    @property
    def start(self) -> float:
        """Its start, as an offset from t0 in the problem's own units."""
        return self.interval.elapsed * self.instruments.plan.model.span

    @property
    def length(self) -> float:
        """Its width, in the problem's own units."""
        return self.interval.width * self.instruments.plan.model.span


class Trial:
    """A slab that Newton's method has just been run on. It is valid until the next solve."""

    def __init__(
        self, instruments: Instruments, record: Record, candidate: Candidate, newton: NewtonResult
    ) -> None:
        self.instruments = instruments
        #: What is known of the slabs before it.
        self.record = record
        self.candidate = candidate
        self.interval = candidate.interval
        self.newton = newton

    @property
    def excused(self) -> bool:
        """Whether it may miss the tolerance, because no shorter slab is possible.

        A slab that does not follow the solution is harmless at a singular start, or across a jump
        in the data. Anywhere else it could step over a blow-up.
        """
        at_a_jump = self.interval.starting or self.instruments.plan.timeline.hidden_roughness
        return self.interval.shortest and at_a_jump and self.record.forced < _EXCUSED

    @cached_property
    def growth_rate(self) -> float:
        """A bound on the rate at which any mode grows, per length of the run."""
        solver, candidate = self.instruments.solver, self.candidate
        if not solver.diagnostics.may_grow or not solver.equations.comm.any(candidate.U.any()):
            return 0.0
        rate = 0.0
        # A first slab may jump to its values, so the states on the way there count too.
        if self.interval.offset == 0 and candidate.previous is not None:
            N = self.instruments.slab.N
            rate = solver.growth_rate(np.linspace(candidate.previous, candidate.U[:, 0], N, axis=1))
        rate = max(rate, solver.growth_rate())
        return float(min(self.instruments.plan.model.span * rate, 1e300))

    @cached_property
    def tracks(self) -> list[Track]:
        """The parts of the equations that may be singular in u, evaluated along the slab."""
        return self.instruments.events.tracks(self.candidate)

    @cached_property
    def switching(self) -> Switching:
        """How the event functions of the state change their signs on the slab."""
        return self.instruments.events.switching(self.tracks, self.instruments.slab)

    @property
    def has_few_kinks(self) -> bool:
        """Whether the solution passes so few kinks that a shorter slab could end at the first."""
        if not (self.instruments.plan.timeline.hidden_roughness and self.interval.offset):
            return False
        return 0 < self.switching.crossings <= _FEW_KINKS

    def _unseen_errors(self) -> list[float]:
        """Estimate each unknown's error from forcing or a capacity that is rough in the slab."""
        instruments = self.instruments
        timeline = instruments.plan.timeline
        at_a_start = self.interval.offset == 0
        # Past alpha = 1 an impulse lasts in u's slope, long before u itself shows it.
        singular_data = timeline.data_vary and (at_a_start or instruments.plan.model.alpha > 1)
        errors = instruments.events.capacity_errors(self.candidate)
        if singular_data or (timeline.hidden_roughness and not at_a_start):
            errors += unseen_error(instruments.solver, instruments.slab, self.candidate)
        return list(errors.tolist())

    @cached_property
    def estimate(self) -> Estimate:
        """The slab's error in time, against the tolerance."""
        estimator, record = self.instruments.estimator, self.record
        growth_time = 1 / self.growth_rate if self.growth_rate else math.inf
        instruments = self.instruments
        noise = data_noise(
            instruments.plan, instruments.solver, instruments.slab, self.candidate, record
        )
        context = Context(
            atol=estimator.atol(record.data_sizes, record.peaks),
            peaks=record.peaks,
            unseen=np.maximum(self._unseen_errors() - noise, 0.0).tolist(),
            noise=self.newton.noise,
            growth_time=growth_time,
            data_noise=noise.tolist(),
        )
        estimate = estimator.estimate(self.candidate, context)
        if self.has_few_kinks:
            return replace(estimate, ratio=_AT_A_KINK * estimate.ratio)
        return estimate

    @property
    def surges(self) -> bool:
        """Whether some unknown has more than doubled its peak on this one slab, as at a blow-up."""
        peaks = self.record.peaks
        if self.interval.starting or not any(peaks):
            return False
        return any(size > 2 * peak for size, peak in zip(self.estimate.sizes, peaks, strict=True))

    @property
    def stages(self) -> StageDerivatives:
        """The terms in time at the nodes."""
        delicate = self.instruments.plan.needs_accurate_stages
        return self.instruments.solver.stage_derivatives(self.candidate.U, delicate)

    @cached_property
    def residuals(self) -> Residuals | None:
        """The residuals of the conservation laws, or None if the equation is not met."""
        return self.instruments.solver.conservation(self.stages.rate)
