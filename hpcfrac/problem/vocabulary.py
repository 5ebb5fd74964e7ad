"""The names that a problem's formulas may use, and the reading of a formula with them."""

from __future__ import annotations

import graphlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy
from sympy import Expr, S

from hpcfrac import limits
from hpcfrac.data.tables import Table, TableData, label_of, read_table
from hpcfrac.errors import InputError, located, shown
from hpcfrac.expressions import operators as op
from hpcfrac.expressions.constants import Constants
from hpcfrac.expressions.convert import as_expression, opaque_arguments
from hpcfrac.expressions.elementwise import Range, why_not_elementwise
from hpcfrac.expressions.evaluate import Numeric, value_of
from hpcfrac.expressions.functions import FUNCTIONS, Signature, bracket, mittag_leffler
from hpcfrac.expressions.parser import Scope
from hpcfrac.expressions.symbols import (
    AXES,
    COORDINATES,
    JETS,
    T,
    holds_u,
    parameter,
    stated_name,
    unknown,
)
from hpcfrac.expressions.tables import table_signature
from hpcfrac.problem.axes import Axis
from hpcfrac.problem.on_grid import grid_functions

_RESERVED = {"x", "t", "pi", "and", "or", "not"}
_RESERVED_IN_SHORT_FORM = {"alpha", *(symbol.name for symbol in JETS)}


def checked_names(section: str, entries: object, most: int, taken: set[str]) -> Mapping[str, Any]:
    """Return a section's entries, if there are at most `most` and each has a free, valid name."""
    if not isinstance(entries, Mapping):
        raise InputError(f"{section}: expected names with values, not {shown(entries)}")
    if len(entries) > most:
        raise InputError(f"{section}: there are more than the limit of {most}")
    for name in entries:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{section}: {shown(name)} is no name; use letters, digits and _")
        if name in _RESERVED or name in taken:
            raise InputError(f"{section}.{name}: this name has a meaning already; choose another")
    return entries


def shifted(expression: Expr, t0: float) -> Expr:
    """Rewrite an expression of the time as one of the offset from t0.

    What cancels t0, as in ``t - start``, is summed before the offset is added, so no digit is lost.
    """
    if not t0 or not expression.has(T):
        return expression
    if expression == T:
        return T + t0
    result = expression.func(*(shifted(arg, t0) for arg in expression.args))
    if result.is_Add:
        moving = [term for term in result.args if term.has(T, *COORDINATES) or holds_u(term)]
        fixed = sympy.Add(*(term for term in result.args if term not in moving))
        if fixed.is_Add:
            return bracket(fixed) + sympy.Add(*moving)
    return result


class Definitions:
    """The parameters and the tables, which every formula may use."""

    def __init__(
        self,
        parameters: object,
        tables: object,
        alpha: object,
        taken: set[str],
        already_read: Mapping[str, TableData],
        may_have_gaps: bool = False,
    ) -> None:
        """Read the tables and evaluate the parameters, whose names must not be `taken`.

        `alpha` is that of the short form, which counts as a parameter, or None. The tables in
        `already_read` are not read again. If they `may_have_gaps`, missing values are not refused.
        """
        taken = taken | (set() if alpha is None else _RESERVED_IN_SHORT_FORM)
        self.table_data: dict[str, TableData] = {}
        self.tables: dict[str, Signature] = {}
        for name, table in checked_names("tables", tables, limits.PARAMETERS, taken).items():
            with located(f"tables.{name}"):
                if name in FUNCTIONS:
                    raise InputError("a function has this name already; choose another")
                whole = table if isinstance(table, Table) else Table(table)
                data = already_read.get(name) or read_table(whole, name, may_have_gaps)
                self.table_data[name] = data
                self.tables[name] = table_signature(name, label_of(whole, name), data)
        stated = dict(checked_names("parameters", parameters, limits.PARAMETERS, taken))
        self._keys = {name: f"parameters.{name}" for name in stated}
        if alpha is not None:
            stated = {"alpha": alpha, **stated}
            self._keys["alpha"] = "equation.alpha"
        self.symbols = {name: parameter(name) for name in stated}
        barred = frozenset({"x", "t", *taken} - set(stated))
        self.scope = Scope(self.symbols, FUNCTIONS | self.tables, barred)
        self.values = self._resolve(stated)
        self.constants = Constants(self.scope, self.values)

    def numeric(self, expression: Expr) -> Numeric:
        """Return an expression as a NumPy function, with the parameters filled in."""
        return Numeric(expression, self.values)

    def _resolve(self, stated: Mapping[str, object]) -> dict[str, float]:
        """Return each parameter's value, by its symbol's name. They may use one another, in any
        order.
        """
        formulas = {}
        for name, value in stated.items():
            with located(self._keys[name]):
                formulas[name] = as_expression(value, self.scope)
        needs = {n: {stated_name(s.name) for s in g.free_symbols} for n, g in formulas.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise InputError(
                f"{self._keys[cycle[0]]}: defined by itself: {' <- '.join(cycle)}"
            ) from None
        values: dict[str, float] = {}
        for name in order:
            value = values[self.symbols[name].name] = value_of(formulas[name], values)
            if not math.isfinite(value):
                raise InputError(
                    f"{self._keys[name]}: {shown(stated[name])} is not a finite number"
                )
        return values


class Vocabulary:
    """All the names of one problem: its `Definitions`, its unknowns, its coordinates and t.

    `scope` picks those that a formula may use, and `read` parses the formula with them.
    """

    def __init__(
        self,
        definitions: Definitions,
        unknowns: Sequence[str],
        axes: Sequence[Axis],
        t: tuple[float, float],
    ) -> None:
        self.definitions = definitions
        self.unknowns = tuple(unknowns)
        self.axes = tuple(axes)
        self.t = t
        self.coordinates = [axis.name for axis in axes]
        self._suffix = re.compile(rf"(.+)_([{AXES}t]{{1,{len(JETS)}}})")

    def jet(self, name: str, in_time: bool = False) -> Expr | None:
        """Return the unknown or the derivative that a name such as "c_xy" stands for, or None.

        Derivatives in time, such as "c_t", are recognised only with `in_time`.
        """
        if name in self.unknowns:
            return unknown(self.unknowns.index(name))
        match = self._suffix.fullmatch(name)
        if not match or match[1] not in self.unknowns or ("t" in match[2] and not in_time):
            return None
        if missing := set(match[2]) - {"t", *self.coordinates}:
            raise InputError(f"{name}: the domain has no {min(missing)}; add it under [domain]")
        value = unknown(self.unknowns.index(match[1]), match[2].replace("t", ""))
        order = match[2].count("t")
        return op.caputo(value, sympy.Integer(order), S.Zero) if order else value

    def scope(
        self,
        variables: Sequence[str],
        functions: Mapping[str, Signature] | None = None,
        derivatives: bool = False,
        in_time: bool = False,
        on_grid: bool = True,
    ) -> Scope:
        """Return the scope of a formula of `variables`, with the parameters and all functions.

        `functions` adds to those. `derivatives` allows derivatives and operators in space, and
        `in_time` those in time too. Without `on_grid` there is no delta and no noise.
        """
        symbols = {name: self.jet(name) or sympy.Symbol(name) for name in variables}
        operators = (
            op.space_operators(len(self.axes), self.axes[0].dimension) if derivatives else {}
        )
        operators |= op.TIME_OPERATORS if in_time else {}
        barred = {"t", *self.coordinates}
        barred |= {name + suffix for name in self.unknowns for suffix in ("", "_t", "_tt")}
        barred |= {
            f"{n}_{c * k}"
            for n in self.unknowns
            for c in self.coordinates
            for k in range(1, len(JETS))
        }
        return Scope(
            symbols | self.definitions.symbols,
            {
                **FUNCTIONS,
                **(grid_functions(self.axes, self.definitions.values) if on_grid else {}),
                **operators,
                **(functions or {}),
                **self.definitions.tables,
            },
            frozenset(barred),
            (lambda name: self.jet(name, in_time)) if derivatives else lambda name: None,
        )

    def read(self, key: str, value: Any, scope: Scope, usual: Sequence[str] = ()) -> Expr:
        """Return the formula under `key` as an expression, in which t is the offset from t0.

        `usual` names the arguments of a Python function whose own names say nothing.
        """
        with located(key):
            expression = as_expression(value, scope, usual)
            if names := opaque_arguments(expression):
                _refuse(why_not_elementwise(value, names, self._ranges()))
            elif callable(value) and as_expression(value, scope, usual) != expression:
                _refuse("its value changes from call to call")
            if any(holds_u(call) for call in expression.atoms(mittag_leffler)):
                raise InputError("mittag_leffler cannot take an unknown in its arguments")
            return shifted(expression, self.t[0])

    def formula(self, key: str, value: Any, usual: Sequence[str], *more: str) -> Expr:
        """Read a formula of the variables `usual` and `more` alone, as `read` does."""
        return self.read(key, value, self.scope([*usual, *more]), usual)

    def _ranges(self) -> dict[str, Range]:
        """Return the range of each coordinate, of t and of each parameter."""
        fixed = {name: (value, value) for name, value in self.definitions.values.items()}
        return {**{axis.name: axis.interval for axis in self.axes}, "t": self.t, **fixed}


def _refuse(fault: str | None) -> None:
    """Raise an error if there is a `fault` that shows a Python function not to be elementwise."""
    if fault:
        raise InputError(
            f"the function is not elementwise: {fault}. It is called on any part of the grid and "
            "of the times, so it cannot index, sum or average over them, or draw random numbers; "
            "use each point's own values, and a table for data"
        )
