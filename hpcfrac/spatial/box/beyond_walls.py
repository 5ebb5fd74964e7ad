"""Nonlinear functions of an unknown at the nodes beyond a Dirichlet wall.

The value at such a node continues the solution through the wall's. After a step it overshoots by
several times the jump, on any grid, and there exp(u) may be huge and log(u) have no value. So a
steep function is given only values that the solution takes within the shape.

- In a source it is continued by a secant from the wall's value, which is of second order.
- In a flux, on a cell face that a wall cuts, it takes the wall's value. As for the data in
  `grid/cut_sampling.py`, that leaves the solution of second order.

Polynomials and continued positive powers are moderate everywhere, and are left as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from sympy import Expr

from hpcfrac.expressions import functions as f
from hpcfrac.expressions.operators import Operator
from hpcfrac.expressions.symbols import highest_derivative, holds_u

# A node lies at most four times as far beyond the wall as its neighbour lies within.
_SECANT = 1 / 8  # of the way from the wall to the node: the secant reaches this far inwards

Bounded = Mapping[Expr, Expr]
"""For each unknown with a Dirichlet wall, what equals it, but is the wall's value beyond that."""


def _is_steep(node: Expr) -> bool:
    """Return whether a node is a smooth function of the unknowns' values that may have a pole, grow
    faster than a power, or have no value."""
    if node.is_Pow:
        is_function = holds_u(node.exp) or bool(node.exp.is_negative)
    elif node.func == f.continued:
        is_function = node.args[1].could_extract_minus_sign()
    else:
        tame = (f.where, f.bracket)
        is_function = isinstance(node, f.Call) and node.func not in tame and not node.switch
    return is_function and not (node.has(Operator, f.where) or highest_derivative(node))


def _on_steep_functions(expression: Expr, bounded: Bounded, new: Callable[[Expr], Expr]) -> Expr:
    """Apply `new` to each outermost steep function. What is differenced is left as it is."""
    if not expression.args or not expression.has(*bounded) or isinstance(expression, Operator):
        return expression
    if _is_steep(expression):
        return new(expression)
    return expression.func(*(_on_steep_functions(arg, bounded, new) for arg in expression.args))


def continued_source(source: Expr, bounded: Bounded) -> Expr:
    """Return a source whose steep functions go on beyond the walls along secants."""
    inwards = {u: on_wall - _SECANT * (u - on_wall) for u, on_wall in bounded.items()}

    def secant(function: Expr) -> Expr:
        on_wall = function.xreplace(bounded)
        return on_wall + f.bracket(on_wall - function.xreplace(inwards)) / _SECANT

    return _on_steep_functions(source, bounded, secant)


def bounded_flux(K: Expr, bounded: Bounded) -> Expr:
    """Return a flux whose steep functions take the bounded values."""
    return _on_steep_functions(K, bounded, lambda function: function.xreplace(bounded))
