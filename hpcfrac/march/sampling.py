"""The solution at given times on the whole of a rank's nodes, the ends included."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import Piece
from hpcfrac.march.plan import Plan
from hpcfrac.runtime.team import Team

_BATCH_VALUES = 1 << 20


@dataclass(frozen=True)
class Frames:
    """Output at successive times, on the points of this rank that the stride keeps."""

    t: Array
    u: Array  # (times, points)
    conservation: Array  # (times, kinds, laws): the worst since the time before


class Sampler:
    def __init__(self, plan: Plan, team: Team, initial: dict[float, Array]) -> None:
        self._plan, self._team, self._model, self._grid = plan, team, plan.model, plan.grid
        self.start = Piece(
            -np.inf, 0.0, lambda t: np.zeros((len(t), plan.grid.rows)) + initial.get(0.0, 0.0)
        )
        self._exact = None if plan.model.exact is None else plan.model.numeric(plan.model.exact)
        self._ends = {
            side: plan.model.numeric(end.value)
            for side, end in enumerate(plan.model.ends)
            if end.value is not None and plan.grid.own_closures[side]
        }

    @cached_property
    def x(self) -> Array:
        return self._grid.position(np.arange(self._grid.nodes.start, self._grid.nodes.stop))

    @cached_property
    def kept(self) -> Array | slice:
        return slice(None) if self._model.stride == 1 else self._grid.kept(self._model.stride)

    def batches(self, count: int) -> Iterator[slice]:
        """Runs of times that are small enough to hold at once, the same on every rank."""
        size = max(_BATCH_VALUES // self._grid.total_rows, 1)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def values(self, piece: Piece, offsets: Array) -> Array:
        """(times, nodes). On a periodic grid, every rank must call this."""
        grid, rows = self._grid, piece.at(offsets)
        values = np.empty((len(offsets), len(grid.nodes)))
        first = int(0 in self._ends)
        values[:, first : first + grid.rows] = rows
        for side, end in self._ends.items():
            given = end(x=self._model.x[side], t=offsets)
            values[:, -side] = np.where(np.isfinite(given), given, rows[:, -side])
        if grid.periodic:
            wrapped = self._team.share(rows[:, 0])
            if grid.rank == grid.ranks - 1:
                values[:, -1] = wrapped
        return values

    def error(self, values: Array, offsets: Array) -> float:
        """The largest difference from the exact solution on this rank; infinite if that is."""
        if self._exact is None:
            return 0.0
        gaps = np.abs(values - self._exact(x=self.x, t=offsets[:, None]))
        # At t0 a closed form is often 0 times infinity.
        return float(
            np.where(np.isfinite(gaps), gaps, np.where(offsets > 0, np.inf, 0)[:, None]).max()
        )
