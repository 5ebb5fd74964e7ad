"""The data on the grid before the solve, and the part of the solution that they give alone."""

from __future__ import annotations

import math

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.block import TimeBlock
from hpcfrac.expressions.bounds import enclose
from hpcfrac.expressions.functions import derivative
from hpcfrac.expressions.symbols import U, holds_u
from hpcfrac.march.plan import Plan
from hpcfrac.problem.model import Model
from hpcfrac.runtime.team import Team
from hpcfrac.spatial.line.field import sample
from hpcfrac.spatial.line.grid import Grid
from hpcfrac.spatial.line.slab import SlabSystem


def initial_data(model: Model, grid: Grid, team: Team) -> dict[float, Array]:
    """At the rows, by the exponent of the power of t - t0 that each datum multiplies."""
    with team.together():
        data = {
            exponent: sample(datum, "initial.values", grid.row_positions(), np.zeros(1), 0.0)[:, 0]
            for exponent, datum in model.initial_terms.items()
        }
    return data


def initial_part(data: dict[float, Array], times: Array, points: int) -> Array:
    """(points, times): ``sum of datum * t^e / Gamma(e + 1)``, which D^alpha takes to zero."""
    powers = np.array([times**e / math.gamma(e + 1) for e in data]).reshape(len(data), len(times))
    return np.asarray(np.array(list(data.values())).reshape(len(data), points).T @ powers)


def check_data(plan: Plan, system: SlabSystem) -> None:
    """Refuse data that are not finite on the grid, before the march has spent time on them.

    The times are irrational shares of the run, so an isolated singularity is left to the march.
    """
    times = (np.arange(plan.N) + 1 - math.pi / 1e4) / plan.N * plan.model.span
    times = times if plan.marches else plan.nodes
    system.bind(TimeBlock(times, np.diff(times, prepend=0.0), np.eye(plan.N), None))


def zero_may_grow(plan: Plan) -> bool:
    """Whether the source, or a condition, may multiply a small u somewhere and at some time."""
    model = plan.model
    gains = [plan.form.reaction]
    for side, end in enumerate(plan.form.ends):
        inflows = [-g for g in end.derivatives.values()] + [end.flux] * (end.flux is not None)
        gains += [(1 - 2 * side) * g for g in inflows]
    x, t = np.linspace(*model.x, 33)[:, None], np.linspace(0, model.span, 129)
    cells = {**model.parameters, "u": 0.0, "x": (x[:-1], x[1:]), "t": (t[:-1], t[1:])}
    slopes = [derivative(gain, U) for gain in gains]
    return any(np.any(enclose(slope, cells)[slope][1] > 0) for slope in slopes)


def undamped_means(plan: Plan, team: Team, data: dict[float, Array]) -> dict[float, Array]:
    """The mean of each Riemann-Liouville datum, where the equation leaves that mean alone."""
    form, grid = plan.form, plan.grid
    sealed = all(e.value is None and e.flux is not None and not holds_u(e.flux) for e in form.ends)
    if plan.model.caputo or plan.model.alpha.is_integer() or form.reaction != 0 or not sealed:
        return {}
    weights = np.ones(grid.rows) if grid.periodic else grid.weights()
    total, *sums = team.sum([weights.sum(), *(weights @ datum for datum in data.values())])
    return {e: np.array([value / total]) for e, value in zip(data, sums, strict=True)}
