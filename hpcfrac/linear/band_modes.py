"""Band LU with row pivoting for all the modes of a time block at once, straight from stencils.

The elimination is that of Golub and Van Loan (2013), with threshold pivoting. Each mode has its own
pivots, but all modes share the arithmetic, as lanes of one vector. LAPACK's band routines call the
BLAS for each column, which for a narrow band takes ten times as long as the arithmetic.

The band is (rows, 3 w + 1, lanes), for a half bandwidth w. Column c of row r is at ``c - r + w``,
and the last w places take the fill that pivoting brings. The lanes are a multiple of WIDTH.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.runtime.jit import LANES, Kernel, kernel
from hpcfrac.runtime.simd import (
    WIDTH,
    complex_product,
    fma,
    load,
    moved,
    pointer,
    splat,
    store,
    width_for,
)

_LONG = 10_000  # rows, from which it pays to compile the substitution for its number of modes
_PIVOT_THRESHOLD = 0.5  # rows are swapped only if the pivot is below this share of the largest


@kernel("out3 out1 in3 int2 index2 index1 in2 in1 in1")
def assemble(
    band: Array,
    scale: Array,
    table: Array,
    pairs: Indices,
    columns: Indices,
    points: Indices,
    coefficients: Array,
    part_sizes: Array,
    units: Array,
) -> None:
    """Fill the band, with each row scaled to a largest entry of about 1, and keep those scales.

    `part_sizes` are the largest moduli of the coefficients. The other arguments are those of
    `BandPattern` and `ModeBands.factor`.
    """
    size, lanes = band.shape[1], LANES or band.shape[2]
    keys, parts, _ = table.shape
    count = len(units)
    for place in range(len(points)):
        point = points[place]
        first = place * count
        block = moved(pointer(band), first * size * lanes)
        for n in range(0, count * size * lanes, WIDTH):
            store(block, n, splat(0.0))
        for e in range(count):
            scale[first + e] = 0.0
        for k in range(keys):
            entry = 0.0
            for part in range(parts):
                entry += abs(table[k, part, point]) * part_sizes[part]
            row = first + pairs[k, 0]
            scale[row] = max(scale[row], entry * units[pairs[k, 1]])
        for row in range(first, first + count):
            scale[row] = 1 / scale[row] if scale[row] > 0 else 1.0
        for k in range(keys):
            if columns[place, k] < 0:
                continue
            e = pairs[k, 0]
            at = (e * size + columns[place, k] - first - e + size // 3) * lanes
            for n in range(0, lanes, WIDTH):
                total = load(block, at + n)
                for part in range(parts):
                    weight = splat(table[k, part, point] * scale[first + e])
                    total = fma(weight, load(pointer(coefficients), part * lanes + n), total)
                store(block, at + n, total)


@kernel("out3 outindex2 outindex1")
def eliminate(band: Array, swaps: Indices, reach: Indices) -> None:
    """Factor the band in place. The diagonal takes the reciprocals of the pivots.

    `swaps` is (rows, modes), and says how far below each row its pivot was. `reach` is (rows,), and
    says how many columns each row of U has past the diagonal, in any mode.
    """
    rows, size, lanes = len(band), band.shape[1], LANES or band.shape[2]
    w = size // 3
    below = (size - 1) * lanes  # from an entry to the one in the next row
    last_column = 0
    for k in range(rows):
        depth = min(w, rows - 1 - k)
        pivot = moved(pointer(band), (k * size + w) * lanes)
        last_column = max(last_column, k + depth)
        for m in range(0, lanes, 2):
            best = 0
            largest = (abs(pivot[m]) + abs(pivot[m + 1])) / _PIVOT_THRESHOLD
            for i in range(1, depth + 1):
                candidate = abs(pivot[i * below + m]) + abs(pivot[i * below + m + 1])
                if candidate > largest:
                    best, largest = i, candidate
            swaps[k, m // 2] = best
            if best:
                last_column = max(last_column, min(k + best + w, rows - 1))
                for at in range(m, (last_column - k + 1) * lanes, lanes):
                    for n in range(at, at + 2):
                        pivot[n], pivot[best * below + n] = pivot[best * below + n], pivot[n]
            inverse_size = 1 / (abs(pivot[m]) + abs(pivot[m + 1]))  # so that no square overflows
            real, imaginary = pivot[m] * inverse_size, pivot[m + 1] * inverse_size
            inverse_size /= real * real + imaginary * imaginary
            pivot[m], pivot[m + 1] = real * inverse_size, -imaginary * inverse_size
        reach[k] = last_column - k
        for i in range(1, depth + 1):
            row = moved(pivot, i * below)
            for n in range(0, lanes, WIDTH):
                multiplier = complex_product(load(row, n), load(pivot, n))
                store(row, n, multiplier)
                for at in range(n + lanes, n + (reach[k] + 1) * lanes, lanes):
                    store(row, at, load(row, at) - complex_product(load(pivot, at), multiplier))


@kernel("out2 in3 index2 index1 in1 index1")
def substitute(
    x: Array, band: Array, swaps: Indices, reach: Indices, scale: Array, order: Indices
) -> None:
    """Solve in place for `x`, (rows, lanes), whose row ``order[k]`` belongs to the band's row k."""
    rows, size, lanes = len(band), band.shape[1], LANES or band.shape[2]
    w = size // 3
    below = (size - 1) * lanes
    place = pointer(order)
    for k in range(-w, rows):
        if k + w < rows:  # this row now takes part
            own = moved(pointer(x), place[k + w] * lanes)
            for n in range(0, lanes, WIDTH):
                store(own, n, load(own, n) * splat(pointer(scale)[k + w]))
        if k < 0:
            continue
        own = moved(pointer(x), place[k] * lanes)
        pivot = moved(pointer(band), (k * size + w) * lanes)
        for m in range(lanes // 2):
            swap = pointer(swaps)[k * (lanes // 2) + m]
            if swap:
                other = moved(pointer(x), place[k + swap] * lanes)
                for n in range(2 * m, 2 * m + 2):
                    own[n], other[n] = other[n], own[n]
        for i in range(1, min(w, rows - 1 - k) + 1):
            other = moved(pointer(x), place[k + i] * lanes)
            for n in range(0, lanes, WIDTH):
                change = complex_product(load(own, n), load(pivot, i * below + n))
                store(other, n, load(other, n) - change)
    for k in range(rows - 1, -1, -1):
        own = moved(pointer(x), place[k] * lanes)
        pivot = moved(pointer(band), (k * size + w) * lanes)
        for n in range(0, lanes, WIDTH):
            total = load(own, n)
            for c in range(pointer(reach)[k], 0, -1):
                known = load(pointer(x), place[k + c] * lanes + n)
                total = total - complex_product(known, load(pivot, c * lanes + n))
            store(own, n, complex_product(total, load(pivot, n)))


@kernel("out2 in2 in1")
def subtract_spike(x: Array, spike: Array, factors: Array) -> None:
    """Compute ``x -= spike * factors`` in complex numbers, with one factor for each mode."""
    rows, lanes = x.shape
    for first in range(0, rows * lanes, lanes):
        for n in range(0, lanes, WIDTH):
            change = complex_product(load(pointer(spike), first + n), load(pointer(factors), n))
            store(pointer(x), first + n, load(pointer(x), first + n) - change)


def kernels(rows: int, modes: int) -> list[Kernel]:
    """Return `assemble`, `eliminate` and `substitute`, for a band of this size."""
    lanes = 2 * modes
    compiled_for = lanes if rows >= _LONG and width_for(lanes) == lanes else 0
    return [assemble, eliminate, substitute.for_lanes(compiled_for)]


@dataclass(frozen=True, eq=False)
class BandPattern:
    """The places in a band matrix of some stencils' entries, with `count` unknowns at a point."""

    count: int
    #: The equation and the unknown of each stencil, (stencils, 2).
    pairs: Indices
    #: The points, in the order in which they are eliminated.
    points: Indices
    #: For the points in that order, each stencil's column, or -1 to leave that entry out.
    columns: Indices

    @cached_property
    def width(self) -> int:
        """The half bandwidth."""
        rows = np.arange(len(self.points))[:, None] * self.count + self.pairs[:, 0]
        return int(np.abs(self.columns - rows).max(where=self.columns >= 0, initial=0))

    @cached_property
    def order(self) -> Indices:
        """For each row of the band, its number in a vector."""
        rows = self.points[:, None] * self.count + np.arange(self.count)
        return np.asarray(rows.ravel(), np.int32)


class ModeBands:
    """The factors of one complex band matrix for each mode. Their number must be even."""

    def __init__(self, pattern: BandPattern, modes: int) -> None:
        self.pattern = pattern
        self.modes = modes
        rows = len(pattern.order)
        self._band = np.empty((rows, 3 * pattern.width + 1, 2 * modes))
        self._swaps = np.empty((rows, modes), np.int32)
        self._reach = np.empty(rows, np.int32)
        self._scale = np.empty(rows)
        *_, self._substitute = kernels(rows, modes)

    def factor(self, table: Array, coefficients: Array, units: Array) -> None:
        """Factor the sums of the parts of `table`, (stencils, parts, points), times their complex
        `coefficients`, (parts, modes).

        The rows are first scaled alike, or pivoting would favour the equations that happen to have
        large units. An entry counts times the size of its unknown, from `units`, so that a tiny
        unknown is not eliminated by an equation in which it is lost in the rounding of the others.
        """
        pattern = self.pattern
        places = pattern.pairs, pattern.columns, pattern.points
        sizes = np.abs(coefficients).max(axis=1)
        assemble(self._band, self._scale, table, *places, coefficients.view(float), sizes, units)
        eliminate(self._band, self._swaps, self._reach)

    def solve(self, right: Array) -> Array:
        """Overwrite `right`, complex and (rows, modes), with the solutions, and return it."""
        factors = self._band, self._swaps, self._reach, self._scale
        self._substitute(right.view(float), *factors, self.pattern.order)
        return right
