"""Newton's first iterate on a slab, extrapolated from the slab before it.

Radau codes continue the last step's polynomial (Hairer and Wanner (1996), section IV.8). That fails
on a graded mesh, where the next slab reaches further than the singularity at the last start lies
behind. So we extrapolate in the logarithm of the time since that start, in which a power of t has
no singularity, and which far from the start is as good as t. The series is cut at its least term,
as an asymptotic one is. Both changes are our own. They give some three digits more than a secant.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.grid.space import Space
from hpcfrac.linear.vectors import extremes
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.simd import WIDTH
from hpcfrac.temporal.polynomials import radau

# The logarithm's origin need only be near the start. It is rounded, so that the matrices recur.
_ORIGINS_PER_OCTAVE = 8
_FARTHEST_ORIGIN = 6  # octaves of the last width
_KEPT_SHAPES = 1024

_NO_COLUMN = np.empty(0)
_ALL_ROWS = np.empty(0, bool)


class _Series(NamedTuple):
    """The expansion of one slab's values in Chebyshev polynomials, and its sums on the next."""

    #: From the values to each term's size at the next slab's end, padded as `extremes` needs.
    to_terms: Array
    #: From the values to those at the next slab's nodes, for each last degree: (N, N, N).
    partial_sums: Array


@lru_cache(_KEPT_SHAPES)
def _series(N: int, origin: float, next_width: float) -> _Series:
    """Expand on a slab of width 1, which began a time `origin` after the logarithm's origin."""
    nodes, _ = radau(N)
    logarithms = np.log1p(np.concatenate([nodes, 1 + next_width * nodes]) / origin)
    z = logarithms * (2 / logarithms[N - 1]) - 1  # the last slab is [-1, 1]
    degrees = np.arange(N)[:, None]
    to_coefficients = np.linalg.inv(np.cos(degrees * np.arccos(np.minimum(z[:N], 1.0))))
    # Each polynomial counts less its value at z = 1, so that all sums start from the last value.
    gains = np.cosh(degrees * np.arccosh(np.maximum(z[N:], 1.0))) - 1
    partial_sums = np.cumsum(to_coefficients.T[:, :, None] * gains[:, None], axis=0)
    partial_sums[:, -1] += 1
    to_terms = np.zeros((N + 1, N + -N % WIDTH))
    to_terms[:N, :N] = to_coefficients * np.append(1.0, gains[1:, -1])
    return _Series(to_terms, partial_sums)


def extrapolated(
    space: Space, comm: Comm, U: Array, start: float, next_width: float
) -> tuple[Array, float]:
    """Continue the values U on the last slab to the nodes of the next. It is collective.

    `start` is the time from t0 or a breakpoint to the last slab's start. It and `next_width` are in
    units of that slab's width. Return the values, and the series' least term, which is about their
    error relative to each unknown's size.
    """
    N = U.shape[1]
    octaves = round(math.log2(start) * _ORIGINS_PER_OCTAVE) / _ORIGINS_PER_OCTAVE
    series = _series(N, 2 ** min(octaves, _FARTHEST_ORIGIN), float(np.float32(next_width)))
    sizes = np.empty((space.count, series.to_terms.shape[1]))
    extremes(sizes, U, series.to_terms, _NO_COLUMN, _ALL_ROWS, np.empty(WIDTH))
    sizes = comm.max(sizes)
    terms = (sizes[:, 1:N] / (sizes[:, :1] + 1e-300)).max(axis=0)
    least = int(terms.argmin())
    return U @ series.partial_sums[1 + least], float(terms[least])
