"""Numba kernels of a multigrid cycle for all the modes at once.

A vector is (rows, lanes), with a real and an imaginary part for each mode. A mode's matrix is a sum
of real parts, each times its complex share. Row i of part p is row ``i * parts + p`` of one CSR
matrix, so each entry is read once for all the modes.
"""

from __future__ import annotations

from typing import Any

from hpcfrac.arrays import Array, Indices
from hpcfrac.runtime.jit import inner, kernel
from hpcfrac.runtime.simd import WIDTH, complex_product, fma, load, moved, pointer, splat, store


@inner
def _dot(starts: Any, columns: Any, values: Any, row: int, x: Any, lanes: int) -> Any:
    total = splat(0.0)
    for k in range(starts[row], starts[row + 1]):
        total = fma(splat(values[k]), load(x, columns[k] * lanes), total)
    return total


@inner
def _defect(matrix: Any, shares: Array, right: Array, x: Array, row: int, n: int) -> Any:
    (starts, columns, values), (parts, lanes) = matrix, shares.shape
    rest, own = load(pointer(right), row * lanes + n), moved(pointer(x), n)
    rest = rest - _dot(starts, columns, values, row * parts, own, lanes)  # the first share is 1
    for p in range(1, parts):
        total = _dot(starts, columns, values, row * parts + p, own, lanes)
        rest = rest - complex_product(total, load(pointer(shares), p * lanes + n))
    return rest


@kernel("index1 index1 in1 in2 in2 in2 out2")
def defect(
    starts: Indices,
    columns: Indices,
    values: Array,
    shares: Array,
    right: Array,
    x: Array,
    out: Array,
) -> None:
    matrix, lanes = (starts, columns, pointer(values)), shares.shape[1]
    for row in range((len(starts) - 1) // len(shares)):
        for n in range(0, lanes, WIDTH):
            store(pointer(out), row * lanes + n, _defect(matrix, shares, right, x, row, n))


@kernel("index1 index1 in1 in2 in2 out2 in3 out2 i")
def sweep(
    starts: Indices,
    columns: Indices,
    values: Array,
    shares: Array,
    right: Array,
    x: Array,
    inverses: Array,
    scratch: Array,
    backwards: int,
) -> None:
    """Gauss-Seidel, with the unknowns of a point together. `inverses` are of the points' blocks."""
    matrix, lanes, count = (starts, columns, pointer(values)), shares.shape[1], len(scratch)
    points, target, factors = len(inverses), pointer(x), pointer(inverses)
    for step in range(points):
        first = (points - 1 - step if backwards else step) * count
        for n in range(0, lanes, WIDTH):
            for e in range(count):
                store(pointer(scratch), e * WIDTH, _defect(matrix, shares, right, x, first + e, n))
            for row in range(first, first + count):
                total = load(target, row * lanes + n)
                for e in range(count):
                    factor = load(factors, (row * count + e) * lanes + n)
                    total = total + complex_product(load(pointer(scratch), e * WIDTH), factor)
                store(target, row * lanes + n, total)


@kernel("index1 index1 in1 in2 out2 i")
def transfer(
    starts: Indices, columns: Indices, values: Array, x: Array, out: Array, adds: int
) -> None:
    """``out = matrix @ x``, or ``out +=`` that."""
    lanes, target = x.shape[1], pointer(out)
    for row in range(len(starts) - 1):
        for n in range(0, lanes, WIDTH):
            total = _dot(starts, columns, pointer(values), row, moved(pointer(x), n), lanes)
            store(target, row * lanes + n, total + load(target, row * lanes + n) if adds else total)


@kernel("index1 index1 in1 complex2 complex3 complex2")
def invert_blocks(
    starts: Indices, columns: Indices, values: Array, shares: Array, out: Array, work: Array
) -> float:
    """Each point's block, by Gauss-Jordan in `work`, (count, 2 count). `out` is (points, count^2,
    modes). It gives a bound on how strongly a point follows its neighbours, which is 1 for
    Laplace's equation."""
    (parts, modes), count, coupling = shares.shape, len(work), 0.0
    for point in range(len(out)):
        for m in range(modes):
            beside = 0.0
            for e in range(count):
                for j in range(count):
                    work[e, j], work[e, count + j] = 0.0, e == j
                for p in range(parts):
                    row, share = (point * count + e) * parts + p, shares[p, m]
                    for k in range(starts[row], starts[row + 1]):
                        if 0 <= columns[k] - point * count < count:
                            work[e, columns[k] - point * count] += values[k] * share
                        else:
                            beside += abs(values[k]) * (abs(share.real) + abs(share.imag))
            for e in range(count):
                best = e
                for i in range(e + 1, count):
                    best = i if abs(work[i, e]) > abs(work[best, e]) else best
                pivot = 1 / work[best, e] if work[best, e] != 0 else 0j
                for j in range(2 * count):
                    scaled = work[best, j] * pivot
                    work[best, j], work[e, j] = work[e, j], scaled
                for i in range(count):
                    factor = work[i, e] * (i != e)
                    for j in range(2 * count):
                        work[i, j] -= factor * work[e, j]
            for e in range(count):
                for j in range(count):
                    entry = out[point, e * count + j, m] = work[e, count + j]
                    coupling = max(coupling, (entry.real**2 + entry.imag**2) * beside**2)
    return coupling**0.5
