"""The signed distance from an outline, as a function that expressions can call."""

from __future__ import annotations

from collections.abc import Callable

from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.data.outlines import Outline
from hpcfrac.errors import InputError
from hpcfrac.expressions.functions import Call, Signature, define
from hpcfrac.expressions.symbols import X, Y, holds_u

_STEP = 1e-5  # of the outline's size, for the central differences that stand for derivatives

_Function = Callable[[Array, Array], Array]


def _node(title: str, function: _Function, step: float) -> type[Call]:
    """Return the node class of a function of two variables, with differences as its slopes."""

    def along_x(x: Array, y: Array) -> Array:
        return (function(x + step, y) - function(x - step, y)) / (2 * step)

    def along_y(x: Array, y: Array) -> Array:
        return (function(x, y + step) - function(x, y - step)) / (2 * step)

    def slope(x: Expr, y: Expr, dx: Expr, dy: Expr) -> Expr:
        of_x, of_y = _node(f"{title}_x", along_x, step), _node(f"{title}_y", along_y, step)
        return of_x(x, y) * dx + of_y(x, y) * dy

    return define(title, function, 2, slope=slope)


def outline_signature(name: str, outline: Outline) -> Signature:
    """Return the parser's entry for the outline that is called `name`."""
    node = _node(f"outline_{outline.digest}", outline.distance, _STEP * outline.size)

    def call(first: Expr, second: Expr) -> Expr:
        if holds_u(first) or holds_u(second):
            raise InputError(f"the outline {name}(x, y) cannot take an unknown as an argument")
        if (first, second) == (Y, X):
            raise InputError(f"the arguments are out of order; write {name}(x, y)")
        return node(first, second)

    return call, 2, 2
