"""Numba kernels for the diagonal blocks of a matrix that is laid out as this package describes."""

from __future__ import annotations

from typing import Any

from hpcfrac.arrays import Array, Indices
from hpcfrac.runtime.jit import inner, kernel
from hpcfrac.runtime.simd import pointer


@kernel("index1 index1 i i outindex1")
def mark(
    starts: Indices, columns: Indices, components: int, block_size: int, marks: Indices
) -> None:
    """Fill `marks` with the start and the stop of each CSR row's entries in its diagonal block."""
    for row in range(len(starts) - 1):
        k = starts[row]
        first = row // (components * block_size) * block_size
        for side in range(2):
            while k < starts[row + 1] and columns[k] < first + side * block_size:
                k += 1
            marks[2 * row + side] = k


@inner
def _size(z: complex) -> float:
    """Return the 1-norm of a complex number, which needs no square root."""
    return abs(z.real) + abs(z.imag)


@inner
def _reciprocal(z: complex) -> complex:
    """Return ``1 / z`` without overflow, and zero for zero."""
    scale = 1 / _size(z) if z != 0 else 0.0
    real = z.real * scale
    imaginary = z.imag * scale
    scale /= real * real + imaginary * imaginary + 1e-300
    return complex(real * scale, -imaginary * scale)


@inner
def _gauss_jordan(work: Array) -> None:
    """Reduce ``work = [A, B]`` to ``[I, inverse(A) B]`` in place, with partial pivoting."""
    block_size = len(work)
    for e in range(block_size):
        best = e
        for i in range(e + 1, block_size):
            best = i if _size(work[i, e]) > _size(work[best, e]) else best
        pivot = _reciprocal(work[best, e])
        for j in range(2 * block_size):
            scaled = work[best, j] * pivot
            work[best, j], work[e, j] = work[e, j], scaled
        for i in range(block_size):
            factor = work[i, e] * (i != e)  # zero for the pivot's own row
            for j in range(2 * block_size):
                work[i, j] -= factor * work[e, j]


@inner
def _by_cramer(work: Any) -> None:
    """Set B to minus the inverse of A, or to zero if it has none, in ``[A, B]`` with two rows."""
    upper = 1 / (_size(work[0]) + _size(work[1]) + 1e-300)  # so that nothing overflows
    lower = 1 / (_size(work[4]) + _size(work[5]) + 1e-300)
    a, b, c, d = work[0] * upper, work[1] * upper, work[4] * lower, work[5] * lower
    inverse = _reciprocal(a * d - b * c)
    work[2], work[3] = -d * inverse * upper, b * inverse * lower
    work[6], work[7] = c * inverse * upper, -a * inverse * lower


@kernel("index1 index1 in1 index1 complex2 complex3 complex2 out2")
def invert_blocks(
    starts: Indices,
    columns: Indices,
    values: Array,
    marks: Indices,
    coefficients: Array,
    out: Array,
    work: Array,
    sums: Array,
) -> float:
    """Store minus the inverse of each diagonal block for each mode, and return the coupling.

    `coefficients` is (components, modes) and `out` is (points, block_size^2, modes), both complex.
    `work`, (block_size, 2 block_size), and `sums`, (2, components), are work space.

    The coupling measures how strongly a point follows its neighbours. It is the largest product, on
    this rank, of an entry of an inverse and the absolute sum of that point's entries outside its
    block. It is 1 for Laplace's equation, and small where the terms in time dominate.
    """
    components, modes = coefficients.shape
    block_size = len(work)
    coupling = 0.0
    for point in range(len(out)):
        first = point * block_size
        for p in range(components):
            diagonal_sum = off_diagonal_sum = 0.0
            for row in range(first * components + p, (first + block_size) * components, components):
                for k in range(starts[row], starts[row + 1]):
                    inside = marks[2 * row] <= k < marks[2 * row + 1]
                    diagonal_sum = diagonal_sum + values[k] * inside
                    off_diagonal_sum = off_diagonal_sum + abs(values[k]) * (not inside)
            sums[0, p], sums[1, p] = diagonal_sum, off_diagonal_sum
        for m in range(modes):
            total = 0j
            neighbours = 0.0
            for p in range(components):
                total = total + sums[0, p] * coefficients[p, m]
                neighbours = neighbours + sums[1, p] * _size(coefficients[p, m])
            if block_size == 1:
                entry = out[point, 0, m] = -_reciprocal(total)
                coupling = max(
                    coupling, (entry.real * neighbours) ** 2 + (entry.imag * neighbours) ** 2
                )
                continue
            for e in range(block_size):
                for j in range(block_size):
                    work[e, j], work[e, block_size + j] = 0.0, -1.0 if e == j else 0.0
                for p in range(components):
                    row = (first + e) * components + p
                    for k in range(marks[2 * row], marks[2 * row + 1]):
                        work[e, columns[k] - first] += values[k] * coefficients[p, m]
            if block_size == 2:
                _by_cramer(pointer(work))
            else:
                _gauss_jordan(work)
            for e in range(block_size):
                for j in range(block_size):
                    entry = out[point, e * block_size + j, m] = work[e, block_size + j]
                    coupling = max(
                        coupling, (entry.real * neighbours) ** 2 + (entry.imag * neighbours) ** 2
                    )
    return coupling**0.5
