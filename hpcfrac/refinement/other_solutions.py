"""The solutions on other grids with which a finished run is compared.

`other_grids` builds the grids. Which of them are solved on, and how closely in time, is decided
here, from the run's solution and from the differences so far.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import HpcfracError
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.model import Model
from hpcfrac.problem.unresolvable import SingularPoint
from hpcfrac.refinement import richardson
from hpcfrac.refinement.auxiliary import TIME_NOISE, AuxiliarySolution
from hpcfrac.refinement.comparison import Difference, GridSolution
from hpcfrac.refinement.measures import FAINT, Extremes, scales_of
from hpcfrac.refinement.other_grids import OtherGrids
from hpcfrac.refinement.patches import Patches
from hpcfrac.refinement.smoothness import Smoothness

# Differences between grids, as shares of the solution's range.
_ASYMPTOTIC = 0.03  # below this, errors fall at the scheme's order
_IN_DOUBT = 0.002  # from a near grid: at an order below 1, this would be an error of 1%
_UNRESOLVED_BY_FINER = 0.5  # above this, the difference may be the least part of the error
_UNRESOLVED_BY_COARSER = _UNRESOLVED_BY_FINER / 3
_STEEP = 0.2  # a change by this much within one cell is a layer that the grid does not resolve
_POINTS_IN_LAYER = 8  # that the finer grid gets in each such cell

# Where a coarser grid is too far off for its order to show.
_RETREAT = 8  # the next one has this many times its intervals, but at most half of the run's
_LAST_RETREAT = 4  # a coarsening from which on a near or a finer grid is taken, if one will do

_RTOL = 1e-4  # of an auxiliary solve in time, unless space.rtol asks for less or the run has more
_RTOL_OVER_SPACE_RTOL = 3  # what space.rtol asks for. `TIME_NOISE` of it reaches a difference
_TIGHT_RTOL = 1e-6  # down to this a slab needs no more nodes, so one solve costs less than two
_PROBES_SHARE = 0.03  # of the unknowns' relative error: that of a probe is often this small

Solve = Callable[[Sequence[Axis], float], AuxiliarySolution]
"""An auxiliary solve on some axes, with a relative tolerance in time."""


@dataclass(frozen=True)
class RunOutput:
    """What the estimate needs of the user's run."""

    solution: GridSolution
    #: The least and the largest value of each probe, over all output times after t0.
    probe_extremes: Extremes
    #: Its error in time, as a share of each unknown's size.
    time_error: float
    #: For each unknown, the size below which no error is judged.
    floor: Array
    #: See `Space.averages_jumps`.
    averages_jumps: bool


@dataclass(frozen=True)
class ComparedGrids:
    """The run's solution among those that it is compared with."""

    fine: GridSolution
    middle: GridSolution
    coarse: GridSolution | None
    #: Whichever of the first two is not the run's own.
    auxiliary: AuxiliarySolution
    #: The nodes at which those two are compared, and the ratio of their spacings.
    at: Sequence[Axis]
    ratio: float
    #: The order to assume without a coarse grid, and the highest to believe with one.
    order: float
    unresolved: bool


class OtherSolutions:
    """Chooses the other grids of one run, solves on them, and keeps the solutions.

    All ranks take the same decisions, and every method that solves is collective. They raise the
    error of an auxiliary solve that fails.
    """

    def __init__(self, model: Model, run: RunOutput, solve: Solve, least_rtol: float) -> None:
        """`least_rtol` is the run's own tolerance in time. Only space.rtol asks for less."""
        self._model = model
        self._run = run
        self._solution = run.solution
        self._solve_on = solve
        self._least_rtol = least_rtol
        self._others = OtherGrids(model, run.averages_jumps)
        self._solved: dict[tuple[str, ...], AuxiliarySolution] = {}
        #: The tolerance in time of the next solves.
        self.rtol = max(_RTOL, least_rtol)
        if model.space_rtol:
            self.rtol = min(_RTOL_OVER_SPACE_RTOL * model.space_rtol, _RTOL)
        extremes = run.solution.extremes()
        #: The size of each of the run's unknowns at each compared time.
        self.sizes = scales_of(extremes.sizes, run.floor)
        self._ranges = np.minimum(scales_of(extremes.ranges(), run.floor), self.sizes)
        self._faint_ranges = np.minimum(scales_of(extremes.ranges(FAINT), run.floor), self._ranges)

    def tighten(self, rtol: float) -> None:
        """Forget the solutions so far, and take this tolerance in time from now on."""
        self.rtol = rtol
        self._solved = {}

    def time_error(self, auxiliary: AuxiliarySolution) -> float:
        """Return the share of the unknowns' sizes that errors in time put into a difference."""
        return TIME_NOISE * auxiliary.rtol + self._run.time_error

    def _solve(self, axes: Sequence[Axis]) -> AuxiliarySolution:
        key = tuple(axis.label for axis in axes)
        if key not in self._solved:
            self._solved[key] = self._solve_on(axes, self.rtol)
        return self._solved[key]

    def _third_grid(self, coarsening: float) -> AuxiliarySolution | None:
        """Solve on a coarser grid for the order's sake, unless it is too coarse to be solved on."""
        if not self._others.can_coarsen(coarsening):
            return None
        try:
            return self._solve(self._others.coarser(coarsening))
        except HpcfracError:
            return None

    def choose(self, avoided: Sequence[SingularPoint]) -> ComparedGrids:
        """Return the cheapest grids that show the error away from the `avoided` points."""
        others = self._others
        if self._model.space_rtol:  # a chosen grid keeps its nodes on the jumps as it is coarsened
            return self._with_coarser(2.0, unresolved=False)
        rough = others.data_are_rough
        if others.is_short_line and not rough:
            rough = len(self._points_in_layers(self._model.axes[0])) > 0
        # The error at a wall changes with how the cells are cut, so only nested grids show it.
        regular = not (rough or avoided or self._model.shape)
        is_smooth = regular and others.may_fall_back_on_finer and self._smoothness.is_smooth()
        near_will_do = is_smooth and not others.is_large and others.suits_near_grid
        if others.needs_finer(rough) or (near_will_do and self._stands_clear_of_time_error()):
            if is_smooth:
                tightest = max(self._least_rtol, _TIGHT_RTOL)
                self.rtol = min(self.rtol, max(self._likely_gap, tightest))
            return self._with_near() if near_will_do else self._with_finer(rough, avoided)

        coarsening = others.first_coarsening(regular)
        while True:
            axes = others.coarser(coarsening)
            difference = Difference.of(self._solution, self._solve(axes), axes, avoided)
            over_range = difference.over_range(self._ranges)
            if over_range < _ASYMPTOTIC:
                break
            if coarsening <= _LAST_RETREAT and near_will_do:
                return self._with_near()
            if coarsening <= _LAST_RETREAT and others.may_fall_back_on_finer and not is_smooth:
                return self._with_finer(rough, avoided)
            if coarsening <= 2:
                break
            coarsening = max(coarsening / _RETREAT, 2.0)
        unresolved = others.misses_data(self._model.axes) or over_range > _UNRESOLVED_BY_COARSER
        return self._with_coarser(coarsening, unresolved)

    def _with_coarser(self, coarsening: float, unresolved: bool) -> ComparedGrids:
        """Return the run's solution with those on two coarser grids.

        The error is far below their differences, by a factor that depends much on the order. So
        the order is always observed.
        """
        middle = self._solve(self._others.coarser(coarsening))
        coarse = self._third_grid(2 * coarsening)
        order = self._others.highest_order
        return ComparedGrids(
            self._solution, middle, coarse, middle, middle.axes, coarsening, order, unresolved
        )

    @cached_property
    def _smoothness(self) -> Smoothness:
        return Smoothness(self._solution)

    @cached_property
    def _likely_gap(self) -> float:
        """A guess at the least relative difference that matters, from a near or a halved grid.

        With that as its tolerance in time, an auxiliary solve seldom has to be repeated.
        """
        likely_error = self._smoothness.likely_error(self._model.order, self.sizes)
        return likely_error * (_PROBES_SHARE if self._model.probes else 1.0)

    def _stands_clear_of_time_error(self) -> bool:
        """Say whether a cheap solve would show that gap. If not, coarser grids must magnify it."""
        return self._likely_gap > TIME_NOISE * max(self._least_rtol, _TIGHT_RTOL)

    def _with_near(self) -> ComparedGrids:
        """Return the run's solution, which is smooth, with that on the near grid.

        The error is then about their difference over the order, which upwinding may lower to 1, and
        a probe further. So where that could hide an error worth a warning, the order is observed.
        The grids share few nodes, so the solutions are interpolated two orders higher.
        """
        axes, ratio = self._others.near()
        near = self._solve(axes)
        own = replace(self._solution, order=self._solution.order + 2)
        difference = Difference.of(own, near, axes)
        over_range = difference.over_range(self._ranges)
        order = self._model.order if over_range < _ASYMPTOTIC else 2.0  # it warns at any order
        probe_sizes = np.nan_to_num(self._run.probe_extremes.sizes)
        gaps = np.abs(difference.probes)
        probe_in_doubt = (gaps > _IN_DOUBT * probe_sizes) & (gaps < _ASYMPTOTIC * probe_sizes)
        coarse = None
        if _IN_DOUBT < over_range < _ASYMPTOTIC or probe_in_doubt.any():
            coarse = self._third_grid(2 * ratio)
        middle = replace(near, order=own.order)
        return ComparedGrids(
            own, middle, coarse, near, axes, ratio, order, over_range > _UNRESOLVED_BY_FINER
        )

    def _with_finer(self, rough: bool, avoided: Sequence[SingularPoint]) -> ComparedGrids:
        """Return the run's solution with that on a finer grid, and perhaps on a coarser one.

        The error is near the difference at any order but the lowest. So the third grid is solved
        on only at the signs of a singularity.
        """
        others, model = self._others, self._model
        at, finer, nested = list(model.axes), others.halved(), True
        if others.is_line and model.takes_any_grid:
            base = others.base_of_rough_line() if rough else model.axes[0]
            in_layers = self._points_in_layers(base)
            if rough or len(in_layers):
                at, finer, nested = [base], [others.for_rough_line(base, in_layers)], False
        fine = self._solve(finer)
        difference = Difference.of(fine, self._solution, at, avoided)
        over_range = difference.over_range(self._ranges)
        unresolved = (nested and others.misses_data(finer)) or over_range > _UNRESOLVED_BY_FINER
        coarse = None
        if nested and difference.is_jagged(self.time_error(fine) * self.sizes):
            coarse = self._third_grid(2.0)
        # Far from converged, the finer solution is taken to be half as wrong.
        is_asymptotic = over_range < _ASYMPTOTIC
        order = model.order if is_asymptotic else richardson.FIRST_ORDER
        return ComparedGrids(fine, self._solution, coarse, fine, at, 2.0, order, unresolved)

    def _points_in_layers(self, axis: Axis) -> Array:
        """Return some points in each cell of a line that holds a whole layer, or is beside one.

        Halving would show nothing there, since a limited flux gives the same step on both grids.
        """
        patches = Patches([axis], self._solution.comm)
        changes = np.abs(np.diff(self._solution.on(patches))) / self._faint_ranges[..., None]
        is_steep = np.zeros(axis.M + 1)
        is_steep[patches.held[0].start :][: changes.shape[-1]] = changes.max(axis=(0, 1)) > _STEEP
        is_steep = patches.comm.max(is_steep)
        cells = np.flatnonzero(np.convolve(is_steep, np.ones(3), "same"))
        x = axis.all_points()
        shares = np.arange(_POINTS_IN_LAYER) / _POINTS_IN_LAYER
        return np.ravel(x[cells, None] + np.diff(x)[cells, None] * shares)
