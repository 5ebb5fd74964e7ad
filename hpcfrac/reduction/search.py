"""The search for a basis in which the march meets the tolerance: enrich, march, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat

import numpy as np
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.block import TimeBlock
from hpcfrac.march.history import History
from hpcfrac.march.plan import Plan
from hpcfrac.march.run import Run
from hpcfrac.reduction.basis import MOST_VECTORS
from hpcfrac.reduction.data import separated_data
from hpcfrac.reduction.enrichment import Enrichment, Symbols
from hpcfrac.reduction.laws import Laws
from hpcfrac.reduction.lifting import LiftedMarch
from hpcfrac.reduction.small_march import EARLIEST, SmallMarch, SmallSlab
from hpcfrac.reduction.suitability import Unsuitable, check_operator
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.heap import trim_heap
from hpcfrac.system.diagnostics import Residuals
from hpcfrac.system.linear_form import SHIFTS, LinearForm

_FIRST_GOAL = 0.5  # of rtol: the error in frequency from which a march is worth trying
# The share of that goal which the shifted solves may leave, at order 1. It is raised to the order,
# since the way from frequency to time magnifies their errors more the higher that is.
_SOLVE_SHARE = 1e-5
_LOWEST_POWER = 0.5  # of that share, however low the order
_LEAST_ACCURACY = 1e-14  # that is asked of a solve
# The march is compared with one in a smaller basis. That lacks the vectors of this share of the
# rounds, the latest ones, and of one round at least.
_WITHHELD = 0.2
_PATIENCE = 4  # rounds, after which their rate of convergence is trusted to predict the rest
_MOST_MARCHES = 5
_FASTEST = 50.0  # over the shortest time that matters: the highest frequency that is solved at
_SHORT_SLAB = 1e-12  # of the run. The symbols on such a slab hold at all frequencies that matter


def _symbols(block: TimeBlock, frequencies: Array) -> Array:
    return np.vstack([term.symbol(frequencies) for term in block.terms if term.symbol])


def _band(
    plan: Plan, form: LinearForm, symbols: Symbols, dense: bool, comm: Comm
) -> tuple[float, float]:
    """Return the lowest and the highest frequency that the output can show.

    The highest follows from the shortest time between a start and an output, or from the data's
    oscillations. Where the terms in time outweigh every stencil, higher ones add nothing.
    """
    timeline, span = plan.timeline, plan.model.span
    shortest = min(timeline.distance_to_output(segment.start) for segment in timeline.segments)
    shortest = min([shortest, span / (1 + timeline.turns()), *(t for _, t in timeline.peaks())])
    if dense:
        shortest *= EARLIEST
    frequencies = np.geomspace(_FASTEST / span, _FASTEST / max(shortest, _SHORT_SLAB * span), 30)
    capacities = form.capacities.sum(axis=0)
    fastest_mode = comm.max(np.max(form.stiffness / capacities, where=capacities > 0, initial=0.0))
    outweighs = np.abs(symbols(frequencies)).min(axis=0) > fastest_mode
    return 1 / span, float(frequencies[outweighs.argmax() if outweighs.any() else -1])


class Search:
    """One attempt to solve a run in a basis. It is collective, and may raise `Unsuitable`."""

    def __init__(
        self,
        run: Run,
        form: LinearForm,
        functions: list[Expr],
        history: History,
        initial: dict[float, Array],
    ) -> None:
        """`functions` are those of t in the data, and `history` is the full march's, at t0."""
        plan, equations = run.plan, run.system.equations
        self._run = run
        self._form = form
        self._initial = initial
        self._data = separated_data(plan, equations, functions)
        times = history.slab.nodes * plan.model.span
        symbols = partial(_symbols, history.block(0.0, _SHORT_SLAB, times))
        # A block over the whole run, at times where the data are known to be finite.
        self._block = history.block(0.0, 1.0, np.resize(self._data.amplitudes.times, plan.N))
        equations.bind(self._block)
        check_operator(plan, run.system, form)
        trim_heap()  # the assembly leaves holes in it that are too small for the basis
        band = _band(plan, form, symbols, run.settings.keeps_slabs, run.comm)
        if run.solver.linear.short_of_memory:  # choosing multigrid's levels takes the most
            form.shifted_inverse(symbols(np.full(SHIFTS, band[0], complex)))
        self._enrichment = Enrichment(
            plan, form, self._data, initial, symbols, band, run.solver.linear, run.comm
        )
        self._goal = _FIRST_GOAL * plan.slab_settings.rtol
        # Before each round so far: the size of the basis, and its relative error in frequency.
        self._sizes: list[int] = []
        self._errors: list[float] = []

    def solve(self, poll: Callable[[], object]) -> LiftedMarch:
        """Return the accepted march. `poll` is called on all ranks after each piece of work."""
        for _ in range(_MOST_MARCHES):
            self._enrich(poll)
            slabs = self._march(poll)
            if slabs[-1].ratio <= 1:
                return self._lifted(slabs)
            self._goal = min(self._goal, self._errors[-1] / slabs[-1].ratio) / 2
        raise Unsuitable("the solution in time does not settle")

    def _enrich(self, poll: Callable[[], object]) -> None:
        """Take at least one round of solves, and go on until their errors meet the goal."""
        share = _SOLVE_SHARE ** max(self._run.plan.model.alpha, _LOWEST_POWER)
        accuracy = max(share * self._goal, _LEAST_ACCURACY)
        while True:
            self._sizes.append(len(self._enrichment.basis))
            self._errors.append(self._enrichment.enrich(accuracy))
            poll()
            if self._errors[-1] <= self._goal:
                return
            if len(self._errors) > _PATIENCE and self._vectors_needed() > MOST_VECTORS:
                raise Unsuitable("the basis would be too large")

    def _vectors_needed(self) -> float:
        """Extrapolate the least error so far to the goal, at its mean rate of convergence."""
        gained = math.log(max(self._errors) / min(self._errors))
        remaining = math.log(min(self._errors) / self._goal)
        spent = self._sizes[-1] - self._sizes[0]
        return self._sizes[-1] + spent * remaining / gained if gained else math.inf

    def _march(self, poll: Callable[[], object]) -> list[SmallSlab]:
        """Return the slabs up to the end, or up to the first on which the basis is too small."""
        run, enrichment = self._run, self._enrichment
        withheld = max(round(_WITHHELD * len(self._sizes)), 1)
        march = SmallMarch(
            run.plan,
            enrichment.basis,
            self._sizes[-withheld],
            enrichment.fixed_vectors,
            self._data.amplitudes,
            self._initial,
            run.settings.keeps_slabs,
            run.comm,
        )
        slabs = []
        for slab in march.slabs():
            slabs.append(slab)
            poll()
            if not slab.ratio <= 1:
                break
        return slabs

    def _lifted(self, slabs: list[SmallSlab]) -> LiftedMarch:
        run, form, basis = self._run, self._form, self._enrichment.basis
        plan = run.plan
        if run.solver.linear.short_of_memory:  # the laws need the room of the multigrid
            run.release_solver()
            run.system.equations.bind(self._block)
            trim_heap()
        residuals: Iterator[Residuals]
        if run.settings.rough:
            residuals = repeat(Residuals.unmeasured(len(plan.space.laws), plan.N))
        else:
            residuals = Laws(plan, form, basis, self._data.shapes, run.comm).residuals(slabs)
        start = self._initial.get(0.0, 0.0)
        return LiftedMarch(plan, run.system.equations, form, basis, slabs, start, residuals)
