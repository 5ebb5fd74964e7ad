"""A condition on the coordinates as a level function, which is positive where the condition holds.

A comparison ``a < b`` has the level b - a. `and` takes the least of two levels, `or` the greatest,
and `not` changes the sign, as in Ricci (1973). No level need be a distance, or even continuous:
only its sign defines the shape. Where it is smooth, walls are found in fewer steps.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions import functions as f
from hpcfrac.expressions.evaluate import Numeric

Points = Mapping[str, Array]
"""Coordinates by the names of their axes. They broadcast."""

Level = Callable[[Points, Points], Array]
"""A level function, which is never zero or NaN. It is evaluated at the first points, and at the
second wherever the first give a comparison no value."""

_LEAST = 1e-200  # the size of a level where the two sides of a comparison are equal
_MOST = 1e200
_EQUAL = 1e-9  # sides this close count as equal, since a table's flat parts are not exactly flat


def _is_negation(node: Expr) -> bool:
    return bool(node.is_Add and len(node.args) == 2 and is_condition(1 - node, negated=False))


def is_condition(node: Expr, negated: bool = True) -> bool:
    """Return whether an expression is a truth value, as the parser spells those.

    Without `negated`, it may not have the form ``1 - condition``.
    """
    if node.is_Number:
        return node in (0, 1)
    if node.is_Mul:
        return all(map(is_condition, node.args))
    if node.is_Pow:
        return bool(node.exp.is_positive and is_condition(node.base))
    if node.func in (f.maximum, f.minimum):
        return all(map(is_condition, node.args))
    return node.func in (f.positive, f.nonnegative, f.nonzero) or (negated and _is_negation(node))


def _of_comparison(difference: Numeric, if_equal: float, sample: Points) -> Level:
    """Return the level of ``difference > 0``. It is false where the difference has no value.

    The level is divided by its typical step among the `sample` points, so that those of several
    comparisons are of one size.
    """
    on_sample = difference(**sample)
    steps = np.concatenate(
        [[0.0], *(np.diff(on_sample, axis=k).ravel() for k in range(on_sample.ndim))]
    )
    steps = np.abs(steps[np.isfinite(steps) & (steps != 0)])
    unit = float(np.median(steps)) if len(steps) else 1.0

    def level(points: Points, fallback: Points) -> Array:
        values = difference(**points)
        if fallback is not points and np.isnan(values).any():
            values = np.where(np.isnan(values), difference(**fallback), values)
        values = np.clip(np.where(np.isnan(values), -1.0, values / unit), -_MOST, _MOST)
        return np.where(values == 0, if_equal, values)

    return level


def level_of(condition: Expr, parameters: Mapping[str, float], sample: Points) -> Level:
    """Return the level function of a condition. `sample` is a coarse grid over the domain."""

    def joined(join: np.ufunc, parts: tuple[Expr, ...]) -> Level:
        levels = [level_of(part, parameters, sample) for part in parts]
        return lambda *points: reduce(join, (level(*points) for level in levels))

    def where_positive(value: Expr) -> Level:
        return _of_comparison(Numeric(f.positive(value) - 0.5, parameters), 0.0, sample)

    if condition.func in (f.positive, f.nonnegative):
        if_equal = _LEAST if condition.func == f.nonnegative else -_LEAST
        return _of_comparison(Numeric(condition.args[0], parameters), if_equal, sample)
    if condition.is_Number or not is_condition(condition):  # it holds where it is not zero
        return where_positive(f.absolute(condition) - _EQUAL)
    if condition.is_Mul or condition.func == f.minimum:
        return joined(np.minimum, condition.args)
    if condition.func == f.maximum:
        return joined(np.maximum, condition.args)
    if condition.is_Add:
        negated = 1 - condition
        if negated.func == f.nonzero and not is_condition(negated.args[0]):  # this is a == b
            return where_positive(_EQUAL - f.absolute(negated.args[0]))
        opposite = level_of(negated, parameters, sample)
        return lambda *points: -opposite(*points)
    return level_of(condition.args[0], parameters, sample)  # of a power, or of `nonzero`
