"""Values on a grid of two or three axes, as a function that expressions can call."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.data.netcdf import Field
from hpcfrac.errors import InputError
from hpcfrac.expressions.functions import Call, Signature, define
from hpcfrac.expressions.piecewise import cell_of, knot_counter
from hpcfrac.expressions.symbols import T, holds_u

SLACK = 1e-6  # of a table's length: an end such as 2 pi is printed with few digits
_ANY_COUNT = (0, 1000)  # of arguments, so that a field can name its own in the error


class FieldCall(Call):
    """A call of a table of several variables."""

    label: str
    field: Field


def _interpolated(
    points: Sequence[Array],
    take: Callable[..., Array],
    place: Sequence[Array],
    along: tuple[int, ...],
) -> Array:
    """Interpolate multilinearly at `place`, and differentiate once for each axis in `along`.

    The interpolant is constant beyond the ends. Only the values that are needed are taken. A corner
    whose value is missing takes the mean of its cell's others, with their weights at the place.
    """
    shape = np.broadcast_shapes(*map(np.shape, place))
    if 0 in shape:
        return np.zeros(shape)
    needed = []  # for each axis, the indices of the knots that are used
    cells = []  # for each axis, where each place's lower knot is among those
    shares = []  # for each axis, the weights of the lower and the upper knot in a value
    weights = []  # and those in what is asked for
    for axis, (knots, x) in enumerate(zip(points, place, strict=True)):
        cell = cell_of(knots, x)
        width = knots[cell + 1] - knots[cell]
        share = np.clip((x - knots[cell]) / width, 0, 1)
        shares.append((1 - share, share))
        if axis in along:
            inside = np.abs(x - np.clip(x, knots[0], knots[-1])) <= SLACK * (knots[-1] - knots[0])
            slope = inside / width if along.count(axis) == 1 else np.zeros_like(width)
            weights.append((-slope, slope))
        else:
            weights.append(shares[-1])
        used = np.zeros(len(knots), bool)
        used[cell] = used[cell + 1] = True
        needed.append(np.flatnonzero(used))
        cells.append(np.searchsorted(needed[-1], cell))
    values = take(*needed)

    def weighted_sum(by_axis: Sequence[tuple[Array, Array]], at_knots: Array) -> Array:
        total = np.zeros(shape)
        for corner in itertools.product((0, 1), repeat=len(points)):
            term = at_knots[tuple(c + k for c, k in zip(cells, corner, strict=True))]
            for pair, k in zip(by_axis, corner, strict=True):
                term = term * pair[k]
            total += term
        return total

    is_missing = np.isnan(values)
    if not is_missing.any():
        return weighted_sum(weights, values)
    known = np.where(is_missing, 0.0, values)
    mean = weighted_sum(shares, known) / weighted_sum(shares, ~is_missing)
    return weighted_sum(weights, known) + mean * weighted_sum(weights, is_missing)


def field_function(
    title: str,
    points: Sequence[Array],
    take: Callable[..., Array],
    along: tuple[int, ...] = (),
    **traits: Any,
) -> type[Call]:
    """Return the node class that interpolates on a grid, differentiated `along` some axes.

    The title must tell different values apart. `take` is given the indices that are needed along
    each axis, and returns the values at all their combinations. `traits` go to `define`.
    """

    def slope(*both: Expr) -> Expr:
        args, changes = both[: len(points)], both[len(points) :]
        terms = (
            field_function(title, points, take, (*along, axis), **traits)(*args) * change
            for axis, change in enumerate(changes)
            if change != 0
        )
        return sympy.Add(*terms)

    return define(
        "_".join([title, *map(str, along)]),
        lambda *place: _interpolated(points, take, place, along),
        len(points),
        slope=slope,
        **traits,
    )


def field_signature(name: str, label: str, field: Field) -> Signature:
    """Return the parser's entry for the table `name`, which messages call `label`."""
    title = f"field_{field.digest}"
    cells = [knot_counter(f"cell_of_{title}_{k}", x) for k, x in enumerate(field.points)]

    def switch(*args: Expr) -> Expr:
        """Count the knots passed by the arguments that hold t, so that slabs end at those kinks.

        Kinks in space are left to the estimate of the error in space.
        """
        return sympy.Add(*(cell(z) for cell, z in zip(cells, args, strict=True) if z.has(T)))

    node = field_function(
        title, field.points, field.take, base=FieldCall, label=label, field=field, switch=switch
    )
    expected = field.variables
    usage = f"{name}({', '.join(field.names)})"

    def call(*args: Expr) -> Expr:
        if len(args) != len(expected):
            raise InputError(f"the table {usage} takes {len(expected)} arguments, not {len(args)}")
        if any(map(holds_u, args)):
            raise InputError(
                f"the table {usage} cannot take an unknown as an argument; "
                "only a table of one variable can"
            )
        given = [z.name if z.is_Symbol else "" for z in args]
        if given != expected and sorted(given) == sorted(expected):
            raise InputError(f"the arguments are out of order; write {name}({', '.join(expected)})")
        return node(*args)

    return call, *_ANY_COUNT
