"""The user's run: a `Run` that may choose its grid first, and estimates its error in space."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import DenseOutput
from hpcfrac.errors import HpcfracError
from hpcfrac.expressions.functions import Call
from hpcfrac.expressions.symbols import atoms
from hpcfrac.march.block_solver import Step
from hpcfrac.march.plan import make_plan
from hpcfrac.march.run import Settings
from hpcfrac.march.sampling import Frames
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.coverage import extrapolated_probes
from hpcfrac.problem.model import Model
from hpcfrac.problem.statement import Problem
from hpcfrac.problem.unresolvable import singular_points
from hpcfrac.reduction.run import ReducingRun
from hpcfrac.refinement import advice
from hpcfrac.refinement.auxiliary import AuxiliarySolver, Report, silent
from hpcfrac.refinement.estimator import SpatialErrorEstimator
from hpcfrac.refinement.measures import TINY
from hpcfrac.refinement.mesh_selection import MeshSelector
from hpcfrac.refinement.other_solutions import RunOutput
from hpcfrac.refinement.probe_record import ProbeRecord
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm

_FLOOR_OVER_ATOL = 1e3  # no error in space is measured against less than this times time.atol
_LEAST_MARGIN = 3.0  # the estimate of the error in time is at least this far above it
_ROUNDING = 1e-12  # of an unknown: what a whole run may lose by rounding
# An auxiliary solve is given up after this many slabs for each of the run's, and some spare ones.
_SLABS_PER_SLAB = 4
_SPARE_SLABS = 400


def _chooses_grid(model: Model) -> bool:
    has_output_after_t0 = model.times is not None and model.times[-1] > model.t[0]
    return bool(model.space_rtol and model.differentiates and has_output_after_t0)


def chosen_axes(
    model: Model, comm: Comm, settings: Settings, report: Report = silent
) -> Sequence[Axis]:
    """Return a grid that is chosen for space.rtol, or else `model.axes` itself. Collective.

    `report` is told of the progress, in a few words at a time.
    """
    if not _chooses_grid(model):
        return model.axes
    solver = AuxiliarySolver(
        make_plan(model, 0, 1), comm, settings, lambda text: report(f"choosing a grid: {text}")
    )
    with np.errstate(all="ignore"):
        return MeshSelector(model, solver).axes()


def warnings_on_output(model: Model) -> Iterator[str]:
    """Yield what is known, before any solve, to be amiss with the probes or with space.rtol."""
    yield from extrapolated_probes(model)
    if _chooses_grid(model) and (points := singular_points(model)):
        yield advice.before_choosing(model, points)


def _has_random_data(model: Model) -> bool:
    return any(call.random for _, formula, _ in model.formulas() for call in atoms(formula, Call))


class CheckedRun(ReducingRun):
    """A run of a user's problem, with the choice of its grid and the check of its error in space.

    While it marches it keeps the solution at a few output times. At the end it compares those with
    auxiliary solves, puts the estimate into the summary, and warns if that is large.
    """

    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        settings: Settings,
        clock: Clock,
        axes: Sequence[Axis] | None = None,
        report: Report = silent,
    ) -> None:
        """Choose the grid, unless `axes` gives the one that a checkpoint holds. Collective.

        `report` is told of the progress of the auxiliary solves.
        """
        stated = problem._model
        warnings = WarningLog()
        for message in warnings_on_output(stated):
            warnings.warn(message)
        with clock.stage("solve"):
            axes = axes or chosen_axes(stated, comm, settings, report)
        self.problem = problem
        model = stated if axes is stated.axes else stated.on(axes)
        super().__init__(model, comm, settings, clock, warnings)
        # Noise differs from grid to grid, and so does all that grows from it.
        checks = self.plan.model.check and self.plan.marches and not _has_random_data(stated)
        self._auxiliary_solver = None
        if checks:
            self._auxiliary_solver = AuxiliarySolver(
                self.plan, comm, settings, lambda text: report(f"estimating the error: {text}")
            )
        self._samples: list[Array] = []  # this rank's rows at the compared times so far
        self._probe_record = ProbeRecord(len(model.probes))
        self._space_error: float | None = None
        self._probe_errors: list[float | None] = [None] * len(model.probes)

    def march(
        self,
        on_step: Callable[[Step], object],
        on_frames: Callable[[Frames], object],
        values: bool,
        pause: Callable[[], bool] = lambda: False,
    ) -> bool:
        """March as `Run` does, and estimate the error in space if the end is reached."""
        auxiliary_solver = self._auxiliary_solver
        if not auxiliary_solver:
            return super().march(on_step, on_frames, values, pause)

        def keep_samples(step: Step) -> None:
            remaining = auxiliary_solver.offsets[len(self._samples) :]
            if len(remaining) and remaining[0] <= step.dense_output.end:
                due = remaining[remaining <= step.dense_output.end]
                self._samples.extend(step.dense_output.at(due))
            on_step(step)

        def keep_probes(frames: Frames) -> None:
            self._probe_record.add(frames, self.plan.model.t[0], auxiliary_solver.probe_offsets)
            on_frames(frames)

        finished = super().march(keep_samples, keep_probes, values, pause)
        if finished and self._samples:
            with self.clock.stage("check"):
                self._check_space_error(auxiliary_solver)
        return finished

    def _output_at_compared_times(self, auxiliary_solver: AuxiliarySolver) -> RunOutput:
        samples = np.array(self._samples)
        self._samples = []
        # The sampler adds the boundary's values to the rows, which it takes from a dense output.
        stored = DenseOutput(0.0, 0.0, lambda offsets: samples, np.zeros_like)
        values = self.sampler.values(stored, auxiliary_solver.offsets)
        probes = self._probe_record.at_last(len(auxiliary_solver.probe_offsets))
        solution = auxiliary_solver.solution_of_run(self, values, probes)
        size = float(solution.extremes().sizes.max()) + TINY
        time_error = (self.scheme.error_estimate or 0.0) / size / _LEAST_MARGIN
        return RunOutput(
            solution,
            self._probe_record.extremes,
            time_error=min(time_error, self.plan.slab_settings.rtol) + _ROUNDING,
            floor=_FLOOR_OVER_ATOL * self.scheme.atol,
            averages_jumps=self.plan.space.averages_jumps,
        )

    def _check_space_error(self, auxiliary_solver: AuxiliarySolver) -> None:
        """Estimate the error in space, and warn if it is large, doubtful or unknown."""
        model = self.plan.model
        if not model.differentiates:
            self._samples = []
            self._space_error = 0.0
            self._probe_errors = [0.0] * len(model.probes)
            return
        self.release_solver()
        most_slabs = _SLABS_PER_SLAB * self.scheme.slabs + _SPARE_SLABS
        estimator = SpatialErrorEstimator(
            model,
            self._output_at_compared_times(auxiliary_solver),
            lambda axes, rtol: auxiliary_solver(axes, rtol, most_slabs),
            self.plan.slab_settings.rtol,
        )
        points = auxiliary_solver.singular_points
        try:
            everywhere, away = estimator.estimates(points)
        except HpcfracError as error:
            self.warnings.warn(
                "the error in space is unknown, since the solve on a second grid failed "
                f"({error}). Run hpcfrac converge --space, or set space.check = false"
            )
            return
        self._space_error = everywhere.error if np.isfinite(everywhere.error) else None
        errors = everywhere.probe_errors.tolist()
        self._probe_errors = [error if np.isfinite(error) else None for error in errors]
        offsets = auxiliary_solver.offsets, auxiliary_solver.probe_offsets
        for message in advice.after_estimating(model, everywhere, away, points, *offsets):
            self.warnings.warn(message)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return what a checkpoint holds, with a chosen grid and the samples for the check."""
        scalars, arrays = super().state()
        if self.plan.model.space_rtol:
            scalars["points"] = [axis.all_points().tolist() for axis in self.plan.model.axes]
        if self.plan.model.probes:
            scalars["probe_record"] = self._probe_record.state()
        if self._samples:
            arrays = arrays | {"samples": np.array(self._samples)}
        return scalars, arrays

    def restore(self, scalars: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Go on from what `state` returned."""
        super().restore(scalars, arrays)
        self._samples = list(arrays.get("samples", ()))
        if "probe_record" in scalars:
            self._probe_record.restore(scalars["probe_record"])
        if self._auxiliary_solver:
            self._skip_times_without_samples(self._auxiliary_solver)

    def _skip_times_without_samples(self, auxiliary_solver: AuxiliarySolver) -> None:
        """Leave out of the comparison the times that have passed, but whose samples are missing.

        A checkpoint of format 1 holds none. Those that follow it hold only the later ones.
        """
        elapsed = self.scheme.elapsed
        passed = auxiliary_solver.offsets[auxiliary_solver.offsets <= elapsed]
        missing = len(passed) - len(self._samples)
        if not self._samples:
            auxiliary_solver.skip_times_up_to(elapsed)
        elif missing > 0:
            auxiliary_solver.skip_times_up_to(passed[missing - 1])

    def summary(self, status: str) -> dict[str, Any]:
        """Return the summary, which for a run on slabs has the estimate in space. Collective."""
        summary = super().summary(status)
        if self.plan.marches:
            summary["space_error_estimate"] = self._space_error
            summary["probe_errors"] = dict(
                zip(self.plan.model.probes, self._probe_errors, strict=True)
            )
        return summary
