"""Expressions as NumPy functions. The tree is walked: no text is generated or run."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.compensated import compensated
from hpcfrac.expressions.symbols import remembered

Values = Mapping[str, Any]

_KNOWN = "known calls"  # the key under which `together` keeps them. No variable has such a name.


@remembered
def _names(node: Expr) -> frozenset[str]:
    return frozenset(symbol.name for symbol in node.free_symbols)


@remembered
def _build(node: Expr) -> Callable[[Values], Any]:
    """Return a function that evaluates the node from its variables' values, given by name."""
    if node.is_Symbol:
        return operator.itemgetter(node.name)
    if not node.args:
        number = np.float64(float(node) if node.is_extended_real else np.nan)
        return lambda values: number
    parts = [_build(arg) for arg in node.args]
    if node.is_Add or node.is_Mul:
        join = operator.add if node.is_Add else operator.mul
        return lambda values: reduce(join, (part(values) for part in parts))
    function = np.power if node.is_Pow else type(node).numeric

    def call(values: Values) -> Any:
        known = values.get(_KNOWN)
        if known is None:
            return function(*[part(values) for part in parts])
        if node not in known:
            known[node] = function(*[part(values) for part in parts])
        return known[node]

    return call


class Numeric:
    """An expression with its parameters bound. Call it with arrays by name, which broadcast.

    The result has the shape of those that the expression uses. It may hold NaN or infinity, with no
    warning.
    """

    def __init__(
        self,
        expression: Expr,
        parameters: Mapping[str, float],
        precise: bool = False,
        stated: Expr | None = None,
    ) -> None:
        """Bind the parameters. `precise` asks for compensated arithmetic in t.

        If the expression was rewritten so that it can be evaluated, `stated` is the original.
        """
        self.expression = expression if stated is None else stated
        #: The names that a call must supply. It may supply others too.
        self.variables = {name for name in _names(expression) if name not in parameters}
        used = _names(expression) - self.variables
        self._parameters = {name: np.float64(parameters[name]) for name in used}
        self._function = compensated(expression, _build) if precise else _build(expression)

    def __call__(self, **variables: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._function({**self._parameters, **variables}), dtype=float)


def together(numerics: Sequence[Numeric], **variables: Any) -> list[Array]:
    """Evaluate expressions that have the same parameters, and each power or call in them once.

    That keeps all those values until the end, and the results may be the same arrays.
    """
    shared = {**variables, _KNOWN: {}}
    return [numeric(**shared) for numeric in numerics]


def value_of(expression: Expr, parameters: Mapping[str, float]) -> float:
    """Evaluate an expression that has no variables but the parameters."""
    return float(Numeric(expression, parameters)())
