"""The array types that annotations use, and helpers for arrays over a grid, which are (z, y, x).

`Array` holds any values, and `Indices` integers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.integer[Any]]


def tensor_grid(along: Sequence[Array]) -> list[Array]:
    """Shape each axis's coordinates so that together they broadcast to a grid (z, y, x)."""
    return [x.reshape(-1, *[1] * k) for k, x in enumerate(along)]


def shifted(values: Array, axis: int, by: int) -> Array:
    """Return for each slot the value so many slots further along an axis, or zero past the end."""
    moved = np.zeros_like(values)
    target, source = (np.moveaxis(each, -1 - axis, 0) for each in (moved, values))
    target[max(-by, 0) : len(target) - max(by, 0)] = source[max(by, 0) : len(source) + min(by, 0)]
    return moved


def with_neighbours(marked: Array) -> Array:
    """Mark also every cell that touches a marked one."""
    for axis in range(marked.ndim):
        marked = marked | shifted(marked, axis, 1) | shifted(marked, axis, -1)
    return marked
