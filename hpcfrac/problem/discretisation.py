"""Choose between the paper's finite differences on a line and finite volumes.

The choice is recorded in the type of the model: a `LineModel` for the paper's differences, and a
plain `Model` for finite volumes. `spatial/selection.py` builds the space from that.

    the problem                                                  gets
    -----------------------------------------------------------  ----------------
    several axes or unknowns, an uneven or radial axis,          finite volumes
      a grid chosen by space.rtol, or an end with no condition
      since the diffusion vanishes there
    else, of high order (see `_is_high_order`)                   the paper's line
    else, in the paper's class (see `LineModel.operator`)        the paper's line
    anything else                                                finite volumes
"""

from __future__ import annotations

from dataclasses import fields, replace

import sympy
from sympy import Expr

from hpcfrac.errors import InputError, located
from hpcfrac.expressions.calculus import expanded, integrated
from hpcfrac.expressions.symbols import constant_factor, holds_u, jet
from hpcfrac.problem.checks import check_conditions
from hpcfrac.problem.degeneracy import free_faces
from hpcfrac.problem.model import GlobalSettings, LineModel, Model
from hpcfrac.problem.pairing import assigned, assigned_on_walls
from hpcfrac.problem.probes import Reading, through_face

_EVEN_GRID = "give space.M, and leave out space.points and space.rtol"


def _is_one_cartesian_line(model: Model) -> bool:
    """Return whether there is one unknown, on one Cartesian axis."""
    return len(model.axes) == 1 and len(model.equations) == 1 and model.axes[0].dimension == 1


def _fits_a_line(model: Model) -> bool:
    """Return whether there is one unknown, on one even Cartesian axis with a stated grid."""
    return _is_one_cartesian_line(model) and model.axes[0].points is None and not model.space_rtol


def _is_high_order(model: Model) -> bool:
    """Return whether the derivatives, or the accuracy asked of them, are beyond second order."""
    return model.derivatives > 2 or (model.order > 2 and model.differentiates)


def _remedy_for_high_order(model: Model) -> str:
    """Return what to do about a derivative above the second, in a model that does not fit a line.

    Naming the second derivative does not help an odd order: it leaves two unknowns that are coupled
    by a first derivative, which is refused.
    """
    remedies = [_EVEN_GRID] if _is_one_cartesian_line(model) else []
    if model.derivatives % 2 == 0:
        remedies.append(
            "name the second derivative as an unknown, with an equation such as "
            'w = "w = laplace(u)" under [equations]. Each face then takes one condition on u and '
            "one on w"
        )
    return ", or ".join(remedies) or "an odd order cannot be solved in a system, a box or a radius"


def _refuse_what_needs_a_line(model: Model) -> None:
    """Raise an error if a model that does not fit a line asks for what only a line can do."""
    if model.derivatives > 2:
        what, remedy = "a derivative in space above the second", _remedy_for_high_order(model)
    elif _is_high_order(model):
        what, remedy = "space.order above 2", "use order = 2"
    elif isinstance(model.time, GlobalSettings):
        what, remedy = "the global scheme", 'use method = "slabs"'
    elif model.unbounded:
        what = "Riemann-Liouville data that make u unbounded"
        remedy = 'give bounded data: either derivative = "caputo", or 0 for that initial value'
        if _is_one_cartesian_line(model) and not _fits_a_line(model):
            remedy = f"{_EVEN_GRID}, or {remedy}"
    else:
        return
    chosen = ", which space.rtol does not choose" if model.space_rtol else ""
    if _fits_a_line(model):
        chosen = ", with a condition at each end"
    raise InputError(f"{what} needs one unknown on a uniform Cartesian line{chosen}; {remedy}")


def _most_conservative(model: Model) -> tuple[int, Expr, Expr]:
    """Return q, K and the source of ``time = d^q/dx^q K + source``, with q as high as it can be."""
    (K,) = model.equations[0].K
    source = model.equations[0].source
    readings = {r.func for probe in model.probes.values() for r in probe.atoms(Reading)}
    if through_face not in readings and not any(c.is_flux for c in model.conditions):
        # Where no flux is asked for, it does no harm to count a constant drift in it.
        terms = map(constant_factor, sympy.Add.make_args(source))
        drift = sympy.Add(*(factor for factor, rest in terms if rest == jet(1)))
        K += drift * jet(0)
        source -= drift * jet(1)
    q = 1 if K != 0 else 2
    while K != 0 and (inner := integrated(K, 0)) is not None:
        q += 1
        K = inner
    return q, K, source


def _as_line(model: Model, stated: tuple[int, Expr] | None) -> LineModel:
    """Return the model in the form ``time = d^q/dx^q K + source``."""
    if stated is None:
        q, K, source = _most_conservative(model)
    else:
        q, K = stated
        source = model.equations[0].source
    common = {field.name: getattr(model, field.name) for field in fields(Model)}
    return LineModel(**common, q=q, K=K, source=source)


def _for_finite_volumes(model: Model) -> Model:
    return replace(
        model,
        conditions=assigned(model),
        wall_conditions=assigned_on_walls(model),
        unreached=tuple(c for c in model.conditions if not (c.from_all or model.reaches(c.face))),
    )


def _for_the_line(line: LineModel, high_order: bool) -> LineModel:
    """Check the boundary conditions of a model that takes the paper's differences."""
    # Under [equations], the rules for conditions are the same whichever space is chosen.
    general_rules = not (line.short or high_order)
    # An equation of first order drops a condition of "all" at the end where it flows out.
    drops_outflow = line.derivatives == 1 and any(c.from_all for c in line.conditions)
    if general_rules or drops_outflow:
        line = replace(line, conditions=assigned(line))
    check_conditions(line)
    return line


def choose_discretisation(model: Model, stated: tuple[int, Expr] | None) -> Model:
    """Return the model as its kind of space needs it, with its boundary conditions checked.

    `stated` is q and K, if the short form gave them with no operator in K. The paper's line then
    keeps them as they are.
    """
    if isinstance(model.time, GlobalSettings) and not model.single_order:
        raise InputError(
            'the global scheme needs a single term in time, of constant order; use method = "slabs"'
        )
    if not _fits_a_line(model) or free_faces(model):
        _refuse_what_needs_a_line(model)
        return _for_finite_volumes(model)
    line = _as_line(model, stated)
    if _is_high_order(model):
        with located(model.key()):
            line = replace(line, K=expanded(line.K), source=expanded(line.source))
        return _for_the_line(line, high_order=True)
    if line.operator and (model.short or holds_u(line.K)):  # the tuned kernels are faster
        return _for_the_line(line, high_order=False)
    return _for_finite_volumes(model)
