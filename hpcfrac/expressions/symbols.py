"""The variables of formulas."""

from __future__ import annotations

import sympy
from sympy import Expr

from hpcfrac import limits

X, T, U = sympy.symbols("x t u")


def jet(order: int) -> sympy.Symbol:
    """u, u_x, u_xx, ..."""
    return sympy.Symbol("u_" + "x" * order) if order else U


JETS = tuple(jet(order) for order in range(limits.Q + limits.DERIVATIVE_IN_K + 1))


def holds_u(expression: Expr) -> bool:
    return not expression.free_symbols.isdisjoint(JETS)


def highest_derivative(expression: Expr) -> int:
    return max((JETS.index(s) for s in expression.free_symbols if s in JETS), default=0)
