"""Values on a grid of two or three axes, as a function that expressions can call."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from hpcfrac.arrays import Array
from hpcfrac.expressions.functions import Call, define


def _interpolated(
    points: Sequence[Array], values: Any, place: Sequence[Array], along: tuple[int, ...]
) -> Array:
    """Linearly along each axis, and differentiated `along` some. `values` has its axes in reverse
    order, and only the box that holds the places is read from it."""
    cells, shares = [], []
    for axis, (knots, x) in enumerate(zip(points, place, strict=True)):
        cell = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)
        width = knots[cell + 1] - knots[cell]
        share = np.clip((x - knots[cell]) / width, 0, 1)
        slopes = (-1 / width, 1 / width) if along.count(axis) == 1 else (0 * width, 0 * width)
        cells.append(cell)
        shares.append(slopes if axis in along else (1 - share, share))
    box = np.asarray(values[tuple(slice(c.min(), c.max() + 2) for c in reversed(cells))], float)
    total = np.zeros(np.broadcast_shapes(*map(np.shape, place)))
    for corner in itertools.product((0, 1), repeat=len(points)):
        term = box[tuple(c - c.min() + k for c, k in zip(cells, corner, strict=True))[::-1]]
        for pair, k in zip(shares, corner, strict=True):
            term = term * pair[k]
        total += term
    return total


def field_function(
    title: str, points: Sequence[Array], values: Any, along: tuple[int, ...] = (), **traits: Any
) -> type[Call]:
    """The title must tell different values apart."""

    def slope(*both: Expr) -> Expr:
        args, changes = both[: len(points)], both[len(points) :]
        terms = (
            field_function(title, points, values, (*along, axis), **traits)(*args) * change
            for axis, change in enumerate(changes)
            if change != 0
        )
        return sympy.Add(*terms)

    return define(
        "_".join([title, *map(str, along)]),
        lambda *place: _interpolated(points, values, place, along),
        len(points),
        slope=slope,
        **traits,
    )
