"""The forward model of a fit: its values at the data, and their derivatives in the parameters.

A derivative is a difference of two solves on the same grid and the same slabs, so it is free of
the noise of their choice. This is the internal numerical differentiation of Bock (1981). The second
solve starts each slab from the first one's values, and rejects no slab.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import HpcfracError, SolverError
from hpcfrac.fitting.data import Series
from hpcfrac.fitting.parameters import FreeParameters
from hpcfrac.grid.near_walls import interpolation_to
from hpcfrac.march.replay import RecordedSlab
from hpcfrac.march.run import Run, Settings
from hpcfrac.march.sampling import Frames
from hpcfrac.march.warning_log import WarningLog
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.model import Model, SlabSettings
from hpcfrac.refinement.auxiliary import loosened
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm

STEP = 1e-6  # of a finite difference, as a share of the parameter's size
ROUGH_STEP = 1e-3  # the same for rough solves: far above what they leave unsolved
_KEPT_BYTES = 200_000_000  # of the recorded slabs' values, on each rank


@dataclass(frozen=True)
class Trial:
    """One solve of the forward model, at one set of values of the free parameters."""

    parameters: Array
    values: list[Array]  # of the model at the data, for each series
    residuals: Array  # of all the series, one after another
    slabs: list[RecordedSlab]  # empty if it repeated another trial's, or used the global scheme
    nodes: int  # in time, in each slab
    solved_to_rounding: bool
    warnings: list[str]

    @property
    def sum_of_squares(self) -> float:
        return float(self.residuals @ self.residuals)


class SolveCounter:
    """Counts the solves of a forward model and of the copies that `replace` makes of it."""

    def __init__(self) -> None:
        self.count = 0

    def increment(self) -> None:
        self.count += 1


def towards_farther_bound(varied: FreeParameters, parameters: Array) -> Array:
    """Return +1 or -1 for each parameter: the direction that leads away from its nearer bound."""
    return np.where(varied.high - parameters < parameters - varied.low, -1, 1)


def _stretched(axis: Axis, stated: Axis) -> Axis:
    """Return the points of `axis`, scaled to the stated axis, whose ends may be parameters."""
    if axis.points is None:
        return replace(stated, M=axis.M)
    shares = (axis.points - axis.interval[0]) / axis.length
    return stated.with_points(stated.interval[0] * (1 - shares) + stated.interval[1] * shares)


@dataclass(frozen=True, eq=False)
class Forward:
    """The map from the free parameters to the model's values at the data.

    Each stage of a fit has its own copy, with that stage's grid, tolerance and limit on the slabs.
    Every solve is collective over `comm`.
    """

    varied: FreeParameters
    data: Sequence[Series]
    comm: Comm
    settings: Settings
    axes: Sequence[Axis] | None = None  # in place of the problem's own grid
    rtol: float | None = None  # in place of its tolerance in time; it makes the solves rough
    most_slabs: float = math.inf  # a solve that needs more fails
    solves: SolveCounter = field(default_factory=SolveCounter)

    @cached_property
    def _times(self) -> Array:
        return np.unique(np.concatenate([series.t for series in self.data]))

    def model(self, parameters: Array) -> Model:
        """Return the stated model at these parameters, with only the output that the data need."""
        model = self.varied.restated(parameters)._model
        if self._times[0] < model.t[0] or self._times[-1] > model.t[1]:
            raise SolverError("the run does not cover the data")
        measured = {series.name for series in self.data}
        probes = {name: probe for name, probe in model.probes.items() if name in measured}
        return replace(model, times=self._times, stride=1, probes=probes, exact={})

    def __call__(self, parameters: Array, like: Trial | None = None) -> Trial:
        """Solve at these parameters: on the slabs of `like`, or else on slabs that are recorded.

        Raises `InputError` if the parameters make the problem invalid, and `SolverError` if the
        solve fails.
        """
        run = self._run(parameters, like)
        if not self.solves.count:
            run.check_fit()
        self.solves.increment()
        values = [np.empty(len(series.t)) for series in self.data]
        slabs: list[RecordedSlab] = []
        most_with_values = _KEPT_BYTES * self.comm.size // (8 * run.plan.unknowns)

        def record(step: object) -> None:
            if not like and (slab := run.record_slab(len(slabs) < most_with_values)):
                slabs.append(slab)

        with run.started():
            finished = run.march(
                record,
                lambda frames: self._read(run, frames, values),
                values=any(series.name in run.plan.model.unknowns for series in self.data),
                pause=lambda: len(slabs) > self.most_slabs,
            )
            if not finished:
                raise SolverError("it needs far more slabs than at the starting values")
            residuals = np.concatenate(list(map(Series.residuals, self.data, values)))
        if not np.isfinite(residuals).all():
            raise SolverError("the model is not finite at some of the data")
        return Trial(
            parameters=parameters,
            values=values,
            residuals=residuals,
            slabs=slabs,
            nodes=run.plan.N,
            solved_to_rounding=run.solves_to_rounding,
            warnings=list(run.warnings.values()),
        )

    def _run(self, parameters: Array, like: Trial | None) -> Run:
        model = self.model(parameters)
        settings = replace(self.settings, rough=bool(like or self.rtol))
        if self.axes:
            model = model.on(list(map(_stretched, self.axes, model.axes)))
        if self.rtol:
            model = loosened(model, self.rtol)
        if like and isinstance(model.time, SlabSettings):
            model = replace(model, time=replace(model.time, least_nodes=like.nodes))
            settings = replace(settings, replay=like.slabs)
        return Run(model, self.comm, settings, Clock(), WarningLog(silent=True))

    def _read(self, run: Run, frames: Frames, values_by_series: list[Array]) -> None:
        """Fill in the model's values at those data whose times are among the frames'."""
        model = run.plan.model
        layout = run.plan.space.layout
        for series, values in zip(self.data, values_by_series, strict=True):
            due = np.flatnonzero((series.t >= frames.t[0]) & (series.t <= frames.t[-1]))
            rows = np.searchsorted(frames.t, series.t[due])
            if series.name in model.probes:
                values[due] = frames.probes[rows, list(model.probes).index(series.name)]
                continue
            # An equation in time alone has data with no coordinates, and is read at x = 0.
            places = series.places[:, due] if len(series.places) else np.zeros((1, len(due)))
            interpolation = interpolation_to(places, model, layout)
            u = frames.u[:, model.unknowns.index(series.name)]
            values[due] = self.comm.sum(interpolation.at_points(u, rows))

    def change(self, new: list[Array], old: list[Array]) -> Array:
        """Return the change of the residuals as the model's values go from `old` to `new`."""
        return np.concatenate(list(map(Series.change, self.data, new, old)))

    def jacobian(self, trial: Trial, rough: bool = False) -> Array:
        """Return the residuals' derivatives, (residuals, parameters), by one-sided differences.

        The small step needs a base that is solved as closely as the moved solves are, so the trial
        may be repeated first. With `rough` the step is large enough to do without that.
        """
        parameters = trial.parameters
        base = trial if trial.solved_to_rounding or rough else self(parameters, trial)
        # A wall that moves into another cell changes the solution by a tiny jump.
        is_rough = rough | self.varied.move_a_wall
        lengths = np.where(is_rough, ROUGH_STEP, STEP) * self.varied.sizes(parameters)
        steps = np.diag(lengths * towards_farther_bound(self.varied, parameters))
        columns = []
        for name, step in zip(self.varied.names, steps, strict=True):
            moved = self._moved(trial, step, name)
            step_taken = (moved.parameters - parameters).sum()
            columns.append(self.change(moved.values, base.values) / step_taken)
        return np.transpose(columns)

    def _moved(self, trial: Trial, step: Array, name: str) -> Trial:
        """Repeat a trial a step further on or, if that fails, a step back."""
        with suppress(HpcfracError):
            return self(trial.parameters + step, trial)
        try:
            return self(trial.parameters - step, trial)
        except HpcfracError as error:
            raise SolverError(f"the derivative in {name} failed: {error}") from None
