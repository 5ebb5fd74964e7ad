"""The plan of a run: all that is settled before anything large is allocated."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.grid.space import Space
from hpcfrac.march.memory_kernels import kernels_of, scaled
from hpcfrac.march.rise import steepest_rise
from hpcfrac.march.timeline import Timeline
from hpcfrac.problem.model import GlobalSettings, Model, SlabSettings
from hpcfrac.spatial.selection import make_space
from hpcfrac.system.linear_strategy import LinearOptions, LinearStrategy
from hpcfrac.system.parts import System
from hpcfrac.temporal.controller import MOST_NODES, nodes_for, persistence
from hpcfrac.temporal.exponentials import ExponentialQuadrature
from hpcfrac.temporal.general_history import MemoryKernel
from hpcfrac.temporal.polynomials import family_nodes
from hpcfrac.temporal.power_kernel import FINEST_STEP

_RINGING = 3.0  # a persistence from which a mode swings several times before it dies away
_MANY_TURNS = 6  # changes of direction, above which the data count as oscillating
_STEEP_RISE = 8.0  # a power of t, above which following it takes more slabs than a singular start
_MANY_BREAKS = 20  # from which two more nodes pay: each break then takes a slab or two fewer
_COARSEST_STEP = 0.6  # with a coarser one the kernel would limit the error even on a few slabs
_KEPT_SLABS = 150  # iterates that a solution with dense output is expected to keep
_FASTEST = 1e9  # about the highest rate that the history holds, per length of the run
_HEADER_BYTES = 32_000  # allowed for in the size of a result file


@dataclass(frozen=True)
class Plan:
    """A model with its space on one rank, and the choices and sizes that follow from the two.

    Those are the nodes in time, the output times, the kernels of the history, and estimates of
    memory. Nothing here communicates, so a dry run can plan for ranks that do not exist.
    """

    model: Model
    space: Space

    @property
    def marches(self) -> bool:
        """Whether the run goes slab by slab, and not by the global scheme."""
        return not isinstance(self.model.time, GlobalSettings)

    @property
    def slab_settings(self) -> SlabSettings:
        """The tolerances and breakpoints of a run that marches."""
        assert isinstance(self.model.time, SlabSettings)
        return self.model.time

    @property
    def global_settings(self) -> GlobalSettings:
        """The nodes and the basis of a run that does not march."""
        assert isinstance(self.model.time, GlobalSettings)
        return self.model.time

    @property
    def needs_accurate_stages(self) -> bool:
        """Whether a slab's terms in time will be integrated twice, or tested for smoothness."""
        return self.model.alpha > 1 or self.timeline.hidden_roughness

    @cached_property
    def timeline(self) -> Timeline:
        """The breakpoints, the output times and the samples of the data, if the run marches."""
        _, offsets = self.output
        return Timeline(self.model, offsets, has_powers=bool(self.space.powers.nonnegative))

    @property
    def persistence(self) -> float:
        """How strongly an error made over a time h is felt a time d later, in units of h/d."""
        return persistence(self.model.alpha, self.space.dispersive)

    @cached_property
    def N(self) -> int:
        """The number of nodes in time of each block. For slabs it follows from the tolerance."""
        if not self.marches:
            return self.global_settings.N
        settings, timeline = self.slab_settings, self.timeline
        if self.persistence > _RINGING or timeline.turns() > _MANY_TURNS:
            # Over many periods the highest degree needs the fewest nodes, whatever the tolerance.
            return MOST_NODES
        if settings.atol_follows_data and steepest_rise(self.model) > _STEEP_RISE:
            # So it does over the many decades through which such an unknown is followed.
            return MOST_NODES
        nodes = nodes_for(settings.rtol or settings.atol)
        if len(timeline.segments) > _MANY_BREAKS and len(self.model.axes) == 1:
            nodes += 2
        return min(max(nodes, settings.least_nodes), MOST_NODES)

    @property
    def unknowns(self) -> int:
        """The size of one block's nonlinear system, over all ranks."""
        return self.space.total_rows * self.N

    @cached_property
    def nodes(self) -> Array:
        """The N nodes of the global scheme, as offsets from t0. The last is the run's end."""
        settings = self.global_settings
        if isinstance(settings.nodes, str):
            return family_nodes(settings.nodes, settings.N) * self.model.span
        return np.append(settings.nodes[:-1], self.model.span)

    @cached_property
    def output(self) -> tuple[Array, Array]:
        """The output times as stated, and as offsets. t0 is left out if u is unbounded there."""
        t0, end = self.model.t
        if self.model.times is None:
            offsets = np.append(0.0, self.nodes)
            times = np.append(t0 + offsets[:-1], end)
        else:
            times = self.model.times
            offsets = times - t0
        kept = offsets > 0 if self.model.unbounded else offsets >= 0
        return times[kept], offsets[kept]

    @property
    def output_bytes(self) -> int:
        """The approximate size of the result file."""
        times, _ = self.output
        points = math.prod(self.space.layout.kept_share(self.model.stride).shape)
        return (
            8 * points * (len(times) * self.space.count + 2 + bool(self.model.shape))
            + _HEADER_BYTES
        )

    @cached_property
    def kernels(self) -> list[list[MemoryKernel]]:
        """The convolution kernels of each of the space's channels, with their coefficients.

        The list is empty under the global scheme, and where the march remembers D^alpha u itself.
        See `Space.keeps_history_of_term`.
        """
        model, space = self.model, self.space
        if not self.marches or space.keeps_history_of_term:
            return []
        return [
            [
                scaled(kernel, factor)
                for factor, call in channel.calls
                for kernel in kernels_of(model, call, partial(space.term_coordinates, number))
            ]
            for number, channel in enumerate(space.channels)
        ]

    @property
    def memory_step(self) -> float:
        """The spacing of the logarithms of the rates, in a single order's sum of exponentials.

        It follows from the tolerance. But in waves and in unbounded data large parts of the history
        cancel, so they get the finest.
        """
        if self.model.alpha > 1 or self.space.dispersive or self.model.unbounded:
            return FINEST_STEP
        step = ExponentialQuadrature.for_tolerance(self.slab_settings.rtol or 1e-12).step
        return min(max(step, FINEST_STEP), _COARSEST_STEP)

    @property
    def _history_values(self) -> int:
        """About how many values the history holds for each point."""
        if self.kernels:
            return self._general_history_values()
        if not (self.marches and self.model.remembers):
            return 0
        log_range = math.log(_FASTEST)
        if self.model.unbounded:
            log_range *= 3.5
        return self.N + 10 + int(log_range / self.memory_step)

    def _general_history_values(self) -> int:
        """Estimate how many values the `GeneralHistory` of all functions hold for each point."""
        # Kernels share their amplitudes if they act on the same derivative with the same rates.
        amplitude_sets = {
            (channel.function, kernel.level, kernel.quadrature)
            for channel, kernels in zip(self.space.channels, self.kernels, strict=True)
            for kernel in kernels
        }
        values = 0
        for _, _, quadrature in amplitude_sets:
            values += 2  # the function's present value and slope
            if quadrature:
                values += self.N + quadrature.count(_FASTEST)
        return values

    @property
    def state_bytes(self) -> int:
        """The approximate size of what a checkpoint holds beside the output, over all ranks."""
        points = math.prod(self.space.term_share.shape)
        return 8 * (self.N * self.space.total_rows + self._history_values * points)

    def memory(self, system: System, engine: str, keeps_slabs: bool = False) -> int:
        """Estimate the bytes of one rank's arrays, with the fast preconditioner.

        `keeps_slabs` says that the caller holds on to every slab, for dense output.
        """
        linear = LinearStrategy(system, LinearOptions())
        structure = system.equations.structure
        vectors = 3.0 + system.equations.work_vectors()  # the iterate, the residual and the step
        if engine == "petsc":
            vectors += 1  # a line search's
        if self.model.initial_terms:
            vectors += 1  # the part of u that they give
        if self.marches:
            vectors += 2 if linear.inexact else 6  # for judging a slab
            if not system.equations.linear or (linear.inexact and not structure.separable):
                vectors += 1  # the last slab, from which Newton's first iterate is extrapolated
            if keeps_slabs:
                vectors += _KEPT_SLABS
        values = vectors * self.N * self.space.rows + self._history_values * self.space.term_points
        return int(8 * values + linear.memory(several_time_terms=len(self.kernels) > 1))


def make_plan(model: Model, rank: int, ranks: int) -> Plan:
    """Choose the model's space, and return the plan of one `rank` out of `ranks`.

    It raises `InputError` if no output time is left, or if a memory kernel cannot be fitted.
    """
    plan = Plan(model, make_space(model, rank, ranks))
    times, _ = plan.output
    if len(times) == 0:
        raise InputError("output.times: u is unbounded at t0; ask for a later time")
    _ = plan.kernels  # fit them now, so that a bad one is refused before the run starts
    return plan
