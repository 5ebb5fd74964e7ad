"""Turn a problem's arguments, in either form, into the one checked `Model`.

`interpret` is the place to start reading: it calls a reader for each section of a problem file.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from hpcfrac import limits
from hpcfrac.data.tables import TableData
from hpcfrac.data.values import choice, flag
from hpcfrac.errors import InputError, located, shown
from hpcfrac.expressions.calculus import orders
from hpcfrac.expressions.constants import Constants
from hpcfrac.expressions.functions import FUNCTIONS, Call, where
from hpcfrac.expressions.operators import TIME_OPERATORS, space_operators
from hpcfrac.expressions.symbols import JETS, X
from hpcfrac.problem.arguments import Arguments
from hpcfrac.problem.conditions import read_conditions
from hpcfrac.problem.coverage import check_tables
from hpcfrac.problem.discretisation import choose_discretisation
from hpcfrac.problem.domain import coordinates_of, read_axes
from hpcfrac.problem.equations import check_orders, read_equation, short_form
from hpcfrac.problem.initial import read_initial
from hpcfrac.problem.model import FACES, Equation, Model, SlabSettings
from hpcfrac.problem.on_grid import delta
from hpcfrac.problem.probes import read_probes
from hpcfrac.problem.schedule import output_times, time_settings
from hpcfrac.problem.vocabulary import Definitions, Vocabulary, checked_names
from hpcfrac.problem.walls import read_shape, read_wall_conditions, without_masks

#: The keys of [equation], with their defaults.
_SHORT_FORM = {"alpha": None, "K": "u", "source": 0, "q": 2, "derivative": "caputo"}
_OUTPUT_TIMES = 101  # by default


def _under(key: str, convert: Any, *args: object) -> Any:
    """Return ``convert(*args)``, with `key` in front of the message of any input error."""
    with located(key):
        return convert(*args)


def _unknowns(problem: Arguments, coordinates: set[str]) -> tuple[str, ...]:
    """Return the names of the unknowns. Check that the problem is in just one of the two forms."""
    if problem.equations is None:
        if problem.alpha is None:
            raise InputError(
                "equation.alpha is missing; add alpha = 0.5 under [equation], "
                "or state the equation under [equations]"
            )
        if problem.x is None:
            raise InputError("domain.x is missing; add x = [0, 1] under [domain]")
        return ("u",)
    for key, default in _SHORT_FORM.items():
        value = getattr(problem, key)
        if not isinstance(value, type(default)) or value != default:
            hint = "; here alpha is an ordinary entry of [parameters]" if key == "alpha" else ""
            raise InputError(
                f"equation.{key}: a problem has [equation] or [equations], not both{hint}"
            )
    operators = {*FUNCTIONS, *TIME_OPERATORS, *space_operators(1, 1)} - {"gamma"}
    taken = {*coordinates, *operators, *FACES, "flux", "order", "values", "weight", "law"}
    taken |= set() if problem.inside is None else {"inside"}
    names = tuple(checked_names("equations", problem.equations, limits.UNKNOWNS, taken))
    for name in names:
        stem, _, suffix = name.rpartition("_")
        if stem in names and not suffix.strip("xyzt"):
            raise InputError(
                f"equations.{name}: this is a derivative of {stem}; choose another name"
            )
    if not names:
        raise InputError('equations: there are none; add one, such as u = "u_t = u_xx"')
    return names


def _vocabulary(problem: Arguments, already_read: Mapping[str, TableData]) -> Vocabulary:
    """Read all that formulas may refer to: the unknowns, parameters, tables and domain."""
    coordinates = set(coordinates_of(problem))
    unknowns = _unknowns(problem, coordinates)
    if problem.equations is None:
        variables = {symbol.name for symbol in JETS}
    else:
        variables = {name + end for name in unknowns for end in ("", "_t", "_tt", "_x", "_xx")}
    definitions = Definitions(
        problem.parameters,
        problem.tables,
        problem.alpha,
        coordinates | variables,
        already_read,
        may_have_gaps=problem.inside is not None,
    )
    axes = read_axes(problem, definitions)
    t = _under("domain.t", definitions.constants.interval, problem.t)
    return Vocabulary(definitions, unknowns, axes, t)


def _equations(
    problem: Arguments, vocabulary: Vocabulary
) -> tuple[list[Equation], tuple[int, Expr] | None]:
    """Return the equations, and also q and K if the short form states them with no operator."""
    if problem.equations is not None:
        texts = (problem.equations[name] for name in vocabulary.unknowns)
        return [read_equation(k, text, vocabulary) for k, text in enumerate(texts)], None
    alpha = vocabulary.definitions.values["alpha"]
    if not 0 < alpha <= limits.ALPHA:
        raise InputError(
            f"equation.alpha: must be above 0 and within the limit of {limits.ALPHA}, not {alpha:g}"
        )
    q = _under("equation.q", vocabulary.definitions.constants.whole, problem.q, 1, limits.Q)
    equation, K = short_form(problem.K, q, problem.source, vocabulary)
    return [equation], None if K is None else (q, K)


def _needs_space(equation: Equation) -> bool:
    """Return whether an equation has a flux, a derivative in space or the coordinate x."""
    return any(equation.K) or any(
        any(orders(part).values()) or part.has(X) for part in equation.parts
    )


def _exact(stated: Any, vocabulary: Vocabulary, short: bool) -> dict[int, Expr]:
    """Return the exact solutions that are stated, by the index of their unknown."""
    key = "equation.exact" if short else "output.exact"
    variables = [*vocabulary.coordinates, "t"]
    unknowns = vocabulary.unknowns
    if stated is not None and not isinstance(stated, Mapping):
        if len(unknowns) > 1:
            raise InputError(f'{key}: name the unknown, as exact = {{ {unknowns[0]} = "..." }}')
        return {0: vocabulary.formula(key, stated, variables)}
    exact = {}
    for spelled, formula in (stated or {}).items():
        name = spelled if spelled in unknowns else _under(key, choice, spelled, unknowns, "unknown")
        exact[unknowns.index(name)] = vocabulary.formula(f"{key}.{spelled}", formula, variables)
    return exact


def _space_rtol(stated: object, constants: Constants) -> float:
    """Return the tolerance in space, or 0 if none is stated."""
    rtol = 0.0 if stated is None else constants.real(stated)
    if rtol and not 1e-12 <= rtol < 1:
        raise InputError(f"must lie between 1e-12 and 1, not {rtol:g}")
    return rtol


def _near_an_end(model: Model, mass: Expr) -> bool:
    """Return whether a point mass ever lies on the six outermost nodes at either end of a line."""
    nodes = model.axes[0].position(np.r_[:6, model.M - 4 : model.M + 2])
    return bool(model.numeric(mass)(x=nodes[:, None], t=np.linspace(0, model.span, 257)).any())


def _check_grid_data(model: Model) -> None:
    """Refuse delta(...) and noise(...) where the grid cannot give them a meaning."""
    barred = [(model.key(k), sympy.Tuple(*e.K)) for k, e in enumerate(model.equations)]
    if len(model.axes) == 1:
        barred += [(condition.key, condition.value) for condition in model.conditions]
    barred += [(condition.key, condition.value) for condition in model.wall_conditions]
    for key, formula in barred:
        if formula.has(delta):
            raise InputError(f"{key}: delta(...) belongs in initial values and sources")
    wide_closures = model.order > 2 and not model.axes[0].periodic
    for key, formula, _ in model.formulas():
        for node in formula.atoms(Call, sympy.Pow):
            if node.has(delta) and node.func not in (delta, where):
                raise model.error_in(
                    key, "delta(...) may be multiplied, but not stand under a function or a power"
                )
        if wide_closures and any(_near_an_end(model, mass) for mass in formula.atoms(delta)):
            raise model.error_in(
                key,
                "within six nodes of an end, delta(...) keeps its mass only with space.order = 2",
            )
        if model.space_rtol and any(call.random for call in formula.atoms(Call)):
            raise model.error_in(
                key, "noise(...) belongs to one grid, so give space.M instead of space.rtol"
            )


def interpret(problem: Arguments, already_read: Mapping[str, TableData] | None = None) -> Model:
    """Check a problem and return its model. Raise `InputError` at the first fault.

    The tables in `already_read` are taken from there, and not from their files.
    """
    short = problem.equations is None
    vocabulary = _vocabulary(problem, already_read or {})
    constants = vocabulary.definitions.constants
    t = vocabulary.t
    equations, stated = _equations(problem, vocabulary)
    if problem.x is None and any(map(_needs_space, equations)):
        raise InputError("domain.x is missing; add x = [0, 1] under [domain]")

    order = _under("space.order", constants.real, problem.order)
    if order not in (2, 4, 6):
        raise InputError(f"space.order: must be 2, 4 or 6, not {shown(problem.order)}")
    time = time_settings(problem.time, constants, t)
    slabs = isinstance(time, SlabSettings)
    times = _OUTPUT_TIMES if problem.times is None and slabs else problem.times
    shape = read_shape(problem, vocabulary)
    kinds = ("caputo", "riemann-liouville", "rl")
    model = Model(
        unknowns=vocabulary.unknowns,
        equations=tuple(equations),
        short=short,
        caputo=_under("equation.derivative", choice, problem.derivative, kinds) == "caputo",
        initial=((),) * len(equations),  # they are read below, once the orders in time are known
        conditions=read_conditions({f: getattr(problem, f) for f in (*FACES, "all")}, vocabulary),
        shape=shape,
        wall_conditions=read_wall_conditions(problem, shape, vocabulary),
        unreached=(),
        exact=_exact(problem.exact, vocabulary, short),
        axes=vocabulary.axes,
        order=int(order),
        space_rtol=_under("space.rtol", _space_rtol, problem.rtol, constants),
        check=_under("space.check", flag, problem.check) or bool(problem.rtol),
        t=t,
        time=time,
        times=None if times is None else _under("output.times", output_times, times, constants, t),
        stride=_under("output.stride", constants.whole, problem.stride, 1, limits.M),
        probes=read_probes(problem.probes, vocabulary, problem.x is not None, shape),
        parameters=vocabulary.definitions.values,
        tables=vocabulary.definitions.table_data,
    )
    check_orders(model)
    model = replace(model, initial=read_initial(problem.initial, model, vocabulary))
    model = choose_discretisation(without_masks(model), stated)
    check_tables(model)
    _check_grid_data(model)
    return model
