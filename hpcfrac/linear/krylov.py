"""GMRES, preconditioned from the left."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.runtime.team import Team

RESTART = 30

Action = Callable[[Array, Array], None]


class Gmres:
    def __init__(self, matrix: Action, inverse: Action, shape: tuple[int, int], team: Team) -> None:
        self._matrix, self._inverse, self._shape, self._team = matrix, inverse, shape, team
        self._vectors: dict[object, Array] = {}

    def _vector(self, name: object) -> Array:
        if name not in self._vectors:
            self._vectors[name] = np.empty(self._shape)
        return self._vectors[name]

    def _norm(self, vector: Array) -> float:
        return math.sqrt(self._team.sum(np.vdot(vector, vector)))

    def solve(
        self, right: Array, out: Array, rtol: float, atol: float, most: int, restart: int
    ) -> tuple[int, bool]:
        """Solve into `out`; give the steps taken, and whether the tolerance was met."""
        work = self._vector("work")
        out.fill(0.0)
        steps, goal = 0, None
        while steps < most:
            if steps:
                self._matrix(out, work)
                np.subtract(right, work, out=work)
            self._inverse(work if steps else right, self._vector(0))
            size = self._norm(self._vector(0))
            goal = goal or max(rtol * size, atol)
            if size <= goal:
                return steps, True
            taken, left = self._cycle(out, size, goal, restart)
            steps += taken
            if not left > goal:  # NaN too: Newton finds it in the step
                return steps, True
        return steps, False

    def _cycle(self, out: Array, size: float, goal: float, restart: int) -> tuple[int, float]:
        """One Arnoldi cycle from vector 0, whose norm is `size`. Gives its length and residual."""
        work = self._vector("work")
        triangle, target = np.zeros((RESTART, RESTART)), [size]
        rotations: list[tuple[float, float]] = []
        for k in range(restart):
            basis = [self._vector(j) for j in range(k + 1)]
            basis[k] /= size
            self._matrix(basis[k], work)
            self._inverse(work, new := self._vector(k + 1))
            column = self._team.sum([np.vdot(vector, new) for vector in basis]).tolist()
            for vector, share in zip(basis, column, strict=True):
                new -= np.multiply(vector, share, out=work)
            size = self._norm(new)
            for j, (c, s) in enumerate(rotations):
                column[j : j + 2] = (
                    c * column[j] + s * column[j + 1],
                    c * column[j + 1] - s * column[j],
                )
            length = math.hypot(column[k], size) or math.nan
            rotations.append((column[k] / length, size / length))
            triangle[: k + 1, k] = *column[:k], length
            target[k:] = rotations[k][0] * target[k], -rotations[k][1] * target[k]
            if not abs(target[-1]) > goal:
                break
        shares = np.array(target[:-1])
        for j in reversed(range(k + 1)):
            shares[j] /= triangle[j, j]
            shares[:j] -= shares[j] * triangle[:j, j]
            out += np.multiply(basis[j], shares[j], out=work)
        return k + 1, abs(target[-1])

    def release(self) -> None:
        self._vectors.clear()
