"""Poles and narrow features in u, which a slab's values could step over unawares.

``-u/(K + u)`` with a small K is -1 on both sides of its pole, so the polynomial through the nodes
looks perfect. In an expression such a feature lies where some inner term, a guard, changes sign.
Wherever one does between two nodes, the expression is evaluated at that very place.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.expressions.symbols import U, X, highest_derivative, holds_u
from hpcfrac.expressions.tables import TableCall
from hpcfrac.problem.model import Model

_ROOT_STEPS = 60
_TURNS = 16
_RESOLVED = 0.01  # of a feature's height: the last coefficients, if the nodes follow it


def _pointwise_parts(expression: Expr) -> Iterator[Expr]:
    """The largest pieces that hold u but none of its derivatives."""
    if highest_derivative(expression):
        for arg in expression.args:
            yield from _pointwise_parts(arg)
    elif holds_u(expression):
        yield expression


def _turning_points(table: TableCall) -> Array:
    """Those beside the table's largest steps, if it has many."""
    steps = np.diff(table.numeric(table.points))
    turns = np.flatnonzero(np.diff(np.sign(steps)))
    heights = np.abs(steps[turns]) + np.abs(steps[turns + 1])
    return np.asarray(table.points[1:][turns[np.argsort(-heights)[:_TURNS]]])


def _guards(part: Expr) -> list[Expr]:
    found = set()
    for node in part.atoms(f.Call, sympy.Pow):
        if node.func in (f.maximum, f.minimum):
            found.add(node.args[0] - node.args[1])
        elif isinstance(node, TableCall):
            found.update(node.args[0] - float(point) for point in _turning_points(node))
        elif node.func != f.where:
            found.add(f.cos(node.args[0]) if node.func == f.tan else node.args[0])
    return sorted(filter(holds_u, found), key=sympy.default_sort_key)


def _hides_nothing(part: Expr) -> bool:
    """A sum of products of plain powers and exponentials is as smooth as it looks."""
    if part.is_Add or part.is_Mul:
        return all(map(_hides_nothing, part.args))
    if not holds_u(part) or part == U:
        return True
    if part.is_Pow:
        return bool(part.exp.is_Number and part.exp > 0) and _hides_nothing(part.base)
    return part.func in (f.exp, f.expm1) and not holds_u(f.derivative(part.args[0], U))


@dataclass(frozen=True)
class Crossing:
    """The worst place between the nodes, on this rank."""

    excess: float = 0.0  # of the expression there, beyond its values on either side
    size: float = 0.0  # of the expression at the nodes
    u: float = 0.0


class Barrier:
    """One piece of the equation, under the key of the problem file that holds it."""

    def __init__(self, model: Model, key: str, part: Expr) -> None:
        self.key, self._part = key, model.numeric(part)
        self._guards = [model.numeric(guard) for guard in _guards(part)]
        self.uses_x = part.has(X)

    def _zero(self, guard: Numeric, x: Array, a: Array, b: Array) -> Array:
        """(u, t) where the guard vanishes on the way from `a` to `b`, which are (u, t) too."""
        at_a, at_b = (guard(u=u, t=t, x=x) for u, t in (a, b))
        small = 1e-15 * np.minimum(abs(at_a), abs(at_b))
        for step in range(_ROOT_STEPS):
            # Secants are exact for a linear guard, and halving makes sure of the others.
            share = 0.5 if step % 3 == 2 else np.nan_to_num(at_a / (at_a - at_b), nan=0.5)
            point = a + share * (b - a)
            value = guard(u=point[0], t=point[1], x=x)
            if step % 3 != 2 and np.all(
                (abs(value) <= small) | (point[0] == a[0]) | (point[0] == b[0])
            ):
                break
            left = np.sign(value) == np.sign(at_a)
            a, at_a = np.where(left, point, a), np.where(left, value, at_a)
            b, at_b = np.where(left, b, point), np.where(left, at_b, value)
        return np.asarray(point)

    def _beyond(self, there: Array, values: Array) -> Array:
        """By row, how far the farthest of `there` lies outside the range of `values`."""
        low, high = (end.reduce(values, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
        return np.asarray(np.nan_to_num(np.maximum(low - there, there - high)).max(axis=1))

    def crossing(self, u: Array, x: Array, t: Array, tail: Array, noise: float) -> Crossing:
        """`u` is (points, times), of which values below `noise` do not count. `tail` takes the
        last of those times to the last coefficients of their polynomial.

        A feature is stepped over if the nodes do not see it, or see it without resolving it.
        """
        values, worst = self._part(u=u, x=x[:, None], t=t), Crossing()
        values = np.where(np.isfinite(values), values, np.nan)
        for guard in self._guards:
            signs = np.sign(guard(u=u, x=x[:, None], t=t))
            changes = (signs[:, :-1] != 0) & (signs[:, 1:] * signs[:, :-1] <= 0)
            i, n = np.nonzero(changes & (abs(u[:, 1:]) + abs(u[:, :-1]) > noise))
            if len(i) == 0:
                continue
            place, time = self._zero(guard, x[i], *(np.array([u[i, k], t[k]]) for k in (n, n + 1)))
            # A switch has its new value only just beyond the zero.
            beside = place[:, None] * (1 + np.array([0, -1e-14, 1e-14])) + [0, -1e-300, 1e-300]
            ends = u[i].min(axis=1, keepdims=True), u[i].max(axis=1, keepdims=True)
            span = np.hstack([np.clip(beside, *ends), *ends])
            across = self._part(u=span, x=x[i, None], t=time[:, None])
            height = self._beyond(across[:, :3], across[:, 3:])
            unseen = self._beyond(across[:, :3], values[i]) > height / 2
            rough = np.abs(values[i, -len(tail) :] @ tail).max(axis=1) > _RESOLVED * height
            excess = np.where(unseen | rough, height, 0.0)
            if excess.max() > worst.excess:
                worst = Crossing(float(excess.max()), 0.0, float(place[excess.argmax()]))
        size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        return Crossing(worst.excess, float(size), worst.u)

    def pole_near(self, u: Array, x: Array, t: float, reach: float) -> float:
        """A value within `reach` of some u at which the expression is infinite, or else -inf."""
        for guard in self._guards:
            signs = [np.sign(guard(u=u + shift, x=x, t=t)) for shift in (-reach, reach)]
            if len(i := np.flatnonzero(signs[0] * signs[1] < 0)):
                ends = [np.array([u[i] + shift, np.full(len(i), t)]) for shift in (-reach, reach)]
                place = self._zero(guard, x[i], *ends)[0]
                there, beside = (abs(self._part(u=v, x=x[i], t=t)) for v in (place, ends[0][0]))
                if np.any(infinite := there > 100 * beside):
                    return float(place[infinite][0])
        return -np.inf


def barriers_of(model: Model, key: str, expression: Expr) -> list[Barrier]:
    parts = sorted(set(_pointwise_parts(expression)), key=sympy.default_sort_key)
    return [Barrier(model, key, part) for part in parts if not _hides_nothing(part)]
