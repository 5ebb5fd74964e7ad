"""Whether the solution has left the range of u on which the equation was stated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sympy import Add, Expr, S

from hpcfrac.arrays import Array
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.operators import Operator, TimeCall
from hpcfrac.expressions.symbols import atoms, highest_derivative, holds_u, unknown
from hpcfrac.expressions.tables import TableCall
from hpcfrac.march.plan import Plan
from hpcfrac.problem.coverage import uncovered
from hpcfrac.problem.model import SlabSettings
from hpcfrac.runtime.comm import Comm

# How far u may be wrong, so that its error alone raises no warning.
_LEAST_RTOL = 1e-12
_GLOBAL_RTOL = 1e-8  # for the global scheme, which has no tolerance
_RTOL_BETWEEN_OUTPUTS = 1e-2  # the user's tolerance holds only at the output times
_ATOL_FACTOR_BETWEEN_OUTPUTS = 100


def _uses(node: Expr, call: TableCall) -> Expr:
    """Return a count of the call's occurrences that leaves out the untaken branches of `where`."""
    if node == call or not node.has(call):
        return S(int(node == call))
    counts = [_uses(argument, call) for argument in node.args]
    if node.func == f.where and not node.has(TimeCall):  # which needs the whole past
        condition = node.args[0]
        if not (highest_derivative(condition) or condition.has(Operator)):
            return counts[0] + f.where(condition, *counts[1:])
    return Add(*counts)


def _needed_argument(call: TableCall, parts: list[Expr]) -> Expr:
    """Return a table's argument, held within the table wherever none of `parts` needs its value."""
    argument = call.args[0]
    uses = Add(*(_uses(part, call) for part in parts))
    if uses.is_number:
        return argument
    first, last = map(S, call.covers)
    return f.where(uses, argument, f.minimum(f.maximum(argument, first), last))


class Validity:
    """The check that u keeps the bases of fractional powers nonnegative, and stays within tables.

    Outside those ranges the equation is continued or extrapolated, which the user should know.
    `active` says whether the equation has anything of the kind to watch.
    """

    def __init__(self, plan: Plan, comm: Comm) -> None:
        model = plan.model
        self._comm = comm
        self._space = plan.space
        self._bases = plan.space.powers.nonnegative
        parts = [part for equation in model.equations for part in equation.parts]
        calls = {call for part in parts for call in atoms(part, TableCall)}
        self._tables = sorted(
            (c for c in calls if holds_u(c) and not (highest_derivative(c) or c.has(Operator))),
            key=str,
        )
        watched = [*self._bases, *(_needed_argument(call, parts) for call in self._tables)]
        self._watched = [model.numeric(expression) for expression in watched]
        self._rtol = _GLOBAL_RTOL
        if isinstance(model.time, SlabSettings):
            self._rtol = max(model.time.rtol, _LEAST_RTOL)
        self.active = bool(watched)

    def _ranges(self, u: Array, offsets: Array, rtol: float, atol: Array) -> Array:
        """Return the least and the greatest value of each watched expression, as (watched, 2).

        They are what it reaches even if u is wrong by the tolerance. This is collective.
        """
        space = self._space
        inner = space.rows_within
        state = space.by_unknown(np.ascontiguousarray(u.T))[:, inner]
        coordinates = {}
        if any(numeric.variables & {"x", "y", "z"} for numeric in self._watched):
            coordinates = {name: x[inner, None] for name, x in space.coordinates.items()}
        sizes = self._comm.max(np.abs(state).max(axis=(1, 2), initial=0.0))
        slack = (atol + rtol * sizes)[:, None, None]
        names = [unknown(k).name for k in range(space.count)]

        def evaluate(numeric: Numeric, values: Array) -> Array:
            return numeric(**dict(zip(names, values, strict=True)), **coordinates, t=offsets)

        extremes = []
        for numeric in self._watched:
            below = evaluate(numeric, state - slack)
            above = evaluate(numeric, state + slack)
            least = np.min(np.maximum(below, above), initial=np.inf)
            greatest = np.max(np.minimum(below, above), initial=-np.inf)
            extremes.append((-least, greatest))  # negated, so that one maximum reduces both
        return self._comm.max(extremes) * (-1, 1)

    def warnings(
        self, u: Array, offsets: Array, atol: Array, exact: bool
    ) -> Iterator[tuple[str, str]]:
        """Yield a subject and a message for each range that `u` has left. This is collective.

        `u` is (times, rows), at these offsets from t0, and `atol` is by unknown. `exact` says
        that the tolerance holds for `u`, as it does at the output times.
        """
        rtol = self._rtol
        if not exact:
            rtol = max(rtol, _RTOL_BETWEEN_OUTPUTS)
            atol = _ATOL_FACTOR_BETWEEN_OUTPUTS * atol
        ranges = self._ranges(u, offsets, rtol, atol)
        for base, (least, _) in zip(self._bases, ranges, strict=False):
            if least < 0:
                message = (
                    f"{self._space.model.spelled(base)} becomes negative ({least:.3g}) under "
                    "a power; there the power is continued so that the equation stays monotone"
                )
                yield f"negative {base}", message
        for call, (least, most) in zip(self._tables, ranges[len(self._bases) :], strict=True):
            if gap := uncovered(call, least, most):
                yield f"table {call.label}", f"{gap}; it was extrapolated"
