"""Nodes, interpolation and Legendre tables on [0, 1]."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from hpcfrac.arrays import Array


def family_nodes(family: str, N: int) -> Array:
    """The N nodes in (0, 1] of the global scheme."""
    j = np.arange(1, N + 1)
    if family == "uniform":
        return j / N
    if family == "chebyshev-lobatto":
        return np.sin(j * np.pi / (2 * N)) ** 2
    return np.append(np.sin((2 * j[:-1] - 1) * np.pi / (4 * max(N - 1, 1))) ** 2, 1.0)


def lagrange(nodes: Array, points: Array) -> Array:
    """The (points, nodes) matrix that interpolates, by the first barycentric formula."""
    gaps = 4 * (nodes[:, None] - nodes) + np.eye(len(nodes))  # times 4, so products stay near 1
    offsets = 4 * (points[:, None] - nodes)
    on_node = offsets == 0
    offsets[on_node] = 1.0
    matrix = offsets.prod(axis=1, keepdims=True) / offsets / gaps.prod(axis=1)
    return np.where(on_node.any(axis=1, keepdims=True), on_node, matrix)


def legendre_values(points: Array, count: int) -> Array:
    """(points, count): the Legendre polynomials of [0, 1]."""
    return np.asarray(legendre.legvander(2 * points - 1, count - 1))


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights, polished in extended precision where there is one."""
    s = legendre.leggauss(count)[0].astype(np.longdouble)
    for _ in range(2):
        below, value = legendre.legvander(s, count)[:, -2:].T
        slope = count * (below - s * value) / (1 - s**2)
        s = s - value / slope
    return ((s + 1) / 2).astype(float), (1 / ((1 - s**2) * slope**2)).astype(float)


@cache
def radau(count: int) -> tuple[Array, Array]:
    """Right Radau points and weights."""
    series = np.zeros(count + 1)
    series[-2:] = -1, 1
    s = np.sort(legendre.legroots(series).real)
    s -= legendre.legval(s, series) / legendre.legval(s, legendre.legder(series))
    points = np.append((s[:-1] + 1) / 2, 1.0)
    return points, np.linalg.inv(legendre_values(points, count))[0]


@cache
def _decay_series(count: int) -> Array:
    """(k, n): the k-th derivative of the n-th Legendre polynomial at 0."""
    n = np.arange(count)
    ratios = [np.where(n % 2, -1.0, 1.0)] + [-(n + k) * (n - k + 1) / k for k in range(1, count)]
    return np.cumprod(ratios, axis=0)


@cache
def _weighted_legendre(count: int) -> tuple[Array, Array]:
    points, weights = gauss(56)
    return points, weights[:, None] * legendre_values(points, count)


def decay_moments(z: Array, count: int) -> Array:
    """(z, count): the integrals over [0, 1] of ``exp(-z x)`` times each Legendre polynomial."""
    points, table = _weighted_legendre(count)
    moments = np.empty((len(z), count))
    mild = z < 100
    moments[mild] = np.expm1(-z[mild, None] * points) @ table
    moments[mild, 0] += 1
    # Integration by parts ends after `count` terms, and exp(-z) is below rounding.
    moments[~mild] = (1 / z[~mild, None]) ** np.arange(1, count + 1) @ _decay_series(count)
    return moments
