"""Where a call is not smooth, asked in two ways.

- `switch_of` serves the data, which are known before the run. It marks true jumps and kinks alone,
  since each becomes a breakpoint in time or a cut in space.
- `event_functions_of` serves functions of the unknowns, which are known only slab by slab. It
  marks every place where something narrow might hide, including the poles of powers and the steep
  middle of ``tanh(u/1e-6)``, since a false alarm costs only an evaluation.
"""

from __future__ import annotations

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.piecewise import knot_counter
from hpcfrac.expressions.symbols import holds_u
from hpcfrac.expressions.tables import TableCall

_MOST_KNOTS = 16  # of a table's turning points, and of its kinks, that get an event function


def switch_of(call: f.Call) -> Expr | None:
    """Return a piecewise constant expression that changes wherever the call jumps or has a kink.

    Return None if the call declares no such place.
    """
    if isinstance(call, TableCall):
        return knot_counter(f"piece_of_{type(call).__name__}", call.rough)(*call.args)
    return call.switch(*call.args) if call.switch else None


def degree_in_pieces(node: Expr, variable: Expr) -> float:
    """Bound the degree of an expression in a variable, between the places that `switch_of` marks.

    The result is infinite unless the form shows it to be a polynomial there.
    """
    if not node.has(variable):
        return 0
    if node == variable:
        return 1
    degrees = [degree_in_pieces(arg, variable) for arg in node.args]
    if node.is_Mul:
        return sum(degrees)
    if node.func in (f.sign, f.floor, f.positive, f.nonnegative):
        return 0
    selects = node.func in (f.where, f.absolute, f.maximum, f.minimum, f.bracket)
    if node.is_Add or selects or (isinstance(node, TableCall) and node.is_polyline):
        return max(degrees)
    return np.inf


def _turning_points(table: TableCall) -> Array:
    """Return the points where a table turns. If there are many, keep those beside large steps."""
    steps = np.diff(table.numeric(table.points))
    turns = np.flatnonzero(np.diff(np.sign(steps)))
    heights = np.abs(steps[turns]) + np.abs(steps[turns + 1])
    return np.asarray(table.points[1:][turns[np.argsort(-heights)[:_MOST_KNOTS]]])


def event_functions_of(expression: Expr) -> list[Expr]:
    """Return functions of the unknowns whose zeros mark possible poles, kinks and notches."""
    events = set()
    for node in expression.atoms(f.Call, sympy.Pow):
        argument = node.args[0]
        if node.func in (f.maximum, f.minimum):
            events.add(argument - node.args[1])
        elif isinstance(node, TableCall):
            events.update(argument - float(point) for point in _turning_points(node))
            if len(node.rough) <= _MOST_KNOTS:
                events.update(argument - float(point) for point in node.rough)
        elif node.func == f.tan:
            events.add(f.cos(argument))
        elif node.func != f.where:  # the comparison in its condition is a call of its own
            events.add(argument)
    return sorted(filter(holds_u, events), key=sympy.default_sort_key)
