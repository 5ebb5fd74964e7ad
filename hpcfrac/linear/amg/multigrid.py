"""Solvers for all the modes of a time block in a box: one V-cycle, or a sparse LU for each.

The V-cycle has Galerkin coarse matrices and one Gauss-Seidel sweep on each side of the coarse
correction, as in Trottenberg et al. (2001). Between ranks the sweeps are Jacobi's. Running it on
all the complex modes in one pass is our own.

The cycle is the same for every mode and has no inner iteration. It is then a function of the time
block, and the poor condition of that block's eigenvectors does it no harm.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpcfrac.arrays import Array
from hpcfrac.linear.amg import cycle, diagonal
from hpcfrac.linear.amg.galerkin import GalerkinProduct
from hpcfrac.linear.amg.sparse import Sparse, cuts_of
from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.simd import width_for

_MOST_DIRECT = 5000  # unknowns on the coarsest level, up to which it is factored and not swept
_MOST_DENSE = 130  # and up to which a dense inverse costs less than the calls of a sparse LU
_LEAST_PIVOT = 0.01  # of its column: a diagonal pivot that is kept, since exchanges add fill-in
_WEAK_COUPLING = 0.6  # up to this (see `diagonal.invert_blocks`), the sweeps need no coarser level


def kernels(lanes: int) -> list[Kernel]:
    """Return `sweep`, `defect` and `transfer`, compiled for `lanes` if those make one vector."""
    compiled_for = lanes if width_for(lanes) == lanes else 0
    return [each.for_lanes(compiled_for) for each in (cycle.sweep, cycle.defect, cycle.transfer)]


class Transfer:
    """The prolongation `up` from a level to the next finer one, and the restriction `down`."""

    def __init__(self, up: Sparse, down: Sparse) -> None:
        self.up = up
        self.down = down
        self._product: GalerkinProduct | None = None

    def coarsened(self, matrix: Sparse, components: int) -> Sparse:
        """Return the Galerkin product ``down @ A @ up`` of each component A of `matrix`.

        It is cheaper if the matrix has the pattern of the last one. This is collective.
        """
        if self._product and self._product.suits(matrix):
            return self._product.of(matrix)
        self._product = None  # the new one needs its room
        self._product = GalerkinProduct(self.down, matrix, self.up, components)
        return self._product.first


def _on_root(matrix: Sparse) -> Any:
    """Gather a matrix on the root rank, in CSR. The others get one without rows. Collective."""
    comm, rows = matrix.comm, matrix.rows
    lengths = comm.gather_rows(np.diff(rows.indptr).astype(np.int64), cuts_of(comm, rows.shape[0]))
    entry_cuts = cuts_of(comm, rows.nnz)
    values = comm.gather_rows(rows.data, entry_cuts)
    columns = comm.gather_rows(rows.indices.astype(np.int32), entry_cuts)
    starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
    return sparse.csr_array((values, columns, starts), shape=(len(lengths), rows.shape[1]))


class _DirectOnRoot(ABC):
    """A direct solver for each mode's matrix, which is gathered on the root rank.

    `coefficients` is (components, modes). Building and solving are collective. The rows are scaled
    to 1, and an empty one is replaced by the identity's. A singular matrix gives a solution of NaN,
    which Newton's method finds in the step.
    """

    def __init__(self, matrix: Sparse, coefficients: Array) -> None:
        self._comm = matrix.comm
        self._cuts = matrix.cuts
        interleaved = _on_root(matrix)
        self._solve_all = self._factor(interleaved, coefficients) if self._comm.is_root else None

    @abstractmethod
    def _factor(self, interleaved: Any, coefficients: Array) -> Callable[[Array], Array]:
        """Factor the whole matrices, and return the function that solves for all the modes."""

    def solve(self, right: Array) -> Array:
        """Return the solutions for `right`. Both are complex, (this rank's rows, modes)."""
        whole = self._comm.gather_rows(right, self._cuts)
        if self._solve_all:
            whole = self._solve_all(whole)
        return self._comm.scatter_rows(whole, self._cuts)


class SparseLU(_DirectOnRoot):
    """SuperLU's factors of each mode's matrix."""

    def _factor(self, interleaved: Any, coefficients: Array) -> Callable[[Array], Array]:
        components = [interleaved[p :: len(coefficients)] for p in range(len(coefficients))]
        # Modes with the same coefficients, such as one that only pads the lanes, share factors.
        distinct: dict[bytes, Callable[[Array], Array]] = {}
        solvers = []
        for of_mode in coefficients.T:
            key = of_mode.tobytes()
            if key not in distinct:
                terms = (c * A for c, A in zip(of_mode, components, strict=True))
                distinct[key] = self._factored(sum(terms))
            solvers.append(distinct[key])

        def solve_all(right: Array) -> Array:
            return np.stack([solve(b) for solve, b in zip(solvers, right.T, strict=True)], axis=1)

        return solve_all

    @staticmethod
    def _factored(matrix: Any) -> Callable[[Array], Array]:
        """Factor one mode's matrix, and return the function that solves with it."""
        largest = np.ravel(abs(matrix).max(axis=1).toarray())
        scale = 1 / np.where(largest > 0, largest, 1.0)
        in_empty_rows = sparse.diags_array(np.where(largest == 0, 1.0, 0.0))
        scaled = sparse.diags_array(scale) @ matrix + in_empty_rows
        if not np.isfinite(scaled.data).all():  # SuperLU would print complaints
            return lambda right: right * np.nan
        try:
            factors = splu(scaled.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=_LEAST_PIVOT)
        except RuntimeError:  # singular
            return lambda right: right * np.nan
        return lambda right: np.asarray(factors.solve(right * scale))


class DenseInverses(_DirectOnRoot):
    """The inverse of each mode's matrix, for a matrix of few rows."""

    def _factor(self, interleaved: Any, coefficients: Array) -> Callable[[Array], Array]:
        rows = interleaved.shape[1]
        components = interleaved.toarray().reshape(rows, len(coefficients), rows)
        matrices = np.tensordot(coefficients, components, (0, 1))
        largest = np.abs(matrices).max(axis=2, keepdims=True)
        scale = 1 / np.where(largest > 0, largest, 1.0)
        try:
            inverses = np.linalg.inv(scale * matrices + (largest == 0) * np.eye(rows))
        except np.linalg.LinAlgError:
            inverses = matrices * np.nan
        inverses = inverses * scale.swapaxes(1, 2)
        return lambda right: (inverses @ right.T[..., None])[..., 0].T.copy()


class _Level:
    """One level's matrix, with the inverses of its diagonal blocks, which the smoother needs."""

    def __init__(self, matrix: Sparse, coefficients: Array, block_size: int) -> None:
        self.matrix = matrix
        components = len(coefficients)
        lanes = 2 * coefficients.shape[1]
        self._sweep, self._defect, _ = kernels(lanes)
        entries = *matrix.arrays, matrix.marks(components, block_size)
        inverses = np.empty(
            (matrix.owned_columns // block_size, block_size**2, coefficients.shape[1]), complex
        )
        work = np.empty((block_size, 2 * block_size), complex), np.empty((2, components))
        self.coupling = diagonal.invert_blocks(*entries, coefficients, inverses, *work)
        self._entries = *entries, coefficients.view(float)
        self._inverses = inverses.view(float)
        self._scratch = np.empty((block_size, lanes))

    def sweep(self, right: Array, x: Array, backwards: bool) -> None:
        """Smooth `x` in place. A forward sweep starts from zero, and then fetches the ghosts."""
        self._sweep(*self._entries, right, x, self._inverses, self._scratch, backwards)
        if not backwards:
            self.matrix.fetch_ghosts(x)

    def defect(self, x: Array, out: Array) -> None:
        """Compute the residual into `out`. This is valid only straight after a forward sweep."""
        self._defect(*self._entries, x, out)


class Multigrid:
    """One V-cycle for all the modes, as a preconditioner. Building and solving are collective.

    `coefficients` is (components, modes), for an even number of modes, and a point has `block_size`
    unknowns. `coarser` returns the transfer to each coarser level and its matrix, the finest first.
    It is not called if the points are so weakly coupled that the sweeps alone will do.
    """

    def __init__(
        self,
        matrix: Sparse,
        coefficients: Array,
        block_size: int,
        coarser: Callable[[], Sequence[tuple[Transfer, Sparse]]],
    ) -> None:
        self._levels = [_Level(matrix, coefficients, block_size)]
        self._lanes = 2 * coefficients.shape[1]
        self._transfers: list[Transfer] = []
        self._direct: _DirectOnRoot | None = None
        self._transfer = kernels(self._lanes)[2]
        if matrix.comm.max(self._levels[0].coupling) > _WEAK_COUPLING:
            for transfer, coarse in coarser():
                self._transfers.append(transfer)
                self._levels.append(_Level(coarse, coefficients, block_size))
            coarsest = self._levels[-1].matrix
            if coarsest.cuts[-1] <= _MOST_DIRECT:
                direct = DenseInverses if coarsest.cuts[-1] <= _MOST_DENSE else SparseLU
                self._direct = direct(coarsest, coefficients)

    def _vector(self, k: int, *readers: Sparse) -> Array:
        """Return an empty vector on level `k`, with room for the ghosts that `readers` need."""
        rows = max(
            [self._levels[k].matrix.owned_columns, *(each.local.shape[1] for each in readers)]
        )
        return np.empty((rows, self._lanes))

    def _restricted_residual(self, k: int, x: Array) -> Array:
        """Return the residual after the forward sweep on level `k`, restricted to level k + 1."""
        down = self._transfers[k].down
        residual = self._vector(k, down)
        self._levels[k].defect(x, residual)
        down.fetch_ghosts(residual)
        coarse = self._vector(k + 1)
        self._transfer(*down.arrays, residual, coarse, False)
        return coarse

    def _cycle(self, k: int, right: Array) -> Array:
        """Return the approximate solution on level `k`, followed by its room for ghosts."""
        level = self._levels[k]
        last = k == len(self._transfers)
        readers = [level.matrix]
        if k > 0:
            readers.append(self._transfers[k - 1].up)
        x = self._vector(k, *readers)
        if last and self._direct:
            x[: len(right)] = self._direct.solve(right.view(complex)).view(float)
            return x
        level.sweep(right, x, backwards=False)
        if not last:
            up = self._transfers[k].up
            correction = self._cycle(k + 1, self._restricted_residual(k, x))
            up.fetch_ghosts(correction)
            self._transfer(*up.arrays, correction, x, True)
            level.matrix.fetch_ghosts(x)
        level.sweep(right, x, backwards=True)
        return x

    def solve(self, right: Array) -> Array:
        """Return the result of one cycle on `right`. Both are complex, (local rows, modes)."""
        return self._cycle(0, right.view(float))[: len(right)].view(complex)
