"""The small system that joins the pieces of a partitioned band solve. Every rank solves it."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcfrac.arrays import Array

_DENSE_UP_TO = 24


class InterfaceSystem:
    """Cyclic and block tridiagonal, one system for each lane.

    `blocks` is (pieces, 3, lanes, size, size): how a piece's unknowns couple to the previous
    piece's, to its own and to the next's. A singular system gives NaN, for Newton to report.
    """

    def __init__(self, blocks: Array) -> None:
        pieces, _, lanes, size, _ = blocks.shape
        self._shape = lanes, pieces * size
        piece, side, lane, i, j = np.indices(blocks.shape, sparse=True)
        row, column = piece * size + i, (piece + side - 1) % pieces * size + j
        self._dense: Array | None = None
        self._factors: Any = None
        if pieces * size <= _DENSE_UP_TO or pieces <= 3:
            self._dense = np.zeros((*self._shape, pieces * size), blocks.dtype)
            np.add.at(self._dense, (lane, row, column), blocks)
            return

        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        rows, columns = np.broadcast_arrays(
            lane * pieces * size + row, lane * pieces * size + column
        )
        stored = blocks != 0
        entries = (rows[stored].astype(np.intc), columns[stored].astype(np.intc))
        try:
            self._factors = splu(csc_array((blocks[stored], entries), (lanes * pieces * size,) * 2))
        except RuntimeError:
            self._factors = None

    def solve(self, right: Array) -> Array:
        """From and to (pieces, lanes, size)."""
        pieces, lanes, size = right.shape
        flat = right.transpose(1, 0, 2).reshape(self._shape)
        solution = np.full_like(flat, np.nan)
        if self._dense is not None:
            try:
                solution = np.linalg.solve(self._dense, flat[..., None])
            except np.linalg.LinAlgError:
                pass
        elif self._factors:
            solution = self._factors.solve(flat.ravel())
        return solution.reshape(lanes, pieces, size).transpose(1, 0, 2)
