"""The projected equations, as a space and a system that the ordinary march takes.

The system holds two Galerkin solutions side by side: one in the whole basis, and one in its first
vectors alone. They are marched on the same slabs, so their difference is free of errors in time.

The iterate holds the coefficients of both. The state, which the march judges, holds their values at
the basis's interpolation points. So sizes and tolerances keep their meaning, in the units of u.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dgetrf, dgetrs

from hpcfrac.arrays import Array, Indices
from hpcfrac.block import StageDerivatives, TimeBlock
from hpcfrac.expressions.evaluate import Numeric
from hpcfrac.grid.layout import Share
from hpcfrac.grid.space import Channel, LawName, Space
from hpcfrac.march.plan import Plan
from hpcfrac.march.timeline import Timeline
from hpcfrac.problem.shape import Boundary
from hpcfrac.reduction.basis import Projection
from hpcfrac.reduction.data import Amplitudes
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm
from hpcfrac.runtime.jit import Kernel
from hpcfrac.runtime.threads import Threads
from hpcfrac.system.diagnostics import Diagnostics, Residuals
from hpcfrac.system.equations import Equations, Refinement, Resources, Structure
from hpcfrac.system.parts import System
from hpcfrac.system.preconditioners.base import Preconditioner
from hpcfrac.system.preconditioners.table import Method

_NO_GRID = "a basis has no grid; lift its coefficients, and ask the whole space"


class SmallSpace(Space):
    """The interpolation points of two nested bases, all on one rank. It has no laws of its own."""

    name = "interpolation points"

    def __init__(self, whole: Space, counts: Sequence[int], fixed_vectors: int) -> None:
        """`counts` are the sizes of the bases. The first `fixed_vectors` hold Dirichlet values."""
        super().__init__(whole.model)
        self._channels = whole.channels
        self._free = np.concatenate([np.arange(count) >= fixed_vectors for count in counts])

    @property
    def rows(self) -> int:
        return len(self._free)

    @property
    def total_rows(self) -> int:
        return self.rows

    @property
    def channels(self) -> Sequence[Channel]:
        return self._channels

    @property
    def laws(self) -> Sequence[LawName]:
        return ()

    @property
    def row_share(self) -> Share:
        return Share.of([self.rows], [range(self.rows)])

    @property
    def term_share(self) -> Share:
        return self.row_share

    @property
    def free(self) -> Array:
        return self._free

    def sample(self, datum: Numeric, key: str) -> Array:
        raise TypeError(_NO_GRID)

    def on_nodes(self, rows: Array, comm: Comm) -> Array:
        raise TypeError(_NO_GRID)

    def weights(self) -> Array:
        raise TypeError(_NO_GRID)


@dataclass(frozen=True)
class SmallPlan(Plan):
    """A run's plan in a `SmallSpace`. It keeps the nodes and the timeline of the `whole` one."""

    whole: Plan

    @classmethod
    def of(cls, whole: Plan, space: SmallSpace, share: float) -> SmallPlan:
        """Return the plan of a march that is held to this share of the run's tolerance."""
        stated = whole.slab_settings
        time = replace(stated, rtol=share * stated.rtol, atol=share * stated.atol)
        return cls(replace(whole.model, time=time), space, whole)

    @cached_property
    def timeline(self) -> Timeline:
        return self.whole.timeline

    @cached_property
    def N(self) -> int:
        return self.whole.N


class SmallEquations(Equations):
    """The Galerkin equations in nested bases, with dense matrices."""

    linear = autonomous = True
    roots = ()

    def __init__(
        self,
        space: SmallSpace,
        N: int,
        projections: Sequence[Projection],
        at_points: Array,
        amplitudes: Amplitudes,
    ) -> None:
        """`at_points` holds the largest basis at its interpolation points, (points, vectors)."""
        super().__init__(space, N, Resources(Comm(), Threads(1), Clock()))
        self._projections = projections
        self._amplitudes = amplitudes
        by_part = zip(*(each.matrices for each in projections), strict=True)
        self._stiffness, *self._masses = (block_diag(*blocks) for blocks in by_part)
        self._shapes = np.hstack([each.shapes for each in projections]).T
        self._to_values = block_diag(*(at_points[: len(p), : len(p)] for p in projections))
        self._to_coefficients = np.linalg.inv(self._to_values)
        self._right = np.zeros(self.shape)

    @property
    def structure(self) -> Structure:
        rows = self.space.rows
        return Structure(dimension=1, rows=rows, N=self.N, autonomous=True, bandwidth=rows)

    def work_vectors(self) -> float:
        return 1.0

    def kernels(self) -> list[Kernel]:
        return []

    def initial_arguments(self, initial: dict[float, Array]) -> list[dict[float, Array]]:
        return [{e: self.to_iterate(datum) for e, datum in initial.items()} for _ in self._masses]

    def bind(self, block: TimeBlock) -> None:
        self.block = block
        self._right = self._shapes @ self._amplitudes(block.times)

    def to_state(self, V: Array) -> Array:
        return np.asarray(self._to_values @ V)

    def to_iterate(self, u: Array) -> Array:
        return np.asarray(self._to_coefficients @ u)

    def state_change(self, change: Array) -> Array:
        return self.to_state(change)

    def _changes(self, V: Array) -> list[Array]:
        return [V.copy() if term.known is None else V - term.known for term in self.block.terms]

    def _rates(self, changes: Sequence[Array]) -> list[Array]:
        return [
            change @ term.C.T + (0.0 if term.history is None else term.history)
            for change, term in zip(changes, self.block.terms, strict=True)
        ]

    def rates(self, V: Array) -> Array:
        """Return the coefficients of each term in time at the nodes, (terms, rows, N)."""
        return np.array(self._rates(self._changes(V)))

    def _stored(self, rates: Sequence[Array]) -> Array:
        return np.asarray(sum(M @ rate for M, rate in zip(self._masses, rates, strict=True)))

    def forcing(self, V: Array, out: Array) -> None:
        np.subtract(self._stiffness @ V, self._right, out=out)

    def residual(self, V: Array, out: Array) -> None:
        self.forcing(V, out)
        out += self._stored(self._rates(self._changes(V)))

    def linearise(self, V: Array) -> None:
        """Do nothing, since the Jacobian does not depend on V."""

    def apply(self, W: Array, out: Array) -> None:
        out[...] = self._stiffness @ W + self._stored([W @ term.C.T for term in self.block.terms])

    def jacobians(self) -> list[Array]:
        """Return the diagonal blocks of the Jacobian, one for each basis."""
        in_time = np.array([np.eye(self.N), *(term.C for term in self.block.terms)])
        blocks = (np.tensordot(each.matrices, in_time, (0, 0)) for each in self._projections)
        return [block.swapaxes(1, 2).reshape(len(block) * self.N, -1) for block in blocks]

    def entries(self) -> tuple[Indices, Indices, Array]:
        jacobian = block_diag(*self.jacobians())
        rows, columns = np.nonzero(jacobian)
        return rows, columns, jacobian[rows, columns]

    def stiffness_over_time_term(self) -> float:
        pairs = zip(self._masses, self.block.terms, strict=True)
        time_term = sum(np.abs(M).max() * np.abs(term.C).max() for M, term in pairs)
        return float(np.abs(self._stiffness).max() / time_term)

    def refinement(self, delicate: bool) -> Refinement:
        # Up to order 1, the rounding of one slab's change is undone by the next one's.
        return Refinement.SOLVE if self.space.model.alpha > 1 else Refinement.NONE

    def stage_derivatives(self, V: Array, U: Array, correction: Array | None) -> StageDerivatives:
        changes = self._changes(V)
        if correction is not None:
            changes = [change - correction for change in changes]
        return StageDerivatives(self._stored(self._rates(changes)), tuple(changes))

    def release(self) -> None:
        """Do nothing, since nothing large is held."""


class _DenseLU(Preconditioner):
    """The LU factors of each basis's Jacobian. The rows are scaled, as Dirichlet rows are small."""

    def __init__(self, equations: SmallEquations) -> None:
        super().__init__(equations)
        self._equations = equations
        self._factors: list[tuple[Array, Array, Indices]] = []

    def factor(self) -> None:
        self._factors = []
        for jacobian in self._equations.jacobians():
            scales = 1 / np.abs(jacobian).max(axis=1)
            factors, pivots, _ = dgetrf(jacobian * scales[:, None], overwrite_a=True)
            self._factors.append((scales, factors, pivots))

    def solve(self, right: Array, out: Array) -> None:
        first = 0
        for scales, factors, pivots in self._factors:
            rows = slice(first, first + len(scales) // right.shape[1])
            solution, _ = dgetrs(factors, pivots, right[rows].ravel() * scales)
            out[rows] = solution.reshape(-1, right.shape[1])
            first = rows.stop

    def memory(self) -> float:
        return self._vector_bytes**2 / 8


class _SmallDiagnostics(Diagnostics):
    """What the march asks. Growth was ruled out beforehand, and the laws are measured lifted."""

    may_grow = False

    def growth_rate(self, alpha: float) -> float:
        return 0.0

    def change_over_block(self, U: Array, previous: Array | None) -> Array:
        return U if previous is None else U - previous[:, None]

    def conservation(self, V: Array, rate: Array | None, negligible: float) -> Residuals:
        return Residuals.unmeasured(0, V.shape[1])

    def face_flux(self, V: Array, equation: int, face: Boundary, balanced: bool = True) -> Array:
        raise TypeError(_NO_GRID)


def small_system(equations: SmallEquations) -> System:
    """Put the system together. To the table of preconditioners, a dense matrix is a full band."""
    return System(equations, _SmallDiagnostics(), {Method.BAND_LU: lambda: _DenseLU(equations)})
