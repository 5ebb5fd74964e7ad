"""Data that have a meaning only on a grid: a point mass, and noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from sympy import Expr, S

from hpcfrac.arrays import Array
from hpcfrac.errors import InputError
from hpcfrac.expressions.evaluate import value_of
from hpcfrac.expressions.functions import Signature, absolute, define, derivative, positive
from hpcfrac.expressions.pointwise import is_affine
from hpcfrac.expressions.symbols import COORDINATES, T, U, holds_u
from hpcfrac.problem.axes import Axis


def _no_slope(*args: Expr) -> Expr:
    raise InputError("delta(...) and noise(...) cannot be differentiated")


delta = define("delta", lambda z: 0 * z, slope=_no_slope, switch=positive)


def _delta(z: Expr) -> Expr:
    """Check the argument of a user's delta(...), and return the node."""
    along = [c for c in COORDINATES if z.has(c)]
    if len(along) != 1 or holds_u(z) or not is_affine(z.xreplace({along[0]: U})):
        raise InputError(
            "delta takes one coordinate less its place, as delta(x - 0.5); multiply several for a "
            "point. For an impulse in time, use a short pulse: where(1 < t < 1.001, 1000, 0)"
        )
    return delta(z)


def _cell(axis: Axis, x: Array) -> tuple[Array, Array]:
    """Return the cell between two nodes that holds each x, and how far along it x lies, from 0 to
    1.

    Unlike `piecewise.cell_of`, it needs no array of the nodes, which an even axis does not keep.
    """
    if axis.points is None:
        place = (x - axis.interval[0]) / axis.length * (axis.M + 1)
    else:
        place = np.interp(x, axis.points, np.arange(axis.M + 2))
    cell = np.clip(np.floor(np.nan_to_num(place)), 0, axis.M).astype(int)
    return cell, np.clip(place - cell, 0, 1)


def nearest_node(axis: Axis, x: Array) -> Array:
    """Return the number of the node nearest to each x. A periodic axis's last node counts as 0."""
    cell, share = _cell(axis, x)
    return np.asarray((cell + (share > 0.5)) % (axis.M + 2 - axis.periodic))


def _point_mass(axis: Axis, x: Array, place: Array) -> Array:
    """Return the density at the nodes x of a unit mass at `place`, which is 0 outside the axis.

    The two nodes beside the place share the mass, so that its centre is there too.
    """
    a, b = axis.interval
    if axis.periodic:
        place = (place - a) % axis.length + a
    cell, share = _cell(axis, place)
    following = (cell + 1) % (axis.M + 2 - axis.periodic)
    node = nearest_node(axis, x)
    mass = (node == cell) * (1 - share) + (node == following) * share
    slack = 1e-12 * axis.length
    inside = (a - slack <= place) & (place <= b + slack)
    return np.asarray(mass * inside / axis.volume(node))


def with_point_masses(expression: Expr, axes: Sequence[Axis]) -> Expr:
    """Replace each delta(...) by its density on this grid, which can be evaluated."""

    def on_grid(z: Expr) -> Expr:
        k, x = next((k, c) for k, c in enumerate(COORDINATES) if z.has(c))
        node = define(f"mass_{axes[k].label}", partial(_point_mass, axes[k]), 2, slope=_no_slope)
        slope = derivative(z, x)
        return node(x, -z.xreplace({x: S.Zero}) / slope) / absolute(slope)

    return expression.replace(delta, on_grid) if expression.has(delta) else expression


def _noise(axes: Sequence[Axis], seed: int, *place: Array) -> Array:
    """Return a value in [-1, 1) for the node nearest to each place, the same on any ranks.

    It is a hash of the seed and the node's numbers, by the finaliser of SplitMix64.
    """
    state = np.full(1, seed, np.int64).view(np.uint64)
    for axis, x in zip(axes, place, strict=True):
        state = state + (nearest_node(axis, x).astype(np.uint64) + np.uint64(1)) * np.uint64(
            0x9E3779B97F4A7C15
        )
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    values = (state >> np.uint64(11)) * 2.0**-52 - 1
    return values.reshape(np.broadcast_shapes(*map(np.shape, place)))


def grid_functions(axes: Sequence[Axis], parameters: Mapping[str, float]) -> dict[str, Signature]:
    """Return the parser's entries for delta and noise on this grid."""

    def noise(seed: Expr) -> Expr:
        fixed = not (seed.has(T, *COORDINATES) or holds_u(seed))
        value = value_of(seed, parameters) if fixed else np.nan
        if not (value.is_integer() and abs(value) < 2**53):
            raise InputError("noise takes a whole number as its seed, as noise(1)")
        name = f"noise_{int(value)}_{'_'.join(axis.label for axis in axes)}"
        values: Callable[..., Array] = partial(_noise, axes, int(value))
        return define(name, values, len(axes), slope=_no_slope, random=True)(
            *COORDINATES[: len(axes)]
        )

    return {"delta": (_delta, 1, 1), "noise": (noise, 1, 1)}
