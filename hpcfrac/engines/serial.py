"""The embedded engine: Newton with left-preconditioned GMRES, on one process."""

from __future__ import annotations

import math

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.engines.newton import RESTART, Newton, Verdict


def _norm(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector))


class SerialEngine:
    user_controlled = False
    detail = ""

    def __init__(self, newton: Newton) -> None:
        self._newton = newton
        self._vectors: dict[object, Array] = {}

    def _vector(self, name: object) -> Array:
        if name not in self._vectors:
            self._vectors[name] = np.empty(self._newton.system.shape)
        return self._vectors[name]

    def iterate(self, V: Array) -> Verdict:
        newton, residual, step = self._newton, self._vector("residual"), self._vector("step")

        def evaluate() -> Array:
            newton.system.residual(V, residual)
            return residual

        def solve() -> Array:
            newton.linearise(V)
            if newton.preconditioner.direct:
                newton.preconditioner.apply(residual, step)
                newton.linear_solved(1, True)
            else:
                newton.linear_solved(*self._gmres(residual, step, *newton.krylov_limits()))
            return step

        return newton.iterate(V, evaluate, solve)

    def _gmres(
        self, right: Array, out: Array, rtol: float, atol: float, most: int
    ) -> tuple[int, bool]:
        """Solve into `out`; give the steps taken, and whether the tolerance was met."""
        newton, work = self._newton, self._vector("work")
        out.fill(0.0)
        steps, goal = 0, None
        while steps < most:
            if steps:
                newton.jacobian.apply(out, work)
                np.subtract(right, work, out=work)
            newton.preconditioner.apply(work if steps else right, self._vector(0))
            size = _norm(self._vector(0))
            goal = goal or max(rtol * size, atol)
            if size <= goal:
                return steps, True
            taken, left = self._cycle(out, size, goal)
            steps += taken
            if not left > goal:  # NaN too: Newton finds it in the step
                return steps, True
        return steps, False

    def _cycle(self, out: Array, size: float, goal: float) -> tuple[int, float]:
        """One Arnoldi cycle from vector 0, whose norm is `size`. Gives its length and residual."""
        newton, work = self._newton, self._vector("work")
        triangle, target = np.zeros((RESTART, RESTART)), [size]
        rotations: list[tuple[float, float]] = []
        for k in range(newton.restart):
            basis = [self._vector(j) for j in range(k + 1)]
            basis[k] /= size
            newton.jacobian.apply(basis[k], work)
            newton.preconditioner.apply(work, new := self._vector(k + 1))
            column = [float(np.vdot(vector, new)) for vector in basis]
            for vector, share in zip(basis, column, strict=True):
                new -= np.multiply(vector, share, out=work)
            size = _norm(new)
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

    def close(self) -> None:
        self._vectors.clear()
