"""The solution at given times on all of a rank's grid nodes, the boundary included."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import DenseOutput
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.symbols import holds_u
from hpcfrac.march.plan import Plan
from hpcfrac.runtime.comm import Comm

_BATCH_VALUES = 1 << 20  # of u in a batch of times, over all ranks


@dataclass(frozen=True)
class Frames:
    """The output at successive times `t`, on the points of this rank that the stride keeps."""

    t: Array
    u: Array  # (times, unknowns, the grid's axes)
    probes: Array  # (times, probes)
    conservation: Array  # (times, kinds, laws): the worst residuals since the last output


class Sampler:
    """The evaluation of a block's dense output on the grid, and of its error where u is known."""

    def __init__(self, plan: Plan, comm: Comm) -> None:
        model = plan.model
        self._model = model
        self._comm = comm
        self._space = plan.space
        self._layout = plan.space.layout
        self._exact = {index: model.numeric(formula) for index, formula in model.exact.items()}
        self._dirichlet = [
            (condition, model.numeric(model.on_face(condition.value, condition.face)))
            for condition in model.conditions
            if condition.is_dirichlet
            and not holds_u(condition.value)
            and self._layout.touches(condition.face)
        ]

    def batches(self, count: int) -> Iterator[slice]:
        """Cut `count` times into slices small enough to hold at once, alike on all ranks."""
        size = max(_BATCH_VALUES // self._space.total_rows, 1)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def _evaluate(self, numeric: Numeric, offsets: Array) -> Array:
        """Evaluate a formula so that it broadcasts to (times, the layout's shape)."""
        coordinates = self._layout.coordinates() if numeric.variables - {"t"} else {}
        return numeric(**coordinates, t=offsets.reshape(-1, *[1] * len(self._layout.axes)))

    def values(self, dense_output: DenseOutput, offsets: Array) -> Array:
        """Return u at these offsets from t0, as (times, unknowns, the layout's shape).

        Dirichlet nodes get their prescribed values wherever those are finite, not the
        interpolant's. This is collective.
        """
        values = self._space.on_nodes(dense_output.at(offsets), self._comm)
        for condition, numeric in self._dirichlet:
            face = condition.face
            normal = -1 - face.axis  # x is the arrays' last axis
            plane = np.moveaxis(values[:, condition.unknown], normal, 0)[face.index]
            prescribed = self._evaluate(numeric, offsets)
            if prescribed.ndim > face.axis:
                prescribed = prescribed.take(0, normal)
            holds = np.isfinite(prescribed)
            if cut := self._space.cut:
                holds = holds & cut.open_to(face)
            plane[...] = np.where(holds, prescribed, plane)
        return values

    def thinned(self, values: Array) -> Array:
        """Return `values` at the nodes that the output's stride keeps."""
        return self._layout.thinned(values, self._model.stride)

    def error(self, values: Array, offsets: Array) -> float:
        """Return the largest difference of `values` from the exact solution, on this rank.

        A difference that is not finite counts as infinite, except at t0, where it is left out.
        Nodes outside a shape do not count.
        """
        cut = self._space.cut
        counted = cut.on_layout(cut.cells.has_node_inside).ravel() if cut else True
        worst = 0.0
        for index, exact in self._exact.items():
            gaps = np.abs(values[:, index] - self._evaluate(exact, offsets)).reshape(
                len(offsets), -1
            )
            # At t0 a closed form is often 0 times infinity.
            gaps = np.where(np.isfinite(gaps), gaps, np.where(offsets > 0, np.inf, 0)[:, None])
            worst = max(worst, float(gaps.max(where=counted, initial=0.0)))
        return worst
