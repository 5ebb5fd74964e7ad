"""How steeply the unknowns that start from zero rise, as read from the formulas.

A product of a reaction starts like a power of t - t0, and each further link of a chain multiplies
that power by its order of reaction. A high power is cheapest to follow with a high degree in time.
The powers found here choose only that degree, so a wrong one costs time and never accuracy.
"""

from __future__ import annotations

import math

from sympy import Expr

from hpcfrac.expressions.operators import Operator
from hpcfrac.expressions.symbols import holds_u, unknown_of
from hpcfrac.problem.model import Model

_LINEAR_AT_ZERO = {"abs", "atan", "erf", "expm1", "log1p", "sin", "sinh", "tan", "tanh"}


def _leading_power(expression: Expr, powers: list[float], model: Model) -> float:
    """Return the power of t - t0 with which an expression starts, given those of the unknowns.

    It is infinite for an expression that stays zero. Data count as not vanishing at t0.
    """
    if not holds_u(expression):
        return math.inf if expression == 0 else 0.0
    if jet := unknown_of(expression):
        return powers[jet[0]]
    if expression.is_Add or expression.is_Mul or expression.func.__name__ in ("max", "min"):
        of_parts = [_leading_power(part, powers, model) for part in expression.args]
        return sum(of_parts) if expression.is_Mul else min(of_parts)
    if expression.is_Pow:
        values = {s: model.parameters.get(s.name, s) for s in expression.exp.free_symbols}
        exponent = expression.exp.subs(values)
        if exponent.is_number and exponent.is_positive:
            return float(exponent) * _leading_power(expression.base, powers, model)
    if isinstance(expression, Operator) or expression.func.__name__ in _LINEAR_AT_ZERO:
        return _leading_power(expression.args[0], powers, model)
    return 0.0


def steepest_rise(model: Model) -> float:
    """Return the highest power of t - t0 with which any unknown starts, or zero."""
    powers = [math.inf] * len(model.equations)
    for exponent, data in model.initial_terms.items():
        for index in data:
            powers[index] = min(powers[index], max(exponent, 0.0))
    for _ in model.equations:  # each pass reaches at least one more link of a chain
        for index, equation in enumerate(model.equations):
            if powers[index] == 0:
                continue
            conditions = [c.value for c in model.all_conditions if c.equation == index]
            feeds = [equation.source, *equation.K, *conditions]
            fed_like = min(_leading_power(feed, powers, model) for feed in feeds)
            powers[index] = min(powers[index], model.order_of[index] + fed_like)
    return max(filter(math.isfinite, powers), default=0.0)
