"""Whether a slab stays on the solution's own branch of the equation."""

from __future__ import annotations

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.engines.newton import EPS
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import U
from hpcfrac.march.candidate import Candidate
from hpcfrac.march.plan import Plan
from hpcfrac.problem.barriers import barriers_of
from hpcfrac.problem.model import SIDES
from hpcfrac.spatial.line.slab import SlabSystem
from hpcfrac.temporal.radau import RadauSlab

_FELT = 1e-3  # of an expression's size: a smaller feature cannot stop the solution
_NEAR = 1e-3  # of the solution's size
_DOUBT = 10.0  # times a point's last coefficients


class Branches:
    def __init__(self, plan: Plan, system: SlabSystem) -> None:
        model, form, grid = plan.model, plan.form, plan.grid
        self._system, self._span = system, model.span
        watched = [
            ("equation.K", form.K, slice(None)),
            ("equation.source", form.reaction, slice(None)),
        ]
        for side, end in enumerate(form.ends):
            row = (slice(1), slice(-1, None))[side] if grid.own_closures[side] else slice(0)
            if end.value is None:
                watched += [
                    (f"boundary.{SIDES[side]}.{k}", g, row) for k, g in end.conditions().items()
                ]
        self._barriers = [(b, rows) for key, g, rows in watched for b in barriers_of(model, key, g)]
        slope = derivative(form.reaction, U)
        self._slope = model.numeric(slope) if slope.has(U) else None
        self._span_power = model.span**model.alpha
        self._x = grid.row_positions() if self._barriers or self._slope else np.zeros(0)

    def _words(self, key: str, value: float) -> str:
        return f"u = {self._system.to_state(np.array([value]))[0]:.6g} in {key}"

    def stepped_over(self, candidate: Candidate, slab: RadauSlab, size: float) -> str | None:
        """Where the slab passes a pole or a narrow feature between two of its nodes, if it does."""
        if not self._barriers:
            return None
        system, place, u, t = self._system, candidate.place, candidate.U, candidate.place.times
        if candidate.previous is not None:
            start = place.elapsed * self._span if place.offset else t[0]
            u, t = np.column_stack([candidate.previous, u]), np.append(start, t)
        V, noise = system.to_unknown(u), float(system.to_unknown(np.array([100 * EPS * size]))[0])
        for barrier, rows in self._barriers:
            own = barrier.crossing(V[rows], self._x[rows], t, slab.probes[:, :2], noise)
            excess, typical = system.team.max([own.excess, own.size])
            if excess > _FELT * typical:
                value = system.team.max(own.u if own.excess == excess else -np.inf)
                return self._words(barrier.key, float(value))
        return None

    def tips_over(self, candidate: Candidate, slab: RadauSlab) -> bool:
        """Whether some point has gone from decay to growth by less than its own error.

        Under ``-u^2`` a u that is negative by far less than the tolerance still runs away.
        """
        if self._slope is None or candidate.previous is None:
            return False
        system, u, t = self._system, candidate.U, candidate.place.times[-1]
        probes = u @ slab.probes
        probes[:, 2] -= candidate.previous
        doubt = _DOUBT * np.abs(probes).max(axis=1)
        states = np.array([u[:, -1], candidate.previous, u[:, -1] - doubt, u[:, -1] + doubt])
        now, before, below, above = self._slope(u=system.to_unknown(states), x=self._x, t=t)
        tipped = (now * self._span_power > 1) & (before < 0) & (np.minimum(below, above) < 0)
        return bool(system.team.max(tipped.any()))

    def pole_near(self, u: Array, time: float) -> str | None:
        """A pole that the state `u` has all but reached."""
        system = self._system
        V = system.to_unknown(u)
        reach = _NEAR * float(system.team.max(np.abs(V).max()))
        for barrier, rows in self._barriers:
            value = float(system.team.max(barrier.pole_near(V[rows], self._x[rows], time, reach)))
            if value > -np.inf:
                return self._words(barrier.key, value)
        return None
