"""The choice of a grid on which the error in space meets `space.rtol`.

Auxiliary solves on small grids show where the solution is curved, over the whole run. Once the
mesh-size functions have settled, only the number of points grows, until Richardson's estimate shows
that the errors of the unknowns and the probes are small enough. The grid is then fixed for the
run, so the history in time never has to be moved to another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import SolverError
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.discontinuities import all_discontinuities
from hpcfrac.problem.model import Model
from hpcfrac.problem.unresolvable import away_from, travelling_jumps
from hpcfrac.refinement import richardson
from hpcfrac.refinement.auxiliary import TIME_NOISE, AuxiliarySolution, AuxiliarySolver
from hpcfrac.refinement.comparison import Difference, converge
from hpcfrac.refinement.measures import (
    TINY,
    Extremes,
    probe_noise,
    probe_scales,
    scales_of,
    second_differences,
    sizes_of,
)
from hpcfrac.refinement.mesh_size import MeshSizeFunction, mesh_size_for_data
from hpcfrac.refinement.patches import Patches

_ORDER = 2  # of the scheme on a chosen grid
_SAFETY = 0.5  # the share of the tolerance that is aimed at
_ROUGH_RTOL = 1e-3  # in time: that of the solves on the base grid, and the loosest of any
_TIGHTEST_RTOL = 1e-10
_ZERO = 1e-6  # of the unknowns' sizes: a variation or a probe below this is taken for none
_MOST_SLABS = 20_000  # of an auxiliary solve
_RTOL_OVER_SPACE_RTOL = 10  # in time, on a refined grid. `TIME_NOISE` of it reaches a difference

#: Points times Newton steps, up to which a grid is chosen unasked, by the number of axes.
_WORK = {1: 3e6, 2: 3e7, 3: 6e7}
_RTOL_OF_WORK = 1e-3  # the space.rtol with that budget. Below it, the budget grows as the root,
_MOST_BUDGETS = 20  # up to this many times
_LEAST_STEPS = 30  # of Newton's method, that a run is charged for

# The mesh-size functions have settled once no spacing falls, and the points do not, by these.
_SETTLED_SPACING = 1.7
_SETTLED_POINTS = 0.6
_ROUNDS = 10  # of solves for them on a line; divided by the number of axes

# Differences between two grids, as shares of the solution's range.
_ASYMPTOTIC = 0.01  # below this, the scheme's order is trusted before any is observed
_MISLED = 0.2  # above this, the coarser solution put the points in the wrong places

_EARLY = 0.02  # of the first output time: from then on, curvature counts on a refined grid
# By what factor the intervals of a grid that was solved on may be multiplied without a new solve.
_REACH_IF_SURE = 6.0
_REACH_IF_UNSURE = 2.0
_NEARLY = 0.85  # of the scheme's order: an observed one from which the reach is the longer
_HOPELESS = 8.0  # times the affordable refinement: one that is not worth getting nearer to

_CELLS_PER_TOLERANCE = 10  # over space.rtol: the intervals of a line that carries a jump,
_MOST_FOR_A_JUMP = 2000  # up to this many

MeshSizes = Sequence[MeshSizeFunction]
"""One function for each axis."""


def _grids(mesh_sizes: MeshSizes, factor: float) -> list[Axis]:
    return [mesh_size.grid(factor) for mesh_size in mesh_sizes]


@dataclass(frozen=True)
class _Assessment:
    """What the latest two or three grids say of the finest."""

    #: The factor by which its intervals must grow for each unknown and each probe to meet the goal.
    needed: Array
    #: Whether every order that matters was observed to be the scheme's.
    is_sure: bool
    #: The difference from the grid before, as a share of the solution's range.
    over_range: float


def _have_settled(old: MeshSizes, new: MeshSizes, growth_in_points: float) -> bool:
    changes = [
        np.log(after.at(after.x) / before.at(after.x)).min()
        for before, after in zip(old, new, strict=True)
    ]
    return bool(min(changes) > -math.log(_SETTLED_SPACING) and growth_in_points > _SETTLED_POINTS)


class MeshSelector:
    """Chooses the grid of a model that has a tolerance in space. `axes` is the entry.

    The nodes beside a singular point are left out of all that it measures.
    """

    def __init__(self, model: Model, auxiliary_solver: AuxiliarySolver) -> None:
        self._model = model
        self._auxiliary_solver = auxiliary_solver
        self._avoided = auxiliary_solver.singular_points
        self._stated_points = math.prod(axis.M + 2 for axis in model.axes)
        self._goal = _SAFETY * model.space_rtol
        self._for_data = [
            mesh_size_for_data(model, number, data, self._avoided)
            for number, data in enumerate(all_discontinuities(model))
        ]
        # What the solves' tolerances in time are multiplied by, for quantities that are judged
        # against far less than the unknowns' sizes.
        self._sharpening = 1.0

    def axes(self) -> list[Axis]:
        """Return a grid that should meet the tolerance, or else the best affordable. Collective.

        The spacing is halved until the grid that is needed lies within reach of the last solve.
        """
        if travelling_jumps(self._model):
            return self._for_travelling_jump()
        mesh_sizes, middle = self._settled_mesh_sizes()
        rtol = min(_RTOL_OVER_SPACE_RTOL * self._model.space_rtol, _ROUGH_RTOL)
        factor = 1.0  # the intervals of the latest grid over those of the base grid
        coarse = None
        while self._affordable_refinement(middle) >= 2:
            factor *= 2
            fine = self._solve(mesh_sizes, factor, rtol, curvature_from=_EARLY)
            assessment = self._assess(fine, middle, coarse, mesh_sizes)
            misled = assessment.over_range > _MISLED
            if misled:  # errors last here, as in a front's speed: early ones count
                mesh_sizes = self._mesh_sizes_for(fine)
            affordable = self._affordable_refinement(fine)
            needed = assessment.needed
            # What is far out of reach is given up, unless a line may yet resolve a thin layer.
            if coarse and (len(mesh_sizes) > 1 or assessment.over_range < _ASYMPTOTIC):
                hopeless = needed > _HOPELESS * affordable
                if hopeless.any():
                    return self._short_of_tolerance(mesh_sizes, factor, fine, needed[~hopeless])
            reach = _REACH_IF_SURE if assessment.is_sure else _REACH_IF_UNSURE
            if (not misled and needed.max() <= reach) or affordable < 4:
                return _grids(mesh_sizes, factor * max(min(needed.max(), affordable), 0.5))
            coarse, middle = middle, fine
        return _grids(mesh_sizes, factor * max(self._affordable_refinement(middle), 1.0))

    def _short_of_tolerance(
        self, mesh_sizes: MeshSizes, factor: float, latest: AuxiliarySolution, needed: Array
    ) -> list[Axis]:
        """Return the grid for the quantities that are within reach, which `needed` lists.

        For the sake of the others, it has at least the points that space.M states.
        """
        stated = (self._stated_points / latest.points) ** (1 / len(mesh_sizes))
        within_reach = min(needed.max(initial=1.0), self._affordable_refinement(latest))
        return _grids(mesh_sizes, factor * max(within_reach, stated, 1.0))

    def _for_travelling_jump(self) -> list[Axis]:
        """Return a grid that is fine enough away from a jump that travels, without any solve.

        Beside the jump no grid would do, and the slabs grow in number with the points. Elsewhere
        upwinding leaves an error of the first order. A wave, or a box, keeps its stated points.
        """
        model = self._model
        axes = list(model.axes)
        if len(axes) == 1 and all(model.order_of[k] == 1 for k in travelling_jumps(model)):
            intervals = min(round(_CELLS_PER_TOLERANCE / model.space_rtol), _MOST_FOR_A_JUMP)
            axes = [axes[0].resized(max(axes[0].M, intervals - 1))]
        return [axis.with_points(axis.all_points()) for axis in axes]

    def _scales(self, solution: AuxiliarySolution, probe_errors: Array) -> tuple[Array, Array]:
        """Return what the errors of the unknowns, and of the probes, are judged against."""
        start = solution.extremes_at_start(self._avoided)
        in_time = Extremes(np.fmin.reduce(solution.probes), np.fmax.reduce(solution.probes))
        return (
            solution.extremes(self._avoided).error_scales(start),
            probe_scales(in_time, solution.probes_at_start, probe_errors),
        )

    def _assess(
        self,
        fine: AuxiliarySolution,
        middle: AuxiliarySolution,
        coarse: AuxiliarySolution | None,
        mesh_sizes: MeshSizes,
    ) -> _Assessment:
        extremes = fine.extremes(self._avoided)
        difference = Difference.of(fine, middle, middle.axes, self._avoided)
        over_range = difference.over_range(scales_of(np.minimum(extremes.ranges(), extremes.sizes)))
        order = _ORDER if coarse or over_range < _ASYMPTOTIC else richardson.FIRST_ORDER
        share = TIME_NOISE * fine.rtol
        noise = share * scales_of(extremes.sizes), share * fine.sensitivities
        unknowns, probes = converge(
            fine, middle, coarse, difference, 2.0, order, noise, self._avoided
        )
        scales, of_probes = self._scales(fine, probes.error_of_fine.max(axis=0, initial=0.0))
        noise = noise[0], probe_noise(share, fine.sensitivities, fine.probes, probes.error_of_fine)
        needed, orders = [], []
        for each, scale, least in zip((unknowns, probes), (scales, of_probes), noise, strict=True):
            excess = np.where(each.gap > least, np.nan_to_num(each.error_of_fine / scale), 0.0)
            order_of_growth = np.maximum(each.order, richardson.LOWEST_ORDER)
            needed.append(((excess / self._goal) ** (1 / order_of_growth)).max(axis=0))
            orders += each.order[excess > self._goal].tolist()
        between_nodes = self._error_between_nodes(fine, scales, mesh_sizes)
        needed.append((between_nodes / self._goal) ** 0.5)
        is_sure = coarse is not None and min(orders, default=_ORDER) > _NEARLY * _ORDER
        return _Assessment(np.concatenate(needed), is_sure, over_range)

    def _error_between_nodes(
        self, solution: AuxiliarySolution, scales: Array, mesh_sizes: MeshSizes
    ) -> Array:
        """Return each unknown's relative error on straight lines between the nodes, as people
        read results."""
        patches = Patches(solution.axes, solution.comm)
        values = solution.on(patches)
        mask = away_from(self._avoided, solution.axes, patches.held, solution.shape)
        largest = np.zeros(scales.shape[1])
        for number, mesh_size in enumerate(mesh_sizes):
            x = patches.points(number)
            # This is h^2 / 8 times the second derivative, with the mean h of the two cells.
            curvature = second_differences(values, x, number, mask)
            errors = np.where(
                mesh_size.is_cut(x[1:-1]), 0.0, curvature * (x[2:] - x[:-2]) ** 2 / 32
            )
            largest = np.maximum(largest, (sizes_of(errors, solution.comm) / scales).max(axis=0))
        return largest

    def _settled_mesh_sizes(self) -> tuple[MeshSizes, AuxiliarySolution]:
        """Adapt the base grid to its own solution until it hardly changes. Return both."""
        mesh_sizes = self._for_data
        for _ in range(_ROUNDS // len(mesh_sizes)):
            solution = self._solve(mesh_sizes, 1.0, _ROUGH_RTOL, curvature_from=1.0)
            adapted = self._mesh_sizes_for(solution)
            growth = math.prod(axis.M + 2 for axis in _grids(adapted, 1.0)) / solution.points
            # The base grid must leave room to be halved once.
            affordable_growth = max(self._affordable_refinement(solution) / 2, 1.0) ** len(adapted)
            if _have_settled(mesh_sizes, adapted, growth) or growth > affordable_growth:
                return mesh_sizes, solution
            mesh_sizes = adapted
        return mesh_sizes, self._solve(mesh_sizes, 1.0, _ROUGH_RTOL, curvature_from=None)

    def _mesh_sizes_for(self, solution: AuxiliarySolution) -> list[MeshSizeFunction]:
        """Return the functions that resolve both the data and this solution's curvature."""
        by_axis = zip(self._for_data, solution.axes, solution.curvature, strict=True)
        return [
            mesh_size.refined_for(axis.all_points(), curvature)
            for mesh_size, axis, curvature in by_axis
        ]

    def _affordable_refinement(self, solution: AuxiliarySolution) -> float:
        """Return the factor by which the intervals of each axis may grow within the budget of work.

        A tighter tolerance has a larger budget. The points that space.M states are always allowed.
        """
        count = len(solution.axes)
        tighter = max(_RTOL_OF_WORK / self._model.space_rtol, 1.0)
        budget = _WORK[count] * min(tighter**0.5, _MOST_BUDGETS)
        most_points = max(budget / max(solution.newton_steps, _LEAST_STEPS), self._stated_points)
        return float((most_points / solution.points) ** (1 / count))

    def _solve(
        self, mesh_sizes: MeshSizes, factor: float, rtol: float, curvature_from: float | None
    ) -> AuxiliarySolution:
        axes = _grids(mesh_sizes, factor)
        rtol = max(rtol * self._sharpening, min(rtol, _TIGHTEST_RTOL))
        try:
            solution = self._auxiliary_solver(axes, rtol, _MOST_SLABS, curvature_from)
        except SolverError as error:
            raise SolverError(f"while a grid was chosen for space.rtol, {error}") from None
        self._sharpening = self._sharpening_for(solution)
        return solution

    def _sharpening_for(self, solution: AuxiliarySolution) -> float:
        """Return the least scale of any quantity over the size that its error in time goes with.

        One that is so small that it is constant or zero, but for that error, does not count.
        """
        noise = TIME_NOISE * solution.rtol
        scales, of_probes = self._scales(solution, noise * solution.sensitivities)
        sizes = scales_of(solution.extremes(self._avoided).sizes)
        shares = np.append(
            (scales / sizes).min(axis=0), of_probes / (solution.sensitivities + TINY)
        )
        return float(shares.min(where=shares > _ZERO, initial=1.0))
