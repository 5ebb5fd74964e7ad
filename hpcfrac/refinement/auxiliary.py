"""Auxiliary solves: the user's model on another grid, with a loose tolerance in time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import SolverError, shown_time
from hpcfrac.march.block_solver import Step
from hpcfrac.march.plan import Plan
from hpcfrac.march.run import Run, Settings
from hpcfrac.march.sampling import Frames
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.discontinuities import coefficient_cuts
from hpcfrac.problem.model import Model, SlabSettings
from hpcfrac.problem.unresolvable import SingularPoint, away_from, singular_points
from hpcfrac.reduction.run import ReducingRun
from hpcfrac.refinement.comparison import GridSolution
from hpcfrac.refinement.measures import (
    FAINT,
    SHARE_OF_PEAK,
    TINY,
    Extremes,
    second_differences,
)
from hpcfrac.refinement.patches import Patches, no_nodes, ranks_for
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm

_TIMES = 12  # up to this many output times are all compared
MOST_COMPARED = _TIMES + _TIMES // 4
"""The most times that `compared_times` returns."""
_PROBE_TIMES = 256  # evenly spaced output times, at most, at which the probes are compared too
_ATOL_OVER_RTOL = 1e-3  # the least time.atol of a rough solve, unless the user has stated one
TIME_NOISE = 0.02
"""The share of its tolerance that an auxiliary solve's error in time can put into a difference."""

Report = Callable[[str], object]


def silent(text: str) -> None:
    """Report nothing."""


def compared_times(offsets: Array, breakpoints: Sequence[float]) -> Array:
    """Return the few output times at which grids are compared. All are offsets from t0.

    Errors in space are often largest soon after t0 or a breakpoint. So some times are spaced
    geometrically, some evenly, and some are those that follow a breakpoint most closely.
    """
    later = offsets[offsets > 0]
    if len(later) <= _TIMES:
        return later
    geometric = np.geomspace(1, len(later), _TIMES // 2)
    even = np.linspace(1, len(later), _TIMES // 2 + 1)
    spaced = np.append(geometric, even).round().astype(int) - 1
    just_after = np.multiply(breakpoints, 1 + 1e-12)
    following = np.minimum(np.searchsorted(later, just_after), len(later) - 1)
    soonest = following[np.argsort(later[following] - breakpoints)[: _TIMES // 4]]
    return np.asarray(later[np.union1d(spaced, soonest)])


def loosened(model: Model, rtol: float) -> Model:
    """Return the model with `rtol` as its tolerance in time. The global scheme has none to set."""
    time = model.time
    if not isinstance(time, SlabSettings):
        return model
    atol = max(time.atol, _ATOL_OVER_RTOL * rtol) if time.atol_follows_data else time.atol
    return replace(model, time=replace(time, rtol=rtol, atol=atol, least_nodes=0))


@dataclass(frozen=True)
class AuxiliarySolution(GridSolution):
    """The result of an auxiliary solve at the compared times."""

    #: The unknowns, (1, unknowns, z, y, x), and the probes at t0, unless they are unbounded there.
    start: Array | None
    probes_at_start: Array | None
    #: For each probe, about how far it moves if the unknowns move by their own sizes. An error in
    #: time is that much larger in the probe.
    sensitivities: Array
    #: For each axis, what `_CurvatureMonitor` found at its inner nodes. Empty if it was not used.
    curvature: list[Array]
    newton_steps: int
    rtol: float  # in time

    @property
    def points(self) -> int:
        return math.prod(axis.M + 2 for axis in self.axes)

    def extremes_at_start(self, avoided: Sequence[SingularPoint]) -> Extremes | None:
        """Return the extremes at t0 away from some singular points, if it is bounded there."""
        if self.start is None:
            return None
        return Extremes.of(
            self.start, away_from(avoided, self.axes, self.held, self.shape), self.comm
        )

    def without_nodes(self) -> AuxiliarySolution:
        """Return what a rank that took no part in the solve has of it, to be sent to it.

        The communicator and the shape are left out.
        """
        nothing = (slice(None),) * 2 + (slice(0),) * len(self.axes)
        start = None if self.start is None else self.start[nothing]
        return replace(
            self,
            held=no_nodes(self.axes),
            comm=Comm(),
            values=self.values[nothing],
            start=start,
            shape=None,
        )


class _CurvatureMonitor:
    """Keeps the largest second derivative at each node of each axis, over the solution's range.

    The maximum is over the ends of the slabs, the unknowns and the other axes. The nodes beside the
    `avoided` points do not count.
    """

    def __init__(
        self,
        run: Run,
        first_output: float,
        full_weight_from: float,
        avoided: Sequence[SingularPoint],
    ) -> None:
        model = run.plan.model
        self._run = run
        self._patches = Patches(model.axes, run.comm)
        self._mask = away_from(avoided, model.axes, self._patches.held, model.shape)
        self._first_output = first_output
        self._full_weight_from = full_weight_from
        self._peaks = np.zeros(len(model.unknowns))
        self._curvature = [np.zeros(axis.M) for axis in model.axes]  # where this rank has seen it

    def observe(self, step: Step) -> None:
        """Take in the solution at the end of an accepted slab. Collective."""
        run, patches = self._run, self._patches
        end = np.array([step.dense_output.end])
        nodes = [run.plan.space.layout.node_numbers(k) for k in range(len(patches.axes))]
        values = patches.summed(nodes, run.sampler.values(step.dense_output, end))
        extremes = Extremes.of(values, self._mask, run.comm)
        sizes = np.minimum(extremes.sizes, extremes.ranges(FAINT))[0]
        np.maximum(self._peaks, sizes, out=self._peaks)
        # What is sharp long before the first output has been smoothed away by then.
        weight = min(end[0] / self._first_output / self._full_weight_from, 1.0) ** 2
        scales = np.maximum(sizes, SHARE_OF_PEAK * self._peaks * weight) + TINY
        for number, held in enumerate(patches.held):
            second = second_differences(values[0], patches.points(number), number, self._mask)
            by_unknown = second.max(axis=tuple(range(1, second.ndim - 1)), initial=0.0)
            relative = weight * (by_unknown / scales[:, None]).max(axis=0)
            seen = self._curvature[number][held.start : held.start + len(relative)]
            np.maximum(seen, relative, out=seen)

    def curvature(self) -> list[Array]:
        """Return what was found at the inner nodes of each axis. Collective."""
        return [self._run.comm.max(of_axis) for of_axis in self._curvature]


class AuxiliarySolver:
    """Solves a plan's model roughly on any grid.

    As many ranks share a solve as its grid can occupy, and its values stay on those.
    """

    def __init__(self, plan: Plan, comm: Comm, settings: Settings, report: Report = silent) -> None:
        """`report` is told, before each slab, which grid is being solved on and how far."""
        self._model = plan.model
        self._comm = comm
        self._settings = settings
        self._report = report
        model = plan.model
        self._kinks = [coefficient_cuts(model, k) for k in range(len(model.axes))]
        self.singular_points = singular_points(model)
        breakpoints = [segment.start for segment in plan.timeline.segments]
        #: The compared times, as offsets from t0.
        self.offsets = compared_times(plan.output[1], breakpoints)
        #: Those for the probes. They are many more, since a pulse passes a point in a short time.
        self.probe_offsets = self.offsets
        if model.probes:
            later = plan.output[1][plan.output[1] > 0]
            self.probe_offsets = np.union1d(self.offsets, later[:: 1 + len(later) // _PROBE_TIMES])

    def skip_times_up_to(self, offset: float) -> None:
        """Compare only the times after this offset from t0."""
        self.offsets = self.offsets[self.offsets > offset]
        self.probe_offsets = self.probe_offsets[self.probe_offsets > offset]

    def solution_of_run(self, run: Run, values: Array, probes: Array) -> GridSolution:
        """Describe the user's own run for a comparison, from its output at the compared times."""
        model = run.plan.model
        held = run.plan.space.layout.nodes
        return GridSolution(
            model.axes, held, run.comm, values, probes, model.order, self._kinks, model.shape
        )

    def __call__(
        self,
        axes: Sequence[Axis],
        rtol: float,
        most_slabs: int,
        curvature_from: float | None = None,
    ) -> AuxiliarySolution:
        """Solve on `axes`, with the tolerance `rtol` in time. Collective.

        The curvature is monitored only if `curvature_from` is given. It counts in full from that
        fraction of the first output time, and for less before.

        Raises `SolverError` on all ranks if the solve fails, or needs more than `most_slabs`.
        """
        comm = self._comm
        solution = None
        ranks = ranks_for(axes, comm.size)
        with comm.shared_errors(), comm.first_ranks(ranks) as solvers:
            if solvers:
                engine = self._settings.engine if ranks > 1 else "serial"
                run = self._run(axes, rtol, solvers, engine)
                solution = self._solve(run, most_slabs, curvature_from)
        for_the_others = comm.broadcast(solution.without_nodes() if solution else None)
        solution = solution or for_the_others
        assert solution
        return replace(solution, comm=comm, shape=self._model.shape)

    def _run(self, axes: Sequence[Axis], rtol: float, comm: Comm, engine: str) -> Run:
        """Build a silent, rough run whose output is at t0 and the compared times alone."""
        model = loosened(self._model.on(axes), rtol)
        times = model.t[0] + np.append(0.0, self.probe_offsets)
        model = replace(model, times=times, stride=1, exact={})
        settings = Settings(engine, None, self._settings.preconditioner, rough=True)
        return ReducingRun(model, comm, settings, Clock(), WarningLog(silent=True))

    def _solve(self, run: Run, most_slabs: int, curvature_from: float | None) -> AuxiliarySolution:
        run.check_fit()
        model = run.plan.model
        monitor = None
        if curvature_from:
            monitor = _CurvatureMonitor(run, self.offsets[0], curvature_from, self.singular_points)
        frames: list[Frames] = []
        times_of_unknowns = model.t[0] + np.append(0.0, self.offsets)
        sensitivities = [np.zeros(len(model.probes))]
        grid = " by ".join(f"{axis.M + 2:,}" for axis in model.axes)

        def on_step(step: Step) -> None:
            if monitor:
                monitor.observe(step)
            output = step.dense_output
            due = (self.probe_offsets > output.start) & (self.probe_offsets <= output.end)
            if model.probes and due.any():
                sensitivities.append(run.probe_sensitivities(step))

        def keep(batch: Frames) -> None:
            frames.append(replace(batch, u=batch.u[np.isin(batch.t, times_of_unknowns)]))

        def pause() -> bool:
            reached = shown_time(model.t[0] + run.scheme.elapsed, model.span)
            self._report(f"{grid} points, t = {reached}")
            return run.scheme.slabs > most_slabs

        with run.started():
            if not run.march(on_step, keep, values=True, pause=pause):
                raise SolverError("it needs far more slabs on that grid")
        values = np.concatenate([batch.u for batch in frames])
        probes = np.concatenate([batch.probes for batch in frames])
        first = len(values) - len(self.offsets)  # 1 if t0 is there
        return AuxiliarySolution(
            axes=model.axes,
            held=run.plan.space.layout.nodes,
            comm=run.comm,
            values=values[first:],
            probes=probes[first:],
            order=self._model.order,
            kinks=self._kinks,
            shape=model.shape,
            start=values[:1] if first else None,
            probes_at_start=probes[0] if first else None,
            sensitivities=np.fmax.reduce(sensitivities),
            curvature=monitor.curvature() if monitor else [],
            newton_steps=run.counts.newton,
            rtol=run.plan.slab_settings.rtol,
        )
