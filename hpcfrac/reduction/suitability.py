"""The tests of whether a basis is worth trying. All ranks reach the same decision."""

from __future__ import annotations

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.expressions.operators import riemann_liouville
from hpcfrac.expressions.symbols import COORDINATES, T
from hpcfrac.march.plan import Plan
from hpcfrac.march.run import Settings
from hpcfrac.system.linear_form import LinearForm
from hpcfrac.system.parts import System

LEAST_ROWS = 10_000
"""On a smaller grid, the full march costs little more than the Python of the small ones."""

_HIGHEST_ORDER = 1.3  # in time. Above it waves travel far, and mostly take too many vectors
_LEAST_RTOL = 1e-10  # the shifted solves must be far closer than this, and rounding forbids it
_MOST_GROWTH = 1.0  # e-foldings over the run. With more, the errors in the basis would grow too


class Unsuitable(Exception):
    """The signal that a basis will not serve. It is raised on all ranks, with the reason."""


def _solver_has_options(settings: Settings) -> bool:
    """Say whether PETSc has options for SNES or KSP, which a basis would pass over."""
    if settings.engine != "petsc":
        return False
    from hpcfrac.engines.options import GivenOptions

    given = GivenOptions.read()
    return given.steers() or given.has_any("snes_", "ksp_")


def may_suit(plan: Plan, settings: Settings) -> bool:
    """Say whether the settings and the terms in time allow a basis. It does no work on the grid."""
    model = plan.model
    if settings.preconditioner != "auto" or settings.checkpoints or settings.replay:
        return False
    if not plan.marches or plan.space.total_rows < LEAST_ROWS or _solver_has_options(settings):
        return False
    if model.alpha > _HIGHEST_ORDER or plan.space.dispersive or not model.differentiates:
        return False
    if not model.caputo or any(call.func == riemann_liouville for call in model.time_calls):
        return False
    if any(order.has(T, *COORDINATES) for call in model.time_calls for order in call.args[1:]):
        return False
    return plan.slab_settings.rtol >= _LEAST_RTOL


def free_rows(plan: Plan) -> Array:
    """Return a mask of the rows that have no Dirichlet condition."""
    free = plan.space.free
    return np.ones(plan.space.rows, bool) if free is None else free


def check_operator(plan: Plan, system: System, form: LinearForm) -> None:
    """Raise `Unsuitable` unless every cell stores something, and no mode grows much.

    The equations must be bound to a block of the march. It is collective.
    """
    capacities = form.capacities[:, free_rows(plan)]
    stores = np.all(capacities >= 0) and np.all(capacities.any(axis=0)) and np.all(form.volumes > 0)
    if system.equations.comm.any(not stores):
        raise Unsuitable("a capacity is not positive")
    if system.diagnostics.may_grow:
        rate = system.diagnostics.growth_rate(plan.model.alpha)
        if not rate * plan.model.span <= _MOST_GROWTH:
            raise Unsuitable("a mode may grow")
