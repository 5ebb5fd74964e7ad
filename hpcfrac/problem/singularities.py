"""Poles and narrow features in the unknowns, which a slab's values could step over unawares.

``-u/(K + u)`` with a small K is -1 on both sides of its pole, so the polynomial through the nodes
looks perfect. In an expression such a feature lies where some inner term, an event function,
changes sign. Wherever one does between two nodes, the expression is evaluated at that very place.
Compare the event location of Shampine et al. (1991), which unlike this finds every zero.

A state is an array (variables, points, any), whose variables are the expression's unknowns and then
t. A path is a state whose last axis is time. Nothing here communicates.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.evaluate import Numeric, together
from hpcfrac.expressions.operators import Operator
from hpcfrac.expressions.smoothness import event_functions_of, switch_of
from hpcfrac.expressions.symbols import highest_derivative, holds_u, jets_in, remembered, unknown_of
from hpcfrac.problem.model import Model

_ROOT_STEPS = 60  # at most, in the search for an event function's zero
_POLE = 100  # times its value nearby: an expression this large at a zero has a pole there
_RESOLVED = 0.01  # of a feature's height: the last coefficients, if the nodes follow it

Points = Mapping[str, Array]
"""The coordinates by name, each of shape (points, 1)."""


def pointwise_parts(expression: Expr) -> Iterator[Expr]:
    """Yield the largest pieces of an expression that hold unknowns but no derivatives.

    Terms of different unknowns are kept apart: in a constraint they cancel, and leave no size.
    """
    holders = [arg for arg in expression.args if holds_u(arg)]
    mixed = len({frozenset(jets_in(arg)) for arg in holders}) > 1
    scaled = expression.is_Mul and len(holders) == 1 and len(jets_in(expression)) > 1
    if highest_derivative(expression) or expression.has(Operator) or scaled:
        for arg in expression.args:
            yield from pointwise_parts(arg)
    elif expression.is_Add and mixed:
        for group in {frozenset(jets_in(arg)) for arg in holders}:
            yield from pointwise_parts(sympy.Add(*(a for a in holders if set(jets_in(a)) == group)))
    elif holds_u(expression):
        yield expression


@remembered
def _hides_nothing(part: Expr) -> bool:
    """Return whether the part is made of positive powers and plain exponentials alone.

    Sums and products of those are as smooth as they look at the nodes.
    """
    if part.is_Add or part.is_Mul:
        return all(map(_hides_nothing, part.args))
    if not holds_u(part) or unknown_of(part):
        return True
    if part.is_Pow:
        return bool(part.exp.is_Number and part.exp > 0) and _hides_nothing(part.base)
    slopes = (f.derivative(part.args[0], u) for u in jets_in(part))
    return part.func in (f.exp, f.expm1) and not any(map(holds_u, slopes))


def _directions(model: Model, part: Expr) -> set[float]:
    """Return the signs that the slope of a piecewise linear part may have. Others may have both."""
    moving = [arg for arg in part.args if holds_u(arg)]
    if not moving:
        return {1.0} if holds_u(part) else set()
    if part.is_Add or part.func in (f.maximum, f.minimum):
        return set().union(*(_directions(model, arg) for arg in moving))
    if part.is_Mul and len(moving) == 1:
        factor = model.numeric(sympy.Mul(*(arg for arg in part.args if not holds_u(arg))))
        if not factor.variables:
            return {sign * float(np.sign(factor())) for sign in _directions(model, moving[0])}
    return {-1.0, 1.0}


def _beyond(there: Array, values: Array) -> Array:
    """Return, for each row, how far the farthest of `there` lies outside the range of `values`."""
    low, high = (end.reduce(values, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
    return np.asarray(np.nan_to_num(np.maximum(low - there, there - high)).max(axis=1))


def _some(points: Points, rows: Array) -> Points:
    return {name: values[rows] for name, values in points.items()}


@dataclass(frozen=True)
class Track:
    """A path, with what a `StateSingularity` is along it. Those arrays are (points, times)."""

    path: Array
    points: Points
    levels: list[Array]  # of each event function
    values: Array | None  # of the part, unless it is monotone


@dataclass(frozen=True)
class Crossing:
    """The worst feature that a path steps over between its nodes, on this rank."""

    excess: float  # of the expression there, beyond its values on either side
    size: float  # of the expression at the nodes
    values: Array  # of its unknowns there


class StateSingularity:
    """A pointwise part of an equation that may have a pole, a kink or a notch in u."""

    def __init__(self, model: Model, key: str, part: Expr) -> None:
        #: The key of the problem file that holds the part, for messages.
        self.key = key
        self._model = model
        self._part = model.numeric(part)
        self._event_functions = [model.numeric(event) for event in event_functions_of(part)]
        #: A piecewise linear function that only rises, or only falls, has kinks but no notch.
        self.monotone = len(jets_in(part)) == 1 and len(_directions(model, part)) <= 1
        self._names = [*(symbol.name for symbol in jets_in(part)), "t"]
        #: The indices of the unknowns that a state must hold, in its order.
        self.unknowns = [index for index, _ in jets_in(part).values()]

    @cached_property
    def _switches(self) -> list[Numeric]:
        """Functions that change at each jump or kink in u. Only capacities need them."""
        switches = {switch_of(call) for call in self._part.expression.atoms(f.Call)} - {None}
        return [self._model.numeric(switch) for switch in filter(holds_u, switches)]

    @property
    def has_switches(self) -> bool:
        """Whether it has a true jump or a kink, and not only a pole or a steep stretch."""
        return bool(self._switches)

    def _all_at(self, numerics: Sequence[Numeric], state: Array, points: Points) -> list[Array]:
        """Evaluate functions at a state. Each result has the shape (points, any)."""
        shape = state.shape[1:]
        results = together(numerics, **dict(zip(self._names, state, strict=True)), **points)
        return [each if each.shape == shape else np.broadcast_to(each, shape) for each in results]

    def _at(self, numeric: Numeric, state: Array, points: Points) -> Array:
        return self._all_at([numeric], state, points)[0]

    def track(self, path: Array, points: Points) -> Track:
        """Evaluate the event functions and the part along a path."""
        of_part = [] if self.monotone else [self._part]
        levels = self._all_at([*self._event_functions, *of_part], path, points)
        values = levels.pop() if of_part else None
        return Track(path, points, list(map(np.ascontiguousarray, levels)), values)

    def steps_across_switches(self, path: Array, points: Points, most_contrast: float) -> Array:
        """Return each unknown's largest step between two states on either side of a jump or a kink,
        times the part's change relative to its lesser value, but at most `most_contrast`."""
        crosses = np.zeros((path.shape[1], path.shape[2] - 1), bool)
        for pieces in self._all_at(self._switches, path, points):
            crosses |= np.diff(pieces) != 0
        i, n = crosses.nonzero()
        sides = np.stack([path[:, i, n], path[:, i, n + 1]], axis=2)
        sizes = np.abs(self._at(self._part, sides, _some(points, i)))
        contrasts = np.minimum(sizes.max(axis=1) / sizes.min(axis=1) - 1, most_contrast)
        steps = np.abs(np.diff(sides[:-1]))[..., 0] * contrasts
        return np.asarray(np.fmax.reduce(steps, axis=1, initial=0.0))

    def _zero(self, event_function: Numeric, points: Points, a: Array, b: Array) -> Array:
        """Return the state on the straight way from `a` to `b` at which the event function
        vanishes.

        It must change sign between them. Two steps of regula falsi alternate with one of bisection.
        """
        at_a, at_b = (self._at(event_function, state, points) for state in (a, b))
        small = 1e-15 * np.minimum(abs(at_a), abs(at_b))
        for step in range(_ROOT_STEPS):
            # Secants are exact for a linear function, and halving makes sure of the others.
            share = 0.5 if step % 3 == 2 else np.nan_to_num(at_a / (at_a - at_b), nan=0.5)
            state = a + share * (b - a)
            value = self._at(event_function, state, points)
            stuck = (state == a)[:-1].all(axis=0) | (state == b)[:-1].all(axis=0)
            if step % 3 != 2 and np.all((abs(value) <= small) | stuck):
                break
            left = np.sign(value) == np.sign(at_a)
            a, at_a = np.where(left, state, a), np.where(left, value, at_a)
            b, at_b = np.where(left, b, state), np.where(left, at_b, value)
        return np.asarray(state)

    def _excess(
        self, path: Array, values: Array, levels: Array, zero: Array, points: Points, probes: Array
    ) -> tuple[Array, Array]:
        """Return the height of the feature at each zero, and as much of it as the nodes miss.

        The arrays have a row for each zero, with the path, the part's values and the event
        function's levels at that zero's point.
        """
        # A switch has its new value only just beyond the zero.
        beside = zero * (1 + np.array([0, -1e-14, 1e-14])) + [0, -1e-300, 1e-300]
        beside = np.clip(beside, path.min(axis=2, keepdims=True), path.max(axis=2, keepdims=True))
        there = self._at(self._part, beside, points)
        # The height counts from the two states that lie farthest on either side, at the zero's t.
        rows = np.arange(len(levels))
        sides = [path[:, rows, levels.argmin(axis=1)], path[:, rows, levels.argmax(axis=1)]]
        ends = np.stack(sides, 2)
        ends[-1] = zero[-1]
        height = _beyond(there, self._at(self._part, ends, points))
        unseen = _beyond(there, values) > height / 2
        tail = (values[:, -len(probes) :] @ probes)[:, :2]
        unresolved = np.abs(tail).max(axis=1) > _RESOLVED * height
        return height, np.where(unseen | unresolved, height, 0.0)

    def crossing(self, track: Track, probes: Array, noise: Array) -> Crossing:
        """Find the worst feature that the nodes of a slab do not see, or see without resolving it.

        The track's path is the state at the N nodes, perhaps after that at the slab's start.
        `probes` is (N, 3), and takes values at the nodes to their last two Legendre coefficients
        and to their value at the start. A change of sign counts only where some unknown exceeds
        its `noise`.
        """
        path, points = track.path, track.points
        values = self._at(self._part, path, points) if track.values is None else track.values
        values = np.where(np.isfinite(values), values, np.nan)
        worst = 0.0
        worst_state = np.zeros(len(self.unknowns))
        for event_function, levels in zip(self._event_functions, track.levels, strict=True):
            if levels.min(initial=np.inf) > 0 or levels.max(initial=-np.inf) < 0:
                continue
            signs = np.sign(levels)
            # At point i, the sign changes between the times n and n + 1.
            i, n = np.nonzero((signs[:, :-1] != 0) & (signs[:, 1:] * signs[:, :-1] <= 0))
            felt = (abs(path[:-1, i, n]) + abs(path[:-1, i, n + 1]) > noise[:, None]).any(axis=0)
            if not felt.any():
                continue
            i, n = i[felt], n[felt]
            places = _some(points, i)
            zero = self._zero(event_function, places, path[:, i, n, None], path[:, i, n + 1, None])
            height, excess = self._excess(path[:, i], values[i], levels[i], zero, places, probes)
            if path.shape[2] > len(probes):  # a start deep in a notch leaves little beyond itself
                start = (values[i, -len(probes) :] @ probes)[:, 2]
                climbed = np.nan_to_num(np.abs(start - values[i, 0]))
                excess = np.maximum(excess, climbed * (n == 0) * (height > 0))
            if excess.max() > worst:
                worst = float(excess.max())
                worst_state = zero[:-1, excess.argmax(), 0]
        return Crossing(
            worst, float(np.fmax.reduce(np.abs(values), None, initial=0.0)), worst_state
        )

    def pole_near(self, state: Array, points: Points, reach: Array) -> Array | None:
        """Return values of the unknowns at which the part has a pole near the state, or None.

        Each unknown in turn is moved by up to its `reach`, either way, at every point.
        """
        for event_function in self._event_functions:
            for shift in np.eye(len(reach), len(state)) * reach[:, None]:
                a, b = state - shift[:, None, None], state + shift[:, None, None]
                sign_a, sign_b = (np.sign(self._at(event_function, s, points)) for s in (a, b))
                i = np.flatnonzero(sign_a * sign_b < 0)
                if len(i) == 0:
                    continue
                places = _some(points, i)
                zero = self._zero(event_function, places, a[:, i], b[:, i])
                there, beside = (abs(self._at(self._part, s, places)) for s in (zero, a[:, i]))
                poles = np.flatnonzero(there > _POLE * beside)
                if len(poles):
                    return np.asarray(zero[:-1, poles[0], 0])
        return None


def singularities_of(model: Model, key: str, expression: Expr) -> list[StateSingularity]:
    """Return the parts of a formula that must be watched during the march.

    `key` names the formula in messages.
    """
    parts = sorted(set(pointwise_parts(expression)), key=sympy.default_sort_key)
    return [StateSingularity(model, key, part) for part in parts if not _hides_nothing(part)]
