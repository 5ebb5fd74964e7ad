"""Whether each table covers the x and t at which its values are needed.

A value is not needed in a branch of `where` that is not taken, nor where it is multiplied by zero.
Such a guard may hold in a narrow window only, so it is examined by bisection with interval bounds.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.errors import shown_time
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.bounds import Bounds, enclose
from hpcfrac.expressions.fields import SLACK, FieldCall
from hpcfrac.expressions.operators import Operator, TimeCall
from hpcfrac.expressions.symbols import LAG, ORDER, T, holds_u
from hpcfrac.expressions.tables import TableCall
from hpcfrac.problem.faces import Face
from hpcfrac.problem.model import Model
from hpcfrac.problem.on_grid import delta
from hpcfrac.problem.probes import Reading
from hpcfrac.problem.shape import Boundary

_BOXES = 4096  # that are examined at once
_HALVINGS = 30  # of each variable's range, which leaves far less than a table's slack
#: It stands for a comparison that only the solution decides.
_UNDECIDED = sympy.Symbol("undecided comparison")

Guards = tuple[Expr, ...]
"""Expressions that must all differ from zero for a value to be needed."""


def _covers(call: TableCall | FieldCall, axis: int) -> tuple[float, float, float]:
    """Return the ends of a table along one argument, and how far they may be overstepped."""
    first, last = call.field.covers[axis] if isinstance(call, FieldCall) else call.covers
    return first, last, SLACK * (last - first)


def uncovered(call: TableCall | FieldCall, least: float, most: float, axis: int = 0) -> str | None:
    """Return a complaint if a table's argument number `axis` leaves the table on [least, most]."""
    first, last, slack = _covers(call, axis)
    if first - slack <= least and most <= last + slack:
        return None
    along = f" along {call.field.names[axis]}" if isinstance(call, FieldCall) else ""
    covered = ", ".join(shown_time(end, 1e3 * slack) for end in (first, last))
    needed = ", ".join(shown_time(end, 1e3 * slack) for end in (least, most))
    return f"the table {call.label} covers [{covered}]{along}, but is needed on [{needed}]"


def _is_known(expression: Expr) -> bool:
    """Return whether an expression is a plain function of the coordinates and t."""
    if holds_u(expression) or expression.has(Operator, Reading, LAG, ORDER, delta):
        return False
    return not any(call.random for call in expression.atoms(f.Call))


def _guard(condition: Expr) -> Guards:
    """Return what can be known of a condition before the run, as one guard or none."""
    comparisons = condition.atoms(f.positive, f.nonnegative, f.nonzero)
    while undecided := [c for c in comparisons if not _is_known(c) and condition.has(c)]:
        condition = condition.xreplace({min(undecided, key=sympy.count_ops): _UNDECIDED})
        comparisons = condition.atoms(f.positive, f.nonnegative, f.nonzero)
    return (condition,) if _is_known(condition) else ()


def _is_disjunction(node: Expr) -> bool:
    """Return whether the node is ``a or b``, which the parser spells as max(a^2, b^2)."""
    return node.func == f.maximum and all(arg.is_Pow and arg.exp == 2 for arg in node.args)


def _uses(
    node: Expr, call: Expr, suspects: Sequence[Expr], guards: Guards, only_truth: bool = False
) -> Iterator[Guards]:
    """Yield the guards of each occurrence of `call`. The `suspects` cannot guard their siblings.

    `only_truth` says that all that matters of the node is whether it is zero.
    """
    if node == call:
        yield guards
        return
    if isinstance(node, TimeCall):  # it needs the whole past
        guards = tuple(guard for guard in guards if not guard.has(T))
    for index, argument in enumerate(node.args):
        if not argument.has(call):
            continue
        siblings = [other for other in node.args if not other.has(*suspects)]
        conditions = []
        if node.func == f.where and index:
            conditions = [node.args[0] if index == 1 else 1 - f.nonzero(node.args[0])]
        elif node.is_Mul:
            conditions = siblings
        elif only_truth and _is_disjunction(node):
            conditions = [1 - f.nonzero(other) for other in siblings]
        more = [guard for condition in conditions for guard in _guard(condition)]
        yield from _uses(argument, call, suspects, (*guards, *more), node.func == f.nonzero)


class _Search:
    """A search for a point at which a guarded argument of a table leaves that table."""

    def __init__(
        self, model: Model, argument: Expr, guards: Guards, ranges: Mapping[str, Sequence[float]]
    ) -> None:
        self._fixed = {**model.parameters, _UNDECIDED.name: (0.0, 1.0)}
        self._argument = argument
        self._guards = guards
        used = {symbol.name for symbol in sympy.Tuple(argument, *guards).free_symbols}
        self._ranges = {name: ends for name, ends in ranges.items() if name in used or name == "t"}
        if "t" not in used and len(self._ranges) > 1:
            del self._ranges["t"]

    def _bounds(self, expression: Expr, low: Array, high: Array) -> Bounds:
        boxes = dict(zip(self._ranges, zip(low, high, strict=True), strict=True))
        least, most = enclose(expression, self._fixed | boxes)[expression]
        return np.broadcast_to(least, low.shape[1:]), np.broadcast_to(most, low.shape[1:])

    def _may_be_needed(self, low: Array, high: Array) -> Array:
        """Return, for each box, whether no guard is zero throughout it."""
        needed = np.ones(low.shape[1], bool)
        for guard in self._guards:
            least, most = self._bounds(guard, low, high)
            needed &= (least != 0) | (most != 0)
        return needed

    def needed_beyond(self, first: float, last: float) -> tuple[float, float] | None:
        """Return the range of the needed arguments that were seen, if any is beyond these ends."""
        count = len(self._ranges)
        cells = round(_BOXES ** (1 / count))
        edges = [np.linspace(a, b, cells + 1) for a, b in self._ranges.values()]
        low, high = (
            np.reshape(np.meshgrid(*(x[part] for x in edges)), (count, -1))
            for part in (slice(-1), slice(1, None))
        )
        seen = np.zeros(0)
        for step in range(_HALVINGS * count):
            points = np.hstack([low, (low + high) / 2, high])
            values, _ = self._bounds(self._argument, points, points)
            seen = np.append(seen, values[self._may_be_needed(points, points)])
            if len(seen):
                seen = np.array([seen.min(), seen.max()])
                if not first <= seen[0] <= seen[1] <= last:
                    return float(seen[0]), float(seen[1])
            least, most = self._bounds(self._argument, low, high)
            in_doubt = ((least < first) | (most > last)) & self._may_be_needed(low, high)
            if not in_doubt.any():
                break
            # Along a guard's edge the boxes multiply, and an even sample of them is followed.
            kept = np.flatnonzero(in_doubt)[:: 1 + in_doubt.sum() // (2 * _BOXES)]
            low, high = _halved(low[:, kept], high[:, kept], step % count)
        return None


def _halved(low: Array, high: Array, variable: int) -> Bounds:
    """Cut boxes in two along one variable. Their corners are (variables, boxes)."""
    upper_start, lower_end = low.copy(), high.copy()
    upper_start[variable] = lower_end[variable] = (low[variable] + high[variable]) / 2
    return np.hstack([low, upper_start]), np.hstack([lower_end, high])


def _gap(model: Model, formula: Expr, face: Boundary | None) -> str | None:
    """Return a complaint about a table that a formula needs beyond its range, if there is one."""
    gaps = {}  # those that there would be without any guard
    for call in sorted(formula.atoms(TableCall, FieldCall), key=str):
        if not holds_u(call) and not call.has(LAG, ORDER, Reading):
            for axis, argument in enumerate(call.args):
                asked = model.everywhere(argument, face)
                if gap := uncovered(call, float(asked.min()), float(asked.max()), axis):
                    gaps[call, axis] = gap
    within_shape = model.shape.conditions.values() if model.shape else ()
    suspects = [call for call, _ in gaps]
    ranges = {axis.name: axis.interval for axis in model.axes} | {"t": (0.0, model.span)}
    if isinstance(face, Face):
        end = model.axes[face.axis].interval[face.side]
        ranges[model.axes[face.axis].name] = (end, end)
    for (call, axis), gap in gaps.items():
        first, last, slack = _covers(call, axis)
        for guards in _uses(formula, call, suspects, ()):
            if not (guards and _is_known(call)):
                return gap
            search = _Search(model, call.args[axis], (*guards, *within_shape), ranges)
            if needed := search.needed_beyond(first - slack, last + slack):
                return uncovered(call, *needed, axis)
    return None


def check_tables(model: Model) -> None:
    """Refuse a table that does not cover the x and t at which it is needed.

    Tables of the unknowns are checked against the solution, during the run.
    """
    exact = [(model.exact_key, formula, None) for formula in model.exact.values()]
    walls = model.shape.conditions.values() if model.shape else ()
    inside = [("domain.inside", condition, None) for condition in walls]
    for key, formula, face in [*inside, *model.formulas(), *exact]:
        if gap := _gap(model, formula, face):
            raise model.error_in(key, f"{gap}; extend the table or narrow the domain")


def extrapolated_probes(model: Model) -> Iterator[str]:
    """Yield a warning for each probe that needs a table beyond its range.

    The solution itself does not depend on a probe, so the problem is not refused.
    """
    for name, probe in model.probes.items():
        if gap := _gap(model, probe, None):
            yield f"output.probes.{name}: {gap}, so it is extrapolated; extend the table"
