"""The tests of whether a slab has passed a switch, a pole or an instability in u unresolved.

A polynomial can meet the equation at all its nodes and still have left the solution's branch
between them. `problem.singularities` finds the parts of the equations where that can happen, with
their event functions. Here they are evaluated on a slab and reduced over the ranks, for
`march.rules` to judge. Compare the event location of Shampine et al. (1991), which unlike ours
finds every zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.expressions.calculus import outermost
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import COORDINATES, highest_derivative, unknown
from hpcfrac.grid.space import Space
from hpcfrac.linear.vectors import EPS
from hpcfrac.march.candidate import Candidate
from hpcfrac.march.event_detection import sign_changes
from hpcfrac.march.plan import Plan
from hpcfrac.problem.singularities import Points, StateSingularity, Track, singularities_of
from hpcfrac.runtime.comm import Comm
from hpcfrac.temporal.radau import RadauSlab

_LEAST_FEATURE = 1e-3  # of an expression's size: a smaller feature cannot stop the solution
_NEAR_POLE = 1e-3  # of the solution's size: a pole within this distance counts as reached
_UNCERTAINTY = 10.0  # times a point's last coefficients or its jump: how wrong its value may be
_MOST_CONTRAST = 1e3  # of a capacity, which is taken for one that vanishes too
_ROUNDINGS = 100  # in units of eps times an unknown's size: smaller values have no reliable sign

_Where = Indices | slice
"""A selection of this rank's points."""


class Switching(NamedTuple):
    """How the event functions change their signs on a slab, over all ranks."""

    #: The number of sign changes that the nodes see: at most one for each function at each point.
    crossings: int
    #: About where the earliest of them lies, as a fraction of the slab. It is 1 if there is none.
    first: float
    #: The deepest excursion past zero and back between two nodes, relative to the size of its event
    #: function. It is 0 if there is none.
    dip: float


def watched_parts(space: Space) -> list[tuple[StateSingularity, _Where]]:
    """List the parts of the equations and conditions that may be singular in u, and their points.

    A part of an equation acts at all points, and one of a condition at those of its face.
    """
    model = space.model
    parts: list[tuple[StateSingularity, _Where]] = []
    for index, equation in enumerate(space.powers.equations):
        formulas = [("alpha", equation.time)]
        formulas += [("K", K) for K in dict.fromkeys(equation.K)]
        formulas.append(("source", equation.source))
        for name, formula in formulas:
            for singularity in singularities_of(model, model.key(index, name), formula):
                parts.append((singularity, space.rows_within))
    fixed_faces = set()  # where the only unknown is prescribed, it cannot step over anything
    if space.count == 1:
        fixed_faces = {c.face for c in model.all_conditions if c.is_dirichlet}
    for condition in space.powers.all_conditions:
        if condition.face not in fixed_faces:
            for singularity in singularities_of(model, condition.key, condition.value):
                parts.append((singularity, space.face_points(condition.face)))
    return parts


def _rough_capacities(space: Space) -> list[StateSingularity]:
    """List the factors on terms in time that may jump or have a kink as u passes some value."""
    model = space.model
    return [
        singularity
        for index, equation in enumerate(space.powers.equations)
        for singularity in singularities_of(model, model.key(index, "alpha"), equation.capacity)
        if singularity.has_switches
    ]


def _source_slopes(space: Space) -> dict[int, Numeric]:
    """Return d(source)/du by unknown, where that depends on u and so may change its sign with it.

    Constraints are left out, and so are sources with an operator and slopes with a derivative.
    """
    model = space.model
    slopes = {}
    for index, equation in enumerate(space.powers.equations):
        if not model.order_of[index] or list(outermost(equation.source)):
            continue
        slope = derivative(equation.source, unknown(index))
        if slope.has(unknown(index)) and not highest_derivative(slope):
            slopes[index] = model.numeric(slope)
    return slopes


class StateEvents:
    """The tests of a solved slab for events in u. Those that reduce are collective."""

    def __init__(self, plan: Plan, comm: Comm) -> None:
        self._model = plan.model
        self._space = plan.space
        self._comm = comm
        self._singularities = watched_parts(plan.space)
        self._capacities = _rough_capacities(plan.space)
        self._slopes = _source_slopes(plan.space)
        self._needs_coordinates = any(
            formula.has(*COORDINATES) for _, formula, _ in plan.model.formulas()
        )

    @property
    def watched(self) -> bool:
        """Whether the equations may have a pole, a kink or a narrow feature in u."""
        return bool(self._singularities)

    def _coordinates(self, where: _Where) -> Points:
        """Return the coordinates of some points, or none if no formula depends on them."""
        if not self._needs_coordinates:
            return {}
        return {name: x[where, None] for name, x in self._space.coordinates.items()}

    def _state(self, singularity: StateSingularity, where: _Where, U: Array, t: Array) -> Array:
        """Return the singularity's unknowns and then t, as (variables, points, times).

        `U` is the solution at the times `t`, (rows, times).
        """
        values = self._space.by_unknown(U)[:, where]
        state = np.empty((len(singularity.unknowns) + 1, *values.shape[1:]))
        for variable, index in enumerate(singularity.unknowns):
            state[variable] = values[index]
        state[-1] = t
        return state

    def _describe(self, singularity: StateSingularity, values: Array | None) -> str | None:
        """Return words such as "u = 1 in equation.source", or None if no rank has `values`.

        They are the same on all ranks, and give the values of the lowest rank that has any.
        """
        for of_rank in self._comm.allgather(values):
            if of_rank is not None:
                names = [self._model.unknowns[index] for index in singularity.unknowns]
                pairs = zip(names, of_rank, strict=True)
                state = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
                return f"{state} in {singularity.key}"
        return None

    def _with_start(self, candidate: Candidate) -> tuple[Array, Array]:
        """Return u and t at the slab's start and then at its nodes. An unbounded start is left out.

        The first array is (rows, times).
        """
        interval = candidate.interval
        if candidate.previous is None:
            return candidate.U, interval.times
        # At t0 or a breakpoint the data may be singular, so the first node's time stands in.
        start = interval.elapsed * self._model.span if interval.offset else interval.times[0]
        U = np.concatenate([candidate.previous[:, None], candidate.U], axis=1)
        by_unknown = self._space.by_unknown(U)
        for index, order in enumerate(self._model.order_of):
            if not order:  # an unknown that a constraint determines may jump
                by_unknown[index, :, 0] = by_unknown[index, :, 1]
        free = self._space.free
        if free is not None and interval.offset == 0:  # and so may a Dirichlet value
            U[~free, 0] = U[~free, 1]
        return U, np.concatenate([[start], interval.times])

    def tracks(self, candidate: Candidate) -> list[Track]:
        """Follow each watched part over a slab, for `switching` and `stepped_over`."""
        if not self._singularities:
            return []
        U, t = self._with_start(candidate)
        return [
            singularity.track(self._state(singularity, where, U, t), self._coordinates(where))
            for singularity, where in self._singularities
        ]

    def switching(self, tracks: list[Track], slab: RadauSlab) -> Switching:
        """Find where the event functions change their signs on a slab, at or between its nodes."""
        changes = [  # for each event function, on this rank
            sign_changes(levels, slab.nodes, slab.to_legendre, np.empty(slab.N))
            for track in tracks
            if track.path.shape[2] > slab.N  # an unbounded start has no value to begin from
            for levels in track.levels
        ]
        if not changes:
            return Switching(crossings=0, first=1.0, dip=0.0)
        counts = self._comm.sum([count for count, *_ in changes]).tolist()
        # The earliest crossing is negated, so that one reduction serves all three.
        maxima = self._comm.max([(-first, dip, size) for _, first, dip, size in changes]).tolist()
        earliest = -max(negated for negated, _, _ in maxima)
        # Where the nodes see some points cross, the error estimate already feels the like.
        dips = [
            dip / size
            for count, (_, dip, size) in zip(counts, maxima, strict=True)
            if dip and not count
        ]
        return Switching(crossings=int(sum(counts)), first=earliest, dip=max(dips, default=0.0))

    def capacity_errors(self, candidate: Candidate) -> Array:
        """Bound each unknown's error where the slab passes a jump or a kink of a capacity.

        The bounds are of this rank. Between the two nodes around that place, u may have moved
        under the wrong capacity. Nothing else shows that: u can be a smooth polynomial, and the
        capacity times its rate is continuous. The heat that was not stored stays lost.
        """
        errors = np.zeros(self._space.count)
        if self._capacities:
            U, t = self._with_start(candidate)
            points = self._coordinates(self._space.rows_within)
            for capacity in self._capacities:
                path = self._state(capacity, self._space.rows_within, U, t)
                steps = capacity.steps_across_switches(path, points, _MOST_CONTRAST)
                errors[capacity.unknowns] = np.maximum(errors[capacity.unknowns], steps)
        return errors

    def stepped_over(self, tracks: list[Track], slab: RadauSlab, sizes: list[float]) -> str | None:
        """Describe a pole or a narrow feature that the slab passes unresolved, or return None.

        `sizes` are the unknowns' largest absolute values on the slab.
        """
        if all(singularity.monotone for singularity, _ in self._singularities):
            return None
        for (singularity, _), track in zip(self._singularities, tracks, strict=True):
            noise = _ROUNDINGS * EPS * np.array(sizes)[singularity.unknowns]
            local = singularity.crossing(track, slab.smoothness_functionals, noise)
            excess, size = self._comm.max([local.excess, local.size])
            if excess > _LEAST_FEATURE * size:
                return self._describe(singularity, local.values if local.excess == excess else None)
        return None

    def crosses_stability_boundary(self, candidate: Candidate, slab: RadauSlab) -> bool:
        """Return whether some point has gone from decay to growth by less than its own error.

        Growth means that d(source)/du is positive. Under the source ``-u^2``, a u that is negative
        by far less than the tolerance still runs away.
        """
        if not self._slopes or candidate.previous is None:
            return False
        model = self._model
        inner = self._space.rows_within
        U = self._space.by_unknown(candidate.U)[:, inner]
        previous = self._space.by_unknown(candidate.previous[:, None])[:, inner]
        at_end = {unknown(index).name: u[:, -1:] for index, u in enumerate(U)}
        coordinates = self._coordinates(inner)
        crosses = False
        for index, slope in self._slopes.items():
            # The columns are the last two coefficients, and the jump at the slab's start.
            errors = U[index] @ slab.smoothness_functionals
            errors[:, 2:] -= previous[index]
            uncertainty = _UNCERTAINTY * np.abs(errors).max(axis=1, keepdims=True)
            end = U[index, :, -1:]
            values = np.hstack([end, previous[index], end - uncertainty, end + uncertainty])
            state = at_end | {unknown(index).name: values}
            slopes = slope(**state, **coordinates, t=candidate.interval.times[-1])
            now, before, below, above = slopes.T
            grows_within_run = now * model.span ** model.order_of[index] > 1
            may_decay = np.minimum(below, above) < 0
            if np.any(grows_within_run & (before < 0) & may_decay):
                crosses = True
        return self._comm.any(crosses)

    def pole_near(self, u: Array, time: float) -> str | None:
        """Describe a pole of the equations that the rows `u` have all but reached, or return None.

        `time` is an offset from t0.
        """
        sizes = self._comm.max(self._space.sizes(u[:, None]))
        reach = _NEAR_POLE * np.where(sizes > 0, sizes, 1.0)
        for singularity, where in self._singularities:
            state = self._state(singularity, where, u[:, None], np.array([time]))
            coordinates = self._coordinates(where)
            pole = singularity.pole_near(state, coordinates, reach[singularity.unknowns])
            if description := self._describe(singularity, pole):
                return description
        return None
