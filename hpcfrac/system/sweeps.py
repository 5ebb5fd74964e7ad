"""Numba kernels that eliminate a piece of complex tridiagonal systems, one for each lane.

Row j reads ``-lower[j] x[j-1] + d[j] x[j] - upper[j] x[j+1]``. The diagonal is never stored as
such. It is the sum of its column's other entries and an excess, ``shift * mass[j] + rest[j]``,
and elimination updates the excess alone. On a fine grid the excess is 1e-14 of the diagonal, so
adding the two first would lose it.

All rows but the piece's last are eliminated. If the piece has a neighbour on its left, that
neighbour's last unknown fills in a column (the spike), and its last row fills in a row.
Arrays of lanes are real, with two columns for each complex lane.
"""

from __future__ import annotations

from typing import Any

from hpcfrac.arrays import Array
from hpcfrac.runtime.jit import LANES, Kernel, inner, kernel
from hpcfrac.runtime.product import AHEAD, product
from hpcfrac.runtime.simd import (
    WIDTH,
    complex_from_real,
    complex_product,
    complex_reciprocal,
    fma,
    load,
    moved,
    pointer,
    prefetch,
    splat,
    store,
)

STRIP = 8
"""Rows that are transformed and swept at a time, within the first-level cache."""


@inner
def _flush(values: Any, count: int, floor: float) -> None:
    """A fill-in that has died away would otherwise linger as slow subnormal numbers."""
    for k in range(count):
        if abs(values[k]) < floor:
            values[k] = 0.0


@kernel("out2 out2 out2 in1 in1 in1 in1 in1 i")
def factor(
    pivots: Array,
    spikes: Array,
    carry: Array,
    shifts: Array,
    lower: Array,
    upper: Array,
    mass: Array,
    rest: Array,
    joined: int,
) -> None:
    """Store the reciprocal pivots, and the spike over the pivots if the piece is `joined`.

    `carry` has one slot for each vector of lanes. Its rows are the current row's excess, its
    spike, the neighbour's fill-in, and what the neighbour's excess has gained.
    """
    rows, width = len(pivots), LANES or pivots.shape[1]
    slots = carry.shape[1]
    excess = pointer(carry)
    spike, fill, gained = moved(excess, slots), moved(excess, 2 * slots), moved(excess, 3 * slots)
    for j in range(rows):
        own_mass, own_rest = splat(mass[j]), complex_from_real(rest[j])
        below = lower[j + 1] if j + 1 < rows else 0.0
        for slot in range(0, width, WIDTH):
            n = min(slot, width - WIDTH)
            S = fma(load(pointer(shifts), n), own_mass, own_rest) + load(excess, slot)
            if j == rows - 1:
                store(excess, slot, S)
                continue
            pivot = S + complex_from_real(below)
            inverse = complex_reciprocal(pivot + load(fill, slot) if joined else pivot)
            store(pointer(pivots), j * width + n, inverse)
            store(excess, slot, complex_product(inverse, S * splat(upper[j])))
            if joined:
                G = complex_product(load(spike, slot), inverse)
                store(pointer(spikes), j * width + n, G)
                store(gained, slot, load(gained, slot) + complex_product(G, S))
                store(spike, slot, G * splat(below))
                store(fill, slot, complex_product(inverse, load(fill, slot) * splat(upper[j])))
        if joined and j % STRIP == STRIP - 1:
            _flush(spike, 2 * slots, 1e-150 * abs(below))


@kernel("out2 out2 in2 in2 in2 in1 in1 i out1")
def forward(
    swept: Array,
    carry: Array,
    right: Array,
    into_lanes: Array,
    pivots: Array,
    lower: Array,
    upper: Array,
    joined: int,
    scratch: Array,
) -> None:
    """Take `right` to the lanes and eliminate downwards, into `swept`.

    The rows of `carry` are the last value, the neighbour's fill-in, and the sum that the
    neighbour's right side gains. The last row's value is left undivided.
    """
    rows, width, N = len(swept), LANES or swept.shape[1], LANES or right.shape[1]
    work, value, slots = pointer(scratch), pointer(carry), carry.shape[1]
    fill, gained = moved(value, slots), moved(value, 2 * slots)
    for first in range(0, rows, STRIP):
        count, own = min(STRIP, rows - first), moved(pointer(right), first * N)
        inverses = moved(pointer(pivots), first * width)
        target = moved(pointer(swept), first * width)
        product(
            work,
            own,
            pointer(into_lanes),
            count,
            N,
            width,
            moved(own, AHEAD),
            moved(inverses, AHEAD),
        )
        for slot in range(0, width, WIDTH):
            y, P, gain = load(value, slot), load(fill, slot), load(gained, slot)
            for i in range(count):
                at = i * width + min(slot, width - WIDTH)
                y = fma(splat(pointer(lower)[first + i]), y, load(work, at))
                if first + i < rows - 1:
                    prefetch(target, at + AHEAD)
                    inverse = load(inverses, at)
                    y = complex_product(y, inverse)
                    store(target, at, y)
                    if joined:
                        gain = gain + complex_product(y, P)
                        P = complex_product(P, inverse * splat(pointer(upper)[first + i]))
            store(value, slot, y)
            store(fill, slot, P)
            store(gained, slot, gain)
        if joined:
            _flush(fill, slots, 1e-150 * abs(upper[first]))


@kernel("out2 out2 in2 in2 in2 in2 in1 i out1")
def backward(
    out: Array,
    carry: Array,
    swept: Array,
    out_of_lanes: Array,
    pivots: Array,
    spikes: Array,
    upper: Array,
    joined: int,
    scratch: Array,
) -> None:
    """Substitute upwards and take the lanes back to `out`, which may be `swept` itself.

    The rows of `carry` are the piece's last unknown and its left neighbour's.
    """
    rows, width, N = len(swept), LANES or swept.shape[1], LANES or out.shape[1]
    work, value = pointer(scratch), pointer(carry)
    neighbour = moved(value, carry.shape[1])
    for last in range(rows, 0, -STRIP):
        first = max(last - STRIP, 0)
        for slot in range(0, width, WIDTH):
            n, x, beside = min(slot, width - WIDTH), load(value, slot), load(neighbour, slot)
            for j in range(last - 1, first - 1, -1):
                if j < rows - 1:
                    prefetch(pointer(swept), j * width + n - 2 * AHEAD)
                    y = load(pointer(swept), j * width + n)
                    if joined:
                        prefetch(pointer(spikes), j * width + n - 2 * AHEAD)
                        y = y + complex_product(load(pointer(spikes), j * width + n), beside)
                    x = y + complex_product(
                        x, load(pointer(pivots), j * width + n) * splat(pointer(upper)[j])
                    )
                store(work, (j - first) * width + n, x)
            store(value, slot, x)
        target = moved(pointer(out), first * N)
        coming = moved(target, -2 * AHEAD), moved(pointer(pivots), first * width - 2 * AHEAD)
        product(target, work, pointer(out_of_lanes), last - first, width, N, coming[0], coming[1])


def kernels(lanes: int) -> list[Kernel]:
    """`lanes` is 0, or N where the arrays of lanes have N columns too."""
    return [each.for_lanes(lanes) for each in (factor, forward, backward)]
