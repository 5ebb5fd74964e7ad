"""The embedded engine: Newton with left-preconditioned GMRES, on one process."""

from __future__ import annotations

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.engines.newton import Newton, Verdict
from hpcfrac.linear.krylov import Gmres


class SerialEngine:
    user_controlled = False
    detail = ""

    def __init__(self, newton: Newton) -> None:
        system, self._newton = newton.system, newton
        self._gmres = Gmres(system.apply, newton.preconditioner.apply, system.shape, system.team)
        self._vectors = [np.empty(system.shape) for _ in range(2)]

    def iterate(self, V: Array) -> Verdict:
        newton, (residual, step) = self._newton, self._vectors

        def evaluate() -> Array:
            newton.system.residual(V, residual)
            return residual

        def solve() -> Array:
            newton.linearise(V)
            if newton.preconditioner.direct:
                newton.preconditioner.apply(residual, step)
                newton.linear_solved(1, True)
            else:
                limits = *newton.krylov_limits(), newton.restart
                newton.linear_solved(*self._gmres.solve(residual, step, *limits))
            return step

        return newton.iterate(V, evaluate, solve)

    def close(self) -> None:
        self._vectors.clear()
        self._gmres.release()
