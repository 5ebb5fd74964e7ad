"""The interpolations of an algebraic hierarchy, for a real matrix like the Laplacian's.

They come from the smoothed aggregation of Vaněk et al. (1996), as computed by PETSc's GAMG, or on
the aggregates of the PyAMG of Bell et al. (2023). Nothing else of those solvers is used.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hpcfrac.arrays import Array
from hpcfrac.linear.amg.galerkin import GalerkinProduct
from hpcfrac.linear.amg.sparse import Sparse

COARSEST = 60  # points at which coarsening ends
#: An aggregate ignores a link below this share of the diagonal. It is halved on each further level
#: within one call of a `Coarsening`.
THRESHOLD = 0.02
_DAMPING = 1.5  # of the Jacobi step; above the usual 4/3, since row sums overstate the eigenvalues
_WEAK = 0.03  # a link is weak if it is below this share of the strongest at both its ends
_MANY_WEAK = 0.2  # the share of the entries that must be weak links before they are dropped
_MOST_LEVELS = 13  # interpolations in all, which ends a coarsening that hardly advances
# Interpolations that one call may ask for. Before 3.22, PETSc's GAMG has room for ten grids.
_LEVELS_AT_ONCE = 9

Coarsening = Callable[[Sparse, int, int], list[Sparse]]
"""A function of a level's matrix, its number and the most further levels that are wanted, which
returns their interpolations, the finest first."""


def by_pyamg(matrix: Sparse, level: int, most: int) -> list[Sparse]:
    """Return up to `most` interpolations on PyAMG's aggregates: the `Coarsening` of a single rank.

    Each is the constant on every aggregate, smoothed by one step of Jacobi's method. PyAMG's own
    set-up gives the same, but holds its coarse levels in a block format that is slow in SciPy.
    Unlike GAMG, it treats the finest `level` as any other.
    """
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    prolongations: list[Sparse] = []
    constant = np.ones(matrix.owned_columns)  # what stands for the constant on the present level
    while len(prolongations) < most and len(constant) > COARSEST:
        if prolongations:
            matrix = _coarsened(matrix, prolongations[-1])
        A = matrix.local
        threshold = THRESHOLD / 2 ** len(prolongations)
        strong = symmetric_strength_of_connection(sparse.csr_matrix(A), threshold)
        aggregates = sparse.csr_array(standard_aggregation(strong)[0], dtype=float)
        norms = np.sqrt(constant**2 @ aggregates)
        cuts = np.array([0, len(norms)])
        tentative = Sparse(matrix.comm, aggregates, cuts).scaled(constant, _reciprocal(norms))
        # Absolute row sums bound the eigenvalues, with no need for a random start vector.
        steps = -_DAMPING * _reciprocal(abs(A) @ np.ones(A.shape[1]))
        prolongations.append(tentative + (matrix @ tentative).scaled(steps))
        constant = norms
    return prolongations


def _reciprocal(values: Array) -> Array:
    """Return 1 over each value, and 0 for 0."""
    return np.asarray(1 / np.where(values != 0, values, np.inf))


def _coarsened(matrix: Sparse, P: Sparse) -> Sparse:
    """Return the matrix of the next level, for the interpolation P. This is collective."""
    return GalerkinProduct(P.transposed(), matrix, P, 1).first


def _strong_part(matrix: Sparse) -> Sparse | None:
    """Return the matrix with its weak links moved to the diagonal, or None if there are few.

    A link is an entry off the diagonal. The rows keep their sums. This is collective.
    """
    starts, columns, values = matrix.arrays
    rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
    sizes = np.where(rows != columns, abs(values), 0.0)
    strongest = np.zeros(matrix.local.shape[1])
    np.maximum.at(strongest, rows, sizes)
    matrix.fetch_ghosts(strongest)
    weak = (rows != columns) & (sizes < _WEAK * np.minimum(strongest[rows], strongest[columns]))
    dropped, total = matrix.comm.sum([weak.sum(), len(weak)])
    if dropped < _MANY_WEAK * total:
        return None
    kept = sparse.csr_array((values, (rows, np.where(weak, rows, columns))), matrix.local.shape)
    return matrix.with_entries(kept.data, kept.indices, kept.indptr)


def interpolations(matrix: Sparse, coarsening: Coarsening, axes: int) -> list[Sparse]:
    """Return the interpolations for a grid with `axes` axes, the finest first. This is collective.

    Under a strong anisotropy, an interpolation that followed the weak links too would fill the
    coarse matrices in, so each level is then chosen without them. In two dimensions the fill is
    bearable, and saves steps.
    """
    prolongations: list[Sparse] = []
    while matrix.cuts[-1] > COARSEST and len(prolongations) < _MOST_LEVELS:
        strong = _strong_part(matrix) if axes >= 3 else None
        level = len(prolongations)
        most = min(_LEVELS_AT_ONCE, _MOST_LEVELS - level) if strong is None else 1
        levels = coarsening(matrix if strong is None else strong, level, most)
        prolongations += levels
        if len(levels) < most:  # the coarsening has found its own end
            break
        for P in levels:
            matrix = _coarsened(matrix, P)
    return prolongations
