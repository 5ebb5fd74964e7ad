"""An estimate of a finished run's error in space, for its unknowns and its probes.

`other_solutions` solves the problem again on other grids, and `comparison` turns the differences
into errors. A third grid shows the order of convergence wherever two leave doubt.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import HpcfracError
from hpcfrac.problem.model import Model
from hpcfrac.problem.unresolvable import SingularPoint
from hpcfrac.refinement.auxiliary import TIME_NOISE, AuxiliarySolution
from hpcfrac.refinement.comparison import Difference, converge
from hpcfrac.refinement.measures import TINY, probe_noise, probe_scales, varies_more_when_refined
from hpcfrac.refinement.other_solutions import ComparedGrids, OtherSolutions, RunOutput, Solve

_CLEAR = 3.0  # times the noise: a difference that can be relied on
_NEGLIGIBLE = 3e-7  # a relative error that need not be known closely
_LEFT_IN_A_BOX = 0.01  # of the run's rtol: what its inexact solves or its basis leave at any point
# The error at a wall scatters with how the cells are cut, and at a corner it has two orders.
_SAFETY_AT_WALLS = 1.5
_BY_VARIATION = 0.5  # of a quantity's size: a scale below this is reported as its variation


@dataclass(frozen=True)
class WorstError:
    """The largest relative error among some quantities. A difference that is noise counts as 0."""

    relative: float
    #: The number of the unknown or the probe, and that of the compared time.
    index: int
    time: int
    #: Whether it is relative to the quantity's variation, which is less than its size.
    of_variation: bool

    @classmethod
    def among(cls, relative: Array, of_variation: Array) -> WorstError:
        """Find it in an array (times, quantities), which must not be empty."""
        time, index = np.unravel_index(relative.argmax(), relative.shape)
        varies = np.broadcast_to(of_variation, relative.shape)[time, index]
        return cls(float(relative[time, index]), int(index), int(time), bool(varies))


@dataclass(frozen=True)
class SpatialErrorEstimate:
    """How large a run's error in space is, and where its relative error is largest."""

    #: The largest error of any unknown, and that of each probe, in their own units. That of a
    #: probe is NaN if the grids do not all give it a finite value.
    error: float
    probe_errors: Array
    of_unknowns: WorstError
    place: tuple[float, ...]
    #: For each probe, its worst relative error.
    of_probes: list[WorstError]
    #: Whether the data or the solution have a part that no grid resolved. If so, the true error
    #: may be far larger.
    unresolved: bool
    #: The tolerance in time at which the auxiliary solves would show every error that matters.
    rtol_needed: float


class SpatialErrorEstimator:
    """Estimates the error in space of one run.

    All ranks take the same decisions, and every method is collective. They raise the error of an
    auxiliary solve that fails.
    """

    def __init__(self, model: Model, run: RunOutput, solve: Solve, least_rtol: float) -> None:
        """No auxiliary solve is repeated at a tolerance below `least_rtol`, the run's own."""
        self._model = model
        self._run = run
        self._solution = run.solution
        self._least_rtol = least_rtol
        self._others = OtherSolutions(model, run, solve, least_rtol)

    def estimates(
        self, singular_points: Sequence[SingularPoint]
    ) -> tuple[SpatialErrorEstimate, SpatialErrorEstimate]:
        """Return the estimate over all the nodes, and that away from the singular points."""
        grids = self._others.choose(singular_points)
        away = self._estimate(grids, singular_points)
        needed = max(away.rtol_needed, self._least_rtol)
        if needed < self._others.rtol / _CLEAR:
            self._others.tighten(needed)
            with suppress(HpcfracError):  # the first estimate is rough, but still one
                grids = self._others.choose(singular_points)
                away = self._estimate(grids, singular_points)
        return self._estimate(grids, ()) if singular_points else away, away

    def _estimate(
        self, grids: ComparedGrids, avoided: Sequence[SingularPoint]
    ) -> SpatialErrorEstimate:
        run, auxiliary = self._run, grids.auxiliary
        difference = Difference.of(grids.fine, grids.middle, grids.at, avoided)
        share = self._others.time_error(auxiliary)
        noise = share * self._others.sizes
        clear_in_probes = _CLEAR * share * auxiliary.sensitivities
        unknowns, probes = converge(
            grids.fine,
            grids.middle,
            grids.coarse,
            difference,
            grids.ratio,
            grids.order,
            (_CLEAR * noise, clear_in_probes),
            avoided,
        )
        errors, probe_errors = (
            each.error_of_middle if grids.fine is auxiliary else each.error_of_fine
            for each in (unknowns, probes)
        )

        if self._model.shape:
            errors, probe_errors = _SAFETY_AT_WALLS * errors, _SAFETY_AT_WALLS * probe_errors

        extremes = self._solution.extremes(avoided).joined(auxiliary.extremes(avoided))
        scales = extremes.error_scales(auxiliary.extremes_at_start(avoided), run.floor)
        largest = probe_errors.max(axis=0, initial=0.0)
        vary = varies_more_when_refined(grids.fine.probes, grids.middle.probes, clear_in_probes)
        start = auxiliary.probes_at_start
        if start is not None:  # a conserved quantity starts from another value on each grid
            start = np.where(
                np.ptp([start, *auxiliary.probes], axis=0) > clear_in_probes, start, np.nan
            )
        of_probes = probe_scales(run.probe_extremes, start, largest, vary)
        relative, relative_of_probes = errors / scales, np.nan_to_num(probe_errors / of_probes)

        worst = WorstError.among(
            np.where(unknowns.gap > noise, relative, 0.0), scales < _BY_VARIATION * extremes.sizes
        )
        everywhere = _LEFT_IN_A_BOX * self._least_rtol if len(self._model.axes) > 1 else 0.0
        of_no_account = probe_noise(
            share, auxiliary.sensitivities, self._solution.probes, probe_errors, everywhere
        )
        clear_of_probes = np.where(probes.gap > of_no_account, relative_of_probes, 0.0)
        varies = of_probes < _BY_VARIATION * run.probe_extremes.sizes

        # The differences that matter, each over the size that its error in time goes with.
        gaps_of_unknowns = (unknowns.gap / self._others.sizes).max(axis=0)
        gaps_of_probes = (probes.gap / (auxiliary.sensitivities + TINY)).max(axis=0, initial=0.0)
        unknown_matters = relative.max(axis=0) > _NEGLIGIBLE
        probe_matters = relative_of_probes.max(axis=0, initial=0.0) > _NEGLIGIBLE
        probe_matters &= np.isfinite(of_no_account)
        gaps = [*gaps_of_unknowns[unknown_matters], *gaps_of_probes[probe_matters]]
        return SpatialErrorEstimate(
            error=float(errors.max()),
            probe_errors=np.where(self._have_probes(auxiliary), largest, np.nan),
            of_unknowns=worst,
            place=difference.worst_place(worst.time, worst.index),
            of_probes=[
                WorstError.among(clear_of_probes[:, [k]], varies[[k]]) for k in range(len(largest))
            ],
            unresolved=grids.unresolved,
            rtol_needed=0.0 if self._may_have_lost_a_seed(worst) else self._rtol_to_show(gaps),
        )

    def _may_have_lost_a_seed(self, worst: WorstError) -> bool:
        """Say whether the grids disagree so utterly that the loose tolerance may be the cause.

        In a box, Newton's inexact steps can swamp the tiny seed from which a pattern grows.
        """
        return len(self._model.axes) > 1 and worst.relative > 1

    def _have_probes(self, auxiliary: AuxiliarySolution) -> Array:
        """Mark the probes that are finite in the run at some time, and then on the other grid."""
        in_run = np.isfinite(self._solution.probes)
        return np.asarray(in_run.any(axis=0) & np.isfinite(auxiliary.probes).all(0, where=in_run))

    def _rtol_to_show(self, gaps: Sequence[float]) -> float:
        """Return a tolerance in time under which these relative differences would stand clear.

        One that the run's own error in time would hide is beyond help.
        """
        hidden = [
            gap
            for gap in gaps
            if self._run.time_error < gap < _CLEAR * TIME_NOISE * self._others.rtol
        ]
        return min(hidden) / TIME_NOISE / _CLEAR**3 if hidden else self._others.rtol
