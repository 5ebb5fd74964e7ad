"""The search for parts of a shape, and gaps in it, that lie between the corners of the cells.

A level function has an extremum in such a part. So it is looked for, by the compass search of Kolda
et al. (2003), around each corner where the level comes nearest to zero and is steep enough to reach
it. A level that jumps gives no such sign, and its thin parts are found only by chance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.problem.shape import Shape

_HALVINGS = 16  # of the search's step. A part that is thinner than the last step may be missed
_FIRST_STEP = 0.4  # of a cell, so that all the steps together stay within the next corners


def _suspects(corners: Array) -> Indices:
    """Return the corners, (axes, suspects), near which the level may change its sign unseen."""
    inner = (slice(1, -1),) * corners.ndim
    sizes = np.abs(corners)
    is_least = np.zeros(sizes[inner].shape, bool)
    for dim in range(corners.ndim):
        before, after = (
            sizes[(*inner[:dim], part, *inner[dim + 1 :])] for part in (slice(-2), slice(2, None))
        )
        here = sizes[inner]
        is_least |= (here <= np.minimum(before, after)) & (2 * here < np.maximum(before, after))
    index = np.array(np.nonzero(is_least)) + 1
    around = np.array(list(np.ndindex(*[3] * corners.ndim))).T - 1
    is_inside = corners[tuple(index[:, None] + around[..., None])] > 0
    return np.asarray(index[::-1, is_inside.all(axis=0) | ~is_inside.any(axis=0)])


def hidden_parts(
    shape: Shape, ends: Sequence[Array], widths: Sequence[Array], corners: Array
) -> tuple[Indices, Array]:
    """Return points that lie on the other side of a wall than all the corners around them.

    `ends` and `widths` are those of the cells along each axis, and `corners` holds the level at
    their corners. The results are each point's cell and its coordinates, both (axes, points).
    """
    index = _suspects(corners)
    start, before, after = (
        np.array([values[i - back] for values, i in zip(by_axis, index, strict=True)])
        for by_axis, back in ((ends, 0), (widths, 1), (widths, 0))
    )
    side = np.sign(corners[tuple(index[::-1])])
    least = np.abs(corners[tuple(index[::-1])])
    moves = np.zeros(start.shape)
    for halving in range(_HALVINGS if len(side) else 0):
        for axis in range(len(ends)):
            for step in (-before[axis], after[axis]):
                tried = moves.copy()
                tried[axis] += _FIRST_STEP / 2**halving * step
                tried = np.clip(tried, -before, after)
                level = side * shape.level(start + tried)
                moves = np.where(level < least, tried, moves)
                least = np.minimum(level, least)
    cells = index - ((moves < 0) | (after == 0))
    return cells[:, least < 0], (start + moves)[:, least < 0]
