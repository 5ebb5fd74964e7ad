"""The run's time axis: its segments between breakpoints, its output times, and the data on it.

The *data* are the parts of the problem that depend on t, each of them a `Forcing`. They are sampled
once, before the march, so that each slab can be checked against them. All times here are offsets
from t0, in the problem's own unit.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.smoothness import degree_in_pieces
from hpcfrac.expressions.symbols import T, jets_in
from hpcfrac.problem.breakpoints import Breakpoint, BreakpointFinder, resolution
from hpcfrac.problem.forcing import Samples, data_formulas, forcings_of
from hpcfrac.problem.model import Model, SlabSettings
from hpcfrac.runtime.jit import kernel
from hpcfrac.temporal.polynomials import lagrange
from hpcfrac.temporal.radau import RadauSlab

# If the nodes see a feature of the data, their polynomial misses it by no more than this times N
# times the larger of its last two Legendre coefficients.
_SEEN = 3.0
_ROUNDING = 1e-13  # relative to the size of the data: a smaller misfit does not count
_POLE = 0.98  # data like |t - t1|^-p with a larger p are taken to have an infinite integral
_LEAST_TURN = 1e-3  # of a forcing's range: a smaller step between samples has no direction


@dataclass(frozen=True)
class Segment:
    """A stretch of time between two breakpoints, on which the data are smooth.

    The march keeps its place as an offset from `start`, or short slabs would vanish in rounding.
    """

    start: float
    end: float
    last_data: float  # the data are never evaluated later, where they have their next form
    owns_until: float  # an output time that is `end` but for rounding counts as `end`


def _absolute_integral(samples: Samples) -> float:
    """Return the integral in time of a forcing's absolute value, at the position where it peaks."""
    top = samples.position == samples.position[np.abs(samples.values).argmax()]
    return float(np.diff(samples.t[top], prepend=0.0) @ np.abs(samples.values[top]))


@kernel("in2 in2 in2 int1 in1 f i out1")
def unseen_by_nodes(
    values: Array,
    functionals: Array,
    matrix: Array,
    position: Indices,
    samples: Array,
    mean: float,
    smooth_start: int,
    allowed: Array,
) -> bool:
    """Return whether a forcing is further from its polynomial on a slab than the nodes suggest.

    `values`, (positions, N + 1), is the forcing at the slab's start and then at its nodes.
    `functionals`, (N, 3), gives the polynomial's last two Legendre coefficients and its value at
    the start, which is compared only if `smooth_start` is set. `samples` are further values on the
    slab, each at its own `position`, and `matrix`, (samples, N), interpolates from the nodes to
    their times. `mean` is the forcing's mean size over the run. `allowed`, (positions,), is work
    space.
    """
    N = len(functionals)
    size = 0.0
    for p in range(len(values)):
        for n in range(N):
            size = max(size, abs(values[p, n + 1]))
    for p in range(len(values)):
        before_last = last = at_start = 0.0
        for n in range(N):
            before_last += values[p, n + 1] * functionals[n, 0]
            last += values[p, n + 1] * functionals[n, 1]
            at_start += values[p, n + 1] * functionals[n, 2]
        allowed[p] = _SEEN * N * max(abs(last), abs(before_last)) + _ROUNDING * (size + mean)
        if smooth_start and abs(at_start - values[p, 0]) > allowed[p]:
            return True
    for s in range(len(samples)):
        fitted = 0.0
        for n in range(N):
            fitted += matrix[s, n] * values[position[s], n + 1]
        if abs(fitted - samples[s]) > allowed[position[s]]:
            return True
    return False


def _segments(model: Model, breakpoints: Sequence[Breakpoint]) -> list[Segment]:
    """Cut the run at the breakpoints. One within rounding of the end makes no segment."""
    span = model.span
    segments = []
    start = 0.0
    last_data = span
    for cut in breakpoints:
        if cut.after >= span - resolution(model, span):
            last_data = min(last_data, cut.before)
        else:
            end = cut.after
            segments.append(Segment(start, end, cut.before, end + resolution(model, end)))
            start = end
    segments.append(Segment(start, span, last_data, span))
    return segments


def _differentiated_constraints(model: Model) -> list[int]:
    """List the algebraic unknowns that stand under a term in time. Without data there are none."""
    if not model.data_vary:
        return []
    timed = {index for call in model.time_calls for index, _ in jets_in(call.args[0]).values()}
    return sorted(index for index in timed if not model.order_of[index])


class Timeline:
    """What is known of the time axis before the march. It is the same on every rank.

    `outputs` are the output times, in ascending order. `has_powers` says whether the equation has a
    fractional power of the solution.
    """

    def __init__(self, model: Model, outputs: Array, has_powers: bool) -> None:
        assert isinstance(model.time, SlabSettings)
        self._forcings = forcings_of(model)
        self.outputs = outputs
        self._output_view = np.ascontiguousarray(outputs).data  # `bisect` gets Python floats
        finder = BreakpointFinder(model, self._forcings)
        #: Whether the equation may be rough at times that are not breakpoints, as at a switch in
        #: u. Past alpha = 1, u overshoots zero, where a power of it has a kink.
        self.hidden_roughness = finder.hidden or (has_powers and model.alpha > 1)
        self.data_vary = model.data_vary
        #: Whether the data may bend between breakpoints, so that a slab's quadrature can miss their
        #: integral. A table with linear interpolation does not.
        self.data_bend = self.data_vary and (
            self.hidden_roughness or any(degree_in_pieces(f, T) > 1 for f in data_formulas(model))
        )
        #: The unknowns that a constraint with data gives, and that stand under a term in time.
        self.differentiated_constraints = _differentiated_constraints(model)
        span = model.span
        breaks = finder.breaks(model.time.breakpoints)
        self.segments = _segments(model, breaks)
        sides = np.ravel([(cut.before, cut.after) for cut in breaks])
        self._samples = [forcing.sampled(sides) for forcing in self._forcings]
        self._means = [_absolute_integral(samples) / span for samples in self._samples]
        #: The first time at which the data have a pole, past which there is no solution.
        self.pole = np.inf
        #: The times at which the data are infinite, each with the share of their integral that
        #: rounding in t hides.
        self.singular: dict[float, float] = {}
        for forcing, samples in zip(self._forcings, self._samples, strict=True):
            for singularity in forcing.singularities(samples):
                hidden = np.spacing(singularity.time) / span
                self.singular[singularity.time] = float(hidden ** max(1 - singularity.power, 0.0))
                if singularity.power > _POLE:
                    self.pole = min(self.pole, singularity.time)

    def outputs_in(self, start: float, end: float) -> Array:
        """Return the output times after `start`, up to and including `end`."""
        return self.outputs[bisect(self._output_view, start) : bisect(self._output_view, end)]

    def distance_to_output(self, time: float) -> float:
        """Return the time to the next output, or if there is none, to the end of the run."""
        index = bisect(self._output_view, time)
        if index < len(self.outputs):
            return float(self.outputs[index]) - time
        return float(self.segments[-1].end) - time

    def turns(self) -> int:
        """Return about how often the most oscillatory forcing changes direction.

        Each forcing is read at one position, and two turns are taken off for each breakpoint.
        """
        counts = [0]
        for samples in self._samples:
            values = samples.values[samples.position == samples.position[-1] // 2]
            steps = np.diff(values)
            steps = steps[np.abs(steps) > _LEAST_TURN * np.ptp(values)]
            counts.append(int(np.count_nonzero(np.diff(np.sign(steps)))))
        return max(max(counts) - 2 * (len(self.segments) - 1), 0)

    def peaks(self) -> list[tuple[float, float]]:
        """Return the start and the length of an interval around the peak of each nonzero forcing.

        The length is the forcing's integral over its peak value, cut to the segment of the peak.
        """
        stretches = []
        for samples, mean in zip(self._samples, self._means, strict=True):
            top = np.abs(samples.values).argmax()
            span = self.segments[-1].end
            if mean:
                time = samples.t[top]
                length = mean * span / abs(samples.values[top])
                segment = next((s for s in self.segments if time <= s.last_data), self.segments[-1])
                start = max(time - length / 2, segment.start)
                end = min(time + length / 2, segment.last_data)
                stretches.append((float(start), float(end - start)))
        return [(start, length) for start, length in stretches if length > 0]

    def misses_data(
        self, slab: RadauSlab, start: float, width: float, times: Array, smooth_start: bool
    ) -> bool:
        """Return whether the data do something on a slab that its nodes, at `times`, do not see.

        A narrow pulse between two nodes is an example. What the nodes do see is in the last
        Legendre coefficients, and the error estimate answers for it. `smooth_start` says that the
        slab does not begin at t0 or a breakpoint, so the data should not jump there.
        """
        for forcing, samples, mean in zip(self._forcings, self._samples, self._means, strict=True):
            values = forcing(np.concatenate([[start], times]))
            first, stop = samples.t.searchsorted((start, times[-1]), "right").tolist()
            matrix = lagrange(slab.nodes, (samples.t[first:stop] - start) / width)
            if unseen_by_nodes(
                values,
                slab.smoothness_functionals,
                matrix,
                samples.position[first:stop],
                samples.values[first:stop],
                mean,
                smooth_start,
                np.empty(len(values)),
            ):
                return True
        return False
