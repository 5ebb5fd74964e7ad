"""The exact solve of band systems across ranks, by the SPIKE algorithm.

Each rank factors its own diagonal block, and a small interface system joins the blocks.
See Polizzi and Sameh (2006).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.linear.interface import InterfaceSystem
from hpcfrac.runtime.comm import Comm


class Joint:
    """What joins the ranks' own solutions of a batch of band systems. Its methods are collective.

    A rank's solution is its own block's, less the spikes times the neighbours' unknowns. `spikes`
    is (2 k, systems, rows): the block's response to the matrix's columns for the k unknowns before
    this rank's rows, and then for the k after.
    """

    def __init__(self, spikes: Array, comm: Comm) -> None:
        self._comm = comm
        k = self._overlap = len(spikes) // 2
        self._spikes = spikes.transpose(1, 2, 0)
        blocks = np.zeros((1, 3, spikes.shape[1], 2 * k, 2 * k), spikes.dtype)
        tips = self._tips(self._spikes)
        blocks[0, 0, :, :, k:] = tips[..., :k]
        blocks[0, 1] = np.eye(2 * k)
        blocks[0, 2, :, :, :k] = tips[..., k:]
        self._interface = InterfaceSystem(comm.allgather_rows(blocks))

    def _tips(self, values: Array) -> Array:
        """Return the first and the last k rows of `values`, (systems, rows, ...)."""
        return np.concatenate([values[:, : self._overlap], values[:, -self._overlap :]], axis=1)

    def beside(self, solution: Array) -> Array:
        """Return the neighbours' unknowns, (systems, 2 k), from the solution of this block."""
        comm, k = self._comm, self._overlap
        tips = self._interface.solve(comm.allgather_rows(self._tips(solution)[None]))
        before = tips[comm.rank - 1][:, k:]
        after = tips[(comm.rank + 1) % comm.size][:, :k]
        return np.concatenate([before, after], axis=1)

    def correct(self, solution: Array) -> None:
        """Turn the solution of this rank's block, (systems, rows), into that of the whole."""
        solution -= (self._spikes @ self.beside(solution)[..., None])[..., 0]


class Spike:
    """LAPACK's factors of a batch of real or complex band matrices, with rows over the ranks.

    `diagonals` maps an offset from the main diagonal to entries of shape (systems, rows). Those
    that point past a rank's rows, by at most `overlap`, couple it to its neighbours. Building and
    solving are collective.
    """

    def __init__(
        self, diagonals: Mapping[int, Array], overlap: int, comm: Comm, periodic: bool
    ) -> None:
        from scipy.linalg import get_lapack_funcs

        systems, rows = diagonals[0].shape
        dtype = diagonals[0].dtype
        self._overlap = overlap
        width = max(map(abs, diagonals))
        self._width = width
        factor, self._substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (diagonals[0],))

        # The systems follow one another in one long matrix, so that LAPACK is called once.
        storage = np.zeros((systems, rows, 3 * width + 1), dtype)
        for offset, entries in diagonals.items():
            count = max(rows - abs(offset), 0)
            inside = entries[:, max(-offset, 0) :][:, :count]
            storage[:, max(offset, 0) :, 2 * width - offset][:, :count] = inside
        packed = storage.reshape(systems * rows, -1).T
        self._factors, self._pivots, _ = factor(packed, width, width, overwrite_ab=True)

        self._joint: Joint | None = None
        if periodic or comm.size > 1:
            self._joint = Joint(self._solve_locally(self._couplings(diagonals)), comm)

    def _couplings(self, diagonals: Mapping[int, Array]) -> Array:
        """Return the columns whose responses are the spikes of a `Joint`."""
        systems, rows = diagonals[0].shape
        k = self._overlap
        couplings = np.zeros((2 * k, systems, rows), diagonals[0].dtype)
        for offset, entries in diagonals.items():
            if -k <= offset < 0:
                i = np.arange(-offset)
                couplings[k + i + offset, :, i] = entries[:, i].T
            elif 0 < offset <= k:
                i = np.arange(rows - offset, rows)
                couplings[k + i + offset - rows, :, i] = entries[:, i].T
        return couplings

    def _solve_locally(self, right: Array) -> Array:
        """Solve with this rank's block alone, overwriting `right`, (sides, systems, rows)."""
        columns = right.reshape(len(right), -1).T
        solution, _ = self._substitute(
            self._factors, self._width, self._width, columns, self._pivots, overwrite_b=True
        )
        return np.asarray(solution.T.reshape(right.shape))

    def solve(self, right: Array) -> Array:
        """Return the solutions for `right`, which is overwritten. Both are (systems, rows)."""
        solution = self._solve_locally(right[None])[0]
        if self._joint:
            self._joint.correct(solution)
        return np.asarray(solution)
