"""Numba kernels of the residual and the Jacobian's action. Arrays are (rows, N), time fastest."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.runtime.jit import inner, kernel
from hpcfrac.system.simd import WIDTH, fma, larger, load, moved, pointer, splat, store

NOTHING = np.empty((0, 0))
"""Stands for an absent array, so that each kernel has one signature."""

BLOCK = 8
"""Rows that share each load of the dense matrix."""


@inner
def product(out: Any, a: Any, matrix: Any, rows: int, depth: int, width: int) -> None:
    """``out = a @ matrix``, for pointers to (rows, width), (rows, depth) and (depth, width)."""
    if rows < BLOCK or width < WIDTH:
        for i in range(rows):
            for n in range(width):
                total = 0.0
                for k in range(depth):
                    total += a[i * depth + k] * matrix[k * width + n]
                out[i * width + n] = total
        return
    for block in range(0, rows, BLOCK):
        i = min(block, rows - BLOCK)
        for vector in range(0, width, WIDTH):
            n = min(vector, width - WIDTH)
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0)
            for k in range(depth):
                m = load(matrix, k * width + n)
                column = moved(a, i * depth + k)
                s0 = fma(splat(column[0]), m, s0)
                s1 = fma(splat(column[depth]), m, s1)
                s2 = fma(splat(column[2 * depth]), m, s2)
                s3 = fma(splat(column[3 * depth]), m, s3)
                s4 = fma(splat(column[4 * depth]), m, s4)
                s5 = fma(splat(column[5 * depth]), m, s5)
                s6 = fma(splat(column[6 * depth]), m, s6)
                s7 = fma(splat(column[7 * depth]), m, s7)
            target = moved(out, i * width + n)
            store(target, 0, s0)
            store(target, width, s1)
            store(target, 2 * width, s2)
            store(target, 3 * width, s3)
            store(target, 4 * width, s4)
            store(target, 5 * width, s5)
            store(target, 6 * width, s6)
            store(target, 7 * width, s7)


@kernel("out2 in2 in2 in2 in2 in2 f in2 out1")
def balance(
    out: Array,
    state: Array,
    known: Array,
    mass: Array,
    CT: Array,
    spatial: Array,
    scale: float,
    source: Array,
    scratch: Array,
) -> None:
    """``out = (mass * (state - known)) @ CT - scale * spatial - source``, in one pass.

    If `spatial` has two rows more than `out`, its second difference takes its place. Any of
    `known`, `mass`, `spatial` and `source` may be NOTHING. `scratch` holds 2 BLOCK rows.
    """
    rows, N = out.shape
    three_point = len(spatial) == rows + 2
    work = pointer(scratch)
    step = 2 * BLOCK
    for block in range(0, rows, step):
        first = max(min(block, rows - step), 0) * N
        size = min(step, rows) * N
        z, target = moved(pointer(state), first), moved(pointer(out), first)
        if len(known):
            r = moved(pointer(known), first)
            for j in range(size):
                work[j] = z[j] - r[j]
        if len(mass):
            m, v = moved(pointer(mass), first), work if len(known) else z
            for j in range(size):
                work[j] = v[j] * m[j]
        product(target, work if len(known) or len(mass) else z, pointer(CT), size // N, N, N)
        K = moved(pointer(spatial), first)
        if three_point:
            for j in range(size):
                target[j] -= scale * ((K[j + 2 * N] - K[j + N]) - (K[j + N] - K[j]))
        elif len(spatial):
            for j in range(size):
                target[j] -= scale * K[j]
        if len(source):
            s = moved(pointer(source), first)
            for j in range(size):
                target[j] -= s[j]


@kernel("out2 in2 i in1 f out1")
def stencil(
    out: Array, values: Array, differences: int, weights: Array, scale: float, scratch: Array
) -> None:
    """Along the rows: plain differences first, then the weights. `scratch` is as large as `values`."""
    N, size = out.shape[1], out.size
    target, source, work = pointer(out), pointer(values), pointer(scratch)
    if differences == 1 and len(weights) == 1:
        weight = weights[0] * scale
        for j in range(size):
            target[j] = weight * (source[j + N] - source[j])
        return
    remaining = size + (differences + len(weights) - 1) * N
    for level in range(differences):
        remaining -= N
        if level == 0:
            for j in range(remaining):
                work[j] = source[j + N] - source[j]
        else:
            for j in range(remaining):
                work[j] = work[j + N] - work[j]
    source = work if differences else source
    weight = weights[0] * scale
    for j in range(size):
        target[j] = weight * source[j]
    for k in range(1, len(weights)):
        weight, shifted = weights[k] * scale, moved(source, k * N)
        for j in range(size):
            target[j] += weight * shifted[j]


@kernel("in2 out1")
def magnitude(values: Array, scratch: Array) -> float:
    """The largest absolute value. `scratch` holds one vector."""
    source, size = pointer(values), values.size
    a = b = c = d = splat(0.0)
    whole = size - size % (4 * WIDTH)
    for j in range(0, whole, 4 * WIDTH):
        a, b = larger(a, load(source, j)), larger(b, load(source, j + WIDTH))
        c, d = larger(c, load(source, j + 2 * WIDTH)), larger(d, load(source, j + 3 * WIDTH))
    store(pointer(scratch), 0, larger(larger(a, b), larger(c, d)))
    result = 0.0
    for j in range(WIDTH + size - whole):
        value = abs(scratch[j] if j < WIDTH else source[whole + j - WIDTH])
        result = value if value > result else result
    return result


def largest(values: Array | float) -> float:
    return abs(values) if isinstance(values, float) else float(magnitude(values, np.empty(WIDTH)))
