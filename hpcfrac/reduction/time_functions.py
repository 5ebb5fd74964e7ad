"""The functions of t by which the formulas of a linear problem multiply shapes in space."""

from __future__ import annotations

from itertools import product

import sympy
from sympy import Expr, S

from hpcfrac.expressions import functions as f
from hpcfrac.expressions.operators import Operator, TimeCall
from hpcfrac.expressions.symbols import COORDINATES, T, holds_u
from hpcfrac.problem.model import Model
from hpcfrac.reduction.suitability import Unsuitable

_MOST_FUNCTIONS = 32  # that a formula may be multiplied out to. Many may turn out to be dependent


def _products(factors: list[set[Expr]]) -> set[Expr]:
    products = {S.One}
    for functions in factors:
        products = {a * b for a, b in product(products, functions)}
        if len(products) > _MOST_FUNCTIONS:
            raise Unsuitable("the data have too many terms")
    return products


def _functions_of_switch(condition: Expr) -> set[Expr]:
    """Return the functions of t in what is 1 where a condition holds, and 0 elsewhere."""
    if condition.func == f.nonzero:
        return _functions_of_switch(condition.args[0])
    if condition.is_Mul:
        return _products(list(map(_functions_of_switch, condition.args)))
    if not condition.has(T):
        return {S.One}
    if condition.has(*COORDINATES):
        raise Unsuitable("a switch moves")
    return {f.nonzero(condition)}


def _functions_of_time(expression: Expr) -> set[Expr]:
    """Return functions of t, such that the expression is their sum with factors free of t."""
    if not expression.has(T):
        return {S.One}
    if not expression.has(*COORDINATES, Operator) and not holds_u(expression):
        return {expression}
    arguments = expression.args
    if expression.is_Add:
        return set().union(*map(_functions_of_time, arguments))
    if expression.is_Mul:
        return _products(list(map(_functions_of_time, arguments)))
    if isinstance(expression, Operator) and not isinstance(expression, TimeCall):
        return _functions_of_time(arguments[0])
    if expression.func == f.where:
        condition, *branches = arguments
        either = set().union(*map(_functions_of_time, branches))
        return _products([_functions_of_switch(condition) | {S.One}, either])
    if expression.func == f.nonzero:
        return _functions_of_switch(expression)
    if expression.func == f.exp:
        _, of_time = sympy.expand_mul(arguments[0]).as_independent(T, as_Add=True)
        if not of_time.has(*COORDINATES):
            return {f.exp(of_time)}
    raise Unsuitable("the data do not separate into functions of space and of time")


def functions_of_time(model: Model) -> list[Expr]:
    """List the functions of t in a linear model's data, with 1 first, or raise `Unsuitable`."""
    formulas = [*model.equations[0].parts]
    formulas += [model.on_face(c.value, c.face) for c in model.all_conditions]
    functions = set().union(*map(_functions_of_time, formulas)) - {S.One}
    return [S.One, *sorted(functions, key=sympy.default_sort_key)]
