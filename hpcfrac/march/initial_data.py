"""The initial data on the grid, and what can be learnt from the data before the solve.

Initial data are kept in a dict by exponent: the datum under e adds ``datum * t^e / Gamma(e + 1)``
to u, with t counted from t0. The sum of these is the *initial part* of u. See
`Model.initial_terms`.
"""

from __future__ import annotations

import math

import numpy as np
import sympy

from hpcfrac.arrays import Array
from hpcfrac.block import Term, TimeBlock
from hpcfrac.expressions.bounds import enclose
from hpcfrac.expressions.calculus import outermost
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import holds_u, jets_in, unknown
from hpcfrac.march.plan import Plan
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Model
from hpcfrac.runtime.comm import Comm
from hpcfrac.system.equations import Equations

_OFF_THE_GRID = math.pi / 1e4  # an irrational shift, so that no time of `check_data` is a round one
_INTERVALS_IN_TIME = 128  # over each of which `zero_may_grow` bounds a slope
_INTERVALS_ON_A_LINE = 32  # likewise; a box has this many over the square of its dimension
_ANY_SIZE = 0.0, 1e100  # the bounds of an unknown that may have any value that is not negative


def initial_data(plan: Plan, comm: Comm) -> dict[float, Array]:
    """Sample the initial data on this rank, as an array (rows,) for each exponent. Collective.

    It raises `InputError` on all ranks if they are not finite.
    """
    model, space = plan.model, plan.space
    sampled = {}
    with comm.shared_errors():
        for exponent, data in model.initial_terms.items():
            rows = np.zeros((space.solved.size, space.count))
            for index, datum in data.items():
                rows[:, index] = space.sample(datum, model.initial_key(index))
            sampled[exponent] = rows.ravel()
    return sampled


def initial_part(data: dict[float, Array], times: Array, points: int) -> Array:
    """Return the sum of ``datum * t^e / Gamma(e + 1)``, as (points, times).

    D^alpha takes this part of u to zero. Each datum has `points` values, and there may be none.
    """
    powers = np.array([times**e / math.gamma(e + 1) for e in data]).reshape(len(data), len(times))
    factors = np.array(list(data.values())).reshape(len(data), points)
    return np.asarray(factors.T @ powers)


def check_data(plan: Plan, equations: Equations) -> None:
    """Raise `InputError` for data that are not finite on the grid, before time is spent on them.

    It binds the equations to a dummy block over the whole run, and is collective. For a march the
    times are irrational shares of the run, so an isolated singularity is left to the march.
    """
    if plan.marches:
        times = (np.arange(plan.N) + 1 - _OFF_THE_GRID) / plan.N * plan.model.span
    else:
        times = plan.nodes
    terms = (Term(np.eye(plan.N), None),) * len(plan.space.channels)
    equations.bind(TimeBlock(times, np.diff(times, prepend=0.0), terms))


def _cells(model: Model) -> dict[str, object]:
    """Cover the domain and the run with cells, and return their bounds as `enclose` takes them."""
    t = np.linspace(0, model.span, _INTERVALS_IN_TIME + 1)
    cells: dict[str, object] = {**model.parameters, "t": (t[:-1], t[1:])}
    intervals = _INTERVALS_ON_A_LINE // len(model.axes) ** 2
    for k, axis in enumerate(model.axes):
        x = np.linspace(*axis.interval, intervals + 1).reshape(-1, *[1] * (k + 1))
        cells[axis.name] = x[:-1], x[1:]
    return cells


def zero_may_grow(plan: Plan, index: int) -> bool:
    """Return whether a source or a condition may amplify a tiny value of the unknown `index`.

    That is so if the source, or the inflow through a face, may have a positive slope in the unknown
    at zero, anywhere in the run. The slope is bounded by interval arithmetic, in which the other
    unknowns may have any value that is not negative.
    """
    powers = plan.space.powers
    gains = [powers.equations[index].source]
    for condition in powers.all_conditions:
        if condition.equation == index and not condition.is_dirichlet:
            flux_sign = 1 if condition.is_flux else -1  # a flux runs down the gradient
            gains.append(condition.value * -condition.face.outward * flux_sign)
    cells = _cells(plan.model)
    for gain in gains:
        without_operators = gain.xreplace(dict.fromkeys(outermost(gain), sympy.S.Zero))
        slope = derivative(without_operators, unknown(index))
        state = {
            symbol.name: 0.0 if of_unknown == index else _ANY_SIZE
            for symbol, (of_unknown, _) in jets_in(slope).items()
        }
        _, upper_bound = enclose(slope, cells | state)[slope]
        if np.any(upper_bound > 0):
            return True
    return False


def undamped_means(plan: Plan, comm: Comm, data: dict[float, Array]) -> dict[float, Array]:
    """Return the mean in space of each Riemann-Liouville datum, as an array (1,). Collective.

    The result is empty unless the equation leaves those means alone. For that, every face must have
    a prescribed flux, and neither the fluxes nor the source may depend on u.
    """
    model, space = plan.model, plan.space
    if model.caputo or not model.remembers or holds_u(model.equations[0].source):
        return {}
    if any(c.is_dirichlet or holds_u(c.value) for c in model.all_conditions) or not space.sealed:
        return {}
    solved_points = tuple(slice(len(nodes)) for nodes in space.solved.nodes[::-1])
    weights = space.weights()[solved_points].copy()
    for k, axis in enumerate(model.axes):
        if axis.periodic and space.solved.touches(Face.along(k)[0]):
            # The output has this node at both ends, with half its weight at each.
            np.moveaxis(weights, -1 - k, 0)[:1] *= 2
    local_integrals = [weights.ravel() @ datum for datum in data.values()]
    volume, *integrals = comm.sum([weights.sum(), *local_integrals])
    return {e: np.array([integral / volume]) for e, integral in zip(data, integrals, strict=True)}
