"""From a statement to a model: parse each formula, check each number."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from sympy import Expr

from hpcfrac import limits
from hpcfrac.arrays import Array
from hpcfrac.errors import InputError, located, shown, shown_time
from hpcfrac.expressions.convert import as_expression, opaque_arguments
from hpcfrac.expressions.elementwise import Range, why_not_elementwise
from hpcfrac.expressions.evaluate import value_of
from hpcfrac.expressions.functions import FUNCTIONS, bracket, mittag_leffler
from hpcfrac.expressions.gridded import GridValues, initial_entries, is_array
from hpcfrac.expressions.parser import Scope
from hpcfrac.expressions.symbols import JETS, T, X, holds_u
from hpcfrac.expressions.tables import Table, table_function
from hpcfrac.expressions.values import Constants, choice, flag, is_list, keyed
from hpcfrac.problem.checks import check_conditions, check_tables
from hpcfrac.problem.model import End, GlobalSettings, Model, SlabSettings
from hpcfrac.problem.statement import Default, Global, Slabs

if TYPE_CHECKING:
    from hpcfrac.problem.statement import Problem

NODE_FAMILIES = ("chebyshev-lobatto", "chebyshev-gauss", "uniform")
_JET_NAMES = [symbol.name for symbol in JETS]
_VARIABLES = frozenset({"x", "t", *_JET_NAMES})


def _names(section: str, entries: object) -> Mapping[str, Any]:
    if not isinstance(entries, Mapping):
        raise InputError(f"{section}: expected names with values, not {shown(entries)}")
    if len(entries) > limits.PARAMETERS:
        raise InputError(f"{section}: there are more than the limit of {limits.PARAMETERS}")
    for name in entries:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{section}: {shown(name)} is no name; use letters, digits and _")
        if name in {*_VARIABLES, "pi", "alpha", "and", "or", "not"}:
            raise InputError(f"{section}.{name}: this name has a meaning already; choose another")
    return entries


class _Reader:
    """Holds the parameters and the tables, which every formula may use."""

    def __init__(self, problem: Problem) -> None:
        self.functions = dict(FUNCTIONS)
        for name, table in _names("tables", problem.tables).items():
            with located(f"tables.{name}"):
                if name in FUNCTIONS:
                    raise InputError("a function has this name already; choose another")
                node = table_function(name, table if isinstance(table, Table) else Table(table))
                self.functions[name] = (node, 1, 1)
        stated = {"alpha": problem.alpha, **_names("parameters", problem.parameters)}
        self.symbols = {name: sympy.Symbol(name) for name in stated}
        self.parameters = self._resolve(stated)
        self.constants = Constants(self.scope(), self.parameters)
        with located("domain.x"):
            self.x = self.constants.interval(problem.x)
        with located("domain.t"):
            self.t = self.constants.interval(problem.t)

    def scope(self, *variables: str) -> Scope:
        symbols = {name: sympy.Symbol(name) for name in variables}
        return Scope({**symbols, **self.symbols}, self.functions, _VARIABLES)

    def _resolve(self, stated: Mapping[str, object]) -> dict[str, float]:
        """Parameters may be defined by one another, in any order."""
        keys = {name: f"parameters.{name}" for name in stated} | {"alpha": "equation.alpha"}
        formulas, scope = {}, self.scope()
        for name, value in stated.items():
            with located(keys[name]):
                formulas[name] = as_expression(value, scope)
        needs = {name: {s.name for s in g.free_symbols} for name, g in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise InputError(f"{keys[cycle[0]]}: defined by itself: {' <- '.join(cycle)}") from None
        values: dict[str, float] = {}
        for name in order:
            values[name] = value_of(formulas[name], values)
            if not math.isfinite(values[name]):
                raise InputError(f"{keys[name]}: {shown(stated[name])} is not a finite number")
        return values

    def formula(self, key: str, value: Any, usual: Sequence[str], *more: str) -> Expr:
        with located(key):
            scope = self.scope(*usual, *more)
            expression = as_expression(value, scope, usual)
            if names := opaque_arguments(expression):
                _refuse(why_not_elementwise(value, names, self._ranges()))
            elif callable(value) and as_expression(value, scope, usual) != expression:
                _refuse("its value changes from call to call")
            if any(holds_u(call) for call in expression.atoms(mittag_leffler)):
                raise InputError("mittag_leffler cannot take u in its arguments")
            return _shifted(expression, self.t[0]) if self.t[0] else expression

    def _ranges(self) -> dict[str, Range]:
        fixed = {name: (value, value) for name, value in self.parameters.items()}
        return {"x": self.x, "t": self.t, **fixed}

    def datum(self, value: Any, grid: GridValues) -> Expr:
        """An initial value. It is needed only once, so it may depend on the whole grid."""
        if is_array(value):
            return grid.of_array(value)
        expression = as_expression(value, self.scope("x"), ["x"])
        names = opaque_arguments(expression)
        gridded = grid.of_function(value, names, self.parameters) if names else None
        return expression if gridded is None else gridded

    def end(self, side: str, stated: object) -> End:
        with located(f"boundary.{side}"):
            conditions = keyed({} if stated is None else stated, [*_JET_NAMES, "flux"], "condition")
        read = {
            key: self.formula(f"boundary.{side}.{key}", g, ["t"], "x", *["u"] * (key != "u"))
            for key, g in conditions.items()
        }
        derivatives = {d: read[key] for d, key in enumerate(_JET_NAMES) if d and key in read}
        return End(read.get("u"), derivatives, read.get("flux"))


def _refuse(fault: str | None) -> None:
    if fault:
        raise InputError(
            f"the function is not elementwise: {fault}. It is called on any part of the grid and "
            "of the times, so it cannot index, sum or average over them, or draw random numbers; "
            "use each point's own values, and a table for data"
        )


def _shifted(expression: Expr, t0: float) -> Expr:
    """In the offset from t0. What cancels t0, as in (t - start), does so before t is added."""
    if expression == T:
        return T + t0
    if not expression.has(T):
        return expression
    result = expression.func(*(_shifted(arg, t0) for arg in expression.args))
    if result.is_Add:
        fixed, moving = result.as_independent(T, X, *JETS, as_Add=True)
        if fixed.is_Add:
            return bracket(fixed) + moving
    return result


def _within(times: Sequence[float], t: tuple[float, float]) -> Array:
    """Sorted times, checked to lie in the run. Rounding just past an end is forgiven."""
    values = np.sort(np.array(times, dtype=float))
    slack = 4 * np.spacing(max(map(abs, t)))
    outside = values[(values < t[0] - slack) | (values > t[1] + slack)]
    if len(outside):
        span = min(t[1] - t[0], *(abs(outside[0] - end) for end in t))
        time, start, end = (shown_time(each, span) for each in (outside[0], *t))
        raise InputError(
            f"the time {time} is outside the run, [{start}, {end}]; remove it or widen domain.t"
        )
    return np.clip(values, *t)


def _slab_settings(stated: Slabs, read: Constants, t: tuple[float, float]) -> SlabSettings:
    with located("time.rtol"):
        rtol = read.real(stated.rtol)
        if not 0 <= rtol < 1:
            raise InputError(f"must be at least 0 and below 1, not {rtol:g}")
    with located("time.atol"):
        atol = read.real(stated.atol)
        if atol < 0 or atol == rtol == 0:
            raise InputError("must not be negative, nor zero together with time.rtol")
    with located("time.breakpoints"):
        breakpoints = _within(read.reals(stated.breakpoints, limits.BREAKPOINTS), t) - t[0]
    return SlabSettings(rtol, atol, tuple(breakpoints.tolist()), isinstance(stated.atol, Default))


def _global_settings(stated: Global, read: Constants, t: tuple[float, float]) -> GlobalSettings:
    with located("time.basis"):
        basis = choice(stated.basis, ("jacobi", "power"), "basis")
    most = limits.N if basis == "jacobi" else limits.N_POWER_BASIS
    with located("time.N"):
        N = 10 if stated.N is None else read.whole(stated.N, 1, most)
    with located("time.nodes"):
        if not is_list(stated.nodes):
            return GlobalSettings(N, choice(stated.nodes, NODE_FAMILIES, "family"), basis)
        times = _within(read.reals(stated.nodes, most + 1), t)
        repeated = times[1:][np.diff(times) == 0]
        if len(repeated):
            node = shown_time(repeated[0], t[1] - t[0])
            raise InputError(f"the node {node} is repeated; give each once")
        nodes = times[times > t[0]]
        if len(nodes) == 0 or t[1] - nodes[-1] > 1e-12 * (t[1] - t[0]):
            raise InputError(f"the last node must be the end of the run, {shown_time(t[1], 0)}")
        if stated.N is not None and len(nodes) != N:
            raise InputError(f"there are {len(nodes)} after t0 but time.N is {N}; leave N out")
    return GlobalSettings(len(nodes), tuple((nodes - t[0]).tolist()), basis)


def _output_times(stated: object, read: Constants, t: tuple[float, float]) -> Array:
    if is_list(stated):
        times = np.unique(_within(read.reals(stated, limits.OUTPUT_TIMES), t))
        if len(times) == 0:
            raise InputError("the list is empty; give at least one time")
        return times
    if not read.real(stated).is_integer():
        raise InputError(f"expected a count or a list; for one time write [{stated}]")
    count = read.whole(stated, 1, limits.OUTPUT_TIMES)
    return np.unique(np.linspace(*t, count)) if count > 1 else np.array([t[1]])


def _initial(problem: Problem, reader: _Reader, grid: GridValues, caputo: bool) -> tuple[Expr, ...]:
    alpha = reader.parameters["alpha"]
    p = math.ceil(alpha)
    stated = [0] * p if problem.initial is None else initial_entries(problem.initial, p)
    if len(stated) != p:
        names = [
            "u" + "_" * (k > 0) + "t" * k if caputo else f"D^(alpha-{k + 1}) u" for k in range(p)
        ]
        raise InputError(
            f"alpha = {alpha:g} needs {p} ({', '.join(names)}), but {len(stated)} "
            f"{'is' if len(stated) == 1 else 'are'} given; list {p}, each a formula of x "
            f"or an array of {grid.expected}"
        )
    return tuple(reader.datum(entry, grid) for entry in stated)


def interpret(problem: Problem) -> Model:
    reader = _Reader(problem)
    read, alpha = reader.constants, reader.parameters["alpha"]
    if not 0 < alpha <= limits.ALPHA:
        raise InputError(
            f"equation.alpha: must be above 0 and within the limit of {limits.ALPHA}, not {alpha:g}"
        )

    def under(key: str, convert: Any, *args: object) -> Any:
        with located(key):
            return convert(*args)

    kinds = ("caputo", "riemann-liouville", "rl")
    caputo = under("equation.derivative", choice, problem.derivative, kinds) == "caputo"
    x, t = reader.x, reader.t
    M = under("space.M", read.whole, problem.M, 1, limits.M)
    order = under("space.order", read.real, problem.order)
    if order not in (2, 4, 6):
        raise InputError(f"space.order: must be 2, 4 or 6, not {shown(problem.order)}")

    time: SlabSettings | GlobalSettings
    if isinstance(problem.time, Slabs):
        time = _slab_settings(problem.time, read, t)
    elif isinstance(problem.time, Global):
        time = _global_settings(problem.time, read, t)
    else:
        raise InputError(f"time: expected Slabs(...) or Global(...), not {shown(problem.time)}")
    times = 101 if problem.times is None and isinstance(time, SlabSettings) else problem.times

    periodic = under("boundary.periodic", flag, problem.periodic)
    if periodic and (problem.left or problem.right):
        raise InputError("boundary: periodic = true takes the place of left and right; drop them")
    ends = (
        () if periodic else (reader.end("left", problem.left), reader.end("right", problem.right))
    )

    in_k = _JET_NAMES[1 : limits.DERIVATIVE_IN_K + 1]
    exact = problem.exact
    model = Model(
        alpha=alpha,
        caputo=caputo,
        q=under("equation.q", read.whole, problem.q, 1, limits.Q),
        K=reader.formula("equation.K", problem.K, ["u"], "x", "t", *in_k),
        source=reader.formula("equation.source", problem.source, ["u", "x", "t"]),
        exact=None if exact is None else reader.formula("equation.exact", exact, ["x", "t"]),
        x=x,
        t=t,
        initial=under("initial.values", _initial, problem, reader, GridValues(x, M), caputo),
        ends=ends,
        M=M,
        order=int(order),
        time=time,
        times=None if times is None else under("output.times", _output_times, times, read, t),
        stride=under("output.stride", read.whole, problem.stride, 1, limits.M),
        parameters=reader.parameters,
    )
    check_conditions(model)
    check_tables(model)
    return model
