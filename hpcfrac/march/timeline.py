"""The run's time axis, cut at the breakpoints, and the output times on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.problem.functions import T
from hpcfrac.problem.model import Model, SlabSettings
from hpcfrac.problem.signals import Signals, resolution
from hpcfrac.temporal.polynomials import lagrange


@dataclass(frozen=True)
class Segment:
    """A stretch with smooth data, in offsets from t0.

    The march keeps its place as an offset from `start`, or short slabs would vanish in rounding.
    """

    start: float
    end: float
    last_data: float  # the data are never evaluated later, where they have their next form
    owns_until: float  # an output time that is `end` but for rounding counts as `end`


class Timeline:
    def __init__(self, model: Model, outputs: Array, has_powers: bool) -> None:
        assert isinstance(model.time, SlabSettings)
        self._signals, self.outputs = Signals(model), outputs
        # Past alpha = 1, u overshoots zero, where a power of it has a kink.
        self.hidden_roughness = self._signals.hidden_roughness or (has_powers and model.alpha > 1)
        self.data_vary = any(formula.has(T) for _, formula in model.formulas())
        close, span = resolution(model), model.span
        self.segments: list[Segment] = []
        start, last_data = 0.0, span
        for cut in self._signals.breaks(model.time.breakpoints):
            if cut.after >= span - close(span):
                last_data = min(last_data, cut.before)
            else:
                end = cut.after
                self.segments.append(Segment(start, end, cut.before, end + float(close(end))))
                start = end
        self.segments.append(Segment(start, span, last_data, span))

    def outputs_in(self, start: float, end: float) -> Array:
        first, stop = np.searchsorted(self.outputs, (start, end), "right")
        return self.outputs[first:stop]

    def distance_to_output(self, time: float) -> float:
        """To the next output time; past the last, to the end of the run."""
        index = np.searchsorted(self.outputs, time, "right")
        return (
            float(self.outputs[index] if index < len(self.outputs) else self.segments[-1].end)
            - time
        )

    def misses_data(self, start: float, width: float, nodes: Array, times: Array) -> bool:
        """Whether the data have a pulse that would fall between a slab's nodes."""
        signals = self._signals
        first, stop = np.searchsorted(signals.times, (times[0], times[-1]))
        if stop - first < 2 or len(signals.sizes) == 0:
            return False
        matrix = lagrange(nodes, (signals.times[first:stop] - start) / width)
        at_nodes = signals.values(times)
        gaps = np.abs(at_nodes @ matrix.T - signals.samples[:, first:stop]).max(axis=1)
        # What the nodes do see of it, the error estimate answers for.
        seen = np.abs(at_nodes - at_nodes[:, -1:]).max(axis=1) * 0.2
        return bool(np.any(gaps > seen + 1e-9 * signals.sizes))
