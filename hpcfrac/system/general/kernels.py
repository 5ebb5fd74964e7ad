"""Numba kernels of a graph's linear operations.

The fast index of every array runs over the lanes, which are the N time nodes of a block.
"""

from __future__ import annotations

import math

import numpy as np

from hpcfrac.arrays import Array, Indices
from hpcfrac.runtime.jit import LANES, kernel
from hpcfrac.runtime.product import AHEAD, product
from hpcfrac.runtime.simd import WIDTH, fma, load, moved, pointer, splat, store

BLOCK = 16  # rows that go through the steps of `timed` together
ABSENT = np.empty((0, 0))  # stands for an array that `timed` is to do without


@kernel("out3 in3 int1 int1 in1 in1")
def axis_stencil(
    out: Array, values: Array, starts: Indices, offsets: Indices, weights: Array, sums: Array
) -> None:
    """Apply a stencil along the middle index of `values`, into `out`.

    The stencil is in compressed rows: for slot i, k runs from ``starts[i]`` to ``starts[i + 1]``,
    and

        out[i] = sums[i] * values[i] + sum of weights[k] * (values[i + offsets[k]] - values[i])

    So `sums` holds the sum of each slot's weights, its central one included. Differences of close
    neighbours are exact, so the rounding stays relative to the result.
    """
    outer, length, inner = out.shape
    whole = inner - inner % WIDTH
    for o in range(outer):
        for i in range(length):
            first, stop = starts[i], starts[i + 1]
            row_sum = sums[i]
            source = moved(pointer(values), (o * length + i) * inner)
            target = moved(pointer(out), (o * length + i) * inner)
            for n in range(0, whole, WIDTH):
                centre = load(source, n)
                total = splat(row_sum) * centre
                for k in range(first, stop):
                    other = load(source, n + offsets[k] * inner)
                    total = fma(splat(pointer(weights)[k]), other - centre, total)
                store(target, n, total)
            for n in range(whole, inner):
                rest = row_sum * source[n]
                for k in range(first, stop):
                    rest += weights[k] * (source[n + offsets[k] * inner] - source[n])
                target[n] = rest


@kernel("out2 in2 int1 int1 in2")
def listed_stencil(
    out: Array, values: Array, slots: Indices, steps: Indices, weights: Array
) -> None:
    """Overwrite some rows of `out`, (slots, N): row ``slots[i]`` becomes the sum of
    ``weights[i, k] * values[slots[i] + steps[k]]``. No value is read whose weight is zero."""
    lanes = out.shape[1]
    for i in range(len(slots)):
        target = moved(pointer(out), slots[i] * lanes)
        for n in range(lanes):
            target[n] = 0.0
        for k in range(len(steps)):
            source = moved(pointer(values), (slots[i] + steps[k]) * lanes)
            for n in range(lanes if weights[i, k] else 0):
                target[n] += weights[i, k] * source[n]


@kernel("out2 in2 in2 in2 in2 out1")
def timed(
    out: Array, values: Array, known: Array, CT: Array, history: Array, scratch: Array
) -> None:
    """Compute a term in time, ``out = (values - known) @ CT + history``, for arrays (points, N).

    `known` may have a single lane. It and `history` may be empty, which stands for zero. `scratch`
    holds BLOCK * N values.
    """
    rows, N = len(out), LANES or out.shape[1]
    work = pointer(scratch)
    for first in range(0, rows, BLOCK):
        count = min(BLOCK, rows - first)
        source = moved(pointer(values), first * N)
        target = moved(pointer(out), first * N)
        for i in range(count if len(known) else 0):
            for n in range(N):
                work[i * N + n] = (
                    source[i * N + n] - known[first + i, n if known.shape[1] > 1 else 0]
                )
        coming = moved(source, AHEAD), moved(target, AHEAD)
        product(
            target, work if len(known) else source, pointer(CT), count, N, N, coming[0], coming[1]
        )
        for j in range(count * N if len(history) else 0):
            target[j] += pointer(history)[first * N + j]


@kernel("out2 in2 in2 i")
def weigh(out: Array, values: Array, factors: Array, adds: int) -> None:
    """Set `out` to ``factors * values``, or add that to it if `adds` is not zero.

    `out` and `values` are (points, N). `factors` may have size 1 along either index.
    """
    points, lanes = len(out), LANES or out.shape[1]
    target, source, f = pointer(out), pointer(values), pointer(factors)
    if factors.size == 1:
        factor = f[0]
        for j in range(out.size):
            target[j] = (target[j] if adds else 0.0) + factor * source[j]
    elif factors.size == out.size:
        for j in range(out.size):
            target[j] = (target[j] if adds else 0.0) + f[j] * source[j]
    elif LANES and factors.shape[1] == 1:
        for i in range(points):
            before = load(target, i * lanes) if adds else splat(0.0)
            store(target, i * lanes, fma(splat(f[i]), load(source, i * lanes), before))
    else:
        by_point, by_lane = int(len(factors) > 1), int(factors.shape[1] > 1)
        for i in range(points):
            for n in range(lanes):
                j = i * lanes + n
                target[j] = (target[j] if adds else 0.0) + f[i * by_point + n * by_lane] * source[j]


@kernel("out2 in2")
def finite_means(out: Array, slopes: Array) -> None:
    """Copy slopes, (points, N), with zero for any that is not finite.

    If `out` has a single lane, it takes their means over the lanes in the same way.
    """
    lanes = slopes.shape[1] // out.shape[1]
    source = pointer(slopes)
    for i in range(out.size):
        total = 0.0
        for n in range(lanes):
            total += source[i * lanes + n]
        pointer(out)[i] = total / lanes if abs(total) < math.inf else 0.0


@kernel("outview5 in2 in1 i i")
def exchange(box: Array, rows: Array, scales: Array, unknown: int, to_rows: int) -> None:
    """Copy one unknown's rows to the points of a box, times its scale, or back, without that.

    `box` is (1, z, y, x, N), and is contiguous along its last two axes. `rows` is (rows, N), with
    as many unknowns in turn as there are `scales`. If `to_rows` is 0, it may be read-only.
    """
    _, depth, height, points, lanes = box.shape
    count = len(scales)
    scale = scales[unknown]
    line = points * lanes
    run = line if count == 1 else lanes  # values that are contiguous in both arrays
    for z in range(depth):
        for y in range(height):
            in_box = moved(pointer(box), (z * box.strides[1] + y * box.strides[2]) // 8)
            in_rows = moved(pointer(rows), (z * height + y) * line * count + unknown * lanes)
            for first in range(0, line, run):
                if to_rows:
                    for n in range(run):
                        in_rows[first * count + n] = in_box[first + n]
                else:
                    for n in range(run):
                        in_box[first + n] = scale * in_rows[first * count + n]


@kernel("out1 view5 in1 in1 in1")
def add_weighted_sums(out: Array, box: Array, by_z: Array, by_y: Array, by_x: Array) -> None:
    """Add to `out`, (N,), the sums over a box with the product of one weight along each axis.

    `box` is as for `exchange`.
    """
    _, depth, height, points, lanes = box.shape
    for z in range(depth):
        for y in range(height):
            line = moved(pointer(box), (z * box.strides[1] + y * box.strides[2]) // 8)
            for x in range(points):
                weight = by_z[z] * by_y[y] * by_x[x]
                for n in range(lanes if weight else 0):  # where a value need not be finite
                    pointer(out)[n] += weight * line[x * lanes + n]


@kernel("out1 view5")
def raise_to_maxima(out: Array, box: Array) -> None:
    """Raise `out`, (N,), to the largest absolute values over a box. NaN counts as infinite."""
    _, depth, height, points, lanes = box.shape
    for z in range(depth):
        for y in range(height):
            line = moved(pointer(box), (z * box.strides[1] + y * box.strides[2]) // 8)
            for x in range(points):
                for n in range(lanes):
                    size = abs(line[x * lanes + n])
                    if not size <= pointer(out)[n]:
                        pointer(out)[n] = size if size < math.inf else math.inf
