"""All that is settled before anything large is allocated: the grid, the nodes, the memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.march.timeline import Timeline
from hpcfrac.problem.checks import ill_posed
from hpcfrac.problem.model import GlobalSettings, Model
from hpcfrac.spatial.line.closure import Closure, EndKind, close, stable_alpha
from hpcfrac.spatial.line.form import Form, prepare
from hpcfrac.spatial.line.grid import Grid
from hpcfrac.spatial.line.pairs import may_need_pairs
from hpcfrac.spatial.line.scheme import SpaceScheme
from hpcfrac.spatial.line.slab import SlabSystem
from hpcfrac.temporal.control import MOST_NODES, nodes_for, persistence
from hpcfrac.temporal.polynomials import family_nodes

_RINGING = 3.0  # a persistence from which a mode swings several times before it dies away
_MANY_TURNS = 6


@dataclass(frozen=True)
class Plan:
    model: Model
    form: Form
    grid: Grid
    warnings: tuple[str, ...]

    @property
    def marches(self) -> bool:
        return not isinstance(self.model.time, GlobalSettings)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.model, self.output[1], bool(self.form.nonnegative))

    @property
    def persistence(self) -> float:
        return persistence(self.model.alpha, self.grid.scheme.derivatives % 2 == 1)

    @cached_property
    def N(self) -> int:
        """Over many periods the highest degree needs the fewest nodes, whatever the tolerance."""
        time = self.model.time
        if isinstance(time, GlobalSettings):
            return time.N
        oscillates = self.persistence > _RINGING or self.timeline.turns() > _MANY_TURNS
        return MOST_NODES if oscillates else nodes_for(time.rtol or time.atol)

    @property
    def unknowns(self) -> int:
        return self.grid.total_rows * self.N

    @cached_property
    def nodes(self) -> Array:
        """The global scheme's, as offsets from t0."""
        time = self.model.time
        assert isinstance(time, GlobalSettings)
        if isinstance(time.nodes, str):
            return family_nodes(time.nodes, time.N) * self.model.span
        return np.append(time.nodes[:-1], self.model.span)

    @cached_property
    def output(self) -> tuple[Array, Array]:
        """The output times as stated, and as offsets. t0 is left out if u is unbounded there."""
        t0, end = self.model.t
        if self.model.times is None:
            offsets = np.append(0.0, self.nodes)
            times = np.append(t0 + offsets[:-1], end)
        else:
            times, offsets = self.model.times, self.model.times - t0
        kept = offsets > 0 if self.model.unbounded else offsets >= 0
        return times[kept], offsets[kept]

    @property
    def output_points(self) -> int:
        return -(-(self.model.M + 1) // self.model.stride) + 1

    @property
    def output_bytes(self) -> int:
        return 8 * self.output_points * (len(self.output[0]) + 2) + 32_000  # and the headers

    @property
    def _exponentials(self) -> int:
        """About how many the memory holds. Each halving of the first slab adds 2.7."""
        return 0 if self.model.alpha.is_integer() else 300 if self.model.unbounded else 110

    @property
    def state_bytes(self) -> int:
        """About what a checkpoint holds beside the output."""
        return 8 * (self.N + self._exponentials * self.marches) * self.grid.total_rows

    def memory(self, system: SlabSystem, engine: str, keeps_slabs: bool = False) -> int:
        """An estimate of one rank's arrays, in bytes, with the fast preconditioner."""
        grid, N, model = self.grid, self.N, self.model
        halo, width = grid.scheme.halo, grid.bandwidth
        joined = grid.periodic or grid.ranks > 1 or system.threads.count > 1
        vectors = 4.0 + (engine == "petsc")  # solution, residual, step, pivots; a line search's
        if may_need_pairs(grid):
            # Twice the rows, twice as wide, and the diagonals wait beside the factors.
            vectors += 20 * width + 10 + 16 * halo * joined
        else:
            vectors += joined if width == 1 else 3 * width + 4 + 2 * halo * joined
        vectors += 3 * (N > 16) + bool(model.initial_terms)
        vectors += sum(field.stored_arrays for field in system.fields)
        if not system.autonomous:
            vectors += 8 + len(system.slopes) + 2 * (engine == "petsc")  # Krylov vectors, slopes
        per_row = vectors * N + 2 * width + 8
        if self.marches:
            per_row += (6 + 150 * keeps_slabs) * N + self._exponentials
        return int(8 * per_row * math.ceil(grid.total_rows / grid.ranks))


def _closures(
    model: Model, form: Form, scheme: SpaceScheme
) -> tuple[tuple[Closure, ...], list[str]]:
    """The closures at full order, unless those would let the march grow a mode of their own."""
    if not form.ends:
        return (), []
    left, right = (
        EndKind(end.value is not None, tuple(end.derivatives), end.flux is not None)
        for end in form.ends
    )

    def relieved(relief: int) -> tuple[Closure, ...]:
        return close(scheme, left, right, relief), close(scheme, right, left, relief)

    full, well_posed = relieved(0), model.alpha <= 2 - scheme.derivatives % 2
    if scheme.order == 2 or isinstance(model.time, GlobalSettings) or not well_posed:
        return full, []
    limit = stable_alpha(scheme, full)
    for relief in range(1, scheme.order - 1) if model.alpha > limit + 1e-6 else ():
        if model.alpha <= stable_alpha(scheme, relieved(relief)) + 1e-6:
            return relieved(relief), [
                f"with these boundary conditions, order {scheme.order} is stable at the ends only "
                f"for alpha up to {limit:.2f}, so the ends use order {scheme.order - relief}"
            ]
    return full, []


def make_plan(model: Model, rank: int, ranks: int) -> Plan:
    form = prepare(model)
    scheme = SpaceScheme(form.q, form.r, model.order)
    try:
        closures, warnings = _closures(model, form, scheme)
    except StopIteration:  # the conditions do not determine a polynomial
        raise InputError("boundary: these conditions are not independent; choose others") from None
    grid = Grid(model.x, model.M, scheme, closures, rank, ranks)
    grid.check()
    if reason := ill_posed(model, form.monotone_K):
        warnings.append(reason)
    plan = Plan(model, form, grid, tuple(warnings))
    if len(plan.output[0]) == 0:
        raise InputError("output.times: u is unbounded at t0; ask for a later time")
    return plan
