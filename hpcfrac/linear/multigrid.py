"""Solvers for all the modes of a time block in a box: one V-cycle, or a sparse LU for each.

The cycle is the same for every mode and has no inner iteration. It is then a function of the time
block, and the poor condition of that block's eigenvectors does it no harm.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpcfrac.arrays import Array
from hpcfrac.linear import cycle
from hpcfrac.linear.sparse import Sparse
from hpcfrac.runtime.simd import WIDTH

_MOST_DIRECT = 5000  # rows of a last level that is factored
_LOOSE = 0.6  # a coupling of the points at which the sweeps need no coarser level
KERNELS = (cycle.defect, cycle.sweep, cycle.transfer, cycle.invert_blocks)


@dataclass(frozen=True)
class Transfer:
    up: Sparse
    down: Sparse
    down_by_parts: Sparse

    def coarsened(self, matrix: Sparse) -> Sparse:
        return self.down_by_parts @ (matrix @ self.up)


class Direct:
    """The leading rank holds the factors."""

    def __init__(self, matrix: Sparse, shares: Array) -> None:
        self._team, self._cuts, parts = matrix.team, matrix.cuts, len(shares)
        self._factors: list[Any] = []
        if gathered := self._team.deliver({0: matrix.rows}):
            whole = sparse.vstack(list(gathered.values()), format="csr")
            real, known = [whole[p::parts] for p in range(parts)], dict[bytes, Any]()
            for own in shares.T:
                if own.tobytes() not in known:
                    known[own.tobytes()] = self._factored(sum(map(lambda s, A: s * A, own, real)))
                self._factors.append(known[own.tobytes()])

    @staticmethod
    def _factored(matrix: Any) -> Callable[[Array], Array]:
        largest = np.ravel(abs(matrix).max(axis=1).toarray())
        scale = 1 / np.where(largest > 0, largest, 1.0)
        scaled = sparse.diags_array(scale) @ matrix + sparse.diags_array(1.0 * (largest == 0))
        try:
            factors = splu(scaled.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError:  # singular, which Newton's method finds in the step
            return lambda right: right * np.nan
        return lambda right: np.asarray(factors.solve(right * scale))

    def solve(self, right: Array) -> Array:
        """From and to (rows, modes), complex."""
        shares: dict[int, Array] = {}
        if gathered := self._team.deliver({0: right}):
            whole = np.concatenate(list(gathered.values()))
            solved = np.stack([f(b) for f, b in zip(self._factors, whole.T, strict=True)], axis=1)
            shares = dict(enumerate(np.split(solved, self._cuts[1:-1])))
        return self._team.deliver(shares)[0]


class _Level:
    def __init__(self, matrix: Sparse, shares: Array, count: int) -> None:
        self.matrix, self._shares = matrix, shares.view(float)
        inverses = np.empty((matrix.own // count, count**2, shares.shape[1]), complex)
        work = np.empty((count, 2 * count), complex)
        self.coupling = cycle.invert_blocks(*matrix.arrays, shares, inverses, work)
        self._inverses, self._scratch = inverses.view(float), np.empty((count, WIDTH))

    def sweep(self, right: Array, x: Array, backwards: bool) -> None:
        arguments = self._shares, right, x, self._inverses, self._scratch, backwards
        cycle.sweep(*self.matrix.arrays, *arguments)
        if not backwards:
            self.matrix.fetch(x)

    def defect(self, right: Array, x: Array, out: Array) -> None:
        cycle.defect(*self.matrix.arrays, self._shares, right, x, out)


class Multigrid:
    def __init__(
        self,
        matrix: Sparse,
        shares: Array,
        count: int,
        coarser: Callable[[], Sequence[tuple[Transfer, Sparse]]],
    ) -> None:
        """`shares` is (parts, modes), for an even number of modes. `count` rows make a point."""
        self._levels, self._lanes = [_Level(matrix, shares, count)], 2 * shares.shape[1]
        self._transfers: list[Transfer] = []
        self._direct: Direct | None = None
        self._vectors: dict[tuple[str, int], Array] = {}
        if matrix.team.max(self._levels[0].coupling) > _LOOSE:
            for transfer, coarse in coarser():
                self._transfers.append(transfer)
                self._levels.append(_Level(coarse, shares, count))
            if self._levels[-1].matrix.cuts[-1] <= _MOST_DIRECT:
                self._direct = Direct(self._levels[-1].matrix, shares)

    def _vector(self, name: str, k: int, *readers: Sparse) -> Array:
        if (name, k) not in self._vectors:
            rows = max([self._levels[k].matrix.own, *(each.local.shape[1] for each in readers)])
            self._vectors[name, k] = np.empty((rows, self._lanes))
        return self._vectors[name, k]

    def _cycle(self, k: int, right: Array) -> Array:
        level, last = self._levels[k], k == len(self._transfers)
        x = self._vector("x", k, level.matrix, *(t.up for t in self._transfers[:k][-1:]))
        if last and self._direct:
            x[: len(right)] = self._direct.solve(right.view(complex)).view(float)
            return x
        x.fill(0.0)
        level.sweep(right, x, backwards=False)
        if not last:
            transfer = self._transfers[k]
            rest, coarse = self._vector("rest", k, transfer.down), self._vector("right", k + 1)
            level.defect(right, x, rest)
            transfer.down.fetch(rest)
            cycle.transfer(*transfer.down.arrays, rest, coarse, False)
            transfer.up.fetch(correction := self._cycle(k + 1, coarse))
            cycle.transfer(*transfer.up.arrays, correction, x, True)
            level.matrix.fetch(x)
        level.sweep(right, x, backwards=True)
        return x

    def solve(self, right: Array) -> Array:
        """From and to (rows, modes), complex. The next call overwrites the result."""
        return self._cycle(0, right.view(float))[: len(right)].view(complex)
